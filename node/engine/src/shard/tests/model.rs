//! What a shard should hold: a plain list of commits. It also plays the leader, whose locks decide
//! which commands can reach a log at all.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;

use crate::shard::{Command, Decider, Floors, Prepared, Standing, Work};
use crate::{Key, Span, Step, Target, Timestamp, TxnId, Value, WriteSet};

pub type Contents = BTreeMap<Key, Bytes>;
pub type Write = (Target, Value);

/// Something that a transaction does.
#[derive(Clone, Debug)]
pub enum Move {
    Put(Vec<Key>),
    Delete(Key),
    DeleteRange(Span),
    Savepoint,
    Undo {
        depth: usize,
    },
    Stage,
    /// Takes it one step towards being committed and finished.
    Commit,
    Prepare {
        is_xa: bool,
    },
    Refuse,
    Abort,
}

#[derive(Clone)]
pub struct Txn {
    pub id: TxnId,
    /// The writes that have not been undone, in order.
    pub writes: Vec<Write>,
    pub write_set: WriteSet,
    pub locks: Vec<Target>,
    step: Step,
    savepoints: Vec<(Step, usize)>,
}

#[derive(Clone, Default)]
pub struct Model {
    pub clock: Timestamp,
    pub floors: Floors,
    pub commits: BTreeMap<Timestamp, Rc<[Write]>>,
    /// Those that hold locks, by their seat.
    pub txns: BTreeMap<usize, Txn>,
    pub standings: BTreeMap<TxnId, Standing>,
}

pub fn overwrite(contents: &mut Contents, writes: &[Write]) {
    for write in writes {
        match write {
            (Target::Key(key), Some(value)) => drop(contents.insert(key.clone(), value.clone())),
            (Target::Key(key), None) => drop(contents.remove(key)),
            (Target::Range(span), _) => contents.retain(|key, _| !span.contains(key)),
        }
    }
}

impl Model {
    pub fn contents(&self, at: Timestamp) -> Contents {
        let mut contents = Contents::new();
        self.commits.range(..=at).for_each(|(_, writes)| overwrite(&mut contents, writes));
        contents
    }

    pub fn standing(&self, txn: TxnId) -> Standing {
        match &self.standings[&txn] {
            prepared @ Standing::Prepared { .. } => prepared.clone(),
            _ if txn.began() < self.floors.forget => Standing::Forgotten,
            Standing::Open if txn.began() < self.floors.admit => Standing::Aborted,
            standing => standing.clone(),
        }
    }

    pub fn raise_floors(&mut self, admit_lag: u64, forget_lag: u64) -> Command {
        let ago = |lag| Timestamp(self.clock.next().0.saturating_sub(lag));
        let raised = Floors { admit: ago(admit_lag), forget: ago(forget_lag) };
        self.floors.admit = self.floors.admit.max(raised.admit);
        self.floors.forget = self.floors.forget.max(raised.forget.min(self.floors.admit));
        Command::RaiseFloors(raised)
    }

