//! Transactions that are one write and read nothing. On a hot key, they share a round.

use troth_engine::Key;
use troth_engine::shard::Blind;
use troth_wire::pb::{self, execute::End, operation::Kind, output};
use troth_wire::{Result, limits};

use super::session::Session;
use super::write::output_of;
use crate::participant::Operation;

/// The write, if `request` is a whole transaction that is nothing else.
pub(super) fn blind_write(request: &pb::Execute) -> Option<(Key, Blind)> {
    let (Some(_), [operation], Some(End::Commit(commit))) =
        (&request.begin, &request.operations[..], &request.end)
    else {
        return None;
    };
    let (key, write) = match operation.kind.as_ref()? {
        Kind::Add(pb::Add { key, delta }) => (key, Blind::Add(*delta)),
        Kind::Write(pb::Write { mutations }) if mutations.len() == 1 => {
            (&mutations[0].key, Blind::Set(mutations[0].value.clone()))
        }
        _ => return None,
    };
    let is_alone = commit.mutations.is_empty() && commit.anchor.iter().all(|anchor| anchor == key);
    is_alone.then(|| (key.clone(), write))
}

impl Session {
    /// The output of an add is only what it would be now. The commit gives the true one.
    pub async fn lock_blind(&mut self, key: Key, write: Blind) -> Result<Option<output::Kind>> {
        self.check_writable()?;
        let group = self.map.shard_of(&key).id.group;
        if !matches!(write, Blind::Set(None)) {
            self.check_disks(&self.map.groups[&group])?;
        }
        let (delta, value) = match &write {
            Blind::Add(delta) => (Some(*delta), None),
            Blind::Set(value) => (None, value.clone()),
        };
        let output = self.operate_in(group, Operation::LockBlind(key.clone(), delta)).await?;
        self.note_written(group);
        self.written = limits::written_by(&[pb::Mutation { key, value }]);
        Ok(output_of(output))
    }
}
