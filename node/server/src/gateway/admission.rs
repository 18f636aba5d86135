//! Whether this gateway has room for a request, and the will to take it.

use std::sync::atomic::Ordering::Relaxed;

use prost::Message;
use troth_wire::{Error, Result, pb};

use super::access::only_reads;
use super::session::Session;
use crate::Node;
use crate::overload::{Ticket, UNIT_BYTES, overloaded};

/// A leader stages what a transaction has written to it beyond about this much.
const BUFFERED_BYTES_A_SHARD: usize = 2 << 20;
/// No one transaction counts for more than this part of the allowance.
const LARGEST_SHARE: usize = 4;

/// Returns the request's share of memory. A refusal ends its transaction.
pub(super) fn admit(node: &Node, request: &pb::Execute) -> Result<Ticket> {
    let is_first = request.begin.is_some();
    if is_first && node.is_stopping.load(Relaxed) {
        return Err(Error::unavailable("the node is stopping"));
    }
    let (mut ticket, bytes) = (Ticket::default(), request.encoded_len());
    // A small one that leaves nothing behind is always let in, so that transactions can end.
    let is_free = bytes < UNIT_BYTES && (request.end.is_some() || only_reads(request));
    if is_free || ticket.try_load(&node.allowances.requests, bytes.next_multiple_of(UNIT_BYTES)) {
        return Ok(ticket);
    }
    node.metrics.requests_shed.inc();
    Err(if is_first {
        overloaded("uncommitted writes")
    } else {
        Error::lost("its node is overloaded")
    })
}

impl Session {
    /// Keeps the share of a request whose writes now wait in the memory of their leaders.
    pub fn keep_share(&mut self, ticket: Ticket) {
        let most = self.node.allowances.requests.bytes() / LARGEST_SHARE;
        if self.buffered.bytes() < most.min(self.parts.len() * BUFFERED_BYTES_A_SHARD) {
            self.buffered.merge(ticket);
        }
    }
}
