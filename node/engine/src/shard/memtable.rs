//! What has been applied since a checkpoint began.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Position, Standing};
use crate::write_set::{extend_chain, write_bytes};
use crate::{Key, Points, Span, Timestamp, TxnId, Value};

const OUTCOME_BYTES: usize = 160;

/// Hides the versions in `span` from before `at`, from reads at or after it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RangeDelete {
    pub span: Span,
    pub at: Timestamp,
}

#[derive(Default)]
pub(crate) struct Memtable {
    /// Each key's chain of versions, oldest first.
    pub versions: BTreeMap<Key, Vec<(Timestamp, Value)>>,
    pub range_deletes: Vec<RangeDelete>,
    pub outcomes: BTreeMap<TxnId, Standing>,
    pub staged: BTreeMap<TxnId, Points>,
    pub changes: BTreeMap<Position, Value>,
    pub bytes: usize,
    /// That of the latest version.
    pub latest: Timestamp,
}

impl Memtable {
    pub fn add_version(&mut self, key: Key, at: Timestamp, value: Value) {
        self.bytes += write_bytes(&key, &value);
        self.latest = self.latest.max(at);
        extend_chain(self.versions.entry(key).or_default(), at, value);
    }

    pub fn add_outcome(&mut self, txn: TxnId, outcome: Standing) {
        self.bytes += OUTCOME_BYTES;
        self.outcomes.insert(txn, outcome);
    }

    pub fn stage(&mut self, txn: TxnId, points: Points) {
        let staged = self.staged.entry(txn).or_default();
        for (key, writes) in points {
            self.bytes += writes.iter().map(|(_, value)| write_bytes(&key, value)).sum::<usize>();
            let chain = staged.entry(key).or_default();
            writes.into_iter().for_each(|(step, value)| extend_chain(chain, step, value));
        }
    }

    /// The last version of `key` at or before `at`.
    pub fn version(&self, key: &[u8], at: Timestamp) -> Option<&(Timestamp, Value)> {
        let chain = self.versions.get(key)?;
        // Most reads want the last, however long the chain.
        if let Some(last) = chain.last().filter(|(written, _)| *written <= at) {
            return Some(last);
        }
        chain[..chain.partition_point(|(written, _)| *written <= at)].last()
    }
}
