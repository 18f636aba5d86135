//! `troth serve`.

use std::io::{self, IsTerminal};
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use troth_client::Url;
use troth_server::{Budget, Policy, Server, ServerConfig};

use crate::values::{duration, size};

const DEFAULT_HTTP: &str = "127.0.0.1:7655";
/// openraft reports every unanswered message as an error. The node says what matters itself.
const DEFAULT_LOG_FILTER: &str = "info,openraft=off";
const LEAST_MEMORY: u64 = 128 << 20;
const LEAST_SPLIT_SIZE: u64 = 64 << 10;
const ZONE_BYTES: usize = 200;

#[derive(Args)]
pub struct Serve {
    /// The node's data folder
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where to listen for clients and other nodes
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7654")]
    listen: String,
    /// Where others can reach this node [default: --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = one_address)]
    advertise: Option<String>,
    /// Where to serve /metrics, /healthz and /readyz, or "off" [default: 127.0.0.1:7655, if free]
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    /// The founding nodes, this one included, or any members of the cluster to join
    #[arg(long, value_name = "A,B,C")]
    join: Vec<Url>,
    /// A label for nodes that may fail together; copies are spread over the labels
    #[arg(long, value_parser = zone)]
    zone: Option<String>,
    /// The memory that caches and queues are sized for [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = memory)]
    memory: Option<usize>,
    /// Threads for requests and replication; the disk has others [default: half the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Ask a majority for every read, so that none depends on the rate of any clock
    #[arg(long)]
    no_leases: bool,
    /// Stop when standard input closes, as it does when the parent process dies
    #[arg(long, hide = true)]
    until_stdin_closes: bool,

    /// Use TLS, with ca.crt, tls.crt and tls.key from this folder
    #[arg(long, value_name = "DIR", help_heading = "Security")]
    certs: Option<PathBuf>,
    /// Ask clients for a token from this file, which has a role and a token on each line
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    tokens: Option<PathBuf>,
    /// Listen beyond loopback without both --certs and --tokens
    #[arg(long, help_heading = "Security")]
    insecure: bool,

    /// Rebuild a silent node's replicas elsewhere after this long [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Upkeep")]
    rebuild_after: Option<Duration>,
    /// Stop, so that other nodes take over, when the disk hangs for this long [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Upkeep")]
    disk_timeout: Option<Duration>,
    /// Split a shard at this size; 0 means never [default: 512MiB]
    #[arg(long, value_name = "SIZE", value_parser = split_size, help_heading = "Upkeep")]
    split_size: Option<u64>,
    /// Split a shard that gets this many transactions a second for 20 s; 0 means never [default: 2500]
    #[arg(long, value_name = "RATE", help_heading = "Upkeep")]
    split_load: Option<u32>,

    /// The form of the log on standard error; TROTH_LOG sets the level
    #[arg(long, value_name = "FORMAT", default_value = "text", help_heading = "Logging")]
    log_format: LogFormat,
    /// Log each transaction that takes this long [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = duration, help_heading = "Logging")]
    slow_transaction: Option<Duration>,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl Serve {
    /// The other cores are for the kernel's network and disk, and for checkpoints.
    pub fn threads(&self) -> usize {
        let half = || std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2);
        self.threads.map_or_else(half, usize::from)
    }
}

pub async fn run(args: Serve) -> Result<()> {
    start_logging(args.log_format);
    let (stop, usual) = (stop_signal()?, Policy::default());
    let server = Server::start(ServerConfig {
        data: args.data,
        listen: args.listen,
        advertise: args.advertise,
        http: args.http.or_else(default_http).filter(|http| http != "off"),
        join: args.join.into_iter().flat_map(|url| url.addresses).collect(),
        zone: args.zone.unwrap_or_default(),
        certificates: args.certs,
        tokens: args.tokens,
        insecure: args.insecure,
        budget: args.memory.map(Budget::for_memory).unwrap_or_default(),
        policy: Policy {
            rebuild_after: args.rebuild_after.unwrap_or(usual.rebuild_after),
            disk_timeout: args.disk_timeout.unwrap_or(usual.disk_timeout),
            split_bytes: args.split_size.or(usual.split_bytes).filter(|&bytes| bytes > 0),
            split_load: args.split_load.or(usual.split_load).filter(|&rate| rate > 0),
            slow_transaction: args.slow_transaction.unwrap_or(usual.slow_transaction),
            leases: !args.no_leases,
        },
    });
    let stdin_closed = async {
        let read_all = || io::copy(&mut io::stdin(), &mut io::sink());
        let _ = tokio::task::spawn_blocking(read_all).await;
    };
    let stop = async {
        tokio::select! {
            () = stop => {}
            () = stdin_closed, if args.until_stdin_closes => {}
        }
    };
    Ok(server.await?.run_until(stop).await?)
}

fn start_logging(format: LogFormat) {
    let filter = std::env::var("TROTH_LOG").unwrap_or_else(|_| DEFAULT_LOG_FILTER.into());
    let logs = tracing_subscriber::fmt().with_env_filter(EnvFilter::new(filter)).with_target(false);
    let logs = logs.with_writer(io::stderr);
    let _ = match format {
        LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).try_init(),
    };
}

/// Several nodes on one machine should not fail over a port that none of them asked for.
fn default_http() -> Option<String> {
    match TcpListener::bind(DEFAULT_HTTP) {
        Ok(_) => Some(DEFAULT_HTTP.into()),
        Err(error) => {
            tracing::warn!(
                "serving no metrics, as {DEFAULT_HTTP} is not free ({error}); set --http"
            );
            None
        }
    }
}

/// Completes on Ctrl-C or SIGTERM.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

fn one_address(text: &str) -> Result<String, String> {
    let url: Url = text.parse().map_err(|error: troth_client::Error| error.message)?;
    let [address] = url.addresses.try_into().map_err(|_| "expected one address")?;
    Ok(address)
}

fn zone(text: &str) -> Result<String, &'static str> {
    let is_plain = text.len() <= ZONE_BYTES && !text.contains(char::is_control);
    is_plain.then(|| text.trim().to_owned()).ok_or("expected a label of up to 200 printable bytes")
}

fn memory(text: &str) -> Result<usize, &'static str> {
    let bytes = Some(size(text)?).filter(|&bytes| bytes >= LEAST_MEMORY);
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or("a node needs 128MiB at least")
}

fn split_size(text: &str) -> Result<u64, &'static str> {
    Some(size(text)?)
        .filter(|&bytes| bytes == 0 || bytes >= LEAST_SPLIT_SIZE)
        .ok_or("expected 0, or 64KiB at least")
}
