//! What a node logs.

use std::time::Duration;

use serde_json::Value;
use troth_client::Options;

use crate::rig::Rig;

#[tokio::test]
async fn json_logs_have_a_line_for_each_slow_transaction_and_none_for_a_long_snapshot() {
    let flags = ["--log-format", "json", "--slow-transaction", "1500ms"];
    let rig = Rig::unstarted(1).await.with_flags(&flags).form(&[]).await;
    let client = rig.connect().await;
    let (mut slow, mut snapshot) = (
        client.transaction(Options::default()).unwrap(),
        client.transaction(Options::snapshot()).unwrap(),
    );
    slow.put("a secret key", "a secret value").await.unwrap();
    snapshot.get("apple", None).await.unwrap();
    tokio::time::sleep(Duration::from_millis(1_500)).await;
    snapshot.commit().await.and(slow.commit().await).unwrap();
    client.put("quick", "one").await.unwrap();

    let log = rig[0].log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let [line] =
        &lines.filter(|line| line["message"] == "slow transaction").collect::<Vec<_>>()[..]
    else {
        panic!("{log}");
    };
    assert!(
        line["duration_ms"].as_u64() >= Some(1_500)
            && line["in_store_ms"].as_u64() < line["duration_ms"].as_u64()
    );
    assert_eq!((&line["outcome"], &line["written_bytes"]), (&"commit".into(), &26.into()));
    assert!(!log.contains("secret"));
}
