//! Runs the simulator over a range of seeds.

use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;
use troth_harness::sim::{self, Summary};
use troth_server::Bug;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs simulated clusters under faults. `TROTH_LOG=info` shows what happens in them.
#[derive(Parser)]
struct Args {
    /// The first seed
    #[arg(default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Plant this bug, to see it caught
    #[arg(long, value_parser = bug)]
    plant: Option<Bug>,
}

fn bug(name: &str) -> Result<Bug, String> {
    let found = Bug::ALL.into_iter().find(|bug| format!("{bug:?}") == name);
    found.ok_or_else(|| format!("expected one of {:?}", Bug::ALL))
}

fn main() -> ExitCode {
    let Args { seed, count, plant } = Args::parse();
    if let Ok(filter) = EnvFilter::try_from_env("TROTH_LOG") {
        tracing_subscriber::fmt().with_env_filter(filter).without_time().with_ansi(false).init();
    }
    let (mut total, mut failed) = (Summary::default(), 0);
    for seed in seed..seed + count {
        match sim::run(seed, plant) {
            Ok(run) => {
                total.committed += run.committed;
                total.not_committed += run.not_committed;
                total.faults += run.faults;
            }
            Err(error) => {
                println!("seed {seed}: {error:#}");
                failed += 1;
            }
        }
    }
    let Summary { committed, not_committed, faults, .. } = total;
    println!(
        "{} seeds sound, {failed} not: {faults} faults, {committed} transactions committed, {not_committed} not",
        count - failed
    );
    ExitCode::from(u8::from(failed > 0))
}
