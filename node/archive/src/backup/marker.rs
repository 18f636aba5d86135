//! The key that marks a cluster as half restored, and says how far the restore has got.

use serde::{Deserialize, Serialize};
use troth_client::{Error, KeyRange, Result, Scan, Transaction};
use troth_wire::Quoted;

/// The key that a cluster holds from the start of a restore until it is complete and checked.
pub const RESTORE_MARKER: &str = "troth/unfinished-restore";

#[derive(Serialize, Deserialize)]
pub struct Marker {
    /// The id of the backup.
    pub backup: String,
    pub parts_done: usize,
}

impl Marker {
    /// The marker of an earlier restore of `backup`, or `None` if the cluster is empty.
    /// A cluster that is neither is refused.
    pub async fn find(tx: &mut Transaction, backup: &str) -> Result<Option<Self>> {
        match Self::read(tx).await? {
            Some(marker) if marker.backup == backup => Ok(Some(marker)),
            Some(marker) => Err(Error::invalid(format!(
                "the cluster is not empty: it holds an unfinished restore of another backup, {}",
                marker.backup
            ))),
            None => match tx.scan(Scan::new(KeyRange::default()).limit(1)).await?.first() {
                Some((key, _)) => Err(Error::invalid(format!(
                    "the cluster is not empty: it holds key {}; restore into a new cluster",
                    Quoted(key)
                ))),
                None => Ok(None),
            },
        }
    }

    /// Lets `tx` commit only while the restore of `backup` is unfinished.
    pub async fn hold(tx: &mut Transaction, backup: &str) -> Result<Self> {
        Self::read(tx).await?.filter(|marker| marker.backup == backup).ok_or_else(|| {
            Error::invalid(format!(
                "key {RESTORE_MARKER:?} is gone: another restore has finished, or it was deleted"
            ))
        })
    }

    pub async fn write(&self, tx: &mut Transaction) -> Result<()> {
        tx.put(RESTORE_MARKER, serde_json::to_vec(self).expect("a marker is plain data")).await
    }

    async fn read(tx: &mut Transaction) -> Result<Option<Self>> {
        let value = tx.get(RESTORE_MARKER, None).await?;
        Ok(value.and_then(|value| serde_json::from_slice(&value).ok()))
    }
}
