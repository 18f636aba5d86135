//! Loading a backup into an empty cluster.
//!
//! A backup may be far larger than a transaction, so it is written in many. The first finds the
//! cluster empty and sets a marker, and the last removes it. Each of those between holds the marker
//! under a shared lock, so a restore that was stalled cannot write to a cluster that another has
//! since finished. Writing a row twice does no harm, so the marker counts only whole parts.

use anyhow::{Context, Result, ensure};
use futures::{TryStreamExt, stream};
use troth_client::{Client, Options, Transaction};

use super::Backup;
use super::marker::{Marker, RESTORE_MARKER};
use super::part::Fingerprint;
use crate::rows::{self, Row};
use crate::snapshot::Snapshot;
use crate::{Progress, Step, Totals};

const BATCHES_AT_ONCE: usize = 4;
const UNFINISHED: &str = "it stopped part-way, and goes on if it is run again";

/// How a restore came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restored {
    /// The cluster was empty.
    Afresh,
    /// It finished an earlier restore of the same backup.
    Resumed,
}

impl Backup {
    /// Verifies the backup, loads it, and compares the cluster with it. The cluster must be empty,
    /// or hold an unfinished restore of this backup.
    pub async fn restore(&self, client: &Client, progress: &dyn Progress) -> Result<Restored> {
        let id = &self.manifest.id;
        // Verifying takes long, so the wrong cluster is refused first.
        Marker::find(&mut client.transaction(Options::snapshot())?, id).await?;
        self.verify(progress).await?;

        let claim = async |tx: &mut Transaction| match Marker::find(tx, id).await? {
            Some(marker) => Ok((marker.parts_done, Restored::Resumed)),
            None => {
                Marker { backup: id.clone(), parts_done: 0 }.write(tx).await?;
                Ok((0, Restored::Afresh))
            }
        };
        let (parts_done, restored) = client.run(Options::default(), claim).await?;

        self.load(client, parts_done, progress).await.context(UNFINISHED)?;
        ensure!(
            self.matches(client, progress).await.context(UNFINISHED)?,
            "the cluster differs from the backup, so something else wrote to it meanwhile; restore \
             into a new cluster, or delete key {RESTORE_MARKER:?} to keep this one as it is"
        );
        let release = async |tx: &mut Transaction| {
            Marker::hold(tx, id).await?;
            tx.delete(RESTORE_MARKER).await
        };
        client.run(Options::default(), release).await.context(UNFINISHED)?;
        Ok(restored)
    }

    async fn load(
        &self,
        client: &Client,
        parts_done: usize,
        progress: &dyn Progress,
    ) -> Result<()> {
        let id = &self.manifest.id;
        progress.begin(Step::Writing, Some(self.manifest.totals.bytes));
        for (number, part) in self.manifest.parts.iter().enumerate() {
            if number < parts_done {
                progress.advance(part.totals.bytes);
                continue;
            }
            let encoded = self.read(part).await?;
            stream::iter(rows::batches(&encoded[..]))
                .err_into()
                .try_for_each_concurrent(BATCHES_AT_ONCE, |rows| write(client, id, rows, progress))
                .await?;
            let count_part = async |tx: &mut Transaction| {
                let marker = Marker::hold(tx, id).await?;
                Marker { parts_done: marker.parts_done.max(number + 1), ..marker }.write(tx).await
            };
            client.run(Options::default(), count_part).await?;
        }
        Ok(())
    }

    /// Whether the cluster holds the rows of the backup, the marker, and nothing else.
    async fn matches(&self, client: &Client, progress: &dyn Progress) -> Result<bool> {
        progress.begin(Step::Comparing, Some(self.manifest.totals.bytes));
        let (mut snapshot, mut fingerprint) = (Snapshot::new(client)?, Fingerprint::new());
        while let Some(mut page) = snapshot.next_page().await? {
            page.retain(|(key, _)| key != RESTORE_MARKER);
            page.iter().for_each(|(key, value)| fingerprint.add(key, value));
            progress.advance(Totals::of(&page).bytes);
        }
        Ok(self.manifest.describes(fingerprint))
    }
}

async fn write(client: &Client, id: &str, rows: Vec<Row>, progress: &dyn Progress) -> Result<()> {
    let body = async |tx: &mut Transaction| {
        tx.put_many(rows.clone()).await?;
        Marker::hold(tx, id).await
    };
    client.run(Options::default(), body).await?;
    progress.advance(Totals::of(&rows).bytes);
    Ok(())
}
