//! Backups side by side in one place, each named by its time.

use std::num::NonZeroUsize;
use std::time::SystemTime;

use anyhow::{Result, bail, ensure};

use super::{Backup, Location, manifest, part};

/// In a backup's name, a digit stands for each zero.
const NAME_PATTERN: &str = "00000000T000000Z";

/// The place that holds the backups of one cluster.
pub struct Series(pub Location);

impl Series {
    /// Where the backup that begins at `time` goes.
    pub fn place_at(&self, time: SystemTime) -> Location {
        self.0.child(&humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], ""))
    }

    /// The latest backup that was finished. If it has been damaged since, no older one stands in.
    pub async fn latest(&self) -> Result<Location> {
        for place in self.latest_first().await? {
            if is_finished(&place).await? {
                return Ok(place);
            }
        }
        bail!("it holds no whole backup that `troth backup --keep` made")
    }

    /// Deletes all that is older than the latest `keep` backups, and returns the backups among it.
    /// Only those of the cluster of `newest` count, or a cluster that starts again empty would push
    /// out the last copies of its data.
    pub async fn prune(&self, newest: &Location, keep: NonZeroUsize) -> Result<Vec<Location>> {
        let latest = self.latest().await?;
        ensure!(
            latest == *newest,
            "{latest} is dated after the new backup, so `restore --latest` takes that one; check \
             the clocks, and move it away if it is older"
        );
        let own = Backup::open(newest).await?.manifest.cluster;
        let is_own =
            async |place: &_| Backup::open(place).await.is_ok_and(|it| it.manifest.cluster == own);
        let (mut kept, mut deleted) = (0, Vec::new());
        for place in self.latest_first().await? {
            let is_finished = is_finished(&place).await?;
            if is_finished && !is_own(&place).await {
                continue;
            }
            if kept < keep.get() {
                kept += usize::from(is_finished);
                continue;
            }
            delete(&place).await?;
            deleted.extend(is_finished.then_some(place));
        }
        Ok(deleted)
    }

    async fn latest_first(&self) -> Result<Vec<Location>> {
        let mut names = self.0.open()?.folders().await?;
        names.retain(|name| name.replace(|c: char| c.is_ascii_digit(), "0") == NAME_PATTERN);
        names.sort();
        Ok(names.iter().rev().map(|name| self.0.child(name)).collect())
    }
}

async fn is_finished(place: &Location) -> Result<bool> {
    Ok(place.open()?.read(manifest::FILE, manifest::LARGEST_BYTES).await?.is_some())
}

/// The manifest goes first, so that what an interruption leaves is no backup.
async fn delete(place: &Location) -> Result<()> {
    let files = place.open()?;
    files.delete(|file| file == manifest::FILE).await?;
    files.delete(|file| part::backup_of(file).is_some()).await?;
    if let Location::Folder(path) = place {
        // It fails, as it should, if something else was put there.
        let _ = std::fs::remove_dir(path);
    }
    Ok(())
}