    /// Makes the move in the transaction at `seat`, as far as it can, and returns what to log.
    pub fn play(&mut self, seat: usize, next: Move) -> Option<Command> {
        let mut txn = self.txns.remove(&seat).unwrap_or_else(|| self.begin());
        let (id, standing) = (txn.id, self.standings[&txn.id].clone());
        let is_admitted = self.standing(id) == Standing::Open;
        let command = match (next, standing) {
            (Move::Commit, Standing::Open) if is_admitted => {
                let at = self.tick();
                Some(Command::Commit { txn: id, at, work: self.commit(&txn, at) })
            }
            (Move::Commit, Standing::Open) => {
                Some(Command::Commit { txn: id, at: self.tick(), work: txn.work() })
            }
            (Move::Prepare { is_xa }, Standing::Open) => {
                let (at, decider) = match is_xa {
                    true => (None, Decider::Xa("xid".into())),
                    false => (Some(self.tick()), Decider::Participants(Vec::new())),
                };
                if is_admitted {
                    self.standings.insert(id, Standing::Prepared { at, decider: decider.clone() });
                }
                let prepared = Prepared { at, decider, work: txn.work() };
                Some(Command::Prepare { txn: id, prepared })
            }
            (Move::Prepare { .. }, Standing::Prepared { at, decider })
            | (Move::Commit, Standing::Prepared { at: at @ None, decider }) => {
                let stamp = self.tick();
                self.standings.insert(id, Standing::Prepared { at: at.or(Some(stamp)), decider });
                Some(Command::Stamp { txn: id, at: stamp })
            }
            (Move::Commit, Standing::Prepared { at: Some(at), .. }) => {
                self.commit(&txn, at);
                Some(Command::Decide { txn: id, at: Some(at) })
            }
            (Move::Abort, Standing::Open | Standing::Prepared { .. }) => {
                self.standings.insert(id, Standing::Aborted);
                Some(Command::Decide { txn: id, at: None })
            }
            (Move::Refuse, standing) => {
                if standing == Standing::Open {
                    self.standings.insert(id, Standing::Aborted);
                }
                Some(Command::Refuse { txn: id })
            }
            (Move::Stage, Standing::Open) => {
                let points = txn.write_set.points().clone();
                if is_admitted {
                    txn.write_set.mark_staged();
                }
                Some(Command::Stage { txn: id, points })
            }
            (next, Standing::Open) => self.edit(&mut txn, next).and(None),
            (_, Standing::Committed { .. }) => Some(Command::Drain { txn: id }),
            _ => None,
        };
        self.txns.insert(seat, txn);
        command
    }

    fn edit(&mut self, txn: &mut Txn, next: Move) -> Option<()> {
        let writes: Vec<Write> = match next {
            Move::Put(keys) => {
                let serial = self.tick().0;
                let value = Bytes::from(if serial.is_multiple_of(7) {
                    "".into()
                } else {
                    serial.to_string()
                });
                keys.into_iter().map(|key| (Target::Key(key), Some(value.clone()))).collect()
            }
            Move::Delete(key) => vec![(Target::Key(key), None)],
            Move::DeleteRange(span) => vec![(Target::Range(span), None)],
            Move::Undo { depth } => {
                let (step, kept) = *txn.savepoints.get(depth)?;
                txn.savepoints.truncate(depth);
                txn.writes.truncate(kept);
                txn.write_set.undo(step..txn.step.advance());
                Vec::new()
            }
            _ => {
                txn.savepoints.push((txn.step.advance(), txn.writes.len()));
                Vec::new()
            }
        };
        for (target, value) in writes.into_iter().filter(|(target, _)| !self.is_locked(target)) {
            match &target {
                Target::Key(key) => txn.write_set.write(txn.step, key.clone(), value.clone()),
                Target::Range(span) => {
                    txn.write_set.delete_range(txn.step.advance(), span);
                    txn.step.advance();
                }
            }
            txn.locks.push(target.clone());
            txn.writes.push((target, value));
        }
        Some(())
    }

    pub fn is_locked(&self, target: &Target) -> bool {
        self.txns.values().flat_map(|txn| &txn.locks).any(|lock| lock.overlaps(target))
    }

    fn tick(&mut self) -> Timestamp {
        self.clock = self.clock.next();
        self.clock
    }

    fn begin(&mut self) -> Txn {
        let id = TxnId::new(self.tick(), 0);
        self.standings.insert(id, Standing::Open);
        let (writes, write_set, locks, step, savepoints) = Default::default();
        Txn { id, writes, write_set, locks, step, savepoints }
    }

    fn commit(&mut self, txn: &Txn, at: Timestamp) -> Work {
        let work = txn.work();
        self.standings.insert(txn.id, Standing::Committed { at, sum: work.sum });
        self.commits.insert(at, txn.writes.as_slice().into());
        work
    }
}

impl Txn {
    fn work(&self) -> Work {
        let sum = Some(self.id.began().0 as i64);
        Work { writes: self.write_set.clone(), locks: Vec::new(), sum }
    }
}
