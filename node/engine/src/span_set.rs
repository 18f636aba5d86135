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
        self.last_starting_by(target.bounds().1).is_some_and(|span| span.ends_after(target.start()))
    }

    pub fn covers(&self, target: &Target) -> bool {
        self.last_starting_by(Bound::Included(target.start())).is_some_and(|s| target.lies_in(s))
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
