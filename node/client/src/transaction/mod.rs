//! The operations of a transaction.
//!
//! Round trips are the cost that users feel. A write that cannot have to wait, because its key is
//! already locked or because nothing locks before the commit, is deferred: it travels with the
//! next request.

mod savepoint;

use std::collections::BTreeSet;

use bytes::Bytes;
use troth_wire::pb::{self, operation::Kind};
use troth_wire::{Code, Error, Result, limits};

pub use self::savepoint::Savepoint;
use crate::gateways::unexpected_answer;
use crate::operation::{self, Output, mutation};
use crate::options::encode_lock;
use crate::retry::Lessons;
use crate::session::{Ending, Session, closed};
use crate::{Client, Isolation, KeyRange, Lock, Options, Scan};

const DEFERRED_BYTES: u64 = 512 << 10;
/// What a deferred operation counts for, beyond its keys and values.
const DEFERRED_OVERHEAD_BYTES: u64 = 32;
/// Remembering a key only saves time, so a large transaction forgets the rest.
const REMEMBERED_KEYS: usize = 1_024;

/// A transaction. Dropping it rolls it back.
pub struct Transaction {
    session: Session,
    options: Options,
    deferred: Vec<Kind>,
    deferred_bytes: u64,
    exclusive: BTreeSet<Bytes>,
    shared: BTreeSet<Bytes>,
    upgraded: BTreeSet<Bytes>,
    /// The serial numbers of the savepoints in force, outermost first.
    savepoints: Vec<u64>,
    savepoints_made: u64,
}

impl Transaction {
    /// The timestamp of a read-only snapshot that has been read from.
    pub(crate) fn snapshot(&self) -> u64 {
        self.session.begin.snapshot
    }

    pub(crate) fn new(client: Client, options: Options) -> Result<Self> {
        Ok(Self {
            session: Session::new(client, options.encode()?, options.is_snapshot()),
            options,
            deferred: Vec::new(),
            deferred_bytes: 0,
            exclusive: BTreeSet::new(),
            shared: BTreeSet::new(),
            upgraded: BTreeSet::new(),
            savepoints: Vec::new(),
            savepoints_made: 0,
        })
    }

    /// The settings that the transaction began with.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Fails, with the error that any call would get, if the transaction has ended.
    #[doc(hidden)]
    pub fn check_open(&self) -> Result<()> {
        self.session.check_open()
    }

    /// Counts as a call against the idle timeout, without waiting. It is for work that needs no
    /// request, such as going through the rows of a page.
    #[doc(hidden)]
    pub fn touch(&mut self) {
        if let Some(grace) = self.options.idle_grace() {
            self.session.touch(grace);
        }
    }

    /// The value of `key`.
    pub async fn get(
        &mut self,
        key: impl Into<Bytes>,
        lock: Option<Lock>,
    ) -> Result<Option<Bytes>> {
        Ok(self.get_many([key], lock).await?.pop().flatten())
    }

    /// The values of `keys`, in the same order. Locks are taken in key order.
    pub async fn get_many(
        &mut self,
        keys: impl IntoIterator<Item = impl Into<Bytes>>,
        lock: Option<Lock>,
    ) -> Result<Vec<Option<Bytes>>> {
        self.check_open()?;
        let keys: Vec<Bytes> = keys.into_iter().map(Into::into).collect();
        let lock = self.lock_for(&keys, lock);
        let mut values = vec![None; keys.len()];
        let mut wanted: Vec<usize> = (0..keys.len()).collect();
        let mut read_at = 0;
        while !wanted.is_empty() {
            let asked = wanted.iter().map(|&index| keys[index].clone()).collect();
            let get = pb::Get { keys: asked, lock: encode_lock(lock), read_at };
            let answer = operation::values(self.run(Kind::Get(get)).await?)?;
            if answer.values.len() != wanted.len() {
                return Err(unexpected_answer());
            }
            read_at = answer.read_at;
            for (index, value) in std::mem::take(&mut wanted).into_iter().zip(answer.values) {
                if value.omitted { wanted.push(index) } else { values[index] = value.value }
            }
        }
        match lock {
            Some(Lock::Update) => remember(&mut self.exclusive, keys),
            _ if self.options.read_only => {}
            _ => remember(&mut self.shared, keys),
        }
        Ok(values)
    }

