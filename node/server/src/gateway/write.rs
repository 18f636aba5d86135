//! Writes and savepoints.

use std::collections::BTreeMap;

use troth_engine::{GroupId, Key, Step, Value};
use troth_wire::pb::{self, output};
use troth_wire::{Error, Result, limits};

use super::read::span_of;
use super::session::Session;
use crate::participant::{Operation, Output, Update};

pub(super) type WritesByShard = BTreeMap<GroupId, Vec<(Key, Value)>>;

impl Session {
    fn check_room(&self) -> Result<()> {
        self.check_writable()?;
        limits::check_room(self.written)
    }

    pub fn by_shard(&self, mutations: Vec<pb::Mutation>) -> Result<WritesByShard> {
        let (map, mut writes) = (self.node.directory.map()?, WritesByShard::new());
        if !mutations.is_empty() {
            self.check_room()?;
        }
        for pb::Mutation { key, value } in mutations {
            writes.entry(map.shard_of(&key).group).or_default().push((key, value));
        }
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
        let map = self.node.directory.map()?;
        let parts = map
            .parts_of(&span_of(range))
            .map(|(group, part)| (group, Operation::DeleteRange(part)))
            .collect();
        self.step.advance();
        let result = self.write_all_or_none(parts).await;
        self.step.advance();
        result
    }

    /// If there are several `operations`, the current step must be theirs alone.
    async fn write_all_or_none(&mut self, operations: Vec<(GroupId, Operation)>) -> Result<()> {
        for (done, (group, operation)) in operations.into_iter().enumerate() {
            if let Err(error) = self.operate_in(group, operation).await {
                if done > 0 && error.leaves_transaction_open() {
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
        let group = self.node.directory.map()?.shard_of(&key).group;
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
        Ok(match output {
            Output::Sum(sum) => Some(output::Kind::Sum(sum)),
            Output::Swapped(swapped) => Some(output::Kind::Swapped(swapped)),
            Output::Nothing | Output::Found(_) => None,
        })
    }

    fn note_written(&mut self, group: GroupId) {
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
        let written: Vec<GroupId> = self
            .parts
            .iter()
            .filter(|(_, part)| part.has_written)
            .map(|(&group, _)| group)
            .collect();
        for group in written {
            self.operate_in(group, Operation::Undo(from)).await?;
        }
        Ok(())
    }
}

fn no_savepoint(depth: usize) -> Error {
    Error::invalid(format!("there is no savepoint at depth {depth}"))
}
