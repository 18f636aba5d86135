//! Where a group's replicas are, and where they are going.
//!
//! ```text
//!   Joining --> Voter --> Leaving --> no seat
//!      |                     ^
//!      +---------------------+
//! ```
//!
//! A seat only ever moves to the right, and its id is never used again. So a leader that acts on
//! an old map repeats a step and never reverses one, and a node that has deleted a replica never
//! comes back under the same id without its vote.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{NodeId, ReplicaId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    seats: BTreeMap<ReplicaId, (NodeId, Role)>,
    /// The ids below this have been used.
    next: ReplicaId,
    /// The log index of the membership that was last followed.
    followed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It copies the data as a learner. Once it votes, the replica that it `replaces` leaves.
    Joining {
        replaces: Option<ReplicaId>,
    },
    Voter,
    Leaving,
}

/// The members of a group as its own log has them, between two changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Membership {
    pub index: u64,
    pub voters: BTreeSet<ReplicaId>,
    /// The leaving replicas that it lacks, and that its leader knows not to add.
    pub gone: BTreeSet<ReplicaId>,
}

impl Placement {
    /// The first of the `nodes` starts the group, and leads it first.
    pub fn of(nodes: impl IntoIterator<Item = NodeId>) -> Self {
        let seats = nodes.into_iter().map(|node| (node, Role::Voter));
        let seats: BTreeMap<_, _> = (1..).map(ReplicaId).zip(seats).collect();
        Self { next: ReplicaId(seats.len() as u64 + 1), seats, followed: 0 }
    }

    /// For a half that is split off, whose log starts afresh.
    pub(super) fn inherited(&self) -> Self {
        Self { followed: 0, ..self.clone() }
    }

    pub fn seats(&self) -> impl Iterator<Item = (ReplicaId, NodeId, Role)> + Clone {
        self.seats.iter().map(|(&id, &(node, role))| (id, node, role))
    }

    pub fn nodes_where(
        &self,
        is: impl Fn(Role) -> bool + Clone,
    ) -> impl Iterator<Item = NodeId> + Clone {
        self.seats().filter(move |&(.., role)| is(role)).map(|(_, node, _)| node)
    }

    pub fn voters(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.nodes_where(|role| role == Role::Voter)
    }

    pub fn seat_of(&self, node: NodeId) -> Option<ReplicaId> {
        self.seats().find(|&(_, holder, _)| holder == node).map(|(id, ..)| id)
    }

    pub fn is_settled(&self) -> bool {
        self.seats().all(|(.., role)| role == Role::Voter)
    }

    /// Whether it is still as the cluster was formed with.
    pub fn is_original(&self) -> bool {
        self.is_settled() && self.next.0 == self.seats.len() as u64 + 1
    }

    /// Whether `id` must leave the group, or has. An id from a later map is not.
    pub fn is_dismissed(&self, id: ReplicaId) -> bool {
        id < self.next && self.seats.get(&id).is_none_or(|&(_, role)| role == Role::Leaving)
    }

    pub fn add(&mut self, node: NodeId, replaces: Option<ReplicaId>) {
        self.seats.insert(self.next, (node, Role::Joining { replaces }));
        self.next.0 += 1;
    }

    /// Returns the replica's node.
    pub fn dismiss(&mut self, id: ReplicaId) -> Option<NodeId> {
        let (node, role) = self.seats.get_mut(&id)?;
        *role = Role::Leaving;
        Some(*node)
    }

    /// Moves the seats on as far as the group has got.
    pub fn follow(&mut self, Membership { index, voters, gone }: &Membership) {
        if *index < self.followed {
            return;
        }
        for (id, (node, role)) in self.seats.clone() {
            match role {
                Role::Joining { replaces } if voters.contains(&id) => {
                    self.seats.insert(id, (node, Role::Voter));
                    replaces.and_then(|old| self.dismiss(old));
                }
                Role::Leaving if gone.contains(&id) => {
                    self.seats.remove(&id);
                }
                _ => continue,
            }
            self.followed = *index;
        }
    }
}

/// Whether more than half of `voters` pass `test`.
pub fn majority_of<T>(voters: impl IntoIterator<Item = T>, test: impl Fn(T) -> bool) -> bool {
    voters.into_iter().map(|voter| if test(voter) { 1 } else { -1 }).sum::<i32>() > 0
}

impl Role {
    pub fn is_joining(self) -> bool {
        matches!(self, Self::Joining { .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn membership(index: u64, voters: &[u64]) -> Membership {
        let (voters, gone) = (1..=4).map(ReplicaId).partition(|id| voters.contains(&id.0));
        Membership { index, voters, gone }
    }

    #[test]
    fn a_deposed_leaders_report_does_not_delete_a_voter_that_it_never_saw() {
        let mut placement = Placement::of([1, 2, 3].map(NodeId));
        placement.add(NodeId(4), None);
        placement.follow(&membership(10, &[1, 2, 3, 4]));
        placement.dismiss(ReplicaId(4));
        placement.follow(&membership(0, &[1, 2, 3]));
        assert_eq!(placement.seat_of(NodeId(4)), Some(ReplicaId(4)));
        placement.follow(&membership(12, &[1, 2, 3]));
        assert_eq!(placement.seat_of(NodeId(4)), None);

        placement.add(NodeId(4), None);
        assert_eq!([4, 5, 6].map(|id| placement.is_dismissed(ReplicaId(id))), [true, false, false]);
    }
}
