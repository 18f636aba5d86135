//! `troth export`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use troth_archive::{Format, Totals};
use troth_client::Client;

use super::progress::Bar;
use super::{STANDARD_STREAM, amount};
use crate::args::Cluster;
use crate::output::print;

#[derive(Args)]
pub struct ExportArgs {
    /// The file to write or replace, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn export(ExportArgs { file, cluster }: ExportArgs) -> Result<()> {
    ensure!(
        Format::of_name(&file) != Some(Format::Csv),
        "an export is JSON Lines and not CSV; give the file a name that ends in .jsonl"
    );
    let client = cluster.connect().await?;
    let failed = || format!("cannot export to {}", file.display());
    if file == Path::new(STANDARD_STREAM) {
        let bar = if io::stdout().is_terminal() { Bar::hidden() } else { Bar::new() };
        troth_archive::export(&client, io::stdout(), &bar).await?;
    } else if file.metadata().is_ok_and(|existing| !existing.is_file()) {
        // A device or a pipe may be standard output, and has no draft to remove.
        troth_archive::export_to_file(&client, &file, &Bar::new()).await.with_context(failed)?;
    } else {
        let totals = export_until_signal(&client, &file).await.with_context(failed)?;
        print(format_args!("Exported {} to {}.", amount(totals, "key"), file.display()))?;
    }
    Ok(())
}

/// Catches the signals, so that the draft of the file is removed.
async fn export_until_signal(client: &Client, file: &Path) -> Result<Totals> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let bar = Bar::new();
    tokio::select! {
        totals = troth_archive::export_to_file(client, file, &bar) => return totals,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    bail!("it was interrupted, and nothing was written")
}
