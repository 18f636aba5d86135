//! `troth verify`.

use crate::rig::{Rig, assert_megabytes, megabyte};

#[tokio::test]
async fn verify_passes_equal_replicas_and_names_one_that_is_silent_or_differs() {
    let rig = Rig::unstarted(3).await.form(&[]).await;
    let client = rig.connect().await;
    for number in 0..36 {
        let (key, value) = megabyte(number);
        client.put(key, value).await.unwrap();
    }
    assert_megabytes(&client, 0..36).await;
    assert_eq!(
        rig.troth(&["verify"]).await.succeeds(),
        "All replicas agree, on 36 keys in 1 shard.\n"
    );

    let follower = &rig[(rig.leader_of("").await.unwrap() + 1) % 3];
    let id = client.status().await.unwrap().node_named(follower.address()).unwrap().id.clone();
    follower.process().terminate();
    follower.process().exited().await.unwrap();
    rig.troth(&["verify"]).await.fails_with(&[&id, "no answer"]);

    follower.restart_with(&[("TROTH_FAILPOINT", "lose-commits:on")]).await.unwrap();
    follower.wait_ready().await.unwrap();
    client.put("zz", "in the second stretch").await.unwrap();
    let finished = rig.troth(&["verify"]).await;
    assert!(
        finished.stderr.contains(&id) && finished.stderr.contains("to the end"),
        "{}",
        finished.stderr
    );
    finished.fails_with(&["replicas of shard 1 differ"]);
}
