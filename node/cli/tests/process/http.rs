//! `/metrics`, `/healthz` and `/readyz`.

use troth_client::{Code, Options};
use troth_testbed::wait_until;

use crate::rig::{Rig, THREE_SHARDS};

#[tokio::test]
async fn a_node_is_healthy_at_once_and_ready_only_after_init() {
    let rig = Rig::unstarted(1).await;
    rig.restart_all().await.unwrap();
    assert_eq!(rig[0].http_get("/healthz").await.unwrap(), (200, "ok\n".into()));
    let (status, reason) = rig[0].http_get("/readyz").await.unwrap();
    assert!(status == 503 && reason.contains("troth init"), "{status} {reason}");
    rig.init(THREE_SHARDS).await.unwrap();
    assert_eq!(rig[0].http_get("/readyz").await.unwrap(), (200, "ready\n".into()));
    assert_eq!(rig[0].http_get("/nothing").await.unwrap().0, 404);
}

#[tokio::test]
async fn the_latency_histograms_and_the_error_counter_follow_the_work() {
    let rig = Rig::one_node().await;
    let client = rig.connect().await;
    let metric = async |series: &str| rig[0].metric(series).await.unwrap();
    let count = async |name: &str| metric(&format!("troth_{name}_duration_seconds_count")).await;
    // A client's first transaction may be begun twice, if it knew no timestamp to make an id from.
    client.delete("apple").await.unwrap();
    let (transactions_before, syncs_before) = (count("transaction").await, count("wal_sync").await);
    assert_eq!([count("commit").await, count("lock_wait").await], [1.0, 0.0]);

    let mut holder = client.transaction(Options::default()).unwrap();
    holder.put("apple", "first").await.unwrap();
    let release = async {
        let is_queued = async || client.transactions().await.unwrap().len() == 2;
        wait_until("the second writer to queue", is_queued).await.unwrap();
        holder.commit().await
    };
    tokio::try_join!(client.put("apple", "second"), release).unwrap();
    assert_eq!(client.insert("apple", "third").await.unwrap_err().code, Code::KeyExists);

    assert_eq!(count("transaction").await, transactions_before + 3.0);
    assert_eq!([count("commit").await, count("lock_wait").await], [3.0, 1.0]);
    assert!(count("wal_sync").await >= syncs_before + 2.0);
    assert_eq!(metric(r#"troth_request_errors_total{code="key_exists"}"#).await, 1.0);
    let (_, page) = rig[0].http_get("/metrics").await.unwrap();
    for name in ["transaction", "commit", "lock_wait", "wal_sync"] {
        let histogram = format!("troth_{name}_duration_seconds");
        assert!(page.contains(&format!("# TYPE {histogram} histogram")));
        assert!(metric(&format!("{histogram}_sum")).await > 0.0);
        assert!(metric(&format!(r#"{histogram}_bucket{{le="+Inf"}}"#)).await > 0.0);
    }
}
