//! A shard with its log and its store, driven as a node drives them.

use std::sync::Arc;

use super::compare::{Focus, compare};
use super::model::{Model, Move};
use crate::disk::MemoryDisk;
use crate::shard::{Command, Effect, Frozen, Shard, Standing, feed};
use crate::store::{Cursor, Incoming, Store};
use crate::wal::{self, Entry, Wal};
use crate::{Error, GroupId, LogId, Result, Timestamp, codec};

const GROUP: GroupId = GroupId(1);
/// Where snapshots are installed.
const FOLLOWER: GroupId = GroupId(2);
const LOG: wal::Options = wal::Options { segment_bytes: 2_000, salt: 7 };
const CACHE_BYTES: usize = 1 << 20;

pub struct Replica {
    pub disk: Arc<MemoryDisk>,
    wal: Wal,
    store: Arc<Store>,
    pub shard: Shard,
    frozen: Option<Frozen>,
    pub model: Model,
    /// By index: the command, its effect, and the model after it.
    history: Vec<(Command, Effect, Model)>,
    synced: usize,
    random: fastrand::Rng,
}

fn open(disk: &Arc<MemoryDisk>) -> Result<(Wal, Arc<Store>, Shard)> {
    let store = Arc::new(Store::open(&**disk, CACHE_BYTES)?);
    let shard = Shard::new(store.load(GROUP)?);
    Ok((Wal::open(disk.clone(), LOG)?, store, shard))
}

impl Replica {
    pub fn new(seed: u64) -> Self {
        let disk = Arc::new(MemoryDisk::default());
        Wal::create(&*disk, LOG).and_then(|()| Store::create(&*disk)).unwrap();
        let (wal, store, shard) = open(&disk).unwrap();
        let (frozen, model, history, synced) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        Self { disk, wal, store, shard, frozen, model, history, synced, random }
    }

    pub fn play(&mut self, seat: usize, next: Move) {
        if let Some(command) = self.model.play(seat, next) {
            self.log(command);
        }
    }

    pub fn log(&mut self, command: Command) {
        let id = LogId { term: 1, index: self.history.len() as u64 };
        self.wal.append(GROUP, [Entry { id, payload: codec::encode(&command).into() }]);
        let effect = self.shard.apply(id, command.clone()).unwrap();
        if let Effect::Txn(txn, standing) = &effect {
            assert_eq!(*standing, self.model.standing(*txn), "{command:?}");
        }
        let Model { txns, standings, .. } = &mut self.model;
        txns.retain(|_, txn| {
            let is_undecided =
                matches!(standings[&txn.id], Standing::Open | Standing::Prepared { .. });
            is_undecided || self.shard.state().is_unfinished(txn.id)
        });
        self.history.push((command, effect, self.model.clone()));
    }

    /// Logs again some command of a transaction that has finished, as a late duplicate would.
    pub fn repeat(&mut self) {
        if let Some((command, Effect::Txn(txn, _), _)) = self.random.choice(&self.history)
            && self.model.txns.values().all(|unfinished| unfinished.id != *txn)
        {
            self.log(command.clone());
        }
    }

    pub fn sync(&mut self) -> Result<()> {
        self.wal.sync().map(|()| self.synced = self.history.len())
    }

    pub fn freeze(&mut self) {
        self.frozen.get_or_insert_with(|| self.shard.freeze());
    }

    pub fn checkpoint(&mut self) -> Result<()> {
        self.freeze();
        self.sync()?;
        let stored = self.store.checkpoint(self.frozen.take().as_slice())?.remove(0);
        stored.state().applied.inspect(|&id| self.wal.purge(GROUP, id));
        self.shard.thaw(stored);
        while self.wal.free_oldest(|_, _| false)? {}
        Ok(())
    }

    /// Sends the last checkpoint to a follower, which catches up from there. Or gives up half-way.
    pub fn send_snapshot(&mut self, chunks: usize) -> Result<()> {
        let (mut incoming, mut cursor) = (Incoming::new(self.store.clone()), Cursor::default());
        for _ in 0..chunks {
            let Some(chunk) = self.shard.checkpoint().next_chunk(&mut cursor)? else {
                let mut follower = Shard::new(incoming.install(FOLLOWER)?);
                self.redo(&mut follower);
                follower.raise_purge_floor(self.shard.state().purge_floor);
                compare(&follower, &self.model, &Focus::default());
                let stored = self.store.checkpoint(&[follower.freeze()])?.remove(0);
                compare(&Shard::new(stored), &self.model, &Focus::default());
                break;
            };
            incoming.add(codec::decode(&codec::encode(&chunk)).unwrap())?;
        }
        Ok(())
    }

    /// Returns the length of the log.
    fn redo(&self, shard: &mut Shard) -> usize {
        let mut next = shard.state().applied.map_or(0, |id| id.index + 1);
        for Entry { id, payload } in self.wal.entries(GROUP, next..u64::MAX, usize::MAX).unwrap() {
            assert_eq!(id.index, next, "the log does not go on from the checkpoint");
            let effect = shard.apply(id, codec::decode(&payload).unwrap()).unwrap();
            assert_eq!(effect, self.history[next as usize].1);
            next += 1;
        }
        next as usize
    }

    /// Cuts the power, and again part of the way through recovery.
    pub fn crash(&mut self) {
        for changes in [self.random.u32(..24), u32::MAX] {
            let survival = self.random.u8(..=4);
            self.disk = Arc::new(self.disk.crash(|| self.random.u8(..4) < survival));
            self.disk.fail_after(changes);
            let mut shard;
            (self.wal, self.store, shard) = match open(&self.disk) {
                Ok(opened) => opened,
                Err(Error::Io { .. }) if changes < u32::MAX => continue,
                Err(error) => panic!("{error}"),
            };
            let recovered = self.redo(&mut shard);
            assert!(recovered >= self.synced, "entries that were synced are lost");
            self.history.truncate(recovered);
            (self.shard, self.frozen, self.synced) = (shard, None, recovered);
        }
        self.model = self.history.last().map(|(.., model)| model.clone()).unwrap_or_default();
        // The model's clock has gone back, and a real one does not.
        self.model.clock = self.model.clock.max(self.shard.state().purge_floor);
        for seat in self.seats() {
            self.play(seat, Move::Refuse);
        }
        compare(&self.shard, &self.model, &Focus::default());
    }

    fn seats(&self) -> Vec<usize> {
        self.model.txns.keys().copied().collect()
    }

    /// Ends every transaction and every snapshot. Then the store must come down to the live keys.
    pub fn assert_all_garbage_goes(&mut self) {
        self.disk.fail_after(u32::MAX);
        for round in 0.. {
            let Some(&seat) = self.seats().first() else { break };
            assert!(round < 10_000, "a transaction never ends");
            self.play(seat, Move::Abort);
        }
        self.model.clock = self.model.clock.plus(feed::KEPT_FOR);
        let raise = self.model.raise_floors(0, 0);
        self.log(raise);
        self.shard.raise_purge_floor(self.model.clock);
        self.checkpoint().and_then(|()| self.checkpoint()).unwrap();
        for round in 0.. {
            if !self.shard.checkpoint().has_garbage(self.shard.state()).unwrap() {
                break;
            }
            assert!(round < 10_000, "purging gets nowhere");
            self.checkpoint().unwrap();
        }
        compare(&self.shard, &self.model, &Focus::default());
        let live = self.model.contents(Timestamp::NEWEST).len() as u64;
        assert_eq!(self.shard.checkpoint().row_counts(), [live, 0, 0, 0, 0]);
    }
}
