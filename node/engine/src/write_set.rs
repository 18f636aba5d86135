//! A transaction's own writes, and the undoing of them.
//!
//! A transaction moves through numbered steps. Setting a savepoint starts a new one, and so does
//! deleting a range. Within a step a write replaces the last; across steps the earlier one stays
//! behind it as a before-image. Going back to a savepoint drops the writes of its step and later.
//!
//! A large transaction stages its point writes in the shard as it goes. Those cannot be dropped in
//! place, so the undone steps are listed and reads pass over them.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Key, Span, Value};

/// The memory that a write takes, beyond its key and value.
const WRITE_OVERHEAD_BYTES: usize = 160;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Step(pub u64);

impl Step {
    /// Moves on, and returns the new step.
    pub fn advance(&mut self) -> Step {
        self.0 += 1;
        *self
    }
}

/// Each written key with its chain of writes, oldest first.
pub type Points = BTreeMap<Key, Vec<(Step, Value)>>;

pub(crate) fn write_bytes(key: &[u8], value: &Value) -> usize {
    key.len() + value.as_ref().map_or(0, |value| value.len()) + WRITE_OVERHEAD_BYTES
}

/// Adds to a chain, in place of its last link if that has the same place in the order.
pub(crate) fn extend_chain<P: Ord>(chain: &mut Vec<(P, Value)>, place: P, value: Value) {
    chain.pop_if(|(last, _)| *last == place);
    assert!(chain.last().is_none_or(|(last, _)| *last < place), "a key was written out of order");
    if chain.is_empty() {
        chain.reserve_exact(1);
    }
    chain.push((place, value));
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WriteSet {
    pub(crate) points: Points,
    pub(crate) deleted_ranges: Vec<(Step, Span)>,
    /// Whether more point writes lie staged in the shard.
    pub(crate) staged: bool,
    /// Steps whose staged writes do not count, in order.
    undone: Vec<Range<Step>>,
    #[serde(skip)]
    point_bytes: usize,
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.points.is_empty() && self.deleted_ranges.is_empty() && !self.staged
    }

    pub fn is_staged(&self) -> bool {
        self.staged
    }

    /// The point writes that are not yet staged.
    pub fn points(&self) -> &Points {
        &self.points
    }

    /// An upper bound on the memory that [`Self::points`] takes.
    pub fn point_bytes(&self) -> usize {
        self.point_bytes
    }

    pub fn deleted_ranges(&self) -> usize {
        self.deleted_ranges.len()
    }

    pub fn write(&mut self, step: Step, key: Key, value: Value) {
        self.point_bytes += write_bytes(&key, &value);
        extend_chain(self.points.entry(key).or_default(), step, value);
    }

    /// `step` must be one of its own, later than every write before and earlier than any after.
    pub fn delete_range(&mut self, step: Step, span: &Span) {
        self.deleted_ranges.push((step, span.detached()));
    }

    /// Undoes the writes of `steps`, which must reach past the latest one.
    pub fn undo(&mut self, steps: Range<Step>) {
        self.points.retain(|_, chain| {
            chain.retain(|(step, _)| *step < steps.start);
            !chain.is_empty()
        });
        self.deleted_ranges.retain(|(step, _)| *step < steps.start);
        if self.staged {
            let mut start = steps.start;
            while let Some(earlier) = self.undone.pop_if(|earlier| earlier.end >= start) {
                start = start.min(earlier.start);
            }
            self.undone.push(start..steps.end);
        }
    }

    /// Notes that [`Self::points`] have been staged, and lets go of them.
    pub fn mark_staged(&mut self) {
        (self.points, self.point_bytes, self.staged) = (Points::new(), 0, true);
    }

    /// The writes that fall in `span`.
    pub fn within(&self, span: &Span) -> Self {
        let mut part = Self { staged: self.staged, undone: self.undone.clone(), ..Self::default() };
        for (key, chain) in self.points.range::<[u8], _>(span.bounds()) {
            chain.iter().for_each(|(step, value)| part.write(*step, key.clone(), value.clone()));
        }
        for (step, range) in &self.deleted_ranges {
            part.deleted_ranges.extend(range.intersection(span).map(|range| (*step, range)));
        }
        part
    }

    pub(crate) fn counts(&self, step: Step) -> bool {
        let after = self.undone.partition_point(|steps| steps.end <= step);
        self.undone.get(after).is_none_or(|steps| step < steps.start)
    }

    /// What the transaction has made of `key`, given its `last` point write to it.
    pub(crate) fn effect(&self, key: &[u8], last: Option<(Step, Value)>) -> Option<Value> {
        let is_later = |step: &Step| last.as_ref().is_none_or(|(written, _)| written < step);
        let mut later = self.deleted_ranges.iter().rev().take_while(|(step, _)| is_later(step));
        if later.any(|(_, span)| span.contains(key)) {
            return Some(None);
        }
        last.map(|(_, value)| value)
    }
}
