//! What each role may ask for.

use troth_wire::pb::{self, execute::End, operation, request};
use troth_wire::{Code, Error, Result};

/// Each may do all that the one before may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    ReadOnly,
    ReadWrite,
    Admin,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::ReadOnly, Self::ReadWrite, Self::Admin];

    pub fn name(self) -> &'static str {
        match self {
            Self::ReadOnly => "read-only",
            Self::ReadWrite => "read-write",
            Self::Admin => "admin",
        }
    }
}

/// Checks `request`. A reader's transactions are made read-only, so that they hold no lock.
pub(super) fn admit(role: Option<Role>, request: &mut request::Kind) -> Result<()> {
    let denied = |message: String| Err(Error::new(Code::PermissionDenied, message));
    match (role, role_for(request), request) {
        // Whoever holds locks must be able to give them up.
        (_, _, request::Kind::Execute(execute)) if only_rolls_back(execute) => {}
        (None, ..) => return denied("the token has been withdrawn".into()),
        (Some(role), needed, _) if role < needed => {
            let (needed, role) = (needed.name(), role.name());
            return denied(format!(
                "this needs a token with the role {needed}, and this one is {role}"
            ));
        }
        (Some(Role::ReadOnly), _, request::Kind::Execute(execute)) => {
            execute.begin.iter_mut().for_each(|begin| begin.read_only = true)
        }
        _ => {}
    }
    Ok(())
}

/// Whether it ends a transaction that has begun, without a word to its participants first.
pub(super) fn only_rolls_back(execute: &pb::Execute) -> bool {
    execute.begin.is_none()
        && execute.operations.is_empty()
        && matches!(execute.end, Some(End::Rollback(pb::Rollback { confirm: false })))
}

fn role_for(request: &request::Kind) -> Role {
    use request::Kind::*;
    match request {
        Execute(execute) if only_reads(execute) => Role::ReadOnly,
        Status(_) | ListPrepared(_) | Watch(_) => Role::ReadOnly,
        Execute(_) | Resolve(_) | ResolvePrepare(_) | DecidePrepared(_) => Role::ReadWrite,
        Init(_) | ListTransactions(_) | AbortTransaction(_) | SetNodeState(_) | SplitShard(_)
        | SetReplicas(_) | Checksum(_) => Role::Admin,
    }
}

/// Whether it neither writes nor asks for a lock.
pub(super) fn only_reads(execute: &pb::Execute) -> bool {
    use operation::Kind::*;
    let is_plain = |operation: &pb::Operation| match &operation.kind {
        Some(Get(pb::Get { lock, .. }) | Scan(pb::Scan { lock, .. })) => {
            *lock == pb::Lock::None as i32
        }
        Some(Savepoint(_) | RollbackTo(_)) | None => true,
        Some(Write(_) | Insert(_) | DeleteRange(_) | Add(_) | CompareAndSet(_) | Expect(_)) => {
            false
        }
    };
    let ends_plainly = match &execute.end {
        Some(End::Commit(commit)) => commit.mutations.is_empty(),
        Some(End::Prepare(_)) => false,
        Some(End::Rollback(_)) | None => true,
    };
    ends_plainly && execute.operations.iter().all(is_plain)
}
