//! Sets of keys, kept as disjoint spans.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound;

use itertools::Itertools;

use crate::{Key, Span, Target};

/// The memory that one lock or span takes, beyond its keys.
pub(crate) const SPAN_OVERHEAD_BYTES: usize = 100;

#[derive(Clone, Debug, Default)]
pub struct SpanSet {
    by_start: BTreeMap<Key, Span>,
    bytes: usize,
}

fn size(span: &Span) -> usize {
    span.start.len() + span.end.as_ref().map_or(0, |end| end.len()) + SPAN_OVERHEAD_BYTES
}

impl SpanSet {
    /// The part of the set that lies in `span`.
    pub fn within(&self, span: &Span) -> Self {
        let mut part = Self::default();
        let parts = self.iter().filter_map(|member| member.intersection(span));
        parts.for_each(|member| part.insert(&member.into()));
        part
    }

    /// About how much memory the set takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.by_start.is_empty()
    }

    /// In key order.
    pub fn iter(&self) -> impl Iterator<Item = &Span> {
        self.by_start.values()
    }

    pub fn insert(&mut self, target: &Target) {
        let mut span = target.to_span();
        if span.is_empty() {
            return;
        }
        let up_to = |span: &Span| span.end.clone().map_or(Bound::Unbounded, Bound::Included);
        while let Some((_, last)) =
            self.by_start.range((Bound::Unbounded, up_to(&span))).next_back()
            && last.end.as_ref().is_none_or(|end| *end >= span.start)
        {
            let last = last.clone();
            self.by_start.remove(&last.start);
            self.bytes -= size(&last);
            span.start = span.start.min(last.start);
            span.end = span.end.zip(last.end).map(|(a, b)| a.max(b));
        }
        self.bytes += size(&span);
        self.by_start.insert(span.start.clone(), span);
    }

    pub fn overlaps(&self, target: &Target) -> bool {
        let last = self.last_starting_by(target.bounds().1);
        !target.is_empty() && last.is_some_and(|span| span.ends_after(target.start()))
    }

    pub fn covers(&self, target: &Target) -> bool {
        let last = self.last_starting_by(Bound::Included(target.start()));
        target.is_empty() || last.is_some_and(|span| target.lies_in(span))
    }

    fn last_starting_by(&self, bound: Bound<&[u8]>) -> Option<&Span> {
        self.by_start.range::<[u8], _>((Bound::Unbounded, bound)).next_back().map(|(_, span)| span)
    }

    /// Shrinks the set towards `bytes` by taking in gaps that `may_bridge` allows.
    ///
    /// The gaps whose ends share the longest prefix go first. Those are the narrowest, so a set
    /// of keys under `a/` and `z/` becomes two spans long before it swallows `m`.
    pub fn coarsen(&mut self, bytes: usize, may_bridge: impl Fn(&Target) -> bool) {
        let gap = |(below, above): (&Span, &Span)| {
            let start = below.end.clone()?;
            let shared = start.iter().zip(&above.start).take_while(|(a, b)| a == b).count();
            Some((shared, Target::Range(Span::new(start, above.start.clone()))))
        };
        let gaps = self.iter().tuple_windows().filter_map(gap);
        for (_, gap) in gaps.sorted_by_key(|(shared, _)| Reverse(*shared)) {
            if self.bytes <= bytes {
                break;
            }
            if may_bridge(&gap) {
                self.insert(&gap);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::arbitrary::{any_span, probes, seeded, target};

    fn set_of(targets: &[Target]) -> SpanSet {
        let mut set = SpanSet::default();
        targets.iter().for_each(|target| set.insert(target));
        set
    }

    fn members(target: &Target) -> impl Iterator<Item = Key> {
        probes().filter(|key| target.to_span().contains(key))
    }

    proptest! {
        #![proptest_config(seeded(2_000))]

        #[test]
        fn a_set_is_the_union_of_what_was_inserted(
            targets in vec(prop_oneof![target(), any_span().prop_map(Target::Range)], 0..6),
            asked in prop_oneof![target(), any_span().prop_map(Target::Range)],
        ) {
            let set = set_of(&targets);
            let holds = |key: Key| targets.iter().any(|target| target.to_span().contains(&key));
            assert_eq!(set.overlaps(&asked), members(&asked).any(holds));
            assert_eq!(set.covers(&asked), members(&asked).all(holds));
            assert_eq!(set.bytes(), set.iter().map(size).sum());
            for (below, above) in set.iter().tuple_windows() {
                assert!(below.end.as_ref().is_some_and(|end| *end < above.start));
            }
        }

        #[test]
        fn coarsening_loses_no_key_and_takes_in_none_that_is_forbidden(
            targets in vec(target(), 0..8),
            forbidden in target(),
        ) {
            let (fine, mut coarse) = (set_of(&targets), set_of(&targets));
            coarse.coarsen(0, |gap| !gap.overlaps(&forbidden));
            assert!(targets.iter().all(|target| coarse.covers(target)));
            for key in members(&forbidden).map(Target::Key) {
                assert_eq!(coarse.covers(&key), fine.covers(&key));
            }
            coarse.coarsen(0, |_| true);
            assert!(coarse.iter().count() <= 1);
        }
    }

    #[test]
    fn the_narrowest_gaps_are_taken_in_first() {
        let mut set = set_of(&["a/1", "a/5", "z/1", "z/5"].map(|key| Target::Key(key.into())));
        set.coarsen(set.bytes() / 2, |_| true);
        let expected = [Span::new("a/1", "a/5\0"), Span::new("z/1", "z/5\0")];
        assert_eq!(set.iter().cloned().collect_vec(), expected);
    }
}
