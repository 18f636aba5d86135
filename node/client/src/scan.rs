//! Ranges of keys, and scans over them.

use bytes::Bytes;
use troth_wire::{limits, pb};

use crate::Lock;
use crate::options::encode_lock;

/// From `start` up to but not including `end`. The default is every key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    /// The first key. The empty key comes before all others.
    pub start: Bytes,
    /// `None` means to the last key.
    pub end: Option<Bytes>,
}

impl KeyRange {
    /// The keys from `start` up to but not including `end`.
    pub fn new(start: impl Into<Bytes>, end: impl Into<Bytes>) -> Self {
        Self { start: start.into(), end: Some(end.into()) }
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl Into<Bytes>) -> Self {
        let start = prefix.into();
        let end = start.iter().rposition(|&byte| byte != 0xff);
        let end = end.map(|last| [&start[..last], &[start[last] + 1]].concat().into());
        Self { start, end }
    }

    /// The keys that lie in both ranges.
    pub fn intersect(self, other: Self) -> Self {
        Self {
            start: self.start.max(other.start),
            end: self.end.into_iter().chain(other.end).min(),
        }
    }

    /// Whether no key can lie in the range.
    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    pub(crate) fn encode(self) -> pb::Range {
        pb::Range { start: self.start, end: self.end }
    }
}

/// A scan and how far it has got. [`Transaction::next_page`](crate::Transaction::next_page)
/// moves it on.
#[derive(Clone, Debug)]
pub struct Scan {
    rest: Option<pb::Range>,
    rows_left: u64,
    reverse: bool,
    lock: Option<Lock>,
    read_at: u64,
}

impl Scan {
    /// All of `range`, in ascending order.
    pub fn new(range: KeyRange) -> Self {
        let rest = (!range.is_empty()).then(|| range.encode());
        Self { rest, rows_left: u64::MAX, reverse: false, lock: None, read_at: 0 }
    }

    /// Stops after `rows`, and locks no further than that.
    pub fn limit(self, rows: u64) -> Self {
        Self { rows_left: rows, ..self }
    }

    /// Goes in descending order if `reverse`.
    pub fn reverse(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// Locks what it reads, the gaps between the keys included.
    pub fn lock(self, lock: Option<Lock>) -> Self {
        Self { lock, ..self }
    }

    /// Whether there is no further page.
    pub fn is_finished(&self) -> bool {
        self.rest.is_none() || self.rows_left == 0
    }

    pub(crate) fn request(&self) -> pb::Scan {
        pb::Scan {
            range: self.rest.clone(),
            limit: self.rows_left.min(limits::PAGE_ROWS.into()) as u32,
            reverse: self.reverse,
            lock: encode_lock(self.lock),
            read_at: self.read_at,
        }
    }

    pub(crate) fn advance(&mut self, page: pb::Page) -> Vec<(Bytes, Bytes)> {
        (self.rest, self.read_at) = (page.rest, page.read_at);
        self.rows_left = self.rows_left.saturating_sub(page.rows.len() as u64);
        page.rows.into_iter().map(|row| (row.key, row.value)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_after_its_last_key_at_both_ends_of_the_key_space() {
        let end = |prefix: &'static [u8]| KeyRange::prefix(prefix).end.map(|end| end.to_vec());
        assert_eq!(end(b"ab"), Some(b"ac".to_vec()));
        assert_eq!(end(b"a\xff\xff"), Some(b"b".to_vec()));
        assert_eq!(end(b"\x00"), Some(b"\x01".to_vec()));
        assert_eq!(end(b"\xff\xff"), None);
        assert_eq!(end(b""), None);
    }

    #[test]
    fn an_open_end_yields_to_a_closed_one() {
        let from_b = KeyRange { start: "b".into(), end: None };
        assert_eq!(from_b.intersect(KeyRange::new("a", "c")), KeyRange::new("b", "c"));
    }
}
