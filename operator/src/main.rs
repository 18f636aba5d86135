//! Runs Troth clusters on Kubernetes.
//!
//! Each pass over a cluster sees to its keys and its objects, observes its pods and asks the store
//! how it is, takes at most one step, and writes the status. [`plan::next_step`] chooses that step
//! from what was observed alone. Nothing is remembered between passes, so the operator may be killed
//! at any moment. Placement, repair and balancing belong to the store.

mod act;
mod crd;
mod keys;
mod manifests;
mod objects;
mod observe;
mod plan;
mod reconcile;
mod spec;
mod status;
mod store;

use anyhow::Result;
use clap::{Parser, Subcommand};
use kube::Client;
use tracing_subscriber::EnvFilter;

#[derive(Parser)]
#[command(version, about = "Runs Troth clusters on Kubernetes")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Look after the TrothClusters in this namespace
    Run {
        /// The image for clusters that name none
        #[arg(long)]
        image: String,
        /// Look after those in every namespace
        #[arg(long)]
        all_namespaces: bool,
    },
    /// Print the definition of TrothCluster
    Crd,
    /// Install or upgrade that definition, unless a later version has done so
    ApplyCrd,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let filter = std::env::var("TROTH_LOG").unwrap_or_else(|_| "info".into());
    let logs = tracing_subscriber::fmt().with_env_filter(EnvFilter::new(filter));
    logs.with_target(false).with_ansi(false).with_writer(std::io::stderr).init();
    match Cli::parse().command {
        Command::Run { image, all_namespaces } => {
            reconcile::run(Client::try_default().await?, image, all_namespaces).await;
        }
        Command::Crd => print!("{}", crd::yaml()?),
        Command::ApplyCrd => crd::apply(Client::try_default().await?).await?,
    }
    Ok(())
}
