//! The settings that a transaction began with.

use std::time::Duration;

use troth_engine::Timestamp;
use troth_wire::limits;
use troth_wire::pb::{self, Isolation};

pub(super) struct Rules {
    pub isolation: Isolation,
    pub optimistic: bool,
    pub read_only: bool,
    pub lock_timeout: Duration,
    pub idle_timeout: Option<Duration>,
    pub stale: Option<Duration>,
    /// A snapshot that began on another node.
    pub resumed: Option<Timestamp>,
}

impl Rules {
    /// Without a stream there is no other way to notice that the client has gone, so the idle
    /// timeout cannot be switched off.
    pub fn new(begin: &pb::Begin, has_stream: bool) -> Self {
        let idle_ms = begin.idle_timeout_ms.filter(|&ms| ms > 0 || has_stream);
        let idle_timeout = idle_ms.map_or(limits::DEFAULT_IDLE_TIMEOUT, Duration::from_millis);
        Self {
            isolation: begin.isolation(),
            optimistic: begin.optimistic && !begin.read_only,
            read_only: begin.read_only,
            lock_timeout: begin
                .lock_timeout_ms
                .map_or(limits::DEFAULT_LOCK_TIMEOUT, Duration::from_millis),
            idle_timeout: Some(idle_timeout).filter(|timeout| !timeout.is_zero()),
            stale: begin.stale_ms.map(Duration::from_millis),
            resumed: (begin.snapshot > 0).then_some(Timestamp(begin.snapshot)),
        }
    }

    pub fn has_one_snapshot(&self) -> bool {
        match self.isolation {
            Isolation::Serializable => self.optimistic || self.read_only,
            Isolation::RepeatableRead => true,
            Isolation::ReadCommitted | Isolation::ReadUncommitted => false,
        }
    }
}
