//! `troth export` and `import`.

use std::fs;
use std::process::Command;

use troth_client::{Client, Lock, Options, Transaction};
use troth_testbed::wait_until;

use super::{Scratch, clear, contents, names_in, put_awkward_rows, start, wait_for_waiters};
use crate::rig::{Finished, Program, Rig, binary};

/// Runs `script`, in which `$0` is the command and `$1` is `path`.
async fn shell(rig: &Rig, script: &str, path: &str) -> Finished {
    let mut bash = Command::new("bash");
    bash.args(["-o", "pipefail", "-c", script]).arg(binary()).arg(path);
    Program::start(bash.env("TROTH_URL", rig.url())).finish().await
}

/// Several batches of rows, and then the key "zebra".
fn long_csv() -> Scratch {
    let rows: String = (0..5_000).map(|number| format!("apple/{number},{number}\n")).collect();
    Scratch::holding("rows.csv", rows + "zebra,last\n")
}

/// Starts an import, which waits for "zebra" while the transaction that is returned is open.
async fn stuck_import(rig: &Rig, client: &Client, args: &[&str]) -> (Program, Transaction) {
    let mut obstacle = client.transaction(Options::default()).unwrap();
    obstacle.get("zebra", Some(Lock::Update)).await.unwrap();
    let running = start(rig, args);
    wait_for_waiters(client, 1).await;
    (running, obstacle)
}

#[tokio::test]
async fn an_export_imports_exactly_from_a_file_or_a_pipe() {
    let (file, rig) = (Scratch::holding("rows.jsonl", "older"), Rig::one_node().await);
    let client = rig.connect().await;
    put_awkward_rows(&client).await;
    let expected = contents(&client).await;

    assert!(rig.troth(&["export", &file.path]).await.succeeds().starts_with("Exported 2,504 keys"));
    let exported = fs::read_to_string(&file.path).unwrap();
    assert!(exported.contains("\n{\"key\":\"row/7\",\"value\":\"7\"}\n"));
    assert!(rig.troth(&["export", "-"]).await.succeeds() == exported);
    let head = shell(&rig, r#""$0" export - | head -n 1"#, "").await;
    assert_eq!(head.succeeds(), "{\"key\":\"\",\"value\":\"\"}\n");

    for script in [r#""$0" import "$1""#, r#"cat "$1" | "$0" import - --batches"#] {
        clear(&client).await;
        let finished = shell(&rig, script, &file.path).await;
        assert_eq!(finished.stderr, "", "progress is only for a terminal");
        assert!(finished.succeeds().starts_with("Imported 2,504 rows"));
        assert!(contents(&client).await == expected);
    }
}

#[tokio::test]
async fn an_interrupted_export_leaves_the_old_file_and_nothing_else() {
    let (file, rig) = (Scratch::holding("rows.jsonl", "older"), Rig::unstarted(3).await);
    let rig = rig.form(&[]).await;
    rig.nodes()[1..].iter().for_each(|node| node.kill());
    let running = start(&rig, &["export", &file.path, "--timeout", "60"]);
    wait_until("the draft", async || names_in(&file.folder).len() == 2).await.unwrap();
    running.terminate();
    running.finish().await.fails_with(&["interrupted"]);
    assert_eq!(names_in(&file.folder), ["rows.jsonl"]);
    assert_eq!(fs::read_to_string(&file.path).unwrap(), "older");
}

#[tokio::test]
async fn a_bad_last_line_is_named_and_nothing_is_imported() {
    let (file, rig) = (long_csv(), Rig::one_node().await);
    for flags in ["", "--batches"] {
        let script = format!(r#"{{ cat "$1"; echo a,b,c; }} | "$0" import - {flags}"#);
        shell(&rig, &script, &file.path).await.fails_with(&["line 5002", "nothing was imported"]);
    }
    assert_eq!(contents(&rig.connect().await).await, []);
}

#[tokio::test]
async fn flags_settle_an_unclear_file_and_the_last_row_for_a_key_wins() {
    let file = Scratch::holding("rows.txt", b"Wer;Summe, netto\r\nb;1,0\r\nb; 2,5\r\n\xe9;3,0\r\n");
    let rig = Rig::one_node().await;
    rig.connect().await.put_many([("a", "kept"), ("b", "replaced")]).await.unwrap();
    let mut args = vec!["import", &file.path];
    for flag in ["--encoding=latin1", "--delimiter=;", "--spaces=trim", "--header"] {
        rig.troth(&args).await.fails_with(&[flag.split('=').next().unwrap()]);
        args.push(flag);
    }
    assert!(rig.troth(&args).await.succeeds().starts_with("Imported 3 rows"));
    assert_eq!(rig.troth(&["scan"]).await.succeeds(), "a\tkept\nb\t2,5\né\t3,0\n");
}

#[tokio::test]
async fn a_killed_import_leaves_nothing_unless_it_was_in_batches() {
    let (file, rig) = (long_csv(), Rig::one_node().await);
    let client = rig.connect().await;
    for (flags, rows_left) in [(&[][..], 0), (&["--batches"], 4_000)] {
        let args = [&["import", &file.path][..], flags].concat();
        let (running, _obstacle) = stuck_import(&rig, &client, &args).await;
        running.kill();
        assert_eq!(contents(&client).await.len(), rows_left);
    }
}

#[tokio::test]
async fn an_import_starts_again_when_a_leader_dies_under_it() {
    let (file, rig) = (long_csv(), Rig::three_nodes().await);
    let client = rig.connect().await;
    let (running, obstacle) = stuck_import(&rig, &client, &["import", &file.path]).await;
    rig[rig.leader_of("apple").await.unwrap()].kill();
    drop(obstacle);
    running.finish().await.succeeds();
    assert_eq!(contents(&client).await.len(), 5_001);
}

#[tokio::test]
async fn all_four_commands_show_progress_on_a_terminal() {
    let (file, rig) = (Scratch::holding("rows.tsv", "a,b\t1\n"), Rig::one_node().await);
    let client = rig.connect().await;
    for (command, step) in [
        ("import $1", "Checking"),
        ("export $1.jsonl", "Reading"),
        ("backup $1.backup", "Reading"),
        ("restore $1.backup", "Checking"),
    ] {
        if command.starts_with("restore") {
            clear(&client).await;
        }
        let script = format!(r#"TERM=xterm script -qec "$0 {command}" /dev/null"#);
        let screen = shell(&rig, &script, &file.path).await.succeeds();
        assert!(screen.contains(step), "{screen:?}");
    }
    assert_eq!(contents(&client).await, [("a,b".into(), "1".into())]);
}
