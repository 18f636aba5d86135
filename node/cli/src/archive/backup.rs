//! `troth backup` and `restore`.

use std::num::NonZeroUsize;
use std::time::SystemTime;

use anyhow::{Context, Result};
use clap::Args;
use indicatif::HumanBytes;
use itertools::Itertools;
use troth_archive::{Backup, Location, Manifest, Restored, Series};
use troth_wire::Quoted;

use super::amount;
use super::progress::Bar;
use crate::args::Cluster;
use crate::output::print;

const XIDS_SHOWN: usize = 10;

#[derive(Args)]
pub struct BackupArgs {
    /// A folder, or s3://BUCKET/PREFIX, that holds no backup yet
    dest: Location,
    /// Add a backup under DEST, named by the time, and then delete all but the latest N there
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,
    #[command(flatten)]
    cluster: Cluster,
}

#[derive(Args)]
pub struct RestoreArgs {
    /// The backup's folder, or s3://BUCKET/PREFIX
    src: Location,
    /// Take the latest of the backups that `backup --keep` made under SRC
    #[arg(long)]
    latest: bool,
    /// Only check that the backup is whole, which needs no cluster
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn backup(BackupArgs { dest, keep, cluster }: BackupArgs) -> Result<()> {
    let client = cluster.connect().await?;
    let series = Series(dest.clone());
    let dest = if keep.is_some() { series.place_at(SystemTime::now()) } else { dest };
    let backup = Backup::create(&client, &dest, &Bar::new()).await;
    let backup = backup.with_context(|| format!("cannot back up to {dest}"))?;
    let manifest = backup.manifest();
    let (keys, size) = (amount(manifest.totals, "key"), HumanBytes(manifest.size()));
    print(format_args!("Backed up {keys} to {dest}, compressed to {size}."))?;
    warn_of_prepared(manifest);
    if let Some(keep) = keep {
        for old in series.prune(&dest, keep).await.context("cannot delete the older backups")? {
            print(format_args!("Deleted {old}."))?;
        }
    }
    Ok(())
}

pub async fn restore(RestoreArgs { src, latest, check, cluster }: RestoreArgs) -> Result<()> {
    let failed = || format!("cannot restore {src}");
    let place = match latest {
        true => Series(src.clone()).latest().await.with_context(failed)?,
        false => src.clone(),
    };
    let backup = Backup::open(&place).await.with_context(failed)?;
    let done = if check {
        backup.verify(&Bar::new()).await.with_context(failed)?;
        "The backup is whole:"
    } else {
        let client = cluster.connect().await?;
        match backup.restore(&client, &Bar::new()).await.with_context(failed)? {
            Restored::Afresh => "Restored",
            Restored::Resumed => "Resumed an earlier restore, and finished it:",
        }
    };
    let manifest @ Manifest { totals, cluster, taken_at, .. } = backup.manifest();
    print(format_args!(
        "{done} {} of cluster {cluster}, as of {taken_at}.",
        amount(*totals, "key")
    ))?;
    warn_of_prepared(manifest);
    Ok(())
}

fn warn_of_prepared(Manifest { prepared_xids: xids, .. }: &Manifest) {
    if !xids.is_empty() {
        let shown = xids.iter().take(XIDS_SHOWN).map(|xid| Quoted(xid.as_bytes())).join(", ");
        let rest = if xids.len() > XIDS_SHOWN { ", and more in its manifest" } else { "" };
        eprintln!(
            "troth: warning: the backup leaves out undecided transactions, and these were prepared \
             as it began: {shown}{rest}"
        );
    }
}
