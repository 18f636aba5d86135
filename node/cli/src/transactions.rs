//! `troth txn` and `troth xa`.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::{Map, Value, json};
use troth_client::Prepared;
use troth_wire::Quoted;
use troth_wire::pb::lock_status::Target;
use troth_wire::pb::{self, LockStatus, TransactionStatus};

use crate::args::{Listing, OneXid, Txn, Xa};
use crate::output::{self, escaped, print, print_json, table};

pub async fn txn(command: Txn) -> Result<()> {
    let Listing { json, cluster } = match command {
        Txn::List(listing) => listing,
        Txn::Abort { id, cluster } => {
            return Ok(cluster.connect().await?.abort_transaction(&id).await?);
        }
    };
    match cluster.connect().await?.transactions().await? {
        listed if json => print_json(&listed.iter().map(transaction_json).collect()),
        listed if listed.is_empty() => print("No transaction holds or awaits a lock."),
        listed => print(table(
            ["ID", "STATE", "HOLDS", "WANTS", "WAITS FOR"],
            listed.iter().map(transaction_row),
        )),
    }
}

fn mode(lock: &LockStatus) -> &'static str {
    if lock.mode() == pb::Lock::Share { "share" } else { "update" }
}

fn transaction_json(txn: &TransactionStatus) -> Value {
    let lock = |lock: &LockStatus| {
        let mut object = Map::from_iter([("mode".into(), mode(lock).into())]);
        match &lock.target {
            Some(Target::Key(key)) => output::set_bytes(&mut object, "key", key),
            Some(Target::Range(range)) => output::set_range(&mut object, range),
            None => {}
        }
        object
    };
    json!({
        "id": txn.id,
        "state": txn.state().name(),
        "xid": txn.xid,
        "holds": txn.holds.iter().map(lock).collect::<Vec<_>>(),
        "lock_count": txn.lock_count,
        "wants": txn.wants.as_ref().map(lock),
        "waits_for": txn.waits_for,
    })
}

fn transaction_row(txn: &TransactionStatus) -> [String; 5] {
    let lock = |lock: &LockStatus| match &lock.target {
        Some(Target::Key(key)) => format!("{} {}", mode(lock), Quoted(key)),
        Some(Target::Range(range)) => format!("{} {}", mode(lock), output::range(range)),
        None => mode(lock).to_owned(),
    };
    let unlisted = txn.lock_count.saturating_sub(txn.holds.len() as u64);
    let holds =
        txn.holds.iter().map(lock).chain((unlisted > 0).then(|| format!("and {unlisted} more")));
    let xid = txn.xid.as_ref().map(|xid| format!(" as {xid:?}")).unwrap_or_default();
    [
        txn.id.clone(),
        format!("{}{xid}", txn.state().name()),
        holds.collect::<Vec<_>>().join("\n"),
        txn.wants.as_ref().map(lock).unwrap_or_default(),
        txn.waits_for.join("\n"),
    ]
}

pub async fn xa(command: Xa) -> Result<()> {
    let Listing { json, cluster } = match command {
        Xa::List(listing) => listing,
        Xa::Commit(OneXid { xid, cluster }) => {
            return Ok(cluster.connect().await?.commit_prepared(&xid).await?);
        }
        Xa::Rollback(OneXid { xid, cluster }) => {
            return Ok(cluster.connect().await?.rollback_prepared(&xid).await?);
        }
    };
    let as_json = |Prepared { xid, prepared_at, .. }: &Prepared| {
        let since_epoch = prepared_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        json!({"xid": xid, "prepared_at": since_epoch.as_secs_f64()})
    };
    let as_row = |Prepared { xid, prepared_at, .. }: &Prepared| {
        [
            escaped(xid.as_bytes()),
            format!("{} s ago", prepared_at.elapsed().unwrap_or(Duration::ZERO).as_secs()),
        ]
    };
    match cluster.connect().await?.prepared().await? {
        listed if json => print_json(&listed.iter().map(as_json).collect()),
        listed if listed.is_empty() => print("No transaction awaits a decision."),
        listed => print(table(["XID", "PREPARED"], listed.iter().map(as_row))),
    }
}
