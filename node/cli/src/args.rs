//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use clap::{Args, Parser, Subcommand};
use troth_client::{Client, Config};

use crate::bench::Bench;
use crate::certs::Certs;
use crate::serve::Serve;
use crate::values::{bytes, seconds};
use crate::{archive, python, topology};

const FIRST_STEPS: &str = "To try it, run `troth dev`, and then `troth put KEY VALUE` beside it.";

/// Troth, a transactional key-value store.
#[derive(Parser)]
#[command(name = "troth", bin_name = "troth", version, after_help = FIRST_STEPS)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a local cluster until Ctrl-C, and print its URL
    Dev(Dev),
    /// Run one node
    Serve(Serve),
    /// Form a cluster from the nodes' --join list; a repeat changes nothing
    Init(Init),
    /// Show the nodes and shards, and what is wrong
    Status(Listing),
    /// Print the value of a key
    Get(OneKey),
    /// Set a key to a value
    Put(Put),
    /// Remove a key
    Delete(OneKey),
    /// Print keys and values in key order
    Scan(Scan),
    /// List or abort running transactions
    #[command(subcommand)]
    Txn(Txn),
    /// List or decide prepared transactions
    #[command(subcommand)]
    Xa(Xa),
    /// Show and settle global transactions
    Global(python::Arguments),
    /// Finish abandoned global transactions
    Worker(python::Arguments),
    /// Drain or remove a node
    #[command(subcommand)]
    Node(topology::Node),
    /// Split a shard
    #[command(subcommand)]
    Shard(topology::Shard),
    /// Set how many copies each shard has
    Replicas(topology::Replicas),
    /// Compare the replicas of every shard, by checksum at one timestamp
    Verify(Cluster),
    /// Put the cluster under load, and say how fast it is
    Bench(Bench),
    /// Make a certificate authority, a certificate for the nodes, and tokens
    Certs(Certs),
    /// Write one snapshot of the cluster to a folder or to S3
    Backup(archive::BackupArgs),
    /// Load a backup into an empty cluster
    Restore(archive::RestoreArgs),
    /// Write one snapshot of the cluster as JSON Lines
    Export(archive::ExportArgs),
    /// Load JSON Lines or two-column CSV; of several rows with one key, the last wins
    Import(archive::ImportArgs),
}

#[derive(Args)]
pub struct Dev {
    /// How many nodes to run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=9))]
    pub nodes: u16,
    /// Keep the data in this folder [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The first node's port; each node takes two. 0 picks free ones [default: 7654, if free]
    #[arg(long)]
    pub port: Option<u16>,
    /// Start a shard at this key, if the cluster is new; may be repeated
    #[arg(long, value_name = "KEY", value_parser = bytes())]
    pub split_at: Vec<Bytes>,
}

#[derive(Args)]
pub struct Init {
    /// Copies of each shard [default: 3, or the number of nodes if that is less]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub replicas: Option<u32>,
    /// Start a shard at this key; may be repeated
    #[arg(long, value_name = "KEY", value_parser = bytes())]
    pub split_at: Vec<Bytes>,
    #[command(flatten)]
    pub cluster: Cluster,
}

#[derive(Args)]
pub struct Listing {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub cluster: Cluster,
}

#[derive(Args)]
pub struct OneKey {
    /// Taken byte for byte
    #[arg(value_parser = bytes())]
    pub key: Bytes,
    #[command(flatten)]
    pub cluster: Cluster,
}

#[derive(Args)]
pub struct Put {
    /// Taken byte for byte
    #[arg(value_parser = bytes())]
    pub key: Bytes,
    /// Taken byte for byte, and may be empty
    #[arg(value_parser = bytes(), allow_negative_numbers = true)]
    pub value: Bytes,
    #[command(flatten)]
    pub cluster: Cluster,
}

#[derive(Args)]
pub struct Scan {
    /// Only the keys that start with this
    #[arg(long, value_parser = bytes())]
    pub prefix: Option<Bytes>,
    /// Only the keys from this one on
    #[arg(long, value_name = "KEY", value_parser = bytes())]
    pub start: Option<Bytes>,
    /// Only the keys before this one
    #[arg(long, value_name = "KEY", value_parser = bytes())]
    pub end: Option<Bytes>,
    /// Stop after this many
    #[arg(long, value_name = "ROWS")]
    pub limit: Option<u64>,
    /// Go from the last key to the first
    #[arg(long)]
    pub reverse: bool,
    #[command(flatten)]
    pub listing: Listing,
}

#[derive(Subcommand)]
pub enum Txn {
    /// Show who holds which locks, and who waits for whom
    List(Listing),
    /// Roll back a transaction
    Abort {
        /// As listed
        id: String,
        #[command(flatten)]
        cluster: Cluster,
    },
}

#[derive(Subcommand)]
pub enum Xa {
    /// Show the transactions that await a decision
    List(Listing),
    /// Commit a prepared transaction
    Commit(OneXid),
    /// Roll back a prepared transaction
    Rollback(OneXid),
}

#[derive(Args)]
pub struct OneXid {
    /// The name that it was prepared under
    pub xid: String,
    #[command(flatten)]
    pub cluster: Cluster,
}

#[derive(Args)]
pub struct Cluster {
    /// Any node of the cluster, or several. TROTH_TOKEN gives the token, and TROTH_CA the authority
    #[arg(long, env = "TROTH_URL", hide_env_values = true, default_value = "127.0.0.1:7654")]
    url: String,
    /// How long to wait for an unreachable cluster [default: 10; for init and split, 60]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
}

impl Cluster {
    pub async fn connect(&self) -> troth_client::Result<Client> {
        let variable = |name| std::env::var(name).ok().filter(|value: &String| !value.is_empty());
        let config = Config {
            token: variable("TROTH_TOKEN"),
            ca: variable("TROTH_CA").map(PathBuf::from),
            timeout: self.timeout.unwrap_or(Config::default().timeout),
        };
        Client::connect(&self.url, config).await
    }
}
