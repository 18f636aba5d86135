//! Finding out what became of a commit or a prepare whose answer never came.

use tokio::time::Instant;
use troth_wire::pb::{self, request, response};
use troth_wire::{Code, Error, Result};

use crate::Client;
use crate::gateways::unexpected_answer;

impl Client {
    /// Whether the commit or the prepare that ended in the [`Code::CommitUnknown`] error `unknown`
    /// took effect. The answer is final. If the cluster still cannot tell, the same kind of error
    /// comes back.
    pub async fn resolve(&self, unknown: &Error) -> Result<bool> {
        let question = match unknown.clone() {
            Error { txn: Some(txn), xid: Some(xid), .. } => {
                request::Kind::ResolvePrepare(pb::ResolvePrepare { txn, xid })
            }
            Error { txn: Some(txn), key: Some(anchor), .. } => {
                request::Kind::Resolve(pb::Resolve { txn, anchor })
            }
            _ => {
                return Err(Error::invalid(
                    "this error names nothing to look up; if it is from an XA decision, repeat that",
                ));
            }
        };
        Ok(self.look_up(question, self.deadline()).await?.applied)
    }

    pub(crate) async fn look_up(
        &self,
        question: request::Kind,
        deadline: Instant,
    ) -> Result<pb::Resolution> {
        let cause = match self.request(question.clone(), deadline).await {
            Ok(response::Kind::Resolution(resolution)) => return Ok(resolution),
            Ok(_) => unexpected_answer(),
            Err(error) => error,
        };
        let unknown = |what: &str| {
            let message = format!(
                "the {what} may or may not have taken effect ({cause}); resolve it before running \
                 the transaction again"
            );
            Error::new(Code::CommitUnknown, message)
        };
        Err(match question {
            request::Kind::Resolve(pb::Resolve { txn, anchor }) => {
                unknown("commit").with_txn(txn).with_key(&anchor)
            }
            request::Kind::ResolvePrepare(pb::ResolvePrepare { txn, xid }) => {
                Error { xid: Some(xid), ..unknown("prepare").with_txn(txn) }
            }
            _ => cause,
        })
    }
}
