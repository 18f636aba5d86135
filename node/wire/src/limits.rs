//! What a request may hold. Clients check early, and nodes check again.

use std::time::Duration;

use crate::pb::{self, operation::Kind};
use crate::{Code, Error, Quoted, Result};

/// The longest key.
pub const KEY_BYTES: usize = 16 << 10;
/// The longest value.
pub const VALUE_BYTES: usize = 8 << 20;
/// A transaction that has written this much, in keys and values, may write no more.
pub const TRANSACTION_BYTES: u64 = 1 << 30;
/// The operations of one call, encoded.
pub const CALL_BYTES: usize = 32 << 20;
/// One gRPC message: a call, and the earlier writes that travel with it.
pub const MESSAGE_BYTES: usize = 48 << 20;
/// The values in one answer. The one that crosses the line is still included.
pub const ANSWER_BYTES: usize = 16 << 20;
/// Keys read or written by one operation.
pub const CALL_KEYS: usize = 100_000;
/// The operations, keys and writes in one message, in all. Each takes memory, however short.
pub const MESSAGE_ELEMENTS: usize = 400_000;
/// Rows in one page of a scan.
pub const PAGE_ROWS: u32 = 1_000;
pub const SAVEPOINT_DEPTH: u32 = 1_000;
/// The longest xid.
pub const XID_BYTES: usize = 200;
/// Different ranges that have been watched in one shard in the last hour.
pub const WATCHED_RANGES: usize = 1_000;
const WATCH_BOUND_BYTES: usize = 1 << 10;
/// From a timestamp and an end mark, to a deleted range with both its bounds.
const POSITION_BYTES: std::ops::Range<usize> = 9..2 * KEY_BYTES + 64;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
pub const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(10);
pub const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The error for `what`, which is larger than `limit`.
pub fn exceeded(what: impl std::fmt::Display, limit: impl std::fmt::Display) -> Error {
    Error::new(Code::LimitExceeded, format!("{what} exceeds the limit of {limit}"))
}

pub fn check_key(key: &[u8]) -> Result<()> {
    if key.len() > KEY_BYTES {
        return Err(exceeded(format_args!("key {}", Quoted(key)), "16 KiB; use a shorter key"));
    }
    Ok(())
}

fn check_pair(key: &[u8], value: Option<&[u8]>) -> Result<()> {
    check_key(key)?;
    match value.map(<[u8]>::len) {
        Some(len) if len > VALUE_BYTES => {
            let what = format!("the value of {len} bytes for key {}", Quoted(key));
            Err(exceeded(what, "8 MiB; spread it over several keys").with_key(key))
        }
        _ => Ok(()),
    }
}

/// A bound may be one byte longer than a key, to name the place just after it.
fn check_range(range: &pb::Range) -> Result<()> {
    let mut bounds = [&range.start].into_iter().chain(&range.end);
    bounds.try_for_each(|bound| if bound.len() > KEY_BYTES + 1 { check_key(bound) } else { Ok(()) })
}

fn check_key_count(count: usize) -> Result<()> {
    if count > CALL_KEYS {
        let limit = format!("{CALL_KEYS} keys; make several calls");
        return Err(exceeded(format_args!("a call with {count} keys"), limit));
    }
    Ok(())
}

pub fn check_mutations(mutations: &[pb::Mutation]) -> Result<()> {
    check_key_count(mutations.len())?;
    mutations.iter().try_for_each(|m| check_pair(&m.key, m.value.as_deref()))
}

pub fn check_operation(operation: &Kind) -> Result<()> {
    match operation {
        Kind::Get(get) => {
            check_key_count(get.keys.len())?;
            get.keys.iter().try_for_each(|key| check_key(key))
        }
        Kind::Scan(scan) => scan.range.iter().try_for_each(check_range),
        Kind::Write(write) => check_mutations(&write.mutations),
        Kind::Insert(pair) => check_pair(&pair.key, Some(&pair.value)),
        Kind::DeleteRange(range) => check_range(range),
        Kind::Add(add) => check_key(&add.key),
        Kind::CompareAndSet(swap) => {
            check_pair(&swap.key, swap.expected.as_deref())?;
            check_pair(&swap.key, swap.value.as_deref())
        }
        Kind::Expect(expect) => check_pair(&expect.key, expect.value.as_deref()),
        Kind::Savepoint(depth) if *depth >= SAVEPOINT_DEPTH => {
            Err(exceeded("the nesting of savepoints", SAVEPOINT_DEPTH))
        }
        Kind::Savepoint(_) | Kind::RollbackTo(_) => Ok(()),
    }
}

/// Checks the operations of one call, each alone and all together.
pub fn check_call(operations: &[Kind]) -> Result<()> {
    operations.iter().try_for_each(check_operation)?;
    check_key_count(operations.len())?;
    let keys = operations.iter().map(|operation| match operation {
        Kind::Get(get) => get.keys.len(),
        Kind::Write(write) => write.mutations.len(),
        _ => 0,
    });
    check_key_count(keys.sum())?;
    match operations.iter().map(Kind::encoded_len).sum::<usize>() {
        ..=CALL_BYTES => Ok(()),
        bytes => Err(exceeded(
            format_args!("a call of {bytes} bytes"),
            "32 MiB; make several calls in one transaction",
        )),
    }
}

/// Checks that a transaction which has written `written` bytes may write more.
pub fn check_room(written: u64) -> Result<()> {
    if written >= TRANSACTION_BYTES {
        return Err(exceeded("the transaction", "1 GiB; commit it and go on in another"));
    }
    Ok(())
}

/// What a write counts against [`TRANSACTION_BYTES`].
pub fn written_by(mutations: &[pb::Mutation]) -> u64 {
    mutations.iter().map(|m| (m.key.len() + m.value.as_ref().map_or(0, |v| v.len())) as u64).sum()
}

pub fn check_xid(xid: &str) -> Result<()> {
    match xid.len() {
        0 => Err(Error::invalid("an xid cannot be empty")),
        1..=XID_BYTES => Ok(()),
        _ => Err(exceeded(format_args!("xid {}", Quoted(xid.as_bytes())), "200 bytes")),
    }
}

pub fn check_watch(range: &pb::Range, after: &[u8]) -> Result<()> {
    let mut bounds = [&range.start].into_iter().chain(&range.end);
    if let Some(long) = bounds.find(|bound| bound.len() > WATCH_BOUND_BYTES) {
        return Err(exceeded(format_args!("the watch's bound {}", Quoted(long)), "1 KiB"));
    }
    if range.end.as_ref().is_some_and(|end| *end <= range.start) {
        return Err(Error::invalid("the range to watch is empty"));
    }
    if !after.is_empty() && !POSITION_BYTES.contains(&after.len()) {
        return Err(Error::invalid(format!("{} is not the position of a watch", Quoted(after))));
    }
    Ok(())
}

/// Refuses settings that contradict each other.
pub fn check_begin(begin: &pb::Begin) -> Result<()> {
    let Ok(isolation) = pb::Isolation::try_from(begin.isolation) else {
        return Err(Error::invalid(format!("unknown isolation level {}", begin.isolation)));
    };
    if begin.optimistic && isolation != pb::Isolation::Serializable {
        return Err(Error::invalid("only a serializable transaction can be optimistic"));
    }
    let one_snapshot =
        matches!(isolation, pb::Isolation::Serializable | pb::Isolation::RepeatableRead);
    if (begin.stale_ms.is_some() || begin.snapshot != 0) && !(begin.read_only && one_snapshot) {
        return Err(Error::invalid("only a read-only snapshot can read the past"));
    }
    Ok(())
}
