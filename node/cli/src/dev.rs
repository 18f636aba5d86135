//! `troth dev`: a cluster of real node processes on this machine.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use troth_client::{Client, Config};
use troth_wire::DEFAULT_PORT;

use crate::args::Dev;
use crate::serve::stop_signal;

const START_TIMEOUT: Duration = Duration::from_secs(60);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub async fn run(args: Dev, relaunch: &[OsString]) -> Result<()> {
    let mut stop = std::pin::pin!(stop_signal()?);
    let scratch = args.data.is_none().then(tempfile::tempdir).transpose()?;
    let data = args
        .data
        .as_deref()
        .or(scratch.as_ref().map(|folder| folder.path()))
        .context("no data folder")?;
    check_node_count(data, args.nodes)?;
    let addresses = match args.port {
        Some(port) => reserve(port, args.nodes)?,
        None => reserve(DEFAULT_PORT, args.nodes).or_else(|_| reserve(0, args.nodes))?,
    };
    let join = addresses.iter().map(|(listen, _)| listen.as_str()).collect::<Vec<_>>().join(",");
    let spawn = |(number, (listen, http))| {
        Node::spawn(relaunch, &node_folder(data, number), listen, http, &join)
    };
    let mut nodes = Nodes((1..).zip(addresses.clone()).map(spawn).collect::<Result<_>>()?);

    let url = format!("troth://{join}");
    let ready = async {
        let client =
            Client::connect(&url, Config { timeout: START_TIMEOUT, ..Config::default() }).await?;
        client.init(None, args.split_at.clone()).await
    };
    tokio::select! {
        ready = ready => drop(ready?),
        exit = nodes.next_exit() => bail!(exit),
        () = &mut stop => return Ok(()),
    }
    writeln!(io::stdout(), "{url}")?;
    for (Node { process, log }, (listen, http)) in nodes.0.iter().zip(&addresses) {
        eprintln!(
            "{listen}  pid {}  metrics at http://{http}/metrics  log in {}",
            process.id(),
            log.display()
        );
    }
    eprintln!(
        "Ready. Ctrl-C stops the cluster{}.",
        if scratch.is_some() { " and deletes its data" } else { "" }
    );

    // People kill a node on purpose, to see the others carry on.
    while !nodes.0.is_empty() {
        tokio::select! {
            exit = nodes.next_exit() => eprintln!("{exit}"),
            () = &mut stop => return Ok(()),
        }
    }
    bail!("every node has stopped")
}

fn node_folder(data: &Path, number: u16) -> PathBuf {
    data.join(format!("node{number}"))
}

fn check_node_count(data: &Path, wanted: u16) -> Result<()> {
    let found = (1..).take_while(|&number| node_folder(data, number).exists()).count();
    ensure!(
        found == 0 || found == usize::from(wanted),
        "{} holds a cluster of {found}; pass --nodes {found}",
        data.display()
    );
    Ok(())
}

/// Finds the address and the HTTP address of each node, from `first_port` on, or anywhere if 0.
fn reserve(first_port: u16, nodes: u16) -> Result<Vec<(String, String)>> {
    let bind = |offset| {
        let port = if first_port == 0 {
            0
        } else {
            first_port.checked_add(offset).context("--port is too high")?
        };
        TcpListener::bind(("127.0.0.1", port))
            .with_context(|| format!("cannot listen on 127.0.0.1:{port}"))
    };
    let listeners = (0..2 * nodes).map(bind).collect::<Result<Vec<_>>>()?;
    let address = |listener: &TcpListener| listener.local_addr().map(|address| address.to_string());
    listeners.chunks(2).map(|pair| Ok((address(&pair[0])?, address(&pair[1])?))).collect()
}

struct Node {
    process: Child,
    log: PathBuf,
}

impl Node {
    /// The node stops when its standard input closes, so it never outlives this process.
    fn spawn(
        relaunch: &[OsString],
        folder: &Path,
        listen: String,
        http: String,
        join: &str,
    ) -> Result<Self> {
        let log = folder.with_extension("log");
        let log_file = fs::create_dir_all(folder)
            .and_then(|()| fs::File::options().create(true).append(true).open(&log));
        let (program, leading) =
            relaunch.split_first().ok_or_else(|| anyhow!("no program to start nodes with"))?;
        let process = Command::new(program)
            .args(leading)
            .args([
                "serve",
                "--until-stdin-closes",
                "--listen",
                &listen,
                "--http",
                &http,
                "--join",
                join,
                "--data",
            ])
            .arg(folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log_file.with_context(|| format!("cannot write to {}", folder.display()))?)
            .process_group(0)
            .spawn()
            .context("cannot start a node")?;
        Ok(Self { process, log })
    }
}

struct Nodes(Vec<Node>);

impl Nodes {
    /// Waits for a node to exit, and says how it did.
    async fn next_exit(&mut self) -> String {
        loop {
            for index in 0..self.0.len() {
                if let Ok(Some(status)) = self.0[index].process.try_wait() {
                    let Node { process, log } = self.0.remove(index);
                    let log = fs::read_to_string(log).unwrap_or_default();
                    let cause = log.lines().last().and_then(|line| line.strip_prefix("troth: "));
                    return format!(
                        "the node with pid {} stopped: {}",
                        process.id(),
                        cause.unwrap_or(&status.to_string())
                    );
                }
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|node| drop(node.process.stdin.take()));
        self.0.iter_mut().for_each(|node| drop(node.process.wait()));
    }
}
