//! Watching a range: its shards' feeds, merged into one.
//!
//! Each request takes a fresh timestamp and asks every shard for its changes up to there, as a
//! snapshot read would. The client keeps the position, so the gateway keeps nothing.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};
use troth_engine::shard::{Changes, Position};
use troth_engine::{Span, Target, Timestamp};
use troth_wire::pb::{self, change};
use troth_wire::{Error, Result, limits};

use super::read::{range_of, span_of};
use crate::Node;
use crate::cluster::ClusterMap;
use crate::overload::Ticket;
use crate::participant::ShardRequest;
use crate::router::Answer;

const LONGEST_WAIT: Duration = Duration::from_secs(2);
const PAUSE_WHILE_HELD: Duration = Duration::from_millis(50);
const PAUSE_WITHOUT_ROOM: Duration = Duration::from_millis(250);
/// Each may answer with a full page.
const SHARDS_AT_ONCE: usize = 8;

pub(super) async fn watch(
    node: &Arc<Node>,
    request: pb::Watch,
    patience: Duration,
    answer: &mut Ticket,
) -> Result<pb::Changes> {
    let range = request.range.unwrap_or_default();
    limits::check_watch(&range, &request.after)?;
    let watch = Watch { node, span: span_of(range), patience };
    let changes = if request.after.is_empty() {
        watch.start().await?
    } else {
        let wait = Duration::from_millis(request.wait_ms.into()).min(LONGEST_WAIT);
        watch.next(Position(request.after), wait, answer).await?
    };
    Ok(encode(changes, &watch.span))
}

struct Watch<'a> {
    node: &'a Arc<Node>,
    span: Span,
    patience: Duration,
}

impl Watch<'_> {
    /// A commit with a later timestamp than the second is logged after the shards know of the watch.
    async fn start(&self) -> Result<Changes> {
        let now = self.now().await?;
        self.ask_all(|span| ShardRequest::Watch { span, now }, (), |(), ()| {}).await?;
        self.now().await.map(Changes::none_until)
    }

    async fn next(&self, after: Position, wait: Duration, answer: &mut Ticket) -> Result<Changes> {
        let until = Instant::now() + wait;
        let changes = self.page(after, answer).await?;
        if !changes.values.is_empty() || wait.is_zero() {
            return Ok(changes);
        }
        self.await_news(&changes.reached, until).await?;
        let later = self.page(changes.reached.clone(), answer).await?;
        // The news is held back by a large transaction in another shard.
        if later.reached == changes.reached {
            sleep_until(until.min(Instant::now() + PAUSE_WHILE_HELD)).await;
        }
        Ok(later)
    }

    /// Whatever ends the wait, the next page tells what there is to know.
    async fn await_news(&self, after: &Position, until: Instant) -> Result<()> {
        let parts: Vec<_> = self.node.directory.map()?.parts_of(&self.span).collect();
        let room = self.node.allowances.waits_for_news.clone();
        let Ok(mut room) = room.try_acquire_many_owned(parts.len() as u32) else {
            sleep_until(until.min(Instant::now() + PAUSE_WITHOUT_ROOM)).await;
            return Ok(());
        };
        let ended = Arc::new(Notify::new());
        for (shard, span) in parts {
            let (node, ended, place) = (self.node.clone(), ended.clone(), room.split(1));
            let request = ShardRequest::AwaitNews { span, after: after.clone() };
            // A call takes up room on its link until it is answered, even if nobody waits for it.
            self.node.life.spawn(async move {
                let _ = node.ask_leader::<()>(shard, until, request).await;
                drop(place);
                ended.notify_one();
            });
        }
        let _ = timeout_at(until, ended.notified()).await;
        Ok(())
    }

    async fn page(&self, after: Position, answer: &mut Ticket) -> Result<Changes> {
        let allowance = &self.node.allowances.to_clients;
        loop {
            let now = self.now().await?;
            if after.timestamp() >= now {
                return Err(Error::invalid("the position is not from a watch on this cluster"));
            }
            let request = |span| ShardRequest::Changes { span, after: after.clone(), now };
            let changes = self.ask_all(request, Changes::none_until(now), Changes::merge).await?;
            let carried = answer.carry(allowance, (changes.bytes(), changes), self.patience);
            if let Some(changes) = carried.await? {
                return Ok(changes);
            }
        }
    }

    async fn now(&self) -> Result<Timestamp> {
        self.node.timestamps.fetch(self.patience).await
    }

    /// Asks each shard about its part of the span, however they are split meanwhile.
    async fn ask_all<T: Answer + Clone>(
        &self,
        request: impl Fn(Span) -> ShardRequest,
        empty: T,
        merge: fn(&mut T, T),
    ) -> Result<T> {
        let turn = self.node.allowances.watchers.take().await;
        let _turn = turn.inspect_err(|_| self.node.metrics.requests_shed.inc())?;
        let deadline = Instant::now() + self.patience;
        let ask_all = |map: Arc<ClusterMap>| {
            let ask = |(shard, span)| self.node.ask_leader(shard, deadline, request(span));
            let asking: Vec<_> = map.parts_of(&self.span).map(ask).collect();
            let answers = stream::iter(asking).buffered(SHARDS_AT_ONCE);
            answers.try_fold(empty.clone(), move |mut merged, answer| {
                merge(&mut merged, answer);
                ready(Ok(merged))
            })
        };
        self.node.across_splits(deadline, ask_all).await
    }
}

fn encode(Changes { values, reached }: Changes, span: &Span) -> pb::Changes {
    let changes = values.into_iter().filter_map(|(position, value)| {
        let kind = match position.target()? {
            Target::Key(key) => change::Kind::Write(pb::Mutation { key, value }),
            Target::Range(range) => change::Kind::DeleteRange(range_of(range.intersection(span)?)),
        };
        Some(pb::Change {
            kind: Some(kind),
            timestamp: position.timestamp().0,
            position: position.0,
        })
    });
    pb::Changes { changes: changes.collect(), position: reached.0 }
}
