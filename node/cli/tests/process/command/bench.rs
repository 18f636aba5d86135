//! `troth bench`.

use troth_client::{KeyRange, Options, Scan};

use crate::rig::Rig;

#[tokio::test]
async fn it_runs_each_workload_and_leaves_the_data_as_it_was() {
    let rig = Rig::one_node().await;
    let client = rig.connect().await;
    client.put("mine/key", "value").await.unwrap();
    rig.troth(&["bench", "--prefix=mine/"]).await.fails_with(&["another --prefix"]);
    rig.troth(&["bench", "--prefix="]).await.fails_with(&["must not be empty"]);

    let ran =
        rig.troth(&["bench", "--json", "--items=1000", "--duration=100ms", "--clients=4"]).await;
    let results: serde_json::Value = serde_json::from_str(&ran.succeeds()).unwrap();
    for workload in ["get", "put", "transfer", "hot-transfer", "add", "scan"] {
        assert!(results[workload]["count"].as_u64().unwrap() >= 4, "{results}");
    }
    let mut snapshot = client.transaction(Options::snapshot()).unwrap();
    let rows = snapshot.scan(Scan::new(KeyRange::default())).await.unwrap();
    assert_eq!(rows, [("mine/key".into(), "value".into())]);
}
