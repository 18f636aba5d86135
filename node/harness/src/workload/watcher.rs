//! A client that knows the keys only from watching them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use fastrand::Rng;
use tokio::time::sleep;
use troth_client::{Change, Client, Code, KeyRange, Options, Scan, Watch, Write};
use troth_engine::shard::counter;

use super::scripts::COUNTER;
use super::{Workload, is_expected};

const WAIT: Duration = Duration::from_secs(1);

pub struct Watcher {
    client: Client,
    range: KeyRange,
    watch: Watch,
    last: Option<Change>,
    mirror: BTreeMap<Bytes, Bytes>,
}

impl Watcher {
    /// Nothing may have been written yet.
    pub async fn start(client: Client, random: &mut Rng) -> Result<Self> {
        let range = if random.bool() { KeyRange::default() } else { KeyRange::new("b", "l") };
        let watch = client.watch(range.clone()).await?;
        Ok(Self { client, range, watch, last: None, mirror: BTreeMap::new() })
    }

    /// Follows the changes until the workload stops. Now and then it is away for a while, and
    /// resumes from the middle of a page.
    pub async fn follow(mut self, workload: Arc<Workload>, mut random: Rng) -> Result<Self> {
        while !workload.is_stopping.load(Relaxed) {
            let mut changes = self.next(WAIT).await?;
            if !changes.is_empty() && random.u8(..8) == 0 {
                changes.truncate(random.usize(1..=changes.len()));
                let position = changes[changes.len() - 1].position.clone();
                self.watch = self.client.resume_watch(self.range.clone(), position)?;
                sleep(Duration::from_millis(random.u64(..1_500))).await;
            }
            changes.into_iter().try_for_each(|change| self.apply(change))?;
            sleep(Duration::from_millis(random.u64(..50))).await;
        }
        Ok(self)
    }

    /// Nothing may be written any more. The changes must have led to what a scan finds.
    pub async fn audit(mut self, client: Client) -> Result<()> {
        self.watch = client.resume_watch(self.range.clone(), self.watch.position().clone())?;
        let marker = Write::Key("end".into(), Some("".into()));
        client.put("end", "").await?;
        while self.last.as_ref().is_none_or(|last| last.write != marker) {
            self.next(WAIT).await?.into_iter().try_for_each(|change| self.apply(change))?;
        }
        let mut snapshot = client.transaction(Options::snapshot())?;
        let rows = snapshot.scan(Scan::new(self.range.clone())).await?;
        ensure!(self.mirror.into_iter().eq(rows), "a watch did not lead to what the keys hold");
        Ok(())
    }

    async fn next(&mut self, wait: Duration) -> Result<Vec<Change>> {
        match self.watch.next(wait).await {
            Err(error) if is_expected(&error) && error.code != Code::SnapshotTooOld => {
                Ok(Vec::new())
            }
            changes => Ok(changes?),
        }
    }

    fn apply(&mut self, change: Change) -> Result<()> {
        let order = |it: &Change| (it.timestamp, it.position.clone());
        if self.last.as_ref().is_some_and(|last| order(last) >= order(&change)) {
            bail!("a watch went back from {:?} to {change:?}", self.last);
        }
        match change.write.clone() {
            Write::Key(key, Some(value)) => {
                let before = self.mirror.insert(key.clone(), value.clone());
                let step = counter(&Some(value)).zip(counter(&before)).map(|(new, old)| new - old);
                ensure!(key != COUNTER || matches!(step, Some(0 | 1)), "a watch missed an add");
            }
            Write::Key(key, None) => drop(self.mirror.remove(&key)),
            Write::DeleteRange(KeyRange { start, end }) => self
                .mirror
                .retain(|key, _| *key < start || end.as_ref().is_some_and(|end| key >= end)),
        }
        self.last = Some(change);
        Ok(())
    }
}