    /// The next rows of `scan`, or none at its end.
    pub async fn next_page(&mut self, scan: &mut Scan) -> Result<Vec<(Bytes, Bytes)>> {
        self.check_open()?;
        let mut rows = Vec::new();
        while rows.is_empty() && !scan.is_finished() {
            rows = scan.advance(operation::page(self.run(Kind::Scan(scan.request())).await?)?);
        }
        Ok(rows)
    }

    /// All rows of `scan`, in memory.
    pub async fn scan(&mut self, mut scan: Scan) -> Result<Vec<(Bytes, Bytes)>> {
        let mut rows = self.next_page(&mut scan).await?;
        while !scan.is_finished() {
            rows.extend(self.next_page(&mut scan).await?);
        }
        Ok(rows)
    }

    /// Sets `key` to `value`.
    pub async fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<()> {
        self.put_many([(key, value)]).await
    }

    /// Sets all of the keys or none, in one round trip.
    pub async fn put_many(
        &mut self,
        pairs: impl IntoIterator<Item = (impl Into<Bytes>, impl Into<Bytes>)>,
    ) -> Result<()> {
        self.write(operation::puts(pairs)).await
    }

    /// Removes `key`, if it is there.
    pub async fn delete(&mut self, key: impl Into<Bytes>) -> Result<()> {
        self.write(vec![mutation(key, None)]).await
    }

    /// Sets `key` to `value`, or fails with [`Code::KeyExists`].
    pub async fn insert(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<()> {
        let pair = pb::Pair { key: key.into(), value: value.into() };
        self.update(pair.key.clone(), Kind::Insert(pair)).await.map(drop)
    }

    /// Removes every key in `range`.
    pub async fn delete_range(&mut self, range: KeyRange) -> Result<()> {
        self.check_writable()?;
        if !range.is_empty() {
            self.run(Kind::DeleteRange(range.encode())).await?;
        }
        Ok(())
    }

    /// Adds `delta` to the decimal integer at `key`, where missing is zero, and returns the sum.
    pub async fn add(&mut self, key: impl Into<Bytes>, delta: i64) -> Result<i64> {
        let add = pb::Add { key: key.into(), delta };
        operation::sum(self.update(add.key.clone(), Kind::Add(add)).await?)
    }

    /// Sets `key` to `value` if it now holds `expected`. `None` is absent, on either side.
    pub async fn compare_and_set(
        &mut self,
        key: impl Into<Bytes>,
        expected: Option<Bytes>,
        value: Option<Bytes>,
    ) -> Result<bool> {
        let swap = pb::CompareAndSet { key: key.into(), expected, value };
        self.update(swap.key.clone(), Kind::CompareAndSet(swap)).await.map(operation::swapped)
    }

    /// Commits. Any error but [`Code::CommitUnknown`] means that nothing was applied.
    pub async fn commit(&mut self) -> Result<()> {
        self.check_open()?;
        if self.options.read_only || (self.deferred.is_empty() && !self.session.has_begun()) {
            self.session.close(closed("has been committed"));
            return Ok(());
        }
        self.finish(Vec::new(), Ending::Commit).await.map(drop)
    }

    /// Makes the writes and locks durable under `xid`, until [`Client::commit_prepared`] or
    /// [`Client::rollback_prepared`] decides.
    pub async fn prepare(&mut self, xid: &str) -> Result<()> {
        self.check_open()?;
        limits::check_xid(xid)?;
        self.finish(Vec::new(), Ending::Prepare(xid.to_owned())).await.map(drop)
    }

    /// Rolls back, if the transaction is still open, without waiting.
    pub fn rollback(&mut self) {
        self.session.close(closed("has been rolled back"));
    }

    /// Rolls back and waits until the locks are free. It is for a transaction that gives up over
    /// something it read: [`Code::TransactionLost`] means that its locks did not hold, so that
    /// what it read may never have been true.
    pub async fn abandon(&mut self) -> Result<()> {
        if self.options.read_only || !self.session.has_begun() {
            self.rollback();
            return Ok(());
        }
        self.session.execute(Vec::new(), Some(Ending::Abandon)).await.map(drop)
    }

    pub(crate) async fn finish(&mut self, last: Vec<Kind>, ending: Ending) -> Result<Output> {
        let mut operations = self.take_deferred();
        operations.extend(last);
        self.session.execute(operations, Some(ending)).await
    }

    pub(crate) fn learn(&mut self, lessons: Lessons) {
        self.session.begin.first_attempt = lessons.first_attempt;
        self.upgraded = lessons.upgraded;
    }

    pub(crate) fn take_lessons(&mut self) -> Lessons {
        let first_attempt = self.session.begin.first_attempt.clone();
        Lessons { first_attempt, upgraded: std::mem::take(&mut self.upgraded) }
    }

    fn lock_for(&self, keys: &[Bytes], asked: Option<Lock>) -> Option<Lock> {
        let locks_anyway = asked.is_some() || self.options.isolation == Isolation::Serializable;
        let upgrade_ahead = locks_anyway && keys.iter().any(|key| self.upgraded.contains(key));
        if upgrade_ahead { Some(Lock::Update) } else { asked }
    }

    fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        if self.options.read_only {
            return Err(Error::new(Code::ReadOnly, "a read-only transaction cannot write or lock"));
        }
        limits::check_room(self.session.written + self.deferred_bytes)
    }

