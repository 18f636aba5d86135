//! Following the changes to a range of keys.

use std::time::Duration;

use bytes::Bytes;
use troth_wire::pb::{self, change, request, response};
use troth_wire::{Error, Result, limits};

use crate::gateways::unexpected_answer;
use crate::{Client, KeyRange};

/// Follows a range. Dropping a call to it loses no change.
#[derive(Clone)]
pub struct Watch {
    client: Client,
    range: pb::Range,
    position: Bytes,
}

/// One thing that a commit did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// What was written.
    pub write: Write,
    /// That of its commit. It never falls from one change to the next.
    pub timestamp: u64,
    /// A watch that resumes from here gets the changes after this one.
    pub position: Bytes,
}

/// What a [`Change`] wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    /// A key and its new value, or `None` if it was deleted.
    Key(Bytes, Option<Bytes>),
    /// It comes before the other writes of its transaction, and may come in parts.
    DeleteRange(KeyRange),
}

impl Client {
    /// Starts to watch `range`. Every commit that begins after this returns is seen.
    pub async fn watch(&self, range: KeyRange) -> Result<Watch> {
        let mut watch =
            Watch { client: self.clone(), range: range.encode(), position: Bytes::new() };
        watch.next(Duration::ZERO).await.map(|_| watch)
    }

    /// Goes on from a `position` that a watch of the same `range` reached in the last hour.
    pub fn resume_watch(&self, range: KeyRange, position: Bytes) -> Result<Watch> {
        if position.is_empty() {
            return Err(Error::invalid("the position to resume a watch from is empty"));
        }
        let range = range.encode();
        limits::check_watch(&range, &position)?;
        Ok(Watch { client: self.clone(), range, position })
    }
}

impl Watch {
    /// Where to resume from, to get the changes after all that [`Self::next`] has returned.
    pub fn position(&self) -> &Bytes {
        &self.position
    }

    /// The next changes, in the order of their commits. If there are none, it waits for one for
    /// up to `wait`, and no longer than two seconds. It may return none although more follow.
    pub async fn next(&mut self, wait: Duration) -> Result<Vec<Change>> {
        let wait_ms = wait.as_micros().div_ceil(1_000).try_into().unwrap_or(u32::MAX);
        let (range, after) = (Some(self.range.clone()), self.position.clone());
        let question = request::Kind::Watch(pb::Watch { range, after, wait_ms });
        let answer = self.client.request(question, self.client.deadline()).await?;
        let response::Kind::Changes(page) = answer else { return Err(unexpected_answer()) };
        let changes = page.changes.into_iter().map(decode).collect::<Result<_>>()?;
        self.position = page.position;
        Ok(changes)
    }
}

fn decode(pb::Change { kind, timestamp, position }: pb::Change) -> Result<Change> {
    let write = match kind.ok_or_else(unexpected_answer)? {
        change::Kind::Write(pb::Mutation { key, value }) => Write::Key(key, value),
        change::Kind::DeleteRange(pb::Range { start, end }) => {
            Write::DeleteRange(KeyRange { start, end })
        }
    };
    Ok(Change { write, timestamp, position })
}
