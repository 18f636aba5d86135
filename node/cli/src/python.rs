//! The commands that belong to the Python package. Its own `troth` runs them without coming here.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use clap::Args;

const PYTHON: &str = "python3";

#[derive(Args)]
#[command(disable_help_flag = true)]
pub struct Arguments {
    /// Passed on to the Python package; try --help
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

pub fn run(command: &str, Arguments { arguments }: Arguments) -> Result<()> {
    let probe = Command::new(PYTHON).args(["-c", "import troth"]).stderr(Stdio::null()).status();
    ensure!(
        probe.is_ok_and(|status| status.success()),
        "`troth {command}` needs Troth's Python package, which {PYTHON} does not have; install it"
    );
    Err(Command::new(PYTHON).args(["-m", "troth", command]).args(arguments).exec().into())
}
