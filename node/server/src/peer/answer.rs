//! Answering other nodes, and this one.

use std::sync::Arc;

use troth_wire::Error;
use troth_wire::link::Frames;

use super::{Fault, Notice, Outcome, PeerRequest, PeerResponse, Reply, Request};
use crate::cluster::{ClusterId, Protocols};
use crate::overload::{self, Ticket};
use crate::participant::{self, Leadership};
use crate::raft::{self, Arrival};
use crate::{Node, meta};

/// The link that a request came by. Its transactions end when it closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    ThisNode,
    Link(u64),
}

/// The answering end of one link.
struct Caller {
    node: Arc<Node>,
    origin: Origin,
    cluster: Option<ClusterId>,
    snapshot: Arrival,
}

pub(crate) fn serve(node: &Arc<Node>, requests: Frames<PeerRequest>) -> Frames<PeerResponse> {
    let origin = Origin::Link(node.seams.random.next());
    let mut caller =
        Caller { node: node.clone(), origin, cluster: None, snapshot: Arrival::default() };
    overload::serve(requests, node.life.stopped(), move |PeerRequest(request)| {
        let is_answered = !matches!(request, Request::Notice(_));
        caller.node.metrics.peer_messages.inc_by(1 + u64::from(is_answered));
        let admitted = caller.admit(&request);
        let (node, snapshot) = (caller.node.clone(), caller.snapshot.clone());
        async move {
            let mut ticket = Ticket::default();
            let answering = async {
                admitted?;
                answer_within_allowance(&node, origin, &snapshot, request, &mut ticket).await
            };
            let outcome = node.life.guard(Box::pin(answering)).await;
            (PeerResponse(outcome.unwrap_or(Err(Fault::InDoubt))), ticket)
        }
    })
}

/// A read whose answer finds no room in memory waits for some, and is made again.
async fn answer_within_allowance(
    node: &Arc<Node>,
    origin: Origin,
    snapshot: &Arrival,
    mut request: Request,
    ticket: &mut Ticket,
) -> Outcome<Reply> {
    loop {
        let again = match &request {
            &Request::Shard { shard, patience, ref request } => request
                .repeated_read()
                .map(|request| (Request::Shard { shard, patience, request }, patience)),
            _ => None,
        };
        let reply = answer(node, origin, Some(snapshot), request).await?;
        let Some((again, patience)) = again else { return Ok(reply) };
        let sized = (reply.data_bytes(), reply);
        if let Some(reply) = ticket.carry(&node.allowances.to_peers, sized, patience).await? {
            return Ok(reply);
        }
        request = again;
    }
}

impl Caller {
    fn admit(&mut self, request: &Request) -> Outcome<()> {
        let own = self.node.directory.cluster();
        match request {
            Request::Hello { protocols, .. } if !protocols.overlaps(Protocols::OWN) => {
                let (release, own) = (env!("CARGO_PKG_VERSION"), Protocols::OWN);
                Err(Fault::Failed(Error::invalid(format!(
                    "it runs Troth {release}, which speaks {own} of the protocol between nodes, \
                     and not {protocols}; upgrade one release at a time"
                ))))
            }
            Request::Hello { node, address, cluster, .. } => {
                self.cluster = *cluster;
                if own.is_some() && own == *cluster {
                    self.node.directory.hear(*node, address.clone());
                }
                Ok(())
            }
            Request::Found(_) => Ok(()),
            _ if own.is_some() && own == self.cluster => Ok(()),
            _ => Err(Fault::Elsewhere(None)),
        }
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.node.each_leadership(|leadership| leadership.disown(self.origin));
        self.node.janitor_is_due.notify_one();
    }
}

/// `snapshot` is where a snapshot gathers, on a link that can bring one.
pub(crate) async fn answer(
    node: &Arc<Node>,
    origin: Origin,
    snapshot: Option<&Arrival>,
    request: Request,
) -> Outcome<Reply> {
    let outcome = match request {
        Request::Hello { .. } => Ok(node.identity().into()),
        Request::Found(map) => {
            Box::pin(node.adopt(map)).await;
            Ok(node.identity().into())
        }
        Request::Raft { group, to, request } => {
            let replica = node.replica(group).ok().filter(|replica| replica.id == to);
            let (replica, snapshot) = replica.zip(snapshot).ok_or(Fault::Elsewhere(None))?;
            Box::pin(raft::answer(&replica, snapshot, request)).await.map(Reply::from)
        }
        Request::Shard { shard, patience, request } => {
            let replica = node.replica(shard.group)?;
            Box::pin(participant::answer(node, &replica, shard, origin, patience, request)).await
        }
        Request::Meta { patience, request } => {
            Box::pin(meta::answer(node, patience, request)).await
        }
        Request::Notice(notice) => {
            node.heed(notice);
            Ok(().into())
        }
    };
    outcome.map_err(|fault| node.stop_on_storage(fault))
}

impl Node {
    /// Acts on a notice from any node, this one too.
    pub(crate) fn heed(&self, notice: Notice) {
        let in_shard = |group, act: &dyn Fn(&mut Leadership)| {
            if let Ok(replica) = self.replica(group) {
                replica.core.lock().leadership.as_mut().map(act);
            }
        };
        match notice {
            Notice::Renew(txns) => self.each_leadership(|leadership| leadership.renew(&txns)),
            Notice::Release(group, stint) => {
                in_shard(group, &|leadership| leadership.release(stint))
            }
            Notice::Committed(group, txn, at) => self
                .replica(group)
                .map_or((), |replica| participant::heed_commit(&replica, txn, at)),
            Notice::Deadlock(group, cycle) => {
                in_shard(group, &|leadership| leadership.break_up(&cycle))
            }
            Notice::Closed(shards) => {
                for (group, closed) in shards {
                    if let Ok(replica) = self.replica(group) {
                        replica.core.lock().close(closed);
                    }
                }
            }
            Notice::Abort(txn) => self.sessions.end(txn),
            Notice::Map(map) => self.adopt_soon(&map),
            Notice::Condition(node, condition) => self.directory.note_condition(node, condition),
        }
    }
}
