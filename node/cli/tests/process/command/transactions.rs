//! `troth txn` and `troth xa`.

use std::time::{Duration, SystemTime};

use serde_json::json;
use troth_client::{Client, Code, KeyRange, Options, Scan};
use troth_testbed::{PATIENCE, wait_for};

use crate::rig::{Rig, is_written, write_keys};

async fn prepare(client: &Client, xid: &str, key: &'static str) -> troth_client::Result<()> {
    let mut tx = client.transaction(Options::default())?;
    tx.put(key, xid.to_owned()).await?;
    tx.prepare(xid).await
}

#[tokio::test]
async fn txn_list_shows_who_waits_for_whom_and_txn_abort_frees_the_waiter() {
    let rig = Rig::three_nodes().await;
    let client = rig.connect().await;
    assert!(rig.troth(&["txn", "list"]).await.succeeds().starts_with("No transaction"));
    assert_eq!(rig.troth(&["txn", "list", "--json"]).await.json(), json!([]));

    let mut holder = client.transaction(Options::default()).unwrap();
    holder.put("apple", "holder").await.unwrap();
    holder.scan(Scan::new(KeyRange::new("s", "u"))).await.unwrap();
    let mut waiter =
        client.transaction(Options { lock_timeout: PATIENCE, ..Options::default() }).unwrap();
    let operator = async {
        let both = async || {
            let listed = rig.troth(&["txn", "list", "--json"]).await.json();
            <[_; 2]>::try_from(listed.as_array()?.clone()).ok()
        };
        let mut listed = wait_for("both to be listed", both).await.unwrap();
        listed.sort_by_key(|txn| !txn["wants"].is_null());
        let [holding, waiting] = listed;
        let holds = json!([{"mode": "update", "key": "apple"}, {"mode": "share", "start": "s", "end": "u"}]);
        assert_eq!((&holding["state"], &holding["holds"]), (&json!("active"), &holds));
        assert_eq!(waiting["wants"], json!({"mode": "update", "key": "tomato"}));
        assert_eq!(waiting["waits_for"], json!([holding["id"]]));

        let id = holding["id"].as_str().unwrap();
        let table = rig.troth(&["txn", "list"]).await.succeeds();
        assert!(table.matches(id).count() == 2 && table.contains("tomato"), "{table}");
        assert_eq!(rig.troth(&["txn", "abort", id]).await.succeeds(), "");
    };
    let (waited, ()) = tokio::join!(waiter.put("tomato", "waiter"), operator);
    waited.unwrap();
    waiter.commit().await.unwrap();
    assert_eq!(holder.commit().await.unwrap_err().code, Code::TransactionLost);
    assert_eq!(rig.troth(&["scan"]).await.succeeds(), "tomato\twaiter\n");
}

#[tokio::test]
async fn txn_abort_refuses_an_unknown_id_and_a_prepared_transaction() {
    let rig = Rig::one_node().await;
    let client = rig.connect().await;
    rig.troth(&["txn", "abort", "nonsense"]).await.fails_with(&["nonsense", "troth txn list"]);

    let mut tx = client.transaction(Options::default()).unwrap();
    write_keys(&mut tx).await.unwrap();
    tx.prepare("order-1").await.unwrap();
    let listed = &rig.troth(&["txn", "list", "--json"]).await.json()[0];
    assert_eq!([&listed["state"], &listed["xid"]], ["prepared", "order-1"]);
    let abort = rig.troth(&["txn", "abort", listed["id"].as_str().unwrap()]).await;
    abort.fails_with(&["order-1", "troth xa rollback"]);
    rig.troth(&["xa", "commit", "order-1"]).await.succeeds();
    assert!(is_written(&client).await);
}

#[tokio::test]
async fn xa_lists_and_decides_and_refuses_the_opposite_decision() {
    let rig = Rig::one_node().await;
    let client = rig.connect().await;
    assert!(rig.troth(&["xa", "list"]).await.succeeds().starts_with("No transaction"));
    let began = SystemTime::now() - Duration::from_secs(1);
    prepare(&client, "order-2", "zebra").await.unwrap();
    prepare(&client, "order-1", "apple").await.unwrap();
    assert_eq!(prepare(&client, "order-1", "melon").await.unwrap_err().code, Code::XidConflict);

    let listed = rig.troth(&["xa", "list", "--json"]).await.json();
    assert_eq!([&listed[0]["xid"], &listed[1]["xid"]], ["order-1", "order-2"]);
    let prepared_at = Duration::from_secs_f64(listed[0]["prepared_at"].as_f64().unwrap());
    assert!((began..SystemTime::now()).contains(&(SystemTime::UNIX_EPOCH + prepared_at)));
    assert!(rig.troth(&["xa", "list"]).await.succeeds().contains("order-2"));

    for _ in 0..2 {
        assert_eq!(rig.troth(&["xa", "commit", "order-1"]).await.succeeds(), "");
        assert_eq!(rig.troth(&["xa", "rollback", "order-2"]).await.succeeds(), "");
    }
    rig.troth(&["xa", "rollback", "order-1"]).await.fails_with(&["order-1", "been committed"]);
    rig.troth(&["xa", "commit", "order-2"]).await.fails_with(&["order-2", "been rolled back"]);
    for decision in ["commit", "rollback"] {
        rig.troth(&["xa", decision, "order-3"]).await.fails_with(&["order-3", "troth xa list"]);
    }
    assert_eq!(rig.troth(&["xa", "list", "--json"]).await.json(), json!([]));
    assert_eq!(rig.troth(&["scan"]).await.succeeds(), "apple\torder-1\n");
}
