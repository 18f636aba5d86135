//! Looking for the leader of a group, among hints that may all be out of date.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use troth_engine::GroupId;
use troth_wire::Result;

use super::no_majority;
use crate::Node;
use crate::cluster::NodeId;
use crate::peer::Fault;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);
const HINTS_DOUBTED_EVERY: usize = 4;

pub(crate) struct Search<'a> {
    /// The node to try next.
    pub node: NodeId,
    from: &'a Node,
    group: GroupId,
    deadline: Instant,
    pause: Duration,
    tries: usize,
}

impl<'a> Search<'a> {
    pub fn new(from: &'a Node, group: GroupId, deadline: Instant) -> Result<Self> {
        let mut search =
            Self { node: from.id(), from, group, deadline, pause: FIRST_PAUSE, tries: 0 };
        search.node = search.best_guess(None)?;
        Ok(search)
    }

    /// Picks the next node after a `fault`, unless that is final or the time is up.
    pub async fn go_on(&mut self, fault: Fault) -> Result<()> {
        let hint = match fault {
            Fault::Failed(error) => return Err(error),
            Fault::Elsewhere(hint) => hint,
            Fault::InDoubt | Fault::Storage(_) => None,
        };
        self.tries += 1;
        let resume = Instant::now() + self.pause;
        if resume >= self.deadline {
            return Err(no_majority(self.group));
        }
        sleep_until(resume).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        self.node = self.best_guess(hint)?;
        Ok(())
    }

    fn best_guess(&self, hint: Option<NodeId>) -> Result<NodeId> {
        let known = self.from.directory.leader(self.group).filter(|_| self.tries.is_multiple_of(2));
        let guess = hint.or(known).filter(|&node| self.from.peers.reaches(node));
        let turn = match Try::numbered(self.tries, guess) {
            Try::Guess(node) => return Ok(node),
            Try::Seat(turn) => turn,
        };
        let map = self.from.directory.map()?;
        let mut seats = map.groups[&self.group].placement.seats().cycle();
        Ok(seats.nth(turn).map_or(self.node, |(_, node, _)| node))
    }
}

/// Where a search goes next.
enum Try<T> {
    Guess(T),
    /// Counting round and round the replicas.
    Seat(usize),
}

impl<T> Try<T> {
    /// What a node believes may be out of date, so every other try has no guess of its own. So may
    /// a hint be, and stale hints can lead in a circle, so those are passed over now and then.
    fn numbered(tries: usize, guess: Option<T>) -> Self {
        match guess {
            Some(_) if tries % HINTS_DOUBTED_EVERY == HINTS_DOUBTED_EVERY - 1 => {
                Self::Seat(tries / HINTS_DOUBTED_EVERY)
            }
            Some(guess) => Self::Guess(guess),
            None => Self::Seat(tries / 2),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_search_comes_to_every_replica_whatever_it_is_told() {
        let guesses: [fn(usize) -> bool; 3] = [|_| true, |_| false, |tries| tries % 2 == 0];
        for (has_guess, seats) in itertools::iproduct!(guesses, 1..=7) {
            let tries = (0..seats * HINTS_DOUBTED_EVERY)
                .map(|tries| Try::numbered(tries, has_guess(tries).then_some("a stale hint")));
            let asked = tries.filter_map(|next| match next {
                Try::Seat(turn) => Some(turn % seats),
                Try::Guess(_) => None,
            });
            assert_eq!(asked.collect::<BTreeSet<_>>().len(), seats);
        }
    }
}
