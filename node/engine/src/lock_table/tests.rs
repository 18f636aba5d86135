use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::arbitrary::{probes, seeded, target};
use crate::{Key, Timestamp};

const TXNS: u64 = 5;

#[derive(Clone, Debug)]
enum Action {
    Acquire(Claim),
    StopWaiting,
    Release,
}

fn action() -> impl Strategy<Value = Action> {
    let mode = prop_oneof![Just(Mode::Shared), Just(Mode::Exclusive)];
    prop_oneof![
        12 => (target(), mode).prop_map(|(target, mode)| Action::Acquire(Claim { target, mode })),
        1 => Just(Action::StopWaiting),
        1 => Just(Action::Release),
    ]
}

fn txn(age: u64) -> TxnId {
    TxnId::new(Timestamp(age), 0)
}

fn txns() -> impl Iterator<Item = TxnId> {
    (0..TXNS).map(txn)
}

/// Locks, spelled out key by key.
#[derive(Clone, Debug, Default)]
struct Footprint(BTreeMap<Key, Mode>);

impl Footprint {
    fn of<'a>(claims: impl IntoIterator<Item = &'a Claim>) -> Self {
        let mut modes = BTreeMap::new();
        for Claim { target, mode } in claims {
            let span = target.to_span();
            for key in probes().filter(|key| span.contains(key)) {
                let held = modes.entry(key).or_insert(*mode);
                *held = (*held).max(*mode);
            }
        }
        Self(modes)
    }

    fn without(&self, other: &Self) -> Self {
        let more = self.0.iter().filter(|(key, mode)| other.0.get(*key) < Some(mode));
        Self(more.map(|(key, mode)| (key.clone(), *mode)).collect())
    }

    fn clashes_with(&self, other: &Self) -> bool {
        let both = self.0.iter().filter_map(|(key, mode)| Some([*mode, *other.0.get(key)?]));
        both.flatten().any(|mode| mode == Mode::Exclusive)
    }
}

/// The table, and beside it what it has been asked and what it has answered.
#[derive(Default)]
struct Watched {
    table: LockTable,
    granted: BTreeMap<TxnId, Vec<Claim>>,
    /// With whether each had the right to pass the queue when it came.
    queue: Vec<(TxnId, Claim, bool)>,
}

impl Watched {
    fn held(&self, txn: TxnId) -> Footprint {
        Footprint::of(&self.table.held_by(txn))
    }

    fn rivals(&self, claim: &Claim, position: usize) -> impl Iterator<Item = Footprint> {
        let wanted = Footprint::of([claim]);
        let ahead = self.queue[..position].iter().map(|(_, claim, _)| Footprint::of([claim]));
        ahead.filter(move |rival| rival.clashes_with(&wanted))
    }

    fn must_wait(&self, txn: TxnId, claim: &Claim, passes: bool, position: usize) -> bool {
        let wanted = Footprint::of([claim]);
        txns().any(|other| other != txn && self.held(other).clashes_with(&wanted))
            || (!passes && self.rivals(claim, position).next().is_some())
    }

    fn acquire(&mut self, txn: TxnId, claim: Claim) {
        let (before, last) = (self.held(txn), self.queue.len());
        let passes = self.rivals(&claim, last).any(|rival| rival.clashes_with(&before));
        let must_wait = self.must_wait(txn, &claim, passes, last);
        assert_eq!(self.table.acquire(txn, txn, claim.clone()), !must_wait);
        if must_wait {
            self.queue.push((txn, claim, passes));
            return self.break_deadlocks(txn);
        }
        let unasked = self.held(txn).without(&before).without(&Footprint::of([&claim]));
        let wanted = Footprint::of(self.queue.iter().map(|(_, claim, _)| claim));
        assert!(!unasked.clashes_with(&wanted), "an escalation jumped the queue");
        self.granted.entry(txn).or_default().push(claim);
    }

    fn break_deadlocks(&mut self, last: TxnId) {
        while let Some(cycle) = self.table.deadlock(last) {
            let (stuck, waits) = (self.stuck(), cycle.waits());
            for (wait, next) in waits.iter().zip(waits.iter().cycle().skip(1)) {
                assert!(stuck.contains(&wait.txn), "a deadlock was invented");
                assert!(wait.blockers.contains(&next.txn));
                assert!(wait.txn <= cycle.victim().txn, "the victim is not the youngest");
            }
            self.release(cycle.victim().txn);
        }
    }

    /// Who still waits once all that can go on have finished.
    fn stuck(&self) -> Vec<TxnId> {
        let (mut table, mut left) = (self.table.clone(), txns().collect::<Vec<_>>());
        while let Some(free) = left.iter().position(|&txn| table.wait_of(txn).is_none()) {
            table.release(left.remove(free));
        }
        left
    }

