//! Getting a request to the leader of a group, wherever that is now.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use troth_engine::{GroupId, Span};
use troth_wire::{Code, Error, Result};

use crate::Node;
use crate::cluster::{Condition, NodeId, ShardId};
use crate::meta::MetaRequest;
use crate::participant::ShardRequest;
use crate::peer::{self, Fault, Notice, Origin, Outcome, Reply, Request};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);
const HINTS_DOUBTED_EVERY: usize = 4;
/// For an answer that was given just as the patience ran out to arrive.
const TRAVEL_TIME: Duration = Duration::from_millis(100);
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// What a caller may expect back.
pub(crate) trait Answer: TryFrom<Reply, Error = Fault> + Send {}
impl<T: TryFrom<Reply, Error = Fault> + Send> Answer for T {}

pub(crate) fn time_until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}

pub(crate) fn no_majority(group: GroupId) -> Error {
    Error::unavailable(format!(
        "{group} has no leader that a majority of its replicas follows; see `troth status`"
    ))
}

impl Node {
    /// Sends `request` once, to `node`, which may be this one.
    async fn ask<T: Answer>(
        self: &Arc<Self>,
        node: NodeId,
        group: GroupId,
        patience: Duration,
        request: Request,
    ) -> Outcome<T> {
        let may_take_long =
            matches!(&request, Request::Shard { request, .. } if request.may_take_long());
        let needs_leader =
            !matches!(&request, Request::Shard { request, .. } if request.suits_any_replica());
        let answer = async {
            if node == self.id() {
                peer::answer(self, Origin::ThisNode, None, request).boxed().await?.try_into()
            } else {
                self.peers.link(node)?.ask(request).await
            }
        };
        tokio::select! {
            biased;
            answer = answer => answer,
            () = self.lose_hope(node, needs_leader.then_some(group), patience, may_take_long) => Err(Fault::InDoubt),
        }
    }

    /// Completes when `node` has been replaced as leader of `led`, or has had its time. A request that may
    /// take long is waited for as long as the node shows signs of life.
    async fn lose_hope(
        &self,
        node: NodeId,
        led: Option<GroupId>,
        patience: Duration,
        may_take_long: bool,
    ) {
        let leader = || led.and_then(|group| self.directory.leader(group));
        let (deadline, first_leader) = (Instant::now() + patience + TRAVEL_TIME, leader());
        loop {
            sleep(CHECK_INTERVAL).await;
            let is_replaced = leader().is_some_and(|now| now != node && Some(now) != first_leader);
            let is_overdue =
                Instant::now() >= deadline && (!may_take_long || self.peers.is_quiet(node));
            if is_replaced || is_overdue {
                return;
            }
        }
    }

    /// Sends `request` once, to the replica of `shard` on `node`.
    pub(crate) async fn ask_replica<T: Answer>(
        self: &Arc<Self>,
        node: NodeId,
        shard: ShardId,
        patience: Duration,
        request: ShardRequest,
    ) -> Outcome<T> {
        self.ask(node, shard.group, patience, Request::Shard { shard, patience, request }).await
    }

    /// Sends a request that is safe to repeat to the leader of `shard`.
    pub(crate) async fn ask_leader<T: Answer>(
        self: &Arc<Self>,
        shard: ShardId,
        deadline: Instant,
        request: ShardRequest,
    ) -> Result<T> {
        let mut search = Search::new(self, shard.group, deadline)?;
        loop {
            match self.ask_replica(search.node, shard, time_until(deadline), request.clone()).await
            {
                Ok(answer) => return Ok(answer),
                Err(fault) => search.go_on(fault).await?,
            }
        }
    }

    /// Sends a request that is safe to repeat to every shard that holds a part of `span`, however
    /// they are split meanwhile.
    pub(crate) async fn ask_span<T: Answer>(
        self: &Arc<Self>,
        span: &Span,
        deadline: Instant,
        request: ShardRequest,
    ) -> Result<Vec<T>> {
        loop {
            let map = self.directory.map()?;
            let shards: Vec<_> = map.parts_of(span).map(|(shard, _)| shard).collect();
            let asking =
                shards.into_iter().map(|shard| self.ask_leader(shard, deadline, request.clone()));
            match try_join_all(asking).await {
                Err(error) if error.code == Code::ShardMoved => {
                    self.await_split(map.version, deadline).await?
                }
                answers => return answers,
            }
        }
    }

    /// Pauses after a request that was sent by the map of `version` met a split.
    pub(crate) async fn await_split(&self, version: u64, deadline: Instant) -> Result<()> {
        if Instant::now() >= deadline {
            return Err(Error::unavailable(
                "a shard is in the middle of a split; see `troth status`",
            ));
        }
        let resume = deadline.min(Instant::now() + CHECK_INTERVAL);
        let _ = timeout_at(resume, self.directory.map_after(version)).await;
        Ok(())
    }

    pub(crate) async fn ask_meta<T: Answer>(
        self: &Arc<Self>,
        deadline: Instant,
        request: MetaRequest,
    ) -> Result<T> {
        let mut search = Search::new(self, GroupId::META, deadline)?;
        loop {
            let patience = time_until(deadline);
            let request = Request::Meta { patience, request: request.clone() };
            match self.ask(search.node, GroupId::META, patience, request).await {
                Ok(answer) => return Ok(answer),
                Err(fault) => search.go_on(fault).await?,
            }
        }
    }

    pub(crate) fn tell(&self, node: NodeId, notice: Notice) {
        if node == self.id() {
            self.heed(notice);
        } else if let Ok(link) = self.peers.link(node) {
            link.tell(notice);
        }
    }

    pub(crate) fn tell_all(&self, notice: &Notice) {
        self.directory.members().into_keys().for_each(|node| self.tell(node, notice.clone()));
    }

    /// Tells every node, this one too, that `condition` holds here.
    pub(crate) fn announce(&self, condition: Condition) {
        self.tell_all(&Notice::Condition(self.id(), condition));
    }
}

/// A search for the leader of a group.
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
