//! The record that the meta group keeps under each xid. It is the only decision there is.
//!
//! ```text
//!   Preparing --> Prepared --> Committing --> Committed
//!       |             |
//!       v             v
//!     Failed      RolledBack
//! ```
//!
//! A record moves from `xa/open/` to `xa/done/` once every participant has its outcome.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use troth_engine::{Direction, Key, Span, Timestamp, TxnId, Value, codec};
use troth_wire::{Code, Error, Result, limits};

use crate::Node;
use crate::cluster::ShardId;
use crate::participant::{Found, Query, ShardRequest, Sight};

pub(super) const OPEN: &str = "xa/open/";
pub(super) const DONE: &str = "xa/done/";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub xid: String,
    pub txn: TxnId,
    pub participants: Vec<Span>,
    pub prepared_at_unix_ms: u64,
    pub stage: Stage,
    pub is_done: bool,
    /// About when it was last written.
    pub changed: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    Preparing,
    Prepared,
    /// It will commit. The participants are fetching timestamps.
    Committing,
    /// The timestamp is kept, since a participant may forget it before the last one has heard.
    Committed(Timestamp),
    RolledBack,
    /// It never got prepared, so the xid is free to be used again.
    Failed,
}

impl Record {
    pub fn at_stage(&self, stage: Stage) -> Self {
        Self { stage, ..self.clone() }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        codec::decode(bytes).map_err(|error| Error::new(Code::Internal, format!("an XA {error}")))
    }
}

pub(super) fn key(folder: &str, xid: &str) -> Key {
    format!("{folder}{xid}").into()
}

async fn read(node: &Arc<Node>, query: Query, deadline: Instant) -> Result<Found> {
    let read = ShardRequest::Read { query, sight: Sight::At(Timestamp::NEWEST), own: None };
    node.ask_leader(ShardId::META, deadline, read).await
}

pub(super) async fn swap(
    node: &Arc<Node>,
    expected: Vec<(Key, Value)>,
    writes: Vec<(Key, Value)>,
    deadline: Instant,
) -> Result<bool> {
    node.ask_leader(ShardId::META, deadline, ShardRequest::Update { expected, writes }).await
}

/// Atomically replaces the record of `xid` by what `next` makes of it, if anything, and returns
/// the record as it then is. A lost answer may show `next` its own result.
pub(super) async fn change(
    node: &Arc<Node>,
    xid: &str,
    deadline: Instant,
    next: impl Fn(Option<&Record>) -> Result<Option<Record>>,
) -> Result<Option<Record>> {
    let keys = vec![key(OPEN, xid), key(DONE, xid)];
    loop {
        let values = read(node, Query::Keys { keys: keys.clone(), bytes: usize::MAX }, deadline)
            .await?
            .values;
        let current =
            values.iter().flatten().next().map(|bytes| Record::decode(bytes)).transpose()?;
        let Some(record) = next(current.as_ref())? else { return Ok(current) };
        let record = Record { changed: node.timestamps.latest(), ..record };
        let bytes = Some(codec::encode(&record).into());
        let written = if record.is_done { [None, bytes] } else { [bytes, None] };
        let (expected, writes) =
            (keys.iter().cloned().zip(values), keys.iter().cloned().zip(written));
        if swap(node, expected.collect(), writes.collect(), deadline).await? {
            return Ok(Some(record));
        }
    }
}

/// Every record under `folder`.
pub(super) fn all_in(folder: &str) -> Span {
    Span::new(key(folder, ""), [folder.as_bytes(), &[0xff]].concat())
}

/// The first records in `span`, and what is left of it.
pub(super) async fn page(
    node: &Arc<Node>,
    span: Span,
    deadline: Instant,
) -> Result<(Vec<Record>, Option<Span>)> {
    let query = Query::Range {
        span,
        direction: Direction::Forward,
        rows: limits::PAGE_ROWS as usize,
        bytes: 1 << 20,
    };
    let Found { rows, rest, .. } = read(node, query, deadline).await?;
    Ok((rows.iter().map(|(_, bytes)| Record::decode(bytes)).collect::<Result<_>>()?, rest))
}

pub(super) async fn list_open(node: &Arc<Node>, deadline: Instant) -> Result<Vec<Record>> {
    let (mut records, mut rest) = (Vec::new(), Some(all_in(OPEN)));
    while let Some(span) = rest {
        let next;
        (next, rest) = page(node, span, deadline).await?;
        records.extend(next);
    }
    Ok(records)
}
