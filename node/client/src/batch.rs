//! A conditional transaction that is sent whole.

use bytes::Bytes;
use troth_wire::pb::{self, operation::Kind};

use crate::operation::{self, mutation};

/// Conditions and writes for [`Client::apply`](crate::Client::apply).
///
/// The conditions are about the store as it was before the batch, wherever they stand in it.
/// Writes to one key take effect in the order given.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    operations: Vec<Kind>,
}

impl Batch {
    /// Requires `key` to hold `value`, or to be absent if that is `None`.
    pub fn expect(&mut self, key: impl Into<Bytes>, value: Option<Bytes>) -> &mut Self {
        self.push(Kind::Expect(mutation(key, value)))
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> &mut Self {
        self.push(operation::write(operation::puts([(key, value)])))
    }

    /// Removes `key`.
    pub fn delete(&mut self, key: impl Into<Bytes>) -> &mut Self {
        self.push(operation::write(vec![mutation(key, None)]))
    }

    /// Adds `delta` to the integer at `key`.
    pub fn add(&mut self, key: impl Into<Bytes>, delta: i64) -> &mut Self {
        self.push(Kind::Add(pb::Add { key: key.into(), delta }))
    }

    fn push(&mut self, operation: Kind) -> &mut Self {
        self.operations.push(operation);
        self
    }

    /// In key order, so that batches never deadlock with each other.
    pub(crate) fn into_operations(mut self) -> Vec<Kind> {
        let place = |op: &Kind| (operation::first_key(op).cloned(), !matches!(op, Kind::Expect(_)));
        self.operations.sort_by_cached_key(place);
        let mut merged = Vec::new();
        self.operations.into_iter().for_each(|next| operation::append(&mut merged, next));
        merged
    }
}
