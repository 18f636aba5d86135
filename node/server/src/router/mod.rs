//! Getting a request to the leader of a group, wherever that is now.

mod search;

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, timeout_at};
use troth_engine::{GroupId, Span};
use troth_wire::{Code, Error, Result};

pub(crate) use self::search::Search;
use crate::Node;
use crate::cluster::{ClusterMap, Condition, NodeId, ShardId};
use crate::meta::MetaRequest;
use crate::participant::ShardRequest;
use crate::peer::{self, Fault, Notice, Origin, Outcome, Reply, Request};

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
        let ask_all = |map: Arc<ClusterMap>| {
            let shards = map.parts_of(span).map(|(shard, _)| shard);
            try_join_all(shards.map(|shard| self.ask_leader(shard, deadline, request.clone())))
        };
        self.across_splits(deadline, ask_all).await
    }

    /// Makes an `attempt` by the latest map, and another whenever one meets a split.
    pub(crate) async fn across_splits<T, F: Future<Output = Result<T>>>(
        &self,
        deadline: Instant,
        attempt: impl Fn(Arc<ClusterMap>) -> F,
    ) -> Result<T> {
        loop {
            let map = self.directory.map()?;
            match attempt(map.clone()).await {
                Err(error) if error.code == Code::ShardMoved => {
                    self.await_split(map.version, deadline).await?
                }
                result => return result,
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
