//! Calls that are each their own transaction, in one round trip, applied exactly once.

use std::time::Duration;

use bytes::Bytes;
use troth_wire::pb::{self, operation::Kind};
use troth_wire::{Result, limits};

use crate::operation::{self, Output, mutation};
use crate::session::Ending;
use crate::{Batch, Client, KeyRange, Options, Retry};

impl Client {
    /// The value of `key`. With `stale`, a value up to that old will do.
    pub async fn get(
        &self,
        key: impl Into<Bytes>,
        stale: Option<Duration>,
    ) -> Result<Option<Bytes>> {
        Ok(self.get_many([key], stale).await?.pop().flatten())
    }

    /// The values of `keys`, in the same order, from one snapshot.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<Bytes>>,
        stale: Option<Duration>,
    ) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<Bytes> = keys.into_iter().map(Into::into).collect();
        let options = Options { stale, ..Options::snapshot() };
        let get = Kind::Get(pb::Get { keys: keys.clone(), ..pb::Get::default() });
        let values = operation::values(self.once(options.clone(), vec![get]).await?)?.values;
        if values.iter().any(|value| value.omitted) {
            return self.transaction(options)?.get_many(keys, None).await;
        }
        Ok(values.into_iter().map(|value| value.value).collect())
    }

    /// Sets `key` to `value`.
    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<()> {
        self.put_many([(key, value)]).await
    }

    /// Sets all of the keys or none.
    pub async fn put_many(
        &self,
        pairs: impl IntoIterator<Item = (impl Into<Bytes>, impl Into<Bytes>)>,
    ) -> Result<()> {
        self.write(operation::write(operation::puts(pairs))).await.map(drop)
    }

    /// Removes `key`, if it is there.
    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<()> {
        self.write(operation::write(vec![mutation(key, None)])).await.map(drop)
    }

    /// See [`Transaction::insert`](crate::Transaction::insert).
    pub async fn insert(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<()> {
        self.write(Kind::Insert(pb::Pair { key: key.into(), value: value.into() })).await.map(drop)
    }

    /// Removes every key in `range`.
    pub async fn delete_range(&self, range: KeyRange) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.write(Kind::DeleteRange(range.encode())).await.map(drop)
    }

    /// See [`Transaction::add`](crate::Transaction::add).
    pub async fn add(&self, key: impl Into<Bytes>, delta: i64) -> Result<i64> {
        operation::sum(self.write(Kind::Add(pb::Add { key: key.into(), delta })).await?)
    }

    /// See [`Transaction::compare_and_set`](crate::Transaction::compare_and_set).
    pub async fn compare_and_set(
        &self,
        key: impl Into<Bytes>,
        expected: Option<Bytes>,
        value: Option<Bytes>,
    ) -> Result<bool> {
        let swap = pb::CompareAndSet { key: key.into(), expected, value };
        self.write(Kind::CompareAndSet(swap)).await.map(operation::swapped)
    }

    /// Applies all of `batch`, or fails with [`Code::ConditionFailed`](crate::Code) and applies
    /// none of it.
    pub async fn apply(&self, batch: Batch) -> Result<()> {
        self.once(Options::default(), batch.into_operations()).await.map(drop)
    }

    async fn write(&self, operation: Kind) -> Result<Output> {
        self.once(Options::default(), vec![operation]).await
    }

    async fn once(&self, options: Options, operations: Vec<Kind>) -> Result<Output> {
        limits::check_call(&operations)?;
        let mut retry = Retry::new(self.clone(), options, None);
        loop {
            let mut tx = retry.begin()?;
            match tx.finish(operations.clone(), Ending::Commit).await {
                Ok(output) => return Ok(output),
                Err(error) => retry.back_off(tx, error).await?,
            }
        }
    }
}
