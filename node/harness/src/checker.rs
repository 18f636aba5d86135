//! Checks a history of transactions at mixed isolation levels, each against its own guarantee.
//!
//! Each moment of each transaction is a node in one graph. An edge says that one must come before
//! the other: a write before the next write and before those who read it, a read before the write
//! that it missed, an acknowledgement before all that began later, and a transaction's moments in
//! turn. The history is sound if the graph has no cycle.
//!
//! A serializable transaction is one moment, so for those this is strict serializability. One at
//! repeatable read is two, its snapshot and its commit, which allows write skew and nothing else.
//! One at read committed has a moment for each call.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use petgraph::algo::{astar, kosaraju_scc};
use petgraph::graph::{DiGraph, NodeIndex};

use crate::history::{Element, History, ListKey, Moment, Outcome, Read, Time};

pub fn check(history: &History, attempted: &BTreeSet<(ListKey, Element)>) -> Result<()> {
    let writers = writers(history)?;
    let mut graph = Graph { history, writers, moments: BTreeMap::new(), edges: DiGraph::new() };
    graph.order_writes();
    for (txn, read) in
        history.txns.iter().enumerate().flat_map(|(id, t)| t.reads.iter().map(move |r| (id, r)))
    {
        if let Some(element) =
            read.list.iter().find(|&&element| !attempted.contains(&(read.key, element)))
        {
            bail!(
                "{} read {element} in key {}, which nobody wrote there",
                graph.name(txn),
                read.key
            );
        }
        graph.order_read(txn, read)?;
    }
    graph.order_in_time();
    graph.check_acyclic()
}

/// Who appended each element of the final lists. Every transaction must be there whole or not at
/// all, as its client was told.
fn writers(history: &History) -> Result<BTreeMap<Element, usize>> {
    let kept = history
        .lists
        .iter()
        .flat_map(|(&key, list)| list.iter().map(move |&element| (key, element)));
    let mut kept = kept.counts();
    let mut writers = BTreeMap::new();
    for (id, txn) in history.txns.iter().enumerate() {
        let times = txn.appends.iter().map(|append| kept.remove(append).unwrap_or(0)).collect_vec();
        let allowed: &[usize] = match txn.outcome {
            Outcome::Committed(_) => &[1],
            Outcome::Aborted => &[0],
            Outcome::Unknown => &[0, 1],
        };
        let is_sound = allowed.iter().any(|allowed| times.iter().all(|times| times == allowed));
        ensure!(
            is_sound,
            "T{id} ({}) is {:?}, yet its appends {:?} were applied {times:?} times",
            txn.label,
            txn.outcome,
            txn.appends
        );
        writers.extend(
            txn.appends.iter().filter(|_| times[0] == 1).map(|&(_, element)| (element, id)),
        );
    }
    ensure!(
        kept.is_empty(),
        "appends that were undone are in the final lists: {:?}",
        kept.keys().sorted()
    );
    Ok(writers)
}

struct Graph<'a> {
    history: &'a History,
    writers: BTreeMap<Element, usize>,
    moments: BTreeMap<(usize, Moment), NodeIndex>,
    /// A node without a moment is a point in real time.
    edges: DiGraph<Option<(usize, Moment)>, &'static str>,
}

