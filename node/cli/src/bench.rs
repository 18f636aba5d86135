//! `troth bench`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use serde_json::json;
use troth_client::{KeyRange, Options, Scan};
use troth_load::{Keys, OnTroth, Subject, Workload, fill, measure};

use crate::args::Cluster;
use crate::output::{print, print_json};
use crate::values::duration;

#[derive(Args)]
pub struct Bench {
    /// What to run [default: each in turn]
    workloads: Vec<Workload>,
    /// How many calls to have under way at once
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=10_000))]
    clients: u16,
    /// How long to run each workload
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    duration: Duration,
    /// How many items of 100 bytes to write first
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1_000..1 << 29))]
    items: u64,
    /// Where its keys go. It must be unused, and is emptied afterwards
    #[arg(long, default_value = "troth-bench/")]
    prefix: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn run(mut args: Bench) -> Result<()> {
    ensure!(!args.prefix.is_empty(), "the prefix must not be empty, since all under it is deleted");
    let (client, range) = (args.cluster.connect().await?, KeyRange::prefix(args.prefix.clone()));
    let used =
        client.transaction(Options::snapshot())?.scan(Scan::new(range.clone()).limit(1)).await?;
    ensure!(used.is_empty(), "there are keys under {:?}; give another --prefix", args.prefix);
    if args.workloads.is_empty() {
        args.workloads = Workload::value_variants().into();
    }
    let subject = OnTroth { client: client.clone(), keys: Keys(args.prefix.clone()) };
    let outcome = tokio::select! {
        outcome = load(vec![subject; args.clients.into()], &args) => outcome,
        _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
    };
    let emptied = client.delete_range(range).await;
    outcome.and(emptied.with_context(|| format!("cannot delete the keys under {:?}", args.prefix)))
}

async fn load(mut clients: Vec<OnTroth>, args: &Bench) -> Result<()> {
    fill(&mut clients[0], args.items).await?;
    let mut results = json!({});
    for &workload in &args.workloads {
        let before = clients[0].books().await?;
        let measured = measure(&mut clients, workload, args.items, args.duration).await?;
        clients[0].books().await?.check(before, workload, measured.count)?;
        results[workload.to_string()] = json!(measured);
        if !args.json {
            print(format_args!("{workload:12}  {measured}"))?;
        }
    }
    if args.json { print_json(&results) } else { Ok(()) }
}
