//! Reading all of a cluster as it was at one moment.

use anyhow::{Context, Result, ensure};
use troth_client::{Client, KeyRange, Options, Scan, Transaction};

use crate::RESTORE_MARKER;
use crate::rows::Row;

/// It takes no lock, and moves to another node if its own is lost.
pub struct Snapshot {
    tx: Transaction,
    scan: Scan,
}

impl Snapshot {
    pub fn new(client: &Client) -> Result<Self> {
        let tx = client.transaction(Options::snapshot())?;
        Ok(Self { tx, scan: Scan::new(KeyRange::default()) })
    }

    /// Refuses a half-restored cluster, whose copy would pass for a whole one.
    pub async fn of_whole_cluster(client: &Client) -> Result<Self> {
        let mut snapshot = Self::new(client)?;
        ensure!(
            snapshot.tx.get(RESTORE_MARKER, None).await?.is_none(),
            "the cluster holds an unfinished restore, as its key {RESTORE_MARKER:?} shows; run \
             that restore again to finish it"
        );
        Ok(snapshot)
    }

    /// The next rows in key order, or `None` after the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Row>>> {
        let page = self.tx.next_page(&mut self.scan).await.context("cannot read the cluster")?;
        Ok((!page.is_empty()).then_some(page))
    }
}
