//! `troth backup`, `restore`, `export` and `import`. The archive crate tests the formats.

mod backup;
mod files;
mod restore;

use std::fs;
use std::path::Path;

use bytes::Bytes;
use tempfile::TempDir;
use troth_client::limits::{KEY_BYTES, VALUE_BYTES};
use troth_client::{Client, KeyRange, Options, Scan};
use troth_testbed::wait_until;

use crate::rig::{Program, Rig, megabyte, troth};

/// Enough for three parts of a backup.
const MEGABYTES: usize = 20;

/// A name in a temporary folder, with nothing there yet.
struct Scratch {
    folder: TempDir,
    path: String,
}

impl Scratch {
    fn new(name: &str) -> Self {
        let folder = TempDir::new().unwrap();
        Self { path: folder.path().join(name).to_str().unwrap().to_owned(), folder }
    }

    fn holding(name: &str, content: impl AsRef<[u8]>) -> Self {
        let scratch = Self::new(name);
        fs::write(&scratch.path, content).unwrap();
        scratch
    }
}

fn names_in(folder: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn start(rig: &Rig, args: &[&str]) -> Program {
    Program::start(troth(args).args(["--url", &rig.url()]))
}

async fn contents(client: &Client) -> Vec<(Bytes, Bytes)> {
    let mut snapshot = client.transaction(Options::snapshot()).unwrap();
    snapshot.scan(Scan::new(KeyRange::default())).await.unwrap()
}

async fn wait_for_waiters(client: &Client, count: usize) {
    let are_waiting = async || {
        let transactions = client.transactions().await.unwrap();
        transactions.iter().filter(|tx| tx.wants.is_some()).count() >= count
    };
    wait_until("transactions to wait for a lock", are_waiting).await.unwrap();
}

async fn clear(client: &Client) {
    client.delete_range(KeyRange::default()).await.unwrap();
}

async fn put_megabytes(client: &Client) {
    for (key, value) in (0..MEGABYTES).map(megabyte) {
        client.put(key, value).await.unwrap();
    }
}

/// Several pages of rows, with the smallest, the largest, and ones that are not text.
async fn put_awkward_rows(client: &Client) {
    client.put_many((0..2_500).map(|n| (format!("row/{n}"), n.to_string()))).await.unwrap();
    let every_byte: Vec<u8> = (0..=255).collect();
    let rows = [
        (Vec::new(), Vec::new()),
        (every_byte.clone(), every_byte),
        ("é \"\\\n".into(), "\r\n\0😀".into()),
        (vec![0xff; KEY_BYTES], vec![b'v'; VALUE_BYTES]),
    ];
    client.put_many(rows).await.unwrap();
}