    fn release(&mut self, txn: TxnId) {
        self.granted.remove(&txn);
        let woken = self.table.release(txn);
        assert_eq!(self.table.held_by(txn), []);
        self.dequeue(txn, woken);
    }

    fn dequeue(&mut self, gone: TxnId, woken: Vec<TxnId>) {
        self.queue.retain(|(txn, ..)| *txn != gone);
        for txn in woken {
            let position = self.queue.iter().position(|waiter| waiter.0 == txn).unwrap();
            let (_, claim, passes) = self.queue.remove(position);
            assert!(!self.must_wait(txn, &claim, passes, position), "it was granted out of turn");
            self.granted.entry(txn).or_default().push(claim);
        }
    }

    fn check(&self) {
        let held: Vec<_> = txns().map(|txn| self.held(txn)).collect();
        for (index, txn) in txns().enumerate() {
            let granted = Footprint::of(self.granted.get(&txn).into_iter().flatten());
            assert!(granted.without(&held[index]).0.is_empty(), "a lock was dropped");
            assert!(!held[..index].iter().any(|other| other.clashes_with(&held[index])));
        }
        for (position, (txn, claim, passes)) in self.queue.iter().enumerate() {
            assert!(self.must_wait(*txn, claim, *passes, position), "a waiter could be granted");
            assert!(!self.table.wait_of(*txn).unwrap().blockers.is_empty());
        }
        assert_eq!(self.stuck(), [], "a deadlock was missed");
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn locks_are_exclusive_and_fair_and_every_deadlock_is_found(
        actions in vec((0..TXNS, action()), 1..80),
    ) {
        let mut watched = Watched::default();
        for (txn, action) in actions.into_iter().map(|(age, action)| (txn(age), action)) {
            match action {
                Action::Acquire(_) if watched.table.wait_of(txn).is_some() => continue,
                Action::Acquire(claim) => watched.acquire(txn, claim),
                Action::Release => watched.release(txn),
                Action::StopWaiting => {
                    let woken = watched.table.stop_waiting(txn);
                    watched.dequeue(txn, woken);
                }
            }
            watched.check();
        }
    }
}

fn exclusive(key: impl Into<Key>) -> Claim {
    Claim { target: Target::Key(key.into()), mode: Mode::Exclusive }
}

#[test]
fn a_retry_keeps_the_age_of_its_first_attempt() {
    let (mut table, retry, other) = (LockTable::default(), txn(9), txn(5));
    assert!(table.acquire(retry, txn(1), exclusive("a")));
    assert!(table.acquire(other, other, exclusive("b")));
    assert!(!table.acquire(other, other, exclusive("a")));
    assert!(!table.acquire(retry, txn(1), exclusive("b")));
    assert_eq!(table.deadlock(retry).unwrap().victim().txn, other);
}

#[test]
fn many_locks_become_a_few_that_a_new_leader_can_restore() {
    let (mut table, large, small) = (LockTable::default(), txn(1), txn(2));
    let claims: Vec<_> = (0..1_000).map(|n| exclusive(format!("k{n:03}"))).collect();
    assert!(table.acquire(small, small, exclusive("k500x")));
    assert!(claims.iter().all(|claim| table.acquire(large, large, claim.clone())));
    assert!(table.held_by(large).len() < 10);

    let mut restored = LockTable::default();
    restored.restore(large, &table.held_by(large));
    assert!(claims.into_iter().all(|claim| restored.writers_of(claim.target) == [large].into()));
    assert!(restored.acquire(small, small, exclusive("k500x")));
}

#[test]
fn blind_writers_share_a_key_with_each_other_only_and_wait_their_turn() {
    let claim = |mode| Claim { mode, ..exclusive("a") };
    for mode in [Mode::Shared, Mode::Exclusive] {
        let mut table = LockTable::default();
        assert!(table.acquire(txn(1), txn(1), claim(Mode::Blind)));
        assert!(table.acquire(txn(2), txn(2), claim(Mode::Blind)));
        assert_eq!(table.writers_of(claim(mode).target), [txn(1), txn(2)].into());
        assert!(!table.acquire(txn(3), txn(3), claim(mode)));
        assert!(!table.acquire(txn(4), txn(4), claim(Mode::Blind)));
        assert!(!table.acquire(txn(5), txn(5), claim(Mode::Blind)));
        assert_eq!(table.wait_of(txn(4)).unwrap().blockers, [txn(3)]);
        assert_eq!(table.release(txn(1)), []);
        assert_eq!(table.release(txn(2)), [txn(3)]);
        assert_eq!(table.release(txn(3)), [txn(4), txn(5)]);
    }
}
