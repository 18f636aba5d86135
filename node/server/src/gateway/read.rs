//! Reads: what each isolation level looks at, and how a read is spread over shards.

use itertools::Itertools;
use troth_engine::lock_table::Mode;
use troth_engine::{Direction, GroupId, Span, Timestamp};
use troth_wire::pb::{self, Isolation};
use troth_wire::{Error, Result, limits};

use super::session::{Session, lost};
use crate::participant::{Found, Operation, Output, Query, ShardRequest, Sight};

const PAGE_BYTES: usize = 1 << 20;
/// A shard is held while it answers a query, so a long list of keys goes in several.
const KEYS_A_QUERY: usize = 2_048;

#[derive(Clone, Copy)]
enum Access {
    /// As a participant: under a lock, or noted for one.
    Claimed(Mode),
    Free(Sight),
}

impl Access {
    fn read_at(self) -> u64 {
        if let Self::Free(Sight::At(at)) = self { at.0 } else { 0 }
    }
}

impl Session {
    /// Takes the transaction's snapshot, if it is to have one and has none yet.
    ///
    /// A transaction that only reads one key needs no timestamp: the newest value on a confirmed
    /// leader is that of some moment during the read.
    pub async fn take_snapshot(&mut self, reads_one_key: bool) -> Result<()> {
        if self.snapshot.is_some() || !self.rules.has_one_snapshot() {
            return Ok(());
        }
        let stale = self.rules.stale.and_then(|max_age| self.node.stale_snapshot(max_age));
        self.snapshot = Some(match (self.rules.resumed, stale) {
            (Some(resumed), _) => self.check_issued(resumed).await?,
            (None, Some(stale)) => stale,
            (None, None) if reads_one_key && self.rules.read_only => Timestamp::NEWEST,
            (None, None) => self.node.timestamps.fetch(self.patience).await?,
        });
        Ok(())
    }

    /// A read at a timestamp that is yet to be issued would miss commits that fall before it.
    pub async fn check_issued(&self, at: Timestamp) -> Result<Timestamp> {
        if at > self.node.timestamps.latest()
            && at > self.node.timestamps.fetch(self.patience).await?
        {
            return Err(Error::invalid(format!(
                "this cluster has not issued the timestamp {}",
                at.0
            )));
        }
        Ok(at)
    }

    async fn access(&self, lock: i32, read_at: u64) -> Result<Access> {
        let claimed = |mode| self.check_writable().map(|()| Access::Claimed(mode));
        let lock =
            pb::Lock::try_from(lock).map_err(|_| Error::invalid(format!("unknown lock {lock}")))?;
        let at = match (lock, self.rules.isolation, self.snapshot) {
            (pb::Lock::Update, ..) => return claimed(Mode::Exclusive),
            (pb::Lock::Share, ..) => return claimed(Mode::Shared),
            (_, Isolation::Serializable, _) if !self.rules.read_only => {
                return claimed(Mode::Shared);
            }
            (_, Isolation::ReadUncommitted, _) => return Ok(Access::Free(Sight::Uncommitted)),
            (.., Some(snapshot)) => snapshot,
            _ if read_at > 0 => self.check_issued(Timestamp(read_at)).await?,
            _ => self.node.timestamps.fetch(self.patience).await?,
        };
        Ok(Access::Free(Sight::At(at)))
    }

