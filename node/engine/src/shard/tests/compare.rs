//! Holding every kind of read against the model.

use std::collections::BTreeMap;

use super::model::{Contents, Model, overwrite};
use crate::arbitrary::keys;
use crate::shard::{Budget, Change, Position, Reader, Shard, SnapshotTooOld, Standing};
use crate::{Direction, Key, Span, Target, Timestamp};

/// What a comparison looks at, beyond what it always does.
#[derive(Clone, Debug)]
pub struct Focus {
    pub span: Span,
    pub budget: Budget,
    pub exempt: Key,
}

impl Default for Focus {
    fn default() -> Self {
        let budget = Budget { rows: usize::MAX, bytes: usize::MAX, keys_visited: usize::MAX };
        Self { span: Span::default(), budget, exempt: "none".into() }
    }
}

pub fn compare(shard: &Shard, model: &Model, focus: &Focus) {
    for &txn in model.standings.keys() {
        assert_eq!(shard.standing(txn).unwrap(), model.standing(txn));
    }
    shard.state().watched.iter().for_each(|(span, it)| compare_feed(shard, model, span, it.since));
    let floor = shard.state().purge_floor;
    if floor > Timestamp::ZERO {
        assert_eq!(shard.at(floor.previous()).err(), Some(SnapshotTooOld));
    }

    let (mut contents, last_changes) = (model.contents(floor), last_changes(model));
    let commits = model.commits.keys().flat_map(|at| [at.previous(), *at]);
    for at in
        itertools::Itertools::dedup([floor].into_iter().chain(commits.filter(|at| *at > floor)))
    {
        model.commits.get(&at).inspect(|writes| overwrite(&mut contents, writes));
        let reader = shard.at(at).unwrap();
        compare_reads(&reader, &contents, focus, at);
        // Only the holder of a lock may ask, and one that drains has not given up its own.
        if shard.state().draining.is_empty() || !model.is_locked(&focus.span.clone().into()) {
            compare_changes(&reader, model, &last_changes, focus, at);
        }
    }

    compare_reads(&shard.newest(), &contents, focus, Timestamp::NEWEST);
    let mut dirty = (shard.newest(), contents.clone());
    for txn in model.txns.values() {
        if !matches!(model.standings[&txn.id], Standing::Committed { .. }) {
            let mut own = model.contents(floor);
            overwrite(&mut own, &txn.writes);
            let reader = shard.at(floor).unwrap().with(txn.id, &txn.write_set);
            compare_reads(&reader, &own, focus, floor);
            overwrite(&mut dirty.1, &txn.writes);
            dirty.0 = dirty.0.with(txn.id, &txn.write_set);
        }
    }
    compare_reads(&dirty.0, &dirty.1, focus, Timestamp::NEWEST);
}

fn compare_reads(reader: &Reader, contents: &Contents, focus: &Focus, at: Timestamp) {
    for key in keys() {
        assert_eq!(reader.get(&key).unwrap().as_ref(), contents.get(&key), "{key:?} at {at:?}");
    }
    for direction in [Direction::Forward, Direction::Reverse] {
        let (mut found, mut rest) = (Vec::new(), Some(focus.span.clone()));
        while let Some(span) = rest {
            let page = reader.scan(&span, direction, focus.budget).unwrap();
            assert!(page.rows.len() <= focus.budget.rows);
            assert_ne!(page.rest, Some(span));
            found.extend(page.rows);
            rest = page.rest;
        }
        let rows = contents.clone().into_iter().filter(|(key, _)| focus.span.contains(key));
        assert_eq!(found, direction.walk(rows).collect::<Vec<_>>(), "{direction:?} at {at:?}");
    }
}

/// Following the feed must lead through every state that the span has been in.
fn compare_feed(shard: &Shard, model: &Model, span: &Span, since: Timestamp) {
    let start = since.max(shard.state().feed_floor());
    let page_after = |after: &Position| shard.changes(span, after, model.clock).unwrap();
    if start > Timestamp::ZERO {
        assert_eq!(page_after(&Position::end_of(start.previous())), None);
    }
    let (mut after, mut changes) = (Position::end_of(start), Vec::new());
    while let Some(page) = page_after(&after).filter(|page| page.reached > after) {
        changes.extend(page.values);
        after = page.reached;
    }
    assert!(after >= Position::end_of(model.clock) || !shard.state().draining.is_empty());
    assert!(!shard.state().has_news(span, &after));

    let (mut mirror, mut changes) = (model.contents(start), changes.into_iter().peekable());
    let mut contents = mirror.clone();
    let commits = model.commits.range(start.next()..);
    for (&at, writes) in commits.take_while(|(at, _)| **at <= after.timestamp()) {
        overwrite(&mut contents, writes);
        while let Some((position, value)) = changes.next_if(|(it, _)| it.timestamp() == at) {
            overwrite(&mut mirror, &[(position.target().unwrap(), value)]);
        }
        itertools::assert_equal(
            mirror.range::<[u8], _>(span.bounds()),
            contents.range::<[u8], _>(span.bounds()),
        );
    }
    assert_eq!(changes.next(), None);
}

/// For each key, the last commit after which it held something else than before.
fn last_changes(model: &Model) -> BTreeMap<Key, Timestamp> {
    let (mut changes, mut contents) = (BTreeMap::new(), Contents::new());
    for (&at, writes) in &model.commits {
        let before = contents.clone();
        overwrite(&mut contents, writes);
        let known = before.keys().chain(contents.keys());
        let changed = known.filter(|key| before.get(*key) != contents.get(*key));
        changes.extend(changed.map(|key| (key.clone(), at)));
    }
    changes
}

/// Every change must be found. A write that changed nothing, such as the deletion of an absent
/// key, may be.
fn compare_changes(
    reader: &Reader,
    model: &Model,
    last_changes: &BTreeMap<Key, Timestamp>,
    Focus { span, budget, exempt }: &Focus,
    at: Timestamp,
) {
    let mut change = Change::NoneBefore(span.clone());
    while let Change::NoneBefore(rest) = change {
        change = reader.first_change(&rest, budget.keys_visited, |key| key == exempt).unwrap();
    }
    if let Change::At(key) = change {
        let mut later = model.commits.range(at.next()..).flat_map(|(_, writes)| writes.iter());
        assert!(span.contains(&key));
        assert!(later.any(|(target, _)| target.overlaps(&Target::Key(key.clone()))));
    } else {
        for (key, changed) in last_changes {
            assert!(*changed <= at || key == exempt || !span.contains(key), "{key:?} at {at:?}");
        }
    }
}
