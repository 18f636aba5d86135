//! The `troth` program.

use std::process::ExitCode;

/// A busy node spends over a tenth of its time in glibc's. The Python package keeps that one, which
/// is safe across a fork.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let program = std::env::current_exe().map_or_else(|_| "troth".into(), Into::into);
    troth_cli::run(std::env::args_os().collect(), vec![program]).into()
}