impl Graph<'_> {
    fn name(&self, txn: usize) -> String {
        format!("T{txn} ({})", self.history.txns[txn].label)
    }

    fn node(&mut self, txn: usize, moment: Moment) -> NodeIndex {
        *self
            .moments
            .entry((txn, moment))
            .or_insert_with(|| self.edges.add_node(Some((txn, moment))))
    }

    fn writer(&mut self, element: Element) -> NodeIndex {
        self.node(self.writers[&element], Moment::Commit)
    }

    fn link(&mut self, from: NodeIndex, to: NodeIndex, why: &'static str) {
        if from != to {
            self.edges.add_edge(from, to, why);
        }
    }

    fn order_writes(&mut self) {
        for list in self.history.lists.values() {
            for (from, to) in list
                .iter()
                .map(|&element| self.writer(element))
                .collect_vec()
                .into_iter()
                .tuple_windows()
            {
                self.link(from, to, "was overwritten by");
            }
        }
    }

    fn order_read(&mut self, txn: usize, Read { key, list, moment }: &Read) -> Result<()> {
        let is_committed = matches!(self.history.txns[txn].outcome, Outcome::Committed(_))
            || self.moments.contains_key(&(txn, Moment::Commit));
        if *moment == Moment::Dirty || (*moment == Moment::Commit && !is_committed) {
            return Ok(());
        }
        let whole = self.history.lists.get(key).map_or(&[][..], Vec::as_slice);
        ensure!(
            whole.starts_with(list),
            "{} read key {key} as {list:?}, but it became {whole:?}",
            self.name(txn)
        );
        let reader = self.node(txn, *moment);
        if let Some(&last) = list.last() {
            let writer = self.writer(last);
            self.link(writer, reader, "was read by");
        }
        if let Some(&next) = whole.get(list.len()) {
            let writer = self.writer(next);
            self.link(reader, writer, "did not see");
        }
        Ok(())
    }

    /// Goes through one chain of points in time, since an edge for every pair would be too many.
    fn order_in_time(&mut self) {
        let mut events: Vec<(Time, bool, NodeIndex)> = Vec::new();
        let moments = self.moments.iter().map(|(&(txn, _), &node)| (txn, node)).collect_vec();
        for nodes in moments.chunk_by(|a, b| a.0 == b.0) {
            let txn = &self.history.txns[nodes[0].0];
            events.push((txn.began, false, nodes[0].1));
            if let Outcome::Committed(at) = txn.outcome {
                events.push((at, true, nodes[nodes.len() - 1].1));
            }
            nodes
                .iter()
                .tuple_windows()
                .for_each(|(from, to)| self.link(from.1, to.1, "went on to"));
        }
        let mut now = self.edges.add_node(None);
        for (_, is_end, node) in events.into_iter().sorted() {
            if is_end {
                let later = self.edges.add_node(None);
                self.link(now, later, "");
                self.link(node, later, "ended before the start of");
                now = later;
            } else {
                self.link(now, node, "");
            }
        }
    }

    fn check_acyclic(&self) -> Result<()> {
        let Some(tangle) = kosaraju_scc(&self.edges).into_iter().find(|nodes| nodes.len() > 1)
        else {
            return Ok(());
        };
        let steps =
            |edge: petgraph::graph::EdgeReference<&str>| usize::from(!edge.weight().is_empty());
        let cycles =
            tangle.iter().filter(|&&node| self.edges[node].is_some()).take(50).flat_map(|&start| {
                self.edges.neighbors(start).filter_map(move |next| {
                    astar(&self.edges, next, |node| node == start, steps, |_| 0)
                })
            });
        let (_, cycle) = cycles.min_by_key(|(length, _)| *length).unwrap_or_default();
        let told = cycle.iter().circular_tuple_windows().filter_map(|(&from, &to)| {
            let ((txn, moment), why) =
                (self.edges[from]?, self.edges[self.edges.find_edge(from, to)?]);
            Some(format!("{} at {moment:?} {why}", self.name(txn)))
        });
        bail!("a cycle: {} the first", told.format(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Txn;

    const X: ListKey = 0;
    const Y: ListKey = 1;
    const SNAPSHOT: Moment = Moment::Snapshot(0);

    /// Runs from 0 to 100 and commits.
    fn txn(reads: &[(ListKey, &[Element], Moment)], appends: &[(ListKey, Element)]) -> Txn {
        let reads = reads
            .iter()
            .map(|&(key, list, moment)| Read { key, list: list.into(), moment })
            .collect();
        Txn {
            label: String::new(),
            began: 0,
            outcome: Outcome::Committed(100),
            reads,
            appends: appends.into(),
        }
    }

    fn verdict(txns: &[Txn], x: &[Element], y: &[Element]) -> String {
        let attempted = txns.iter().flat_map(|txn| txn.appends.clone()).collect();
        let history = History { txns: txns.into(), lists: [(X, x.into()), (Y, y.into())].into() };
        check(&history, &attempted).map_or_else(|error| error.to_string(), |()| "sound".into())
    }

    #[test]
    fn write_skew_over_absent_keys_is_sound_only_on_snapshots() {
        let skew =
            |moment| [txn(&[(X, &[], moment)], &[(Y, 1)]), txn(&[(Y, &[], moment)], &[(X, 2)])];
        assert_eq!(verdict(&skew(SNAPSHOT), &[2], &[1]), "sound");
        assert!(verdict(&skew(Moment::Commit), &[2], &[1]).contains("did not see"));
    }

    #[test]
    fn read_skew_is_sound_only_across_two_snapshots() {
        let skew = |second| {
            [txn(&[], &[(X, 1), (Y, 2)]), txn(&[(X, &[], SNAPSHOT), (Y, &[2], second)], &[])]
        };
        assert_eq!(verdict(&skew(Moment::Snapshot(1)), &[1], &[2]), "sound");
        assert!(verdict(&skew(SNAPSHOT), &[1], &[2]).starts_with("a cycle"));
    }

    #[test]
    fn a_read_must_see_what_was_acknowledged_before_it_began() {
        let missed = |began| {
            [
                txn(&[], &[(X, 1)]),
                Txn { began, outcome: Outcome::Committed(200), ..txn(&[(X, &[], SNAPSHOT)], &[]) },
            ]
        };
        assert_eq!(verdict(&missed(99), &[1], &[]), "sound");
        assert!(verdict(&missed(101), &[1], &[]).contains("ended before the start of"));
    }

    #[test]
    fn only_a_dirty_read_may_show_an_aborted_write_and_none_an_invented_one() {
        let aborted = Txn { outcome: Outcome::Aborted, ..txn(&[], &[(X, 1)]) };
        let seen =
            |list, moment| verdict(&[aborted.clone(), txn(&[(X, list, moment)], &[])], &[], &[]);
        assert_eq!(seen(&[1], Moment::Dirty), "sound");
        assert!(seen(&[1], SNAPSHOT).contains("but it became []"));
        assert!(seen(&[7], Moment::Dirty).contains("nobody wrote"));
    }

    #[test]
    fn a_transaction_is_applied_once_and_whole_or_not_at_all() {
        let both = |outcome| [Txn { outcome, ..txn(&[], &[(X, 1), (Y, 2)]) }];
        assert_eq!(verdict(&both(Outcome::Unknown), &[], &[]), "sound");
        assert_eq!(verdict(&both(Outcome::Unknown), &[1], &[2]), "sound");
        assert!(verdict(&both(Outcome::Unknown), &[1], &[]).contains("[1, 0] times"));
        assert!(verdict(&both(Outcome::Committed(1)), &[], &[]).contains("[0, 0] times"));
        assert!(verdict(&both(Outcome::Committed(1)), &[1, 1], &[2]).contains("[2, 1] times"));
        assert!(verdict(&both(Outcome::Aborted), &[1], &[2]).contains("[1, 1] times"));
        assert!(verdict(&[], &[9], &[]).contains("undone"));
    }
}
