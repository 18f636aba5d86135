//! `troth._native`, the core that the sync and async Python classes share.
//!
//! A method that may have to wait returns a [`call::Call`], which the Python thread or event loop
//! that wants the answer drives itself. Rust threads only move bytes, keep time and wake callers.
//! They never enter Python, so they cannot get in the way of a fork or of the interpreter's exit.

mod arguments;
mod batch;
mod block;
mod call;
mod connection;
mod errors;
mod folder;
mod port;
mod process;
mod retry;
mod transaction;
mod watch;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        arguments::{Cursor, Options},
        batch::Batch,
        block::Block,
        call::Call,
        connection::Connection,
        port::Port,
        retry::Retry,
        transaction::{Savepoint, Transaction},
        watch::Feed,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the `troth` command and returns its exit status.
    #[pyfunction]
    fn run_command(py: Python<'_>, args: Vec<OsString>, relaunch: Vec<OsString>) -> u8 {
        py.detach(|| troth_cli::run(args, relaunch))
    }
}