    async fn write(&mut self, mutations: Vec<pb::Mutation>) -> Result<()> {
        self.check_writable()?;
        limits::check_mutations(&mutations)?;
        let keys: Vec<Bytes> = mutations.iter().map(|mutation| mutation.key.clone()).collect();
        if keys.is_empty() {
            return Ok(());
        }
        let bytes = limits::written_by(&mutations) + DEFERRED_OVERHEAD_BYTES * keys.len() as u64;
        let cannot_wait =
            self.options.optimistic || keys.iter().all(|k| self.exclusive.contains(k));
        if cannot_wait && self.deferred_bytes + bytes <= DEFERRED_BYTES {
            self.defer(operation::write(mutations), bytes);
            return Ok(());
        }
        self.run_exclusive(keys, operation::write(mutations)).await.map(drop)
    }

    async fn update(&mut self, key: Bytes, operation: Kind) -> Result<Output> {
        self.check_writable()?;
        self.run_exclusive(vec![key], operation).await
    }

    async fn run_exclusive(&mut self, keys: Vec<Bytes>, operation: Kind) -> Result<Output> {
        remember(&mut self.upgraded, keys.iter().filter(|key| self.shared.contains(*key)).cloned());
        let output = self.run(operation).await?;
        remember(&mut self.exclusive, keys);
        Ok(output)
    }

    async fn run(&mut self, operation: Kind) -> Result<Output> {
        limits::check_call(std::slice::from_ref(&operation))?;
        let mut operations = self.take_deferred();
        operations.push(operation);
        self.session.execute(operations, None).await
    }

    fn defer(&mut self, operation: Kind, bytes: u64) {
        operation::append(&mut self.deferred, operation);
        self.deferred_bytes += bytes;
        self.touch();
    }

    fn take_deferred(&mut self) -> Vec<Kind> {
        // An error does not say how much has been written, so count it now and be corrected later.
        self.session.written += std::mem::take(&mut self.deferred_bytes);
        std::mem::take(&mut self.deferred)
    }
}

fn remember(set: &mut BTreeSet<Bytes>, keys: impl IntoIterator<Item = Bytes>) {
    set.extend(keys.into_iter().take(REMEMBERED_KEYS.saturating_sub(set.len())));
}
