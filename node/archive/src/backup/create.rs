//! Taking a backup.

use std::collections::VecDeque;
use std::time::SystemTime;

use anyhow::{Result, anyhow, bail, ensure};
use ring::rand::SystemRandom;
use troth_client::Client;

use super::part::{self, Draft, Fingerprint, Part};
use super::{Backup, Files, Location, Manifest, manifest};
use crate::rows::Row;
use crate::snapshot::Snapshot;
use crate::{Progress, Step, Totals, hex};

const TAKEN: &str = "it already holds a backup; choose another place, or delete that one first";

impl Backup {
    /// Writes one snapshot of the cluster to `location`, which must not hold a backup.
    pub async fn create(
        client: &Client,
        location: &Location,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let manifest = describe(client).await?;
        let files = location.open_or_create()?;
        ensure!(files.read(manifest::FILE, manifest::LARGEST_BYTES).await?.is_none(), TAKEN);
        let snapshot = Snapshot::of_whole_cluster(client).await?;

        let mut backup = Self { files, manifest };
        if let Err(error) = backup.write_parts(snapshot, progress).await {
            backup.discard_parts().await;
            return Err(error);
        }
        backup.publish().await?;
        Ok(backup)
    }

    /// Stores each part while it reads the next.
    async fn write_parts(&mut self, snapshot: Snapshot, progress: &dyn Progress) -> Result<()> {
        progress.begin(Step::Reading, None);
        let (page, fingerprint) = (VecDeque::new(), Fingerprint::new());
        let mut cutter = Cutter { snapshot, page, fingerprint, progress };
        let mut draft = cutter.next_part().await?;
        while !draft.is_empty() {
            let file = part::file_name(&self.manifest.id, self.manifest.parts.len());
            let (part, next) = tokio::join!(store(&self.files, draft, file), cutter.next_part());
            self.manifest.parts.push(part?);
            draft = next?;
        }
        (self.manifest.totals, self.manifest.rows_sha256) = cutter.fingerprint.finish();
        Ok(())
    }

    /// An error from the write keeps the parts, since the manifest may be there all the same.
    pub(super) async fn publish(&self) -> Result<()> {
        if !self.files.write_once(manifest::FILE, self.manifest.seal()?.into()).await? {
            self.discard_parts().await;
            bail!(TAKEN);
        }
        // No other attempt at this place can succeed any more.
        let id = &self.manifest.id;
        self.files.discard(|file| part::backup_of(file).is_some_and(|other| other != id)).await;
        Ok(())
    }

    async fn discard_parts(&self) {
        self.files.discard(|file| part::backup_of(file) == Some(&self.manifest.id)).await;
    }
}

/// A manifest with no rows yet.
async fn describe(client: &Client) -> Result<Manifest> {
    let random = ring::rand::generate::<[u8; manifest::ID_BYTES]>(&SystemRandom::new());
    let id = random.map_err(|_| anyhow!("the system gave no random numbers"))?.expose();
    let (status, prepared) = (client.status().await?, client.prepared().await?);
    let ranges = status.shards.iter().skip(1).filter_map(|shard| shard.range.as_ref());
    Ok(Manifest {
        id: hex::encode(&id),
        taken_at: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        split_at_hex: ranges.map(|range| hex::encode(&range.start)).collect(),
        prepared_xids: prepared.into_iter().map(|prepared| prepared.xid).collect(),
        cluster: status.cluster,
        ..Manifest::default()
    })
}

pub(super) async fn store(files: &Files, draft: Draft, file: String) -> Result<Part> {
    let (part, stored) = tokio::task::spawn_blocking(|| draft.pack(file)).await??;
    files.write(&part.file, stored).await?;
    Ok(part)
}

/// Cuts the pages of a snapshot into parts.
struct Cutter<'a> {
    snapshot: Snapshot,
    page: VecDeque<Row>,
    fingerprint: Fingerprint,
    progress: &'a dyn Progress,
}

impl Cutter<'_> {
    /// It is empty after the last row.
    async fn next_part(&mut self) -> Result<Draft> {
        let mut draft = Draft::default();
        while !draft.is_full() {
            if let Some((key, value)) = self.page.pop_front() {
                self.fingerprint.add(&key, &value);
                draft.add(&key, &value);
            } else {
                let Some(page) = self.snapshot.next_page().await? else { break };
                self.progress.advance(Totals::of(&page).bytes);
                self.page = page.into();
            }
        }
        Ok(draft)
    }
}
