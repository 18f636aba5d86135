//! How a transaction reads, locks and waits.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use troth_wire::{Error, Result, limits, pb};

const LONGEST_IDLE_GRACE: Duration = Duration::from_millis(250);

/// What a transaction's plain reads may see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// As if transactions ran one at a time, in real-time order.
    #[default]
    Serializable,
    /// One snapshot. Writing a key that changed since is a conflict.
    RepeatableRead,
    /// A new snapshot for each call.
    ReadCommitted,
    /// The newest value that has reached the store, committed or not.
    ReadUncommitted,
}

impl fmt::Display for Isolation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::Serializable => "serializable",
            Self::RepeatableRead => "repeatable_read",
            Self::ReadCommitted => "read_committed",
            Self::ReadUncommitted => "read_uncommitted",
        })
    }
}

impl FromStr for Isolation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().replace([' ', '-'], "_").as_str() {
            "serializable" => Ok(Self::Serializable),
            "repeatable_read" | "snapshot" => Ok(Self::RepeatableRead),
            "read_committed" => Ok(Self::ReadCommitted),
            "read_uncommitted" => Ok(Self::ReadUncommitted),
            _ => Err(Error::invalid(format!(
                "{text:?} is not an isolation level; use serializable, repeatable_read, \
                 read_committed or read_uncommitted"
            ))),
        }
    }
}

/// Makes a read current: it returns the newest committed value and holds it to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lock {
    /// Others may still read under a shared lock.
    Share,
    /// As for a write.
    Update,
}

impl FromStr for Lock {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "share" => Ok(Self::Share),
            "update" => Ok(Self::Update),
            _ => Err(Error::invalid(format!("{text:?} is not a lock; use share or update"))),
        }
    }
}

pub(crate) fn encode_lock(lock: Option<Lock>) -> i32 {
    i32::from(match lock {
        None => pb::Lock::None,
        Some(Lock::Share) => pb::Lock::Share,
        Some(Lock::Update) => pb::Lock::Update,
    })
}

/// The settings of one transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// What plain reads may see.
    pub isolation: Isolation,
    /// Serializable only: lock nothing until the commit, which fails if what was read has changed.
    pub optimistic: bool,
    /// Refuse writes and locks. At the serializable level, read one snapshot.
    pub read_only: bool,
    /// How long one call may wait for a lock. Zero means not at all.
    pub lock_timeout: Duration,
    /// How long the transaction may go without a call. `None` means as long as the client lives.
    pub idle_timeout: Option<Duration>,
    /// Read-only only: accept a snapshot up to this old, from the nearest replicas.
    pub stale: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            isolation: Isolation::Serializable,
            optimistic: false,
            read_only: false,
            lock_timeout: limits::DEFAULT_LOCK_TIMEOUT,
            idle_timeout: Some(limits::DEFAULT_IDLE_TIMEOUT),
            stale: None,
        }
    }
}

impl Options {
    /// One snapshot, for as long as it is wanted. It holds no lock, so it has no idle timeout.
    pub fn snapshot() -> Self {
        Self { read_only: true, idle_timeout: None, ..Self::default() }
    }

    /// Refuses settings that contradict each other.
    #[doc(hidden)]
    pub fn check(&self) -> Result<()> {
        self.encode().map(drop)
    }

    /// Whether every read of the transaction comes from one snapshot, and nothing else happens.
    pub(crate) fn is_snapshot(&self) -> bool {
        self.read_only
            && matches!(self.isolation, Isolation::Serializable | Isolation::RepeatableRead)
    }

    /// How long the transaction may be in use without the node hearing of it. The node is asked to
    /// wait that much longer, so that it never ends one too early.
    pub(crate) fn idle_grace(&self) -> Option<Duration> {
        self.idle_timeout.map(|timeout| (timeout / 16).min(LONGEST_IDLE_GRACE))
    }

    pub(crate) fn encode(&self) -> Result<pb::Begin> {
        let isolation = match self.isolation {
            Isolation::Serializable => pb::Isolation::Serializable,
            Isolation::RepeatableRead => pb::Isolation::RepeatableRead,
            Isolation::ReadCommitted => pb::Isolation::ReadCommitted,
            Isolation::ReadUncommitted => pb::Isolation::ReadUncommitted,
        };
        let idle_timeout = self.idle_timeout.zip(self.idle_grace());
        let idle_timeout = idle_timeout.map(|(timeout, grace)| timeout.saturating_add(grace));
        let begin = pb::Begin {
            isolation: isolation.into(),
            optimistic: self.optimistic,
            read_only: self.read_only,
            lock_timeout_ms: Some(millis(self.lock_timeout)),
            idle_timeout_ms: Some(idle_timeout.map_or(0, |timeout| millis(timeout).max(1))),
            stale_ms: self.stale.map(millis),
            ..pb::Begin::default()
        };
        limits::check_begin(&begin).map(|()| begin)
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
