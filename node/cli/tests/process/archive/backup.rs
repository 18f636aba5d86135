//! What a backup holds.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use troth_archive::{Backup, Location, Progress};
use troth_client::Options;
use troth_testbed::{Bank, Process};

use super::{MEGABYTES, Scratch, clear, contents, put_awkward_rows, put_megabytes};
use crate::rig::{Program, Rig, client_failing_over_from, troth};

#[tokio::test]
async fn a_backup_restores_exactly_into_a_cluster_of_another_shape_and_is_never_replaced() {
    let (backup, rig) = (Scratch::new("nightly/monday"), Rig::one_node().await);
    let client = rig.connect().await;
    put_awkward_rows(&client).await;
    let expected = contents(&client).await;
    let finished = rig.troth(&["backup", &backup.path]).await;
    assert_eq!(finished.stderr, "", "progress is only for a terminal");
    assert!(finished.succeeds().starts_with("Backed up 2,504 keys (8.04 MiB)"));

    let manifest = fs::read(format!("{}/manifest.json", backup.path)).unwrap();
    let manifest: serde_json::Value = serde_json::from_slice(&manifest).unwrap();
    assert_eq!(manifest["cluster"], client.status().await.unwrap().cluster);
    assert_eq!(manifest["split_at_hex"], serde_json::json!(["69", "72"]));

    clear(&client).await;
    rig.troth(&["backup", &backup.path]).await.fails_with(&["already holds a backup"]);
    drop(rig);
    let check = Program::start(&mut troth(&["restore", "--check", &backup.path]));
    assert!(check.finish().await.succeeds().contains("whole: 2,504 keys"));

    let rig = Rig::unstarted(3).await.form(&["row/2"]).await;
    assert!(rig.troth(&["restore", &backup.path]).await.succeeds().starts_with("Restored 2,504"));
    assert!(contents(&rig.connect().await).await == expected);
}

#[tokio::test]
async fn only_the_latest_backups_of_a_series_are_kept_and_the_last_is_restored() {
    let (series, rig) = (Scratch::new("nightly"), Rig::one_node().await);
    let client = rig.connect().await;
    let restore = ["restore", "--latest", &series.path];
    let mut deleted = Vec::new();
    for day in ["monday", "tuesday", "wednesday"] {
        client.put("day", day).await.unwrap();
        let said = rig.troth(&["backup", "--keep=2", &series.path]).await;
        deleted.push(said.succeeds().contains("Deleted"));
        // Backups are named by the second.
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    assert_eq!(deleted, [false, false, true]);
    assert_eq!(fs::read_dir(&series.path).unwrap().count(), 2);

    clear(&client).await;
    rig.troth(&restore).await.succeeds();
    assert_eq!(client.get("day", None).await.unwrap().unwrap(), "wednesday");
}

struct DiesAtFirstPage(Arc<Process>);

impl Progress for DiesAtFirstPage {
    fn advance(&self, _bytes: u64) {
        self.0.kill();
    }
}

#[tokio::test]
async fn a_backup_is_one_snapshot_while_money_moves_and_its_gateway_dies() {
    let (backup, rig) = (Scratch::new("backup"), Rig::exclusive(3).await);
    let client = rig.connect().await;
    put_megabytes(&client).await;
    let bank = Bank::open(&client, 26).await.unwrap();
    let traffic = bank.traffic(&client, 2);
    traffic.advance(5).await.unwrap();

    let (reader, location) =
        (client_failing_over_from(&rig[0]).await, Location::Folder(backup.path.clone().into()));
    let gateway = DiesAtFirstPage(rig[0].process());
    let running = async move { Backup::create(&reader, &location, &gateway).await.map(drop) };
    tokio::spawn(running).await.unwrap().unwrap();
    assert!(rig[0].process().exit_status().is_some());
    traffic.stop().await;
    drop(rig);

    let rig = Rig::one_node().await;
    rig.troth(&["restore", &backup.path]).await.succeeds();
    let client = rig.connect().await;
    assert_eq!(bank.read_total(&client, Options::snapshot()).await.unwrap(), bank.total());
    let rows = contents(&client).await;
    assert_eq!(rows.iter().filter(|(_, value)| value.len() == 1_000_000).count(), MEGABYTES);
}

#[tokio::test]
async fn a_prepared_transaction_is_left_out_and_named() {
    let (backup, rig) = (Scratch::new("backup"), Rig::one_node().await);
    let client = rig.connect().await;
    let mut tx = client.transaction(Options::default()).unwrap();
    tx.put("apple", "undecided").await.unwrap();
    tx.prepare("order-17").await.unwrap();

    let backed_up = rig.troth(&["backup", &backup.path]).await;
    client.rollback_prepared("order-17").await.unwrap();
    for finished in [backed_up, rig.troth(&["restore", &backup.path]).await] {
        assert!(finished.stderr.contains("\"order-17\""), "{}", finished.stderr);
        assert!(finished.succeeds().contains(" 0 keys"));
    }
    assert_eq!(contents(&client).await, []);
}
