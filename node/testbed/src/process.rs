//! A child process that can be signalled, and that does not outlive its handle.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::wait_for;

/// A child process. Dropping it kills it.
pub struct Process(Mutex<Child>);

impl Process {
    /// Starts `command` with a pipe as its standard input, which closes if this process dies.
    ///
    /// A paused child would not notice that. It gets a process group of its own, since the kernel
    /// hangs up on an orphaned group with a stopped member.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::piped()).process_group(0).spawn();
        let child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Self(Mutex::new(child)))
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.0.lock().id()
    }

    /// Writes a line to the child's standard input.
    pub fn tell(&self, line: &str) -> Result<()> {
        Ok(writeln!(self.0.lock().stdin.as_ref().context("the process is gone")?, "{line}")?)
    }

    /// Sends SIGKILL, and waits until the process is gone.
    pub fn kill(&self) {
        let mut child = self.0.lock();
        let _ = child.kill().and_then(|()| child.wait());
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        let stopped = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let _ = waitid(WaitId::Pid(Pid::from_child(&self.0.lock())), stopped);
    }

    /// Sends SIGCONT.
    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    /// Sends SIGTERM.
    pub fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    /// Sends SIGINT, as Ctrl-C does.
    pub fn interrupt(&self) {
        self.signal(Signal::INT);
    }

    /// Once a child has been reaped, its id may be somebody else's.
    fn signal(&self, signal: Signal) {
        let mut child = self.0.lock();
        if let Ok(None) = child.try_wait() {
            let _ = kill_process(Pid::from_child(&child), signal);
        }
    }

    /// How the process ended, if it has.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.0.lock().try_wait().ok().flatten()
    }

    /// Waits for the process to end.
    pub async fn exited(&self) -> Result<ExitStatus> {
        wait_for("the process to exit", async || self.exit_status()).await
    }

    /// See [`peak_memory_bytes`].
    pub fn peak_memory_bytes(&self) -> Result<u64> {
        peak_memory_bytes(self.pid())
    }

    /// The time that the running process has spent on a processor.
    pub fn processor_time(&self) -> Result<Duration> {
        const TICK: Duration = Duration::from_millis(10);
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.pid()))?;
        let user_and_system =
            stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
        Ok(TICK * user_and_system.map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    }
}

/// The most memory that the process `pid` has had resident (`VmHWM`).
pub fn peak_memory_bytes(pid: u32) -> Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let field = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kibibytes = field.context("the process has exited")?.trim_end_matches("kB").trim();
    Ok(kibibytes.parse::<u64>()? << 10)
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
