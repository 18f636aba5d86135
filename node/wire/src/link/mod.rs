//! Links: many concurrent calls over one ordered, two-way stream.
//!
//! A transport is a function from a stream of requests to a stream of answers: gRPC between
//! processes, a plain call inside one. [`Link`] is the calling end, and [`serve`] the answering
//! one. The caller pings, and either end hangs up on silence, so a paused or cut-off process is
//! noticed as surely as a dead one.

mod answer;
mod call;
#[cfg(test)]
mod tests;

use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use tokio::time::{Instant, Interval, MissedTickBehavior};

pub use answer::serve;
pub use call::{CallError, Link, Rank};

/// Silence is counted in beats that this process was awake for, so that its own pause is not
/// blamed on the other end.
const BEAT: Duration = Duration::from_millis(500);
/// A caller gives up on a node after three seconds.
const CALLER_SILENT_BEATS: u32 = 6;
/// A node gives up on a caller after five.
const NODE_SILENT_BEATS: u32 = 10;
/// Ordinary calls that may await their answers on one link.
pub(crate) const CALLS_IN_FLIGHT: usize = 16_384;

/// One message on a link.
#[derive(Clone, Debug)]
pub struct Frame<T> {
    /// Pairs an answer with its request. Zero asks for no answer.
    pub id: u64,
    /// Absent in a ping and in its answer.
    pub body: Option<T>,
}

pub type Frames<T> = BoxStream<'static, Frame<T>>;

/// Why a link could not be opened.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot reach {address}: {cause}")]
pub struct DialError {
    pub address: String,
    pub cause: String,
    /// The node refused the caller's token, so trying again is of no use.
    pub is_denied: bool,
}

impl DialError {
    pub fn new(address: impl Into<String>, cause: impl Into<String>) -> Self {
        Self { address: address.into(), cause: cause.into(), is_denied: false }
    }
}

/// The network seam: opens streams that carry requests `Q` one way and answers `A` the other.
pub trait Dialer<Q, A>: Send + Sync {
    fn dial(
        &self,
        address: &str,
        requests: Frames<Q>,
    ) -> BoxFuture<'static, Result<Frames<A>, DialError>>;
}

fn beats() -> Interval {
    let mut beats = tokio::time::interval_at(Instant::now() + BEAT, BEAT);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    beats
}
