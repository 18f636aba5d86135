//! Stretches of the key space.

use std::ops::Bound;

use serde::{Deserialize, Serialize};

use crate::Key;

/// From `start` up to but not including `end`, or to the last key. The default is every key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    pub start: Key,
    pub end: Option<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    Forward,
    Reverse,
}

impl Direction {
    /// Goes through ascending `items` in this direction.
    pub(crate) fn walk<'a, T>(
        self,
        items: impl DoubleEndedIterator<Item = T> + 'a,
    ) -> Box<dyn Iterator<Item = T> + 'a> {
        match self {
            Self::Forward => Box::new(items),
            Self::Reverse => Box::new(items.rev()),
        }
    }
}

/// The first key after `key`.
fn successor(key: &[u8]) -> Key {
    [key, &[0]].concat().into()
}

impl Span {
    pub fn new(start: impl Into<Key>, end: impl Into<Key>) -> Self {
        Self { start: start.into(), end: Some(end.into()) }
    }

    pub fn of_key(key: &[u8]) -> Self {
        let end = successor(key);
        Self { start: end.slice(..key.len()), end: Some(end) }
    }

    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| **end > *key)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.ends_after(key)
    }

    pub fn covers(&self, other: &Span) -> bool {
        let reaches = |end: &Key| other.end.as_ref().is_some_and(|other_end| other_end <= end);
        self.start <= other.start && self.end.as_ref().is_none_or(reaches)
    }

    pub fn overlaps(&self, other: &Span) -> bool {
        let start = (&self.start).max(&other.start);
        self.ends_after(start) && other.ends_after(start)
    }

    pub fn intersection(&self, other: &Span) -> Option<Span> {
        self.overlaps(other).then(|| Span {
            start: (&self.start).max(&other.start).clone(),
            end: self.end.iter().chain(&other.end).min().cloned(),
        })
    }

    /// The keys before `key`, and those from it on.
    pub fn halves(&self, key: &Key) -> (Span, Span) {
        (Span::new(self.start.clone(), key.clone()), Span { start: key.clone(), ..self.clone() })
    }

    /// Cuts the span just past `key`, into what a walk in `direction` has passed and what is left.
    pub fn cut_past(&self, key: &[u8], direction: Direction) -> (Span, Option<Span>) {
        let cut = match direction {
            Direction::Forward => successor(key),
            Direction::Reverse => Key::copy_from_slice(key),
        };
        let below = Span { start: self.start.clone(), end: Some(cut.clone()) };
        let above = Span { start: cut, end: self.end.clone() };
        let (passed, left) =
            if direction == Direction::Forward { (below, above) } else { (above, below) };
        (passed, (!left.is_empty()).then_some(left))
    }

    /// What is left of the span once a walk in `direction` has passed `part`, its first stretch.
    pub fn beyond(&self, part: &Span, direction: Direction) -> Option<Span> {
        let left = match direction {
            Direction::Forward => Span { start: part.end.clone()?, end: self.end.clone() },
            Direction::Reverse => Span { start: self.start.clone(), end: Some(part.start.clone()) },
        };
        (!left.is_empty()).then_some(left)
    }

    /// What a walk in `direction` has passed when `rest` is left.
    pub fn short_of(&self, rest: Option<&Span>, direction: Direction) -> Span {
        let opposite = match direction {
            Direction::Forward => Direction::Reverse,
            Direction::Reverse => Direction::Forward,
        };
        rest.and_then(|rest| self.beyond(rest, opposite)).unwrap_or_else(|| self.clone())
    }

    /// The bounds for a range look-up. They are never inverted, which would panic.
    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let end = self.end.as_ref().map(|end| &**end.max(&self.start));
        (Bound::Included(&self.start), end.map_or(Bound::Unbounded, Bound::Excluded))
    }

    /// A copy that does not keep alive the larger buffer that the bounds may be slices of.
    pub(crate) fn detached(&self) -> Span {
        let start = Key::copy_from_slice(&self.start);
        Span { start, end: self.end.as_deref().map(Key::copy_from_slice) }
    }
}

/// What is read, written or locked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Key(Key),
    /// Takes in the keys that do not exist, too.
    Range(Span),
}

impl Target {
    pub fn start(&self) -> &Key {
        match self {
            Self::Key(key) => key,
            Self::Range(span) => &span.start,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Range(span) if span.is_empty())
    }

    pub fn to_span(&self) -> Span {
        match self {
            Self::Key(key) => Span::of_key(key),
            Self::Range(span) => span.detached(),
        }
    }

    pub fn overlaps(&self, other: &Target) -> bool {
        match (self, other) {
            (Self::Key(a), Self::Key(b)) => a == b,
            (Self::Key(key), Self::Range(span)) | (Self::Range(span), Self::Key(key)) => {
                span.contains(key)
            }
            (Self::Range(a), Self::Range(b)) => a.overlaps(b),
        }
    }

    pub fn lies_in(&self, span: &Span) -> bool {
        match self {
            Self::Key(key) => span.contains(key),
            Self::Range(range) => span.covers(range),
        }
    }

    /// The part of this that lies in `span`.
    pub fn within(&self, span: &Span) -> Option<Target> {
        match self {
            Self::Key(key) => span.contains(key).then(|| self.clone()),
            Self::Range(range) => range.intersection(span).map(Self::from),
        }
    }

    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        match self {
            Self::Key(key) => (Bound::Included(key), Bound::Included(key)),
            Self::Range(span) => span.bounds(),
        }
    }
}

impl From<Span> for Target {
    /// A span that can hold only one key is that key.
    fn from(span: Span) -> Self {
        match span.end.as_ref().and_then(|end| end.strip_prefix(&*span.start)) {
            Some([0]) => Self::Key(span.start),
            _ => Self::Range(span),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::arbitrary::{any_span, key, probes, seeded, span};

    fn members<'a>(span: impl Into<Option<&'a Span>>) -> BTreeSet<Key> {
        let Some(Span { start, end }) = span.into() else { return BTreeSet::new() };
        probes().filter(|key| key >= start && end.as_ref().is_none_or(|end| key < end)).collect()
    }

    proptest! {
        #![proptest_config(seeded(2_000))]

        #[test]
        fn spans_behave_as_sets_of_keys(a in any_span(), b in span()) {
            let (in_a, in_b) = (members(&a), members(&b));
            assert_eq!(a.is_empty(), in_a.is_empty());
            assert!(probes().all(|key| a.contains(&key) == in_a.contains(&key)));
            assert_eq!(a.covers(&b), in_a.is_superset(&in_b));
            assert_eq!(a.overlaps(&b), !in_a.is_disjoint(&in_b));
            assert_eq!(members(&a.intersection(&b)), &in_a & &in_b);
            assert_eq!(Target::from(a.clone()).overlaps(&b.clone().into()), a.overlaps(&b));
            assert_eq!(Target::from(b.clone()).to_span(), b);
        }

        #[test]
        fn a_cut_parts_a_span_in_two_and_either_part_gives_the_other(span in span(), key in key()) {
            let key = if span.contains(&key) { key } else { span.start.clone() };
            for direction in [Direction::Forward, Direction::Reverse] {
                let (passed, left) = span.cut_past(&key, direction);
                let is_passed = |other: &Key| match direction {
                    Direction::Forward => *other <= key,
                    Direction::Reverse => *other >= key,
                };
                let expected = members(&span).into_iter().partition(is_passed);
                assert_eq!((members(&passed), members(&left)), expected);
                assert_eq!(span.beyond(&passed, direction), left);
                assert_eq!(span.short_of(left.as_ref(), direction), passed);
            }
        }
    }
}
