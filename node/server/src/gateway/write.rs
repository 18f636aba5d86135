//! Writes and savepoints.

use std::collections::BTreeMap;

use troth_engine::{GroupId, Key, Step, Value};
use troth_wire::pb::{self, output};
use troth_wire::{Code, Error, Result, limits};

use super::read::span_of;
use super::session::Session;
use crate::cluster::{Condition, Group};
use crate::participant::{Operation, Output, Update};

pub(super) type WritesByShard = BTreeMap<GroupId, Vec<(Key, Value)>>;

impl Session {
    fn check_room(&self) -> Result<()> {
        self.check_writable()?;
        limits::check_room(self.written)
    }

    /// Deletions are always taken, since they are the way to make room.
    pub fn check_disks(&self, shard: &Group) -> Result<()> {
        let mut nodes = shard.placement.voters();
        let Some(full) = nodes.find(|&node| self.node.directory.is(node, Condition::DiskFull))
        else {
            return Ok(());
        };
        let address = self.map.nodes.get(&full).map_or("", |node| &node.address);
        let message = format!(
            "the disk of node {full} ({address}) is full, so nothing was written; delete data or make room"
        );
        Err(Error::new(Code::DiskFull, message))
    }

    pub fn by_shard(&self, mutations: Vec<pb::Mutation>) -> Result<WritesByShard> {
        let mut writes = WritesByShard::new();
        if !mutations.is_empty() {
            self.check_room()?;
        }
        for pb::Mutation { key, value } in mutations {
            writes.entry(self.map.shard_of(&key).id.group).or_default().push((key, value));
        }
        let mut growing =
            writes.iter().filter(|(_, writes)| writes.iter().any(|(_, value)| value.is_some()));
        growing.try_for_each(|(group, _)| self.check_disks(&self.map.groups[group]))?;
        Ok(writes)
    }

    pub async fn write(&mut self, mutations: Vec<pb::Mutation>) -> Result<()> {
        let bytes = limits::written_by(&mutations);
        let writes = self.by_shard(mutations)?;
        if writes.len() > 1 {
            self.step.advance();
        }
        self.write_all_or_none(
            writes.into_iter().map(|(group, writes)| (group, Operation::Write(writes))).collect(),
        )
        .await?;
        self.written += bytes;
        Ok(())
    }

    pub async fn delete_range(&mut self, range: pb::Range) -> Result<()> {
        self.check_room()?;
        let span = span_of(range);
        let parts = self
            .map
            .parts_of(&span)
            .map(|(shard, part)| (shard.group, Operation::DeleteRange(part)));
        let parts = parts.collect();
        self.step.advance();
        let result = self.write_all_or_none(parts).await;
        self.step.advance();
        result
    }

    /// If there are several `operations`, the current step must be theirs alone.
    async fn write_all_or_none(&mut self, operations: Vec<(GroupId, Operation)>) -> Result<()> {
        for (done, (group, operation)) in operations.into_iter().enumerate() {
            if let Err(error) = self.operate_in(group, operation).await {
                if done > 0 && (error.leaves_transaction_open() || error.code == Code::ShardMoved) {
                    self.undo(self.step).await?;
                }
                return Err(error);
            }
            self.note_written(group);
        }
        Ok(())
    }

    pub async fn update(&mut self, key: Key, update: Update) -> Result<Option<output::Kind>> {
        self.check_room()?;
        let group = self.map.shard_of(&key).id.group;
        if !matches!(update, Update::Expect(_) | Update::Swap { value: None, .. }) {
            self.check_disks(&self.map.groups[&group])?;
        }
        let bytes = match &update {
            Update::Insert(value) | Update::Swap { value: Some(value), .. } => {
                Some(key.len() + value.len())
            }
            Update::Add(_) | Update::Swap { .. } => Some(key.len()),
            Update::Expect(_) => None,
        };
        let output = self.operate_in(group, Operation::Update(key, update)).await?;
        if let Some(bytes) = bytes.filter(|_| !matches!(output, Output::Swapped(false))) {
            self.note_written(group);
            self.written += bytes as u64;
        }
        Ok(output_of(output))
    }

    pub fn note_written(&mut self, group: GroupId) {
        self.parts.entry(group).and_modify(|part| part.has_written = true);
    }

    pub fn savepoint(&mut self, depth: usize) -> Result<()> {
        if depth > self.savepoints.len() {
            return Err(no_savepoint(depth - 1));
        }
        self.savepoints.truncate(depth);
        self.savepoints.push(self.step.advance());
        Ok(())
    }

    pub async fn roll_back_to(&mut self, depth: usize) -> Result<()> {
        let step = *self.savepoints.get(depth).ok_or_else(|| no_savepoint(depth))?;
        self.savepoints.truncate(depth);
        self.undo(step).await
    }

    async fn undo(&mut self, from: Step) -> Result<()> {
        self.step.advance();
        let deadline = self.deadline();
        loop {
            let attempt = self.undo_in_parts(from).await;
            if self.unless_moved(attempt, deadline).await?.is_some() {
                return Ok(());
            }
        }
    }

    async fn undo_in_parts(&mut self, from: Step) -> Result<()> {
        let written =
            self.parts.iter().filter(|(_, part)| part.has_written).map(|(&group, _)| group);
        for group in written.collect::<Vec<_>>() {
            self.operate_in(group, Operation::Undo(from)).await?;
        }
        Ok(())
    }
}

/// What the client is told of a write.
pub(super) fn output_of(output: Output) -> Option<output::Kind> {
    match output {
        Output::Sum(sum) => Some(output::Kind::Sum(sum)),
        Output::Swapped(swapped) => Some(output::Kind::Swapped(swapped)),
        Output::Nothing | Output::Found(_) => None,
    }
}

fn no_savepoint(depth: usize) -> Error {
    Error::invalid(format!("there is no savepoint at depth {depth}"))
}
