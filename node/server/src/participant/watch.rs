//! A leader's side of watching: keeping a span in the feed, reading that, and waiting for news.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;
use troth_engine::shard::{Changes, Command, Position, State};
use troth_engine::{Span, Timestamp};
use troth_wire::{Code, Error, limits};

use super::Leader;
use crate::peer::Outcome;

/// Renewing a span takes a log entry, so it is done only this often.
const RENEW_AFTER: Duration = Duration::from_secs(300);

/// Those who wait for news. Dropping one's sender wakes it.
#[derive(Default)]
pub(crate) struct Watchers(Vec<(Span, Position, oneshot::Sender<()>)>);

impl Watchers {
    pub fn wake(&mut self, state: &State) {
        self.0.retain(|(span, after, waiter)| !waiter.is_closed() && !state.has_news(span, after));
    }
}

impl Leader<'_> {
    /// Sees to it that the changes to `span` are kept.
    pub(super) async fn watch(&self, span: Span, now: Timestamp) -> Outcome<()> {
        let is_due = self.with(|shard, _| {
            let watched = &shard.state().watched;
            if watched.len() >= limits::WATCHED_RANGES && !watched.contains_key(&span) {
                let limit = format!("{} in a shard; watch wider ones", limits::WATCHED_RANGES);
                return Err(limits::exceeded("the number of watched ranges", limit).into());
            }
            Ok(watched.get(&span).is_none_or(|it| it.renewed < now.minus(RENEW_AFTER)))
        })?;
        if is_due {
            self.replica
                .propose(self.term, Command::Watch { span, at: now }, self.patience)
                .await?;
        }
        Ok(())
    }

    pub(super) async fn changes(
        &self,
        span: Span,
        after: Position,
        now: Timestamp,
    ) -> Outcome<Changes> {
        let targets = [span.clone().into()];
        let reading =
            self.once_settled(&targets, now, |shard, _| Ok(shard.changes(&span, &after, now)?));
        let changes = reading.await?.ok_or_else(|| {
            let message = "the changes since this position are no longer kept, or it is from a \
                           watch of other keys; start a new watch, and then read the keys afresh";
            Error::new(Code::SnapshotTooOld, message)
        })?;
        self.watch(span, now).await.map(|()| changes)
    }

    /// Returns when there is news of `span`, the leadership ends, or the patience runs out.
    pub(super) async fn await_news(&self, span: Span, after: Position) -> Outcome<()> {
        let (waiter, woken) = oneshot::channel();
        self.with(|shard, leadership| {
            let watchers = &mut leadership.watchers.0;
            if watchers.len() == watchers.capacity() {
                watchers.retain(|(.., waiter)| !waiter.is_closed());
            }
            watchers
                .extend((!shard.state().has_news(&span, &after)).then_some((span, after, waiter)));
            Ok(())
        })?;
        let _ = timeout(self.patience, woken).await;
        Ok(())
    }
}
