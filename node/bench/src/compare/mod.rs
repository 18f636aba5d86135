//! Troth, PostgreSQL and etcd side by side, each with three copies and fsync.

mod etcd;
mod floor;
mod postgres;
mod report;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use itertools::iproduct;
use troth_load::{Keys, Measured, OnTroth, Subject, Workload, fill, measure};
use troth_testbed::Cluster;

use self::etcd::Etcd;
use self::postgres::Postgres;
use self::report::Results;
use crate::cost::Spent;
use crate::{name_of, three_nodes};

const ITEMS: u64 = 100_000;
const RUN: Duration = Duration::from_secs(2);
const PYTHON_DRIVERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/python");
const PYTHON_TESTBED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testbed/python");

#[derive(Args)]
#[command(next_help_heading = "For `compare`")]
pub struct Options {
    /// The `etcd` program
    #[arg(long, default_value = "etcd")]
    etcd: PathBuf,
    /// The folder of PostgreSQL's programs
    #[arg(long, default_value = "/usr/lib/postgresql/15/bin")]
    postgres: PathBuf,
    /// A Python that has troth and the `bench` group of dependencies
    #[arg(long, default_value = "python3")]
    pub python: PathBuf,
    #[arg(long, value_delimiter = ',', default_value = "troth,postgres,etcd")]
    systems: Vec<System>,
    #[arg(long, value_delimiter = ',', default_value = "rust,python")]
    drivers: Vec<Driver>,
    #[arg(long, value_delimiter = ',', default_value = "get,put,transfer,hot-transfer,add,scan")]
    workloads: Vec<Workload>,
    #[arg(long, value_delimiter = ',', default_value = "64,1")]
    clients: Vec<usize>,
    /// How many times to run each; the medians are given
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// Draw the results into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum System {
    Troth,
    Postgres,
    Etcd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Driver {
    Rust,
    Python,
}

/// What every system is put through in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Trial {
    clients: usize,
    driver: Driver,
    workload: Workload,
}

enum Running {
    Troth(Cluster),
    Postgres(Postgres),
    Etcd(Etcd),
}

pub async fn run(troth: &Path, scale: f64, options: &Options) -> Result<()> {
    floor::print()?;
    let mut systems = Vec::new();
    for &system in &options.systems {
        systems.push((system, Running::start(system, troth, options).await?));
    }
    let Options { rounds, clients, drivers, workloads, .. } = options;
    let mut results = Results::default();
    for (_, &clients, &driver, &workload) in iproduct!(0..*rounds, clients, drivers, workloads) {
        let trial = Trial { clients, driver, workload };
        for (system, running) in &systems {
            let run = Run { trial, system: *system, duration: RUN.mul_f64(scale), options };
            let outcome = running.undergo(run).await;
            results.add(trial, *system, outcome.with_context(|| format!("{system:?}, {trial:?}"))?);
        }
    }
    results.print();
    options.chart.iter().try_for_each(|path| Ok(std::fs::write(path, results.chart())?))
}

impl Running {
    async fn start(system: System, troth: &Path, options: &Options) -> Result<Self> {
        Ok(match system {
            System::Troth => {
                let cluster = three_nodes(troth).await?;
                let client = cluster.client().await?;
                fill(&mut OnTroth { client, keys: Keys::default() }, ITEMS).await?;
                Self::Troth(cluster)
            }
            System::Postgres => {
                let postgres = Postgres::start(&options.postgres).await?;
                fill(&mut postgres.connect().await?, ITEMS).await?;
                Self::Postgres(postgres)
            }
            System::Etcd => {
                let etcd = Etcd::start(&options.etcd)?;
                fill(&mut etcd.connect().await?, ITEMS).await?;
                Self::Etcd(etcd)
            }
        })
    }

    async fn undergo(&self, run: Run<'_>) -> Result<(Measured, Spent)> {
        match self {
            Self::Troth(cluster) => {
                let shared = OnTroth { client: cluster.client().await?, keys: Keys::default() };
                run.on(&cluster.url(), async || Ok(shared.clone()), cluster.nodes()).await
            }
            Self::Postgres(it) => run.on(&it.url(), async || it.connect().await, &[]).await,
            Self::Etcd(it) => run.on(&it.leader().await?, async || it.connect().await, &[]).await,
        }
    }
}

struct Run<'a> {
    trial: Trial,
    system: System,
    duration: Duration,
    options: &'a Options,
}

impl Run<'_> {
    /// What was spent means something only for the Rust driver, which starts no process.
    async fn on<S: Subject>(
        &self,
        address: &str,
        connect: impl AsyncFn() -> Result<S>,
        nodes: &[troth_testbed::Node],
    ) -> Result<(Measured, Spent)> {
        let Trial { clients: count, driver, workload } = self.trial;
        let mut clients = Vec::new();
        for _ in 0..if driver == Driver::Rust { count } else { 1 } {
            clients.push(connect().await?);
        }
        measure(&mut clients, Workload::Get, ITEMS, self.duration / 10).await?;
        let (books, spent) = (clients[0].books().await?, Spent::so_far(nodes).await?);
        let measured = match driver {
            Driver::Rust => measure(&mut clients, workload, ITEMS, self.duration).await?,
            Driver::Python => {
                let (system, seconds) = (name_of(self.system), self.duration.as_secs_f64());
                let flags = format!("{system} {address} {workload} {count} {ITEMS} {seconds}");
                let program = self.options.python.clone();
                let driving =
                    tokio::task::spawn_blocking(move || python(&program, "drive", &flags));
                serde_json::from_str(&driving.await??)?
            }
        };
        let spent = Spent::so_far(nodes).await?.since(spent, measured.count);
        clients[0].books().await?.check(books, workload, measured.count)?;
        Ok((measured, spent))
    }
}

/// Runs one of the Python scripts, and returns what it printed.
pub fn python(program: &Path, script: &str, flags: &str) -> Result<String> {
    let mut command = Command::new(program);
    command.arg(format!("{PYTHON_DRIVERS}/{script}.py")).args(flags.split(' '));
    command.env("PYTHONPATH", PYTHON_TESTBED);
    let done = command.stderr(Stdio::inherit()).output().context("cannot run Python")?;
    ensure!(done.status.success(), "{script}.py failed");
    Ok(String::from_utf8(done.stdout)?)
}
