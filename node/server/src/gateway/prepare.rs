//! The gateway's side of preparing a transaction under an xid.

use futures::future::{join, join_all};
use troth_engine::shard::{Decider, Standing};
use troth_wire::{Result, limits};

use super::commit::{aborted, unknown};
use super::session::{Session, lost};
use super::write::WritesByShard;
use crate::participant::{Finish, Vote};
use crate::{failpoint, xa};

impl Session {
    pub async fn prepare(&mut self, xid: &str) -> Result<()> {
        limits::check_xid(xid)?;
        self.gather(&mut WritesByShard::new()).await?;
        xa::reserve(&self.node, xid, self.txn, self.spans(), self.deadline()).await?;
        let finish = Finish::Prepare(Decider::Xa(xid.to_owned()));
        let groups = self.groups();
        let votes =
            groups.iter().map(|&group| self.finish_in(group, Vec::new(), finish.clone(), None));
        let bar = xa::check_not_barred(&self.node, self.txn, self.deadline());
        let (votes, bar) = join(join_all(votes), bar).await;
        failpoint::reach("xa-voted").await;
        let refusal = groups.into_iter().zip(votes).find_map(|(group, vote)| match vote {
            Ok(Vote { standing: Standing::Prepared { .. }, .. }) => None,
            Ok(_) => Some(aborted()),
            Err(fault) => Some(lost(group, fault)),
        });
        let refusal = refusal.or(bar.err());
        match xa::end_preparing(&self.node, xid, self.txn, refusal.is_none(), self.patience).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(refusal.unwrap_or_else(aborted)),
            Err(cause) => Err(refusal.unwrap_or_else(|| unknown(cause))),
        }
    }
}
