//! Who holds or awaits a lock in a shard, for `troth txn list`.

use std::collections::BTreeMap;

use itertools::Itertools;
use troth_engine::shard::{Decider, State};

use super::{Holder, Leadership};

const LISTED_LOCKS: usize = 8;

impl Leadership {
    pub(super) fn holders(&self, state: &State) -> Vec<Holder> {
        let mut waits: BTreeMap<_, _> =
            self.waits().into_iter().map(|wait| (wait.txn, wait)).collect();
        let holders = self.txns.iter().map(|(&txn, entry)| {
            let locks = self.locks.held_by(txn);
            let xid = state.prepared.get(&txn).and_then(|prepared| match &prepared.decider {
                Decider::Xa(xid) => Some(xid.clone()),
                Decider::Participants(_) => None,
            });
            let (lock_count, first_locks) =
                (locks.len(), locks.into_iter().take(LISTED_LOCKS).collect_vec());
            Holder {
                txn,
                is_active: entry.is_active(),
                xid,
                first_locks,
                lock_count,
                wait: waits.remove(&txn),
            }
        });
        holders.filter(|holder| holder.lock_count > 0 || holder.wait.is_some()).collect()
    }
}
