//! Whether this gateway has room for a request.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use prost::Message;
use tokio::time::Instant;
use troth_wire::link::{Frame, Frames};
use troth_wire::{Error, Result, pb};

use super::session::Session;
use crate::Node;
use crate::overload::{LONGEST_QUEUEING, Ticket};

/// A leader stages what a transaction has written to it beyond about this much.
const BUFFERED_BYTES_A_SHARD: usize = 2 << 20;
/// No one transaction counts for more than this part of the allowance.
const LARGEST_SHARE: usize = 16;

/// A request, with its share of memory or the reason why it has none.
pub(crate) struct Arrival {
    pub(super) request: pb::Request,
    pub(super) share: Result<Ticket>,
}

impl Arrival {
    pub async fn of(node: &Node, request: pb::Request, patience: Duration) -> Self {
        let (mut ticket, deadline) = (Ticket::default(), Instant::now() + patience);
        let loaded = ticket.load(&node.allowances.requests, request.encoded_len(), deadline).await;
        Self { request, share: loaded.map(|()| ticket) }
    }
}

/// Reads no further while a request waits for memory, so the client's connection holds the rest.
/// Once that has been in vain, large requests are refused at once until one of them finds room.
pub(super) fn arrivals(node: Arc<Node>, requests: Frames<pb::Request>) -> Frames<Arrival> {
    let arrivals = stream::unfold(
        (node, requests, LONGEST_QUEUEING),
        |(node, mut requests, mut patience)| async move {
            let Frame { id, body } = requests.next().await?;
            let body = match body {
                Some(request) => Some(Arrival::of(&node, request, patience).await),
                None => None,
            };
            match body.as_ref().map(|arrival| &arrival.share) {
                Some(Err(_)) => patience = Duration::ZERO,
                Some(Ok(share)) if share.is_counted() => patience = LONGEST_QUEUEING,
                _ => {}
            }
            Some((Frame { id, body }, (node, requests, patience)))
        },
    );
    arrivals.boxed()
}

impl Session {
    /// Counts the `bytes` of a request whose writes will wait in the memory of their leaders.
    pub async fn buffer(&mut self, bytes: usize) -> Result<()> {
        let allowance = &self.node.allowances.buffers;
        let most =
            (allowance.bytes / LARGEST_SHARE).min(self.parts.len().max(1) * BUFFERED_BYTES_A_SHARD);
        let more = bytes.min(most.saturating_sub(self.buffered.bytes()));
        let loaded = self.buffered.load(allowance, more, Instant::now() + LONGEST_QUEUEING).await;
        loaded.map_err(|overload| self.shed(overload))
    }

    /// A client repeats a first request by itself. After a later one it must start over.
    pub fn shed(&mut self, overload: Error) -> Error {
        self.node.metrics.requests_shed.inc();
        self.was_shed = true;
        if self.has_answered { Error::lost(overload) } else { overload }
    }
}
