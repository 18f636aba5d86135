//! The one place where an error becomes a Python exception.

use pyo3::prelude::*;
use troth_client::{Code, Error};

use crate::connection::Connection;

/// The module whose exception classes a caller gets. They differ only in `CommitUnknown.resolve`.
#[derive(Clone, Copy)]
pub enum Flavour {
    Sync,
    Async,
}

fn class_name(code: Code) -> &'static str {
    match code {
        Code::Conflict => "Conflict",
        Code::Deadlock => "Deadlock",
        Code::TransactionLost => "TransactionLost",
        Code::LockTimeout => "LockTimeout",
        Code::KeyExists => "KeyExists",
        Code::NotAnInteger => "NotAnInteger",
        Code::LimitExceeded => "LimitExceeded",
        Code::ConditionFailed => "ConditionFailed",
        Code::Unavailable | Code::StaleId => "Unavailable",
        Code::DiskFull => "DiskFull",
        Code::SnapshotTooOld => "SnapshotTooOld",
        Code::PermissionDenied => "PermissionDenied",
        Code::TransactionClosed => "TransactionClosed",
        Code::ReadOnly => "ReadOnly",
        Code::UnknownXid => "UnknownXid",
        Code::XidConflict => "XidConflict",
        Code::InvalidArgument => "InvalidArgument",
        Code::CommitUnknown => "CommitUnknown",
        _ => "TrothError",
    }
}

fn instantiate<'py>(
    py: Python<'py>,
    flavour: Flavour,
    class: &str,
    message: &str,
) -> PyResult<Bound<'py, PyAny>> {
    let module = match flavour {
        Flavour::Sync => "troth",
        Flavour::Async => "troth.aio",
    };
    py.import(module)?.getattr(class)?.call1((message,))
}

/// The exception for `error`, which a call on `origin` ended in.
pub fn exception(
    py: Python<'_>,
    error: Error,
    flavour: Flavour,
    origin: Option<&Py<Connection>>,
) -> PyErr {
    let exception = instantiate(py, flavour, class_name(error.code), &error.message);
    let described = exception.and_then(|exception| {
        exception.setattr("key", error.key)?;
        if let (Code::CommitUnknown, Some(origin)) = (error.code, origin) {
            exception.setattr("_txn", error.txn)?;
            exception.setattr("_xid", error.xid)?;
            exception.setattr("_url", origin.get().url())?;
            exception.setattr("_connection", origin)?;
        }
        Ok(exception)
    });
    described.map_or_else(|failure| failure, PyErr::from_value)
}

/// The exception for an error that was found without asking the store.
pub fn refusal(error: Error) -> PyErr {
    Python::attach(|py| exception(py, error, Flavour::Sync, None))
}

pub fn invalid(message: impl Into<String>) -> PyErr {
    refusal(Error::invalid(message))
}

pub fn closed(message: impl Into<String>) -> PyErr {
    refusal(Error::new(Code::TransactionClosed, message))
}

pub fn inherited(what: &str) -> PyErr {
    closed(format!(
        "the {what} belongs to the process that this one was forked from; start a new one here"
    ))
}

pub fn concurrent_use() -> PyErr {
    let message = "another thread or task is in a call on this transaction, which takes one call \
                   at a time; give each its own transaction, or use get_many and put_many";
    Python::attach(|py| {
        instantiate(py, Flavour::Sync, "ConcurrentUse", message)
            .map_or_else(|failure| failure, PyErr::from_value)
    })
}
