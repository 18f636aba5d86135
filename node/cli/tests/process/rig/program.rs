//! Running a program and reading what it prints.

use std::fs::{self, File};
use std::ops::Deref;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use troth_testbed::{Process, wait_until};

/// A `troth` command line, with none of the settings of whoever runs the tests.
pub fn troth(args: &[&str]) -> Command {
    let mut command = Command::new(super::binary());
    command.args(args).env_remove("TROTH_URL").env_remove("TROTH_TOKEN").env_remove("TROTH_CA");
    command
}

/// A running program. It prints to files, so it never waits for a reader.
pub struct Program {
    process: Process,
    output: TempDir,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        let output = TempDir::new().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let process = Process::spawn(command.stdout(file("out")).stderr(file("err"))).unwrap();
        Self { process, output }
    }

    pub fn stdout(&self) -> Vec<u8> {
        fs::read(self.output.path().join("out")).unwrap()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(self.output.path().join("err")).unwrap()
    }

    /// Waits for `text` on standard error, and returns all that is there.
    pub async fn wait_to_say(&self, text: &str) -> String {
        let is_over = async || self.exit_status().is_some() || self.stderr().contains(text);
        let waited = wait_until(text, is_over).await;
        let said = self.stderr();
        assert!(waited.is_ok() && said.contains(text), "expected {text:?} in:\n{said}");
        said
    }

    pub async fn finish(self) -> Finished {
        let status =
            self.exited().await.unwrap_or_else(|error| panic!("{error}\n{}", self.stderr()));
        Finished { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Deref for Program {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

#[must_use]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Finished {
    /// Returns what was printed.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        String::from_utf8(self.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    /// A failure is exit status 1, and a last line on standard error that holds all of `words`.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) {
        assert_eq!(self.code, Some(1), "{}", self.stderr);
        assert_eq!(String::from_utf8_lossy(&self.stdout), "");
        let sentence = self.stderr.lines().last().and_then(|line| line.strip_prefix("troth: "));
        for word in words {
            assert!(sentence.is_some_and(|s| s.contains(word)), "no {word:?} in: {}", self.stderr);
        }
    }
}
