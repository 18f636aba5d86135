//! Summing up a replica's keys and values, to compare it with the others.

use std::time::Duration;

use bytes::Bytes;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use troth_engine::{Direction, Span, Timestamp};

use super::Query;
use super::read::read_closed;
use crate::cluster::ShardId;
use crate::peer::{Fault, Outcome};
use crate::replica::Replica;

/// A stretch ends with the row that brings it to this, so equal replicas end it at the same key.
const STRETCH_BYTES: usize = 32 << 20;
const PAGE_BYTES: usize = 256 << 10;
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Checksum {
    pub digest: Bytes,
    pub keys: u64,
    pub rest: Option<Span>,
}

/// Reads this replica's own data, once that has every commit up to `at`.
pub(super) async fn checksum(
    replica: &Replica,
    shard: ShardId,
    span: Span,
    at: Timestamp,
    patience: Duration,
) -> Outcome<Checksum> {
    let deadline = Instant::now() + patience;
    let (mut digest, mut keys, mut room, mut rest) =
        (Context::new(&SHA256), 0, STRETCH_BYTES, Some(span));
    while let Some(span) = rest.clone().filter(|_| room > 0) {
        let (direction, bytes) = (Direction::Forward, room.min(PAGE_BYTES));
        let page = Query::Range { span, direction, rows: usize::MAX, bytes };
        let found = match read_closed(replica, shard.epoch, &page, at) {
            Err(Fault::Elsewhere(_)) if Instant::now() < deadline => {
                sleep(POLL_INTERVAL).await;
                continue;
            }
            found => found?,
        };
        for part in found.rows.iter().flat_map(|(key, value)| [key, value]) {
            digest.update(&(part.len() as u64).to_be_bytes());
            digest.update(part);
            room = room.saturating_sub(part.len());
        }
        (keys, rest) = (keys + found.rows.len() as u64, found.rest);
        tokio::task::yield_now().await;
    }
    Ok(Checksum { digest: Bytes::copy_from_slice(digest.finish().as_ref()), keys, rest })
}
