//! `troth get`, `put`, `delete` and `scan`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use serde_json::json;
use troth_client::limits::KEY_BYTES;

use crate::rig::{Program, Rig, binary, troth};

#[tokio::test]
async fn a_key_can_be_put_read_and_deleted() {
    let rig = Rig::one_node().await;
    rig.troth(&["get", "apple"]).await.fails_with(&["apple", "not found"]);
    for value in ["red", "two words\nand a line", "-5", ""] {
        assert_eq!(rig.troth(&["put", "apple", value]).await.succeeds(), "");
        assert_eq!(rig.troth(&["get", "apple"]).await.succeeds(), format!("{value}\n"));
    }
    for _ in 0..2 {
        assert_eq!(rig.troth(&["delete", "apple"]).await.succeeds(), "");
        rig.troth(&["get", "apple"]).await.fails_with(&["apple", "not found"]);
    }
    rig.troth(&["put", &"k".repeat(KEY_BYTES + 1), "v"]).await.fails_with(&["16 KiB"]);
}

#[tokio::test]
async fn scan_takes_a_prefix_bounds_a_limit_and_a_direction_across_shards() {
    let rig = Rig::one_node().await;
    assert_eq!(rig.troth(&["scan"]).await.succeeds(), "");
    assert_eq!(rig.troth(&["scan", "--json"]).await.json(), json!([]));
    let rows = [("apple", "1"), ("mango", "2"), ("melon", "3"), ("zebra", "4")];
    rig.connect().await.put_many(rows).await.unwrap();

    for (flags, expected) in [
        ("", "apple\t1\nmango\t2\nmelon\t3\nzebra\t4\n"),
        ("--prefix m", "mango\t2\nmelon\t3\n"),
        ("--prefix q", ""),
        ("--start mango --end zebra", "mango\t2\nmelon\t3\n"),
        ("--start z --end a", ""),
        ("--prefix m --start me", "melon\t3\n"),
        ("--limit 2", "apple\t1\nmango\t2\n"),
        ("--limit 0", ""),
        ("--reverse --limit 3", "zebra\t4\nmelon\t3\nmango\t2\n"),
    ] {
        let args: Vec<&str> = ["scan"].into_iter().chain(flags.split_whitespace()).collect();
        assert_eq!(rig.troth(&args).await.succeeds(), expected, "{flags}");
    }
    assert_eq!(
        rig.troth(&["scan", "--json", "--prefix", "m"]).await.json(),
        json!([{"key": "mango", "value": "2"}, {"key": "melon", "value": "3"}]),
    );
}

#[tokio::test]
async fn bytes_that_are_not_text_are_exact_from_get_and_escaped_in_listings() {
    let rig = Rig::one_node().await;
    let [key, value] = [&b"k\xff"[..], b"a\tb\xfe"].map(OsStr::from_bytes);
    let run = |command, args: &[&OsStr]| {
        Program::start(troth(&[command, "--url", &rig.url()]).args(args)).finish()
    };
    run("put", &[key, value]).await.succeeds();
    assert_eq!(run("get", &[key]).await.stdout, b"a\tb\xfe\n");
    assert_eq!(rig.troth(&["scan"]).await.succeeds(), "k\\xff\ta\\tb\\xfe\n");
    let row = &rig.troth(&["scan", "--json"]).await.json()[0];
    assert_eq!([&row["key_hex"], &row["value_hex"]], ["6bff", "610962fe"]);
}

#[tokio::test]
async fn a_long_scan_is_complete_and_ends_quietly_if_its_reader_leaves() {
    let rig = Rig::one_node().await;
    let rows = (0..5_000).map(|number| (format!("{number:04}"), "v".repeat(100)));
    rig.connect().await.put_many(rows.clone()).await.unwrap();
    let expected: String = rows.map(|(key, value)| format!("{key}\t{value}\n")).collect();
    assert!(rig.troth(&["scan"]).await.succeeds() == expected);
    assert_eq!(rig.troth(&["scan", "--json"]).await.json().as_array().unwrap().len(), 5_000);

    let mut pipeline = Command::new("bash");
    pipeline.args(["-o", "pipefail", "-c", r#""$0" scan --url "$1" | head -c 4"#]);
    let finished = Program::start(pipeline.arg(binary()).arg(rig.url())).finish().await;
    assert_eq!(finished.stderr, "");
    assert_eq!(finished.succeeds(), "0000");
}
