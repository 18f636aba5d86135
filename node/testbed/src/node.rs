//! One `troth serve`, through any number of restarts.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::{PATIENCE, Port, Process, wait_for};

/// A node's folder, ports and log, and its latest process.
pub struct Node {
    binary: PathBuf,
    data: PathBuf,
    listen: Port,
    http: Port,
    join: String,
    flags: Mutex<Vec<String>>,
    process: Mutex<Option<Arc<Process>>>,
}

impl Node {
    pub(crate) fn new(binary: &Path, data: PathBuf, listen: Port, join: String) -> Result<Self> {
        let (binary, http, process) = (binary.to_owned(), Port::reserve()?, Mutex::default());
        Ok(Self { binary, data, listen, http, join, flags: Mutex::default(), process })
    }

    /// Kills it. It will start again at `listen`, and know of `join`.
    pub(crate) fn move_to(&mut self, listen: Port, join: String) {
        self.kill();
        (self.listen, self.join) = (listen, join);
    }

    /// Gives `troth serve` these too, from its next start on.
    pub fn set_flags(&self, flags: &[&str]) {
        *self.flags.lock() = flags.iter().map(ToString::to_string).collect();
    }

    /// Kills it and deletes its data.
    pub fn wipe(&self) -> Result<()> {
        self.kill();
        Ok(fs::remove_dir_all(&self.data)?)
    }

    /// Where clients and other nodes reach it.
    pub fn address(&self) -> &str {
        self.listen.address()
    }

    /// Where it serves metrics and health.
    pub fn http_address(&self) -> &str {
        self.http.address()
    }

    /// Its data folder.
    pub fn data(&self) -> &Path {
        &self.data
    }

    /// Its latest process, running or not.
    ///
    /// # Panics
    ///
    /// If the node has never been started.
    pub fn process(&self) -> Arc<Process> {
        self.process.lock().clone().expect("the node has been started")
    }

    /// See [`Process::pid`].
    pub fn pid(&self) -> u32 {
        self.process().pid()
    }

    /// See [`Process::kill`].
    pub fn kill(&self) {
        self.process.lock().iter().for_each(|process| process.kill());
    }

    /// See [`Process::pause`].
    pub fn pause(&self) {
        self.process().pause();
    }

    /// See [`Process::resume`].
    pub fn resume(&self) {
        self.process().resume();
    }

    /// See [`Process::peak_memory_bytes`].
    pub fn peak_memory_bytes(&self) -> Result<u64> {
        self.process().peak_memory_bytes()
    }

    /// Kills any earlier process, and starts one with these extra environment variables.
    pub fn spawn(&self, environment: &[(&str, &str)]) -> Result<()> {
        self.kill();
        let mut command = Command::new(&self.binary);
        command
            .args(["serve", "--until-stdin-closes", "--join", &self.join])
            .args(["--listen", self.address(), "--http", self.http_address(), "--data"])
            .arg(&self.data)
            .args(self.flags.lock().iter())
            .envs(environment.iter().copied())
            .stdout(Stdio::null())
            .stderr(File::options().create(true).append(true).open(self.log_path())?);
        *self.process.lock() = Some(Arc::new(Process::spawn(&mut command)?));
        Ok(())
    }

    /// Kills any earlier process, starts another, and waits until it has recovered and listens.
    pub async fn restart(&self) -> Result<()> {
        self.restart_with(&[]).await
    }

    /// As [`restart`](Self::restart), with extra environment variables for this run only.
    pub async fn restart_with(&self, environment: &[(&str, &str)]) -> Result<()> {
        self.spawn(environment)?;
        self.wait_listening().await
    }

    /// Waits until the node has recovered and answers.
    pub async fn wait_listening(&self) -> Result<()> {
        self.wait_for_ok("/healthz").await
    }

    /// Waits until the node knows a leader for every group.
    pub async fn wait_ready(&self) -> Result<()> {
        self.wait_for_ok("/readyz").await?;
        let leaderless = async || self.metric("troth_shards_leaderless").await.ok();
        wait_for("every shard to have a leader", async || leaderless().await.filter(|n| *n == 0.0))
            .await
            .map(drop)
    }

    async fn wait_for_ok(&self, path: &str) -> Result<()> {
        let what = format!("{path} of node {}", self.address());
        let exit = wait_for(&what, async || match self.http_get(path).await {
            Ok((200, _)) => Some(None),
            _ => self.process().exit_status().map(Some),
        });
        match exit.await? {
            None => Ok(()),
            Some(status) => bail!("the node ended with {status}:\n{}", self.log_tail()),
        }
    }

    /// The status code and body of an HTTP request.
    pub async fn http_get(&self, path: &str) -> Result<(u16, String)> {
        let mut stream = TcpStream::connect(self.http_address()).await?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        let mut response = String::new();
        timeout(PATIENCE, stream.read_to_string(&mut response)).await??;
        let (head, body) = response.split_once("\r\n\r\n").context("no HTTP response")?;
        Ok((head.split(' ').nth(1).context("no HTTP status")?.parse()?, body.to_owned()))
    }

    /// The value of one series in `/metrics`, named with its labels if it has any.
    pub async fn metric(&self, series: &str) -> Result<f64> {
        let (_, page) = self.http_get("/metrics").await?;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("/metrics has no {series}"))?.parse()?)
    }

    /// All that the node has logged, over all of its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    pub(crate) fn log_tail(&self) -> String {
        const LINES: usize = 60;
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(LINES)..].join("\n")
    }

    fn log_path(&self) -> PathBuf {
        self.data.with_extension("log")
    }
}
