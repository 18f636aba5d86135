//! The `troth` program.

use std::process::ExitCode;

/// It saves a busy node a tenth of its time. The Python package keeps the system's, which is safe
/// across a fork.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let program = std::env::current_exe().map_or_else(|_| "troth".into(), Into::into);
    troth_cli::run(std::env::args_os().collect(), vec![program]).into()
}
