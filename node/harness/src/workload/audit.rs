//! Closing the books once the clients have stopped.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use troth_client::{Client, Code, Error, Options, Prepared};

use super::lists::decode;
use super::scripts::{BULK_KEY, COUNTER, check_bulk};
use super::{KEYS_A_SHARD, Mix, SHARDS, Workload, is_expected, name};
use crate::checker;
use crate::history::{History, Outcome, Time};

impl Workload {
    /// Ends the prepared transactions whose managers stopped waiting. A prepare of theirs may arrive
    /// at any time, but there must be no others.
    pub async fn roll_back_orphans(&self, client: &Client) -> Result<()> {
        for Prepared { xid, .. } in client.prepared().await? {
            ensure!(self.open_xids.lock().contains(&xid), "{xid} had ended, and is prepared");
            client.rollback_prepared(&xid).await?;
        }
        Ok(())
    }

    /// Looks up every unknown outcome, reads the final state, and checks all against it. Unless
    /// `may_forget`, every look-up must have an answer.
    pub async fn audit(&self, client: &Client, may_forget: bool) -> Result<History> {
        let mut log = std::mem::take(&mut *self.log.lock());
        let resolve = async |unknown: &Error| match client.resolve(unknown).await {
            Err(error) if error.code == Code::CommitUnknown && may_forget => Ok(None),
            answer => answer.map(Some),
        };
        for (txn, unknown) in &log.unknown {
            log.txns[*txn].outcome = match resolve(unknown).await? {
                Some(true) => Outcome::Committed(Time::MAX),
                Some(false) => Outcome::Aborted,
                None => Outcome::Unknown,
            };
        }
        let (mut sums, mut certain, mut possible) = (Vec::new(), 0, 0);
        for add in log.adds {
            let counted = match add {
                None => None,
                Some(Ok(sum)) => {
                    sums.push(sum);
                    Some(true)
                }
                Some(Err(error)) if error.code == Code::CommitUnknown => resolve(&error).await?,
                Some(Err(error)) if is_expected(&error) => Some(false),
                Some(Err(error)) => bail!("an add failed with {:?}: {error}", error.code),
            };
            certain += i64::from(counted == Some(true));
            possible += i64::from(counted != Some(false));
        }

        let (count, lists) = loop {
            self.roll_back_orphans(client).await?;
            match read_all(client).await {
                Err(error) if error.downcast_ref().is_some_and(is_expected) => {}
                state => break state?,
            }
        };
        ensure!(
            (certain..=possible).contains(&count),
            "{certain} to {possible} adds made the counter {count}"
        );
        ensure!(
            sums.iter().all_unique() && sums.iter().all(|&sum| sum <= count),
            "adds returned {sums:?}"
        );
        let history = History { txns: log.txns, lists };
        if self.mix == Mix::Everything {
            checker::check(&history, &log.attempted)?;
        }
        Ok(history)
    }
}

/// Locks every key, and so waits out whatever is still in flight. It writes too, to show that the
/// cluster can.
async fn read_all(client: &Client) -> Result<(i64, BTreeMap<u32, Vec<u64>>)> {
    let lock_timeout = std::time::Duration::from_secs(1);
    let mut tx = client.transaction(Options { lock_timeout, ..Options::default() })?;
    let count = tx.add(COUNTER, 0).await?;
    let keys = 0..SHARDS * KEYS_A_SHARD;
    let values = tx.get_many(keys.clone().map(name), None).await?;
    let lists: BTreeMap<_, _> =
        keys.zip(values.iter().map(|value| decode(value.as_ref()))).collect();
    check_bulk(&mut tx, lists[&BULK_KEY].last().copied()).await?;
    tx.commit().await.context("committing after the faults")?;
    Ok((count, lists))
}
