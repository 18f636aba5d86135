//! Deciding transactions that were prepared under an xid.

use std::time::{Duration, SystemTime};

use troth_wire::pb::{self, request, response};
use troth_wire::{Code, Error, Result, limits};

use crate::Client;
use crate::gateways::unexpected_answer;

/// A transaction that awaits its decision.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prepared {
    /// The name that it was prepared under.
    pub xid: String,
    /// By the clock of the node that prepared it.
    pub prepared_at: SystemTime,
}

impl Client {
    /// Commits the transaction prepared as `xid`. Repeating this is harmless.
    pub async fn commit_prepared(&self, xid: &str) -> Result<()> {
        self.decide(xid, true).await
    }

    /// Rolls back the transaction prepared as `xid`. Repeating this is harmless.
    pub async fn rollback_prepared(&self, xid: &str) -> Result<()> {
        self.decide(xid, false).await
    }

    /// The transactions that await a decision, in the order of their xids.
    pub async fn prepared(&self) -> Result<Vec<Prepared>> {
        let answer =
            self.request(request::Kind::ListPrepared(pb::Empty {}), self.deadline()).await?;
        let response::Kind::Prepared(list) = answer else { return Err(unexpected_answer()) };
        let decode = |prepared: pb::PreparedTransaction| Prepared {
            xid: prepared.xid,
            prepared_at: SystemTime::UNIX_EPOCH
                + Duration::from_millis(prepared.prepared_at_unix_ms),
        };
        Ok(list.transactions.into_iter().map(decode).collect())
    }

    async fn decide(&self, xid: &str, commit: bool) -> Result<()> {
        limits::check_xid(xid)?;
        let decision =
            request::Kind::DecidePrepared(pb::DecidePrepared { xid: xid.into(), commit });
        match self.request(decision, self.deadline()).await {
            Err(error) if error.code == Code::Unavailable => Err(Error::new(
                Code::CommitUnknown,
                format!(
                    "the decision on {xid:?} may or may not have been taken ({error}); repeat it"
                ),
            )),
            answer => answer.map(drop),
        }
    }
}
