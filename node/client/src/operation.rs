//! Builds operations and reads their outputs.

use bytes::Bytes;
use troth_wire::Result;
use troth_wire::pb::{self, operation::Kind, output};

use crate::gateways::unexpected_answer;

/// What an operation gave, if anything.
pub(crate) type Output = Option<output::Kind>;

pub(crate) fn mutation(key: impl Into<Bytes>, value: Option<Bytes>) -> pb::Mutation {
    pb::Mutation { key: key.into(), value }
}

pub(crate) fn puts<K: Into<Bytes>, V: Into<Bytes>>(
    pairs: impl IntoIterator<Item = (K, V)>,
) -> Vec<pb::Mutation> {
    pairs.into_iter().map(|(key, value)| mutation(key, Some(value.into()))).collect()
}

pub(crate) fn write(mutations: Vec<pb::Mutation>) -> Kind {
    Kind::Write(pb::Write { mutations })
}

/// Adds `operation` to a list, as part of the last one if both are writes.
pub(crate) fn append(operations: &mut Vec<Kind>, operation: Kind) {
    match (operations.last_mut(), operation) {
        (Some(Kind::Write(last)), Kind::Write(next)) => last.mutations.extend(next.mutations),
        (_, operation) => operations.push(operation),
    }
}

/// The first key that `operation` would write.
pub(crate) fn written_key(operation: &Kind) -> Option<&Bytes> {
    match operation {
        Kind::Write(write) => write.mutations.first().map(|mutation| &mutation.key),
        Kind::Insert(pair) => Some(&pair.key),
        Kind::DeleteRange(range) => Some(&range.start),
        Kind::Add(add) => Some(&add.key),
        Kind::CompareAndSet(swap) => Some(&swap.key),
        _ => None,
    }
}

/// The first key that `operation` touches.
pub(crate) fn first_key(operation: &Kind) -> Option<&Bytes> {
    match operation {
        Kind::Get(get) => get.keys.iter().min(),
        Kind::Scan(scan) => scan.range.as_ref().map(|range| &range.start),
        Kind::Expect(expect) => Some(&expect.key),
        _ => written_key(operation),
    }
}

pub(crate) fn values(output: Output) -> Result<pb::Values> {
    let Some(output::Kind::Values(values)) = output else { return Err(unexpected_answer()) };
    Ok(values)
}

pub(crate) fn page(output: Output) -> Result<pb::Page> {
    let Some(output::Kind::Page(page)) = output else { return Err(unexpected_answer()) };
    Ok(page)
}

pub(crate) fn sum(output: Output) -> Result<i64> {
    let Some(output::Kind::Sum(sum)) = output else { return Err(unexpected_answer()) };
    Ok(sum)
}

/// A commit that had to be looked up gives no output. It wrote, so it swapped.
pub(crate) fn swapped(output: Output) -> bool {
    output != Some(output::Kind::Swapped(false))
}
