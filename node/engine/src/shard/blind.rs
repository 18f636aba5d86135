//! Transactions that are one write, and read nothing: a lone put, delete or add.
//!
//! Many of them may hold one key at a time, and so share a round of replication. The log decides
//! their order, and an add is worked out only when it is applied.

use serde::{Deserialize, Serialize};

use super::{Shard, Standing};
use crate::{Key, Result, Timestamp, TxnId, Value};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Blind {
    Set(Value),
    Add(i64),
}

/// The blind writes that a shard has applied.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct BlindOrder {
    latest: Timestamp,
    count: u64,
}

/// The number that `add` finds in `value`. This is part of the log's format.
pub fn counter(value: &Value) -> Option<i64> {
    value.as_deref().map_or(Some(0), |text| str::from_utf8(text).ok()?.parse().ok())
}

impl Shard {
    /// One that was overtaken on its way to the log commits at the timestamp of the one ahead, so
    /// that versions stay in order. Like its own, that was issued between its mark and its answer.
    pub(super) fn commit_blind(
        &mut self,
        txn: TxnId,
        at: Timestamp,
        key: Key,
        write: Blind,
    ) -> Result<Standing> {
        let (value, sum) = match write {
            Blind::Set(value) => (value, None),
            Blind::Add(delta) => {
                let current = counter(&self.newest().get(&key)?);
                let Some(sum) = current.and_then(|current| current.checked_add(delta)) else {
                    self.active.add_outcome(txn, Standing::Aborted);
                    return Ok(Standing::Aborted);
                };
                (Some(sum.to_string().into()), Some(sum))
            }
        };
        let order = &mut self.state.blind_order;
        *order = BlindOrder { latest: order.latest.max(at), count: order.count + 1 };
        let BlindOrder { latest: at, count } = *order;
        self.write(key, (at, count), value);
        self.active.add_outcome(txn, Standing::Committed { at, sum });
        Ok(Standing::Committed { at, sum })
    }
}
