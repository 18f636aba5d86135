//! Runs Troth clusters on Kubernetes.
//!
//! Each pass over a cluster sees to its keys and its objects, observes its pods and asks the store
//! how it is, takes at most one step, and writes the status. [`plan::next_step`] chooses that step
//! from what was observed alone. Nothing is remembered between passes, so the operator may be killed
//! at any moment. Placement, repair and balancing belong to the store.

mod act;
mod backups;
mod controller;
mod crd;
mod events;
#[cfg(test)]
mod fake_api;
mod keys;
mod manifests;
mod objects;
mod observe;
mod plan;
mod reconcile;
#[cfg(test)]
mod released;
mod spec;
mod status;
mod store;

use std::io::Write;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use kube::{Client, Config};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::reconcile::Reconciler;

/// Runs Troth clusters on Kubernetes
///
/// It reaches Kubernetes as kubectl does, or by its pod's service account. It logs to standard
/// error, and TROTH_LOG sets the filter, by default `info`.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Look after the TrothClusters in this namespace, from where their pods can be reached
    Run {
        /// The image for clusters that name none
        #[arg(long, value_name = "IMAGE")]
        default_image: String,
        /// Look after the TrothClusters in every namespace
        #[arg(long)]
        all_namespaces: bool,
    },
    /// Print the definition of TrothCluster
    Crd,
    /// Install or upgrade the definition of TrothCluster, unless a later version has done so
    #[command(hide = true)] // It is for the chart's hook.
    ApplyCrd,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let filter = std::env::var("TROTH_LOG").unwrap_or_else(|_| "info".into());
    // kube's span would start each line with what its fields say again.
    let filter = EnvFilter::new(format!("kube_runtime::controller=warn,{filter}"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter);
    logs.with_target(false).with_ansi(false).with_writer(std::io::stderr).init();
    match Cli::parse().command {
        Command::Run { default_image, all_namespaces } => {
            run(default_image, all_namespaces).await?
        }
        Command::Crd => std::io::stdout().write_all(crd::yaml()?.as_bytes())?,
        Command::ApplyCrd => crd::apply(connect().await?).await?,
    }
    Ok(())
}

async fn run(image: String, all_namespaces: bool) -> Result<()> {
    // A container's first process is not ended by a signal that it does not handle.
    let mut terminate = signal(SignalKind::terminate())?;
    let client = connect().await?;
    let namespace = if all_namespaces { "*" } else { client.default_namespace() };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace, image, "watching TrothClusters");
    tokio::select! {
        () = controller::run(Reconciler::new(client, image), all_namespaces) => {}
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    Ok(())
}

async fn connect() -> Result<Client> {
    // Its error repeats each of its causes.
    let config = Config::infer().await.map_err(|error| anyhow::Error::msg(error.to_string()));
    let config = config.context("cannot find Kubernetes; set KUBECONFIG, or run this in a pod")?;
    Ok(controller::connect(config)?)
}
