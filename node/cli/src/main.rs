//! The `troth` program.

use std::process::ExitCode;

fn main() -> ExitCode {
    let program = std::env::current_exe().map_or_else(|_| "troth".into(), Into::into);
    troth_cli::run(std::env::args_os().collect(), vec![program]).into()
}