    /// Goes through the keys in order, so that two transactions that each lock all their keys in
    /// one call cannot deadlock.
    pub async fn get(&mut self, get: pb::Get, mut room: usize) -> Result<pb::Values> {
        let access = self.access(get.lock, get.read_at).await?;
        let map = self.map.clone();
        let mut values = vec![pb::Value { value: None, omitted: true }; get.keys.len()];
        let in_order = (0..get.keys.len()).sorted_by_key(|&index| &get.keys[index]).collect_vec();
        let group_of = |index: usize| map.shard_of(&get.keys[index]).id.group;
        let by_shard = in_order.chunk_by(|&a, &b| group_of(a) == group_of(b));
        for indexes in by_shard.flat_map(|indexes| indexes.chunks(KEYS_A_QUERY)).collect_vec() {
            let keys = indexes.iter().map(|&index| get.keys[index].clone()).collect();
            let found =
                self.read(group_of(indexes[0]), Query::Keys { keys, bytes: room }, access).await?;
            for (&index, value) in indexes.iter().zip(found.values) {
                room = room.saturating_sub(value.as_ref().map_or(0, |value| value.len()));
                values[index] = pb::Value { value, omitted: false };
            }
            if room == 0 {
                break;
            }
        }
        Ok(pb::Values { values, read_at: access.read_at() })
    }

    pub async fn scan(&mut self, scan: pb::Scan) -> Result<pb::Page> {
        let access = self.access(scan.lock, scan.read_at).await?;
        let direction = if scan.reverse { Direction::Reverse } else { Direction::Forward };
        let limit =
            Some(scan.limit).filter(|&limit| limit > 0).unwrap_or(u32::MAX).min(limits::PAGE_ROWS)
                as usize;
        let span = span_of(scan.range.unwrap_or_default());
        let mut parts = self.map.parts_of(&span).collect_vec();
        if scan.reverse {
            parts.reverse();
        }
        let (mut rows, mut bytes, mut rest) = (Vec::new(), 0, None);
        for (shard, part) in parts {
            let query = Query::Range {
                span: part.clone(),
                direction,
                rows: limit - rows.len(),
                bytes: PAGE_BYTES - bytes,
            };
            let found = self.read(shard.group, query, access).await?;
            bytes += found.rows.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
            rows.extend(found.rows.into_iter().map(|(key, value)| pb::Pair { key, value }));
            rest = span.beyond(&part.short_of(found.rest.as_ref(), direction), direction);
            if found.rest.is_some() || rows.len() >= limit || bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(pb::Page { rows, rest: rest.map(range_of), read_at: access.read_at() })
    }

    /// A read whose answer finds no room in memory waits for some, and is made again.
    async fn read(&mut self, group: GroupId, query: Query, access: Access) -> Result<Found> {
        loop {
            let found = self.read_once(group, query.clone(), access).await?;
            let allowance = &self.node.allowances.to_clients;
            let carried = self.answer.carry(allowance, (found.bytes(), found), self.patience).await;
            if let Some(found) = carried.map_err(|overload| self.shed(overload))? {
                return Ok(found);
            }
        }
    }

    async fn read_once(&mut self, group: GroupId, query: Query, access: Access) -> Result<Found> {
        let sight = match access {
            Access::Free(sight) => sight,
            Access::Claimed(mode) => {
                let output = self.operate_in(group, Operation::Read(query, mode)).await?;
                return if let Output::Found(found) = output {
                    Ok(found)
                } else {
                    Err(Error::lost("a shard gave no answer"))
                };
            }
        };
        if let Some(part) = self.parts.get(&group) {
            let read = ShardRequest::Read { query, sight, own: Some(part.stint) };
            return self.ask_part(group, read).await.map_err(|fault| lost(group, fault));
        }
        if let (Sight::At(at), Some(_)) = (sight, self.rules.stale) {
            let nearby = ShardRequest::ReadClosed { query: query.clone(), at };
            if let Ok(found) = self
                .node
                .ask_replica(self.node.id(), self.shard(group), self.patience, nearby)
                .await
            {
                return Ok(found);
            }
        }
        self.node
            .ask_leader(
                self.shard(group),
                self.deadline(),
                ShardRequest::Read { query, sight, own: None },
            )
            .await
    }
}

pub(super) fn span_of(pb::Range { start, end }: pb::Range) -> Span {
    Span { start, end }
}

pub(super) fn range_of(Span { start, end }: Span) -> pb::Range {
    pb::Range { start, end }
}
