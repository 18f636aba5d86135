//! The locks that are held, and their escalation from keys to ranges.

use std::collections::BTreeMap;

use super::{Claim, Mode};
use crate::span_set::SPAN_OVERHEAD_BYTES;
use crate::{Key, SpanSet, Target, TxnId};

/// The memory that one transaction's locks may take: about nine thousand short keys.
const ESCALATE_AT_BYTES: usize = if cfg!(test) { 400 } else { 1 << 20 };
const ESCALATE_TO_BYTES: usize = if cfg!(test) { 250 } else { 64 << 10 };

/// Those that a range can be locked in.
const MODES: [Mode; 2] = [Mode::Shared, Mode::Exclusive];

#[derive(Clone, Default)]
pub(super) struct Granted {
    holders_by_key: BTreeMap<Key, Vec<(TxnId, Mode)>>,
    holdings: BTreeMap<TxnId, Holdings>,
    /// Only for those who hold a range. Indexed by mode.
    ranges: BTreeMap<TxnId, [SpanSet; 2]>,
}

#[derive(Clone, Default)]
struct Holdings {
    keys: Vec<Key>,
    key_bytes: usize,
    /// What the last escalation could not get rid of, because others were in the way.
    irreducible_bytes: usize,
}

impl Granted {
    pub fn has_any(&self, txn: TxnId) -> bool {
        self.holdings.contains_key(&txn)
    }

    pub fn holds(&self, txn: TxnId, Claim { target, mode }: &Claim) -> bool {
        let holds_key = |key| self.mode_of(txn, key).is_some_and(|held| held.includes(*mode));
        let as_key = matches!(target, Target::Key(key) if holds_key(key));
        let strong_enough = self.ranges.get(&txn).map_or(&[][..], |sets| &sets[*mode as usize..]);
        as_key || strong_enough.iter().any(|set| set.covers(target))
    }

    /// The holders of locks that conflict with `claim`, some perhaps more than once.
    pub fn blockers<'a>(&'a self, claim: &'a Claim) -> impl Iterator<Item = TxnId> {
        let keys = self.holders_by_key.range::<[u8], _>(claim.target.bounds());
        let of_keys = keys.flat_map(|(_, holders)| holders.iter().copied());
        let of_ranges = self.ranges.iter().flat_map(|(&txn, sets)| {
            let overlapping =
                MODES.into_iter().filter(|&m| sets[m as usize].overlaps(&claim.target));
            overlapping.map(move |mode| (txn, mode))
        });
        let holders = of_keys.chain(of_ranges);
        holders.filter(|(_, mode)| mode.conflicts_with(claim.mode)).map(|(txn, _)| txn)
    }

    pub fn claims(&self, txn: TxnId) -> Vec<Claim> {
        let keys = self.holdings.get(&txn).into_iter().flat_map(|holdings| &holdings.keys);
        let keys = keys.filter_map(|key| {
            Some(Claim { target: Target::Key(key.clone()), mode: self.mode_of(txn, key)? })
        });
        let sets = self.ranges.get(&txn).into_iter().flat_map(|sets| sets.iter().zip(MODES));
        let ranges = sets.flat_map(|(set, mode)| {
            set.iter().map(move |span| Claim { target: span.clone().into(), mode })
        });
        keys.chain(ranges).collect()
    }

    pub fn insert(&mut self, txn: TxnId, Claim { target, mode }: &Claim) {
        let holdings = self.holdings.entry(txn).or_default();
        let Target::Key(key) = target else {
            return self.ranges.entry(txn).or_default()[*mode as usize].insert(target);
        };
        // The key may be a slice of a large request, which a lock must not keep alive.
        let key = Key::copy_from_slice(key);
        let holders = self.holders_by_key.entry(key.clone()).or_default();
        if let Some((_, held)) = holders.iter_mut().find(|(holder, _)| *holder == txn) {
            *held = (*held).max(*mode);
        } else {
            holders.push((txn, *mode));
            holdings.key_bytes += key.len() + SPAN_OVERHEAD_BYTES;
            holdings.keys.push(key);
        }
    }

    pub fn remove(&mut self, txn: TxnId) {
        self.ranges.remove(&txn);
        for key in self.holdings.remove(&txn).into_iter().flat_map(|holdings| holdings.keys) {
            if let Some(holders) = self.holders_by_key.get_mut(&key) {
                holders.retain(|(holder, _)| *holder != txn);
                if holders.is_empty() {
                    self.holders_by_key.remove(&key);
                }
            }
        }
    }

    /// Trades the many locks of a large transaction for a few ranges. It takes in no gap that
    /// another transaction holds or that `is_wanted`, so it never waits and jumps no queue.
    pub fn escalate_if_due(&mut self, txn: TxnId, is_wanted: impl Fn(&Claim) -> bool) {
        let holdings = &self.holdings[&txn];
        let range_bytes = |sets: &[SpanSet; 2]| sets.iter().map(SpanSet::bytes).sum::<usize>();
        let bytes = holdings.key_bytes + self.ranges.get(&txn).map_or(0, range_bytes);
        if bytes <= ESCALATE_AT_BYTES.max(2 * holdings.irreducible_bytes) {
            return;
        }
        let mut sets: [SpanSet; 2] = Default::default();
        self.claims(txn).iter().for_each(|claim| sets[claim.mode as usize].insert(&claim.target));
        self.remove(txn);
        for (set, mode) in sets.iter_mut().zip(MODES) {
            set.coarsen(ESCALATE_TO_BYTES, |gap| {
                let gap = Claim { target: gap.clone(), mode };
                self.blockers(&gap).next().is_none() && !is_wanted(&gap)
            });
        }
        let holdings = Holdings { irreducible_bytes: range_bytes(&sets), ..Holdings::default() };
        self.holdings.insert(txn, holdings);
        self.ranges.insert(txn, sets);
    }

    fn mode_of(&self, txn: TxnId, key: &Key) -> Option<Mode> {
        let holders = self.holders_by_key.get(key)?;
        holders.iter().find(|(holder, _)| *holder == txn).map(|(_, mode)| *mode)
    }
}
