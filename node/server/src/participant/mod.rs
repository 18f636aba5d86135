//! A shard's leader, as a participant in transactions.
//!
//! Locks and uncommitted writes live in the leader's memory, in its [`Leadership`], and die with
//! it. A transaction's every request names its stint there, and its commit is proposed only under
//! the term that granted its locks. So one that lost a lock, even a read lock, cannot commit.

mod checksum;
mod closed;
mod commit;
mod conflict;
mod holders;
mod janitor;
mod leadership;
mod load;
mod locking;
mod marks;
mod operate;
mod read;
mod request;
mod update;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use troth_engine::shard::{Command, Effect};

pub(crate) use self::checksum::Checksum;
pub(crate) use self::closed::{Closed, publish_closed};
pub(crate) use self::commit::heed_commit;
pub(crate) use self::janitor::run_janitor;
pub(crate) use self::leadership::{Gate, Leadership, sent_before};
pub(crate) use self::request::*;
use crate::Node;
use crate::cluster::ShardId;
use crate::peer::{Fault, Origin, Outcome, Reply};
use crate::replica::{Replica, Term};

/// One request, being served under one leadership.
struct Leader<'a> {
    node: &'a Node,
    replica: &'a Replica,
    term: Term,
    patience: Duration,
}

pub(crate) async fn answer(
    node: &Arc<Node>,
    replica: &Replica,
    shard: ShardId,
    origin: Origin,
    patience: Duration,
    request: ShardRequest,
) -> Outcome<Reply> {
    let term = serving_term(replica, shard, &request);
    let leader = term.map(|term| Leader { node, replica, term, patience });
    Ok(match request {
        ShardRequest::ReadClosed { query, at } => {
            read::read_closed(replica, shard.epoch, &query, at)?.into()
        }
        ShardRequest::Checksum { span, at } => {
            Box::pin(checksum::checksum(replica, shard, span, at, patience)).await?.into()
        }
        ShardRequest::Read { query, sight, own } => leader?.read(&query, sight, own).await?.into(),
        ShardRequest::Operate { member, operation } => {
            leader?.admit(member, origin)?.operate(operation).await?.into()
        }
        ShardRequest::Finish { member, last_writes, finish, sum } => {
            leader?.admit(member, origin)?.finish(last_writes, finish, sum).await?.into()
        }
        ShardRequest::Confirm(stint) => leader?.confirm_locks(stint).await?.into(),
        ShardRequest::Ask(txn) => leader?.ask(txn).await?.into(),
        ShardRequest::Stamp(txn) => leader?.stamp(txn).await?.into(),
        ShardRequest::Decide { txn, at } => leader?.log(Command::Decide { txn, at }).await?.into(),
        ShardRequest::Drain(txn) => leader?.drain(txn).await?.into(),
        ShardRequest::Update { expected, writes } => {
            let update = Command::Update { expected, writes };
            (replica.propose(leader?.term, update, patience).await? == Effect::Done).into()
        }
        ShardRequest::Watch { span, now } => Box::pin(leader?.watch(span, now)).await?.into(),
        ShardRequest::Changes { span, after, now } => {
            Box::pin(leader?.changes(span, after, now)).await?.into()
        }
        ShardRequest::AwaitNews { span, after } => {
            Box::pin(leader?.await_news(span, after)).await?.into()
        }
        ShardRequest::ListHolders => {
            leader?.with(|shard, leadership| Ok(leadership.holders(shard.state())))?.into()
        }
    })
}

/// The term under which this replica, as the leader of `shard`, takes `request`.
fn serving_term(replica: &Replica, shard: ShardId, request: &ShardRequest) -> Outcome<Term> {
    let mut core = replica.core.lock();
    let leadership =
        core.leadership.as_mut().filter(|leadership| leadership.term.epoch >= shard.epoch);
    let leadership = leadership.ok_or_else(|| replica.elsewhere())?;
    let is_let_in = match leadership.gate {
        Gate::Open => true,
        Gate::OnlyMembers => {
            !matches!(request, ShardRequest::Operate { member, .. } if member.is_new)
        }
        Gate::Shut => false,
    };
    if !is_let_in || leadership.term.epoch > shard.epoch {
        return Err(Fault::moved());
    }
    request.first_key().inspect(|key| leadership.load.note(key));
    Ok(leadership.term)
}

impl Leader<'_> {
    /// Runs `act` under the replica's lock, if the leadership still stands.
    fn with<T>(
        &self,
        act: impl FnOnce(&troth_engine::shard::Shard, &mut Leadership) -> Outcome<T>,
    ) -> Outcome<T> {
        let mut core = self.replica.core.lock();
        let (shard, leadership) = core.led(self.term)?;
        act(shard, leadership)
    }

    fn change(&self, act: impl FnOnce(&mut Leadership)) -> Outcome<()> {
        self.replica.core.lock().led(self.term).map(|(_, leadership)| act(leadership))
    }
}
