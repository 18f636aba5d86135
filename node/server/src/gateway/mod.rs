//! The gateway: runs clients' transactions, and talks to the shards' leaders for them.
//!
//! It keeps no data and nothing that must survive it. Locks and uncommitted writes are with the
//! participants, and the outcome is in their logs.

mod access;
mod admin;
mod admission;
mod blind;
mod commit;
mod execute;
mod holders;
mod prepare;
mod read;
mod rules;
mod session;
mod sessions;
mod staleness;
mod status;
mod watch;
mod write;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use troth_engine::TxnId;
use troth_engine::shard::Standing;
use troth_wire::link::Frames;
use troth_wire::pb::{self, execute::End, request, response};
use troth_wire::{Code, Error, Result, limits};

pub(crate) use self::access::Role;
pub(crate) use self::admission::Arrival;
pub(crate) use self::sessions::{Sessions, tend_sessions};
pub(crate) use self::staleness::Staleness;
use crate::cluster::founding;
use crate::meta::Change;
use crate::overload::{self, Ticket};
use crate::{Node, settle, xa};

/// A client's stream. The transactions that it began end with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct StreamId(u64);

/// Who sent a request.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub stream: Option<StreamId>,
    /// `None` once its token has been withdrawn.
    pub role: Option<Role>,
}

struct OpenStream(Arc<Node>, StreamId);

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.sessions.end_all(|owner| owner == Some(self.1));
    }
}

/// The client's `role` is looked up for each request, since its token may be withdrawn.
pub(crate) fn serve(
    node: &Arc<Node>,
    requests: Frames<pb::Request>,
    role: impl Fn() -> Option<Role> + Send + 'static,
) -> Frames<pb::Response> {
    let stream = OpenStream(node.clone(), StreamId(node.seams.random.next()));
    overload::serve(
        admission::arrivals(node.clone(), requests),
        node.life.stopped(),
        move |arrival| {
            let OpenStream(node, id) = &stream;
            respond(node.clone(), Caller { stream: Some(*id), role: role() }, arrival)
        },
    )
}

/// Returns the response with the share of memory that it takes.
pub(crate) async fn respond(
    node: Arc<Node>,
    caller: Caller,
    arrival: Arrival,
) -> (pb::Response, Ticket) {
    let Arrival { request, share } = arrival;
    let patience = match request.timeout_ms {
        0 => limits::DEFAULT_TIMEOUT,
        ms => Duration::from_millis(ms.into()),
    };
    let (if_stopped, mut ticket) = (code_if_cut_short(&request), Ticket::default());
    let answer = match permitted(caller.role, request.kind) {
        Ok(kind) => {
            node.life
                .guard(Box::pin(answer(&node, caller, patience, (kind, share), &mut ticket)))
                .await
        }
        Err(refusal) => Some(Err(refusal)),
    };
    let stopped = || Error::new(if_stopped, "the node stopped while it was working on the request");
    let kind = answer.unwrap_or_else(|| Err(stopped())).unwrap_or_else(|error| {
        node.metrics.count_error(error.code);
        response::Kind::Error(error.into())
    });
    (pb::Response { timestamp: node.timestamps.latest().0, kind: Some(kind) }, ticket)
}

fn permitted(role: Option<Role>, request: Option<request::Kind>) -> Result<request::Kind> {
    let unknown =
        || Error::invalid("the request is empty, or of a kind that this node does not know");
    let mut request = request.ok_or_else(unknown)?;
    access::admit(role, &mut request).map(|()| request)
}

fn code_if_cut_short(request: &pb::Request) -> Code {
    let Some(request::Kind::Execute(execute)) = &request.kind else { return Code::Unavailable };
    match &execute.end {
        Some(End::Commit(_) | End::Prepare(_)) => Code::CommitUnknown,
        _ => Code::TransactionLost,
    }
}

/// The rare requests are boxed, so that the common one does not carry their size.
async fn answer(
    node: &Arc<Node>,
    caller: Caller,
    patience: Duration,
    (kind, share): (request::Kind, Result<Ticket>),
    ticket: &mut Ticket,
) -> Result<response::Kind> {
    use {request::Kind as Asked, response::Kind as Answer};
    let deadline = Instant::now() + patience;
    let done = |()| Answer::Done(pb::Empty {});
    let make = |change| Box::pin(admin::make(node, change, deadline));
    match kind {
        Asked::Execute(request) => {
            execute::execute(node, caller, patience, (request, share), ticket)
                .await
                .map(Answer::Executed)
        }
        Asked::Resolve(question) => {
            Box::pin(resolve(node, question, deadline)).await.map(Answer::Resolution)
        }
        Asked::Status(_) => Ok(Answer::Status(node.status())),
        Asked::Init(pb::Init { replicas, split_at }) => {
            let replicas = (replicas > 0).then_some(replicas as usize);
            let created = Box::pin(founding::init(node, replicas, &split_at)).await?;
            Ok(Answer::Initialized(pb::Initialized { created }))
        }
        Asked::DecidePrepared(pb::DecidePrepared { xid, commit }) => {
            limits::check_xid(&xid)?;
            Box::pin(xa::decide(node, &xid, commit, patience)).await.map(done)
        }
        Asked::ResolvePrepare(pb::ResolvePrepare { txn, xid }) => {
            limits::check_xid(&xid)?;
            let applied = Box::pin(xa::resolve(node, &xid, txn_id(&txn)?, patience)).await?;
            Ok(Answer::Resolution(pb::Resolution { applied, sum: None }))
        }
        Asked::ListPrepared(_) => Box::pin(xa::list(node, deadline)).await.map(Answer::Prepared),
        Asked::ListTransactions(_) => {
            Box::pin(holders::list_transactions(node, deadline)).await.map(Answer::Transactions)
        }
        Asked::AbortTransaction(abort) => {
            Box::pin(holders::abort_transaction(node, &abort.id, deadline)).await.map(done)
        }
        Asked::SetNodeState(request) => {
            make(admin::change_of_state(node, &request)?).await.map(done)
        }
        Asked::SplitShard(split) => {
            limits::check_key(&split.key)?;
            make(Change::Split(split.key)).await.map(done)
        }
        Asked::SetReplicas(copies) => {
            make(Change::Replicas(copies.replicas as usize)).await.map(done)
        }
        Asked::Watch(request) => {
            Box::pin(watch::watch(node, request, patience, ticket)).await.map(Answer::Changes)
        }
        Asked::Checksum(request) => {
            Box::pin(admin::checksums(node, request, patience)).await.map(Answer::Checksums)
        }
    }
}

async fn resolve(
    node: &Arc<Node>,
    question: pb::Resolve,
    deadline: Instant,
) -> Result<pb::Resolution> {
    match settle::resolve(node, txn_id(&question.txn)?, &question.anchor, deadline).await? {
        Standing::Committed { sum, .. } => Ok(pb::Resolution { applied: true, sum }),
        Standing::Aborted => Ok(pb::Resolution { applied: false, sum: None }),
        Standing::Prepared { .. } => {
            Err(Error::invalid("the transaction was prepared under an xid, which decides it"))
        }
        Standing::Open | Standing::Forgotten => Err(settle::forgotten()),
    }
}

fn txn_id(bytes: &[u8]) -> Result<TxnId> {
    TxnId::from_bytes(bytes).ok_or_else(|| {
        Error::invalid(format!("a transaction id has 16 bytes, not {}", bytes.len()))
    })
}
