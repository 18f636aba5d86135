//! Finding out what became of a commit whose answer never came.

use tokio::time::Instant;
use troth_wire::pb::{self, request, response};
use troth_wire::{Code, Error, Result};

use crate::Client;
use crate::gateways::unexpected_answer;

impl Client {
    /// Whether the commit that ended in the [`Code::CommitUnknown`] error `unknown` took effect.
    /// The answer is final. If the cluster still cannot tell, the same kind of error comes back.
    pub async fn resolve(&self, unknown: &Error) -> Result<bool> {
        let (Some(txn), Some(anchor)) = (unknown.txn.clone(), unknown.key.clone()) else {
            return Err(Error::invalid(
                "this error names no commit to look up; for an XA transaction, list the prepared \
                 ones or repeat the decision",
            ));
        };
        let question = request::Kind::Resolve(pb::Resolve { txn, anchor });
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
        Err(match question {
            request::Kind::Resolve(pb::Resolve { txn, anchor }) => {
                let message = format!(
                    "the commit may or may not have taken effect ({cause}); resolve it before \
                     running the transaction again"
                );
                Error::new(Code::CommitUnknown, message).with_txn(txn).with_key(&anchor)
            }
            _ => Error::new(
                Code::CommitUnknown,
                format!(
                    "the transaction may or may not be prepared ({cause}); look for its xid \
                     among the prepared ones"
                ),
            ),
        })
    }
}
