//! Reading a key with a million versions, all of which a snapshot may still want. It is measured
//! in the engine, since a round trip would drown the difference.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use troth_engine::disk::OsDisk;
use troth_engine::shard::{Command, Shard, Work};
use troth_engine::store::Store;
use troth_engine::{GroupId, LogId, Step, Timestamp, TxnId};

use crate::scaled;

const READS: u32 = 200_000;

pub fn run(scale: f64) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let disk = OsDisk::lock(folder.path(), ())?;
    Store::create(&disk)?;
    let store = Store::open(&disk, 64 << 20)?;
    let mut shard = Shard::new(store.load(GroupId(1))?);

    let times = scaled(1_000_000, scale);
    for (index, key) in (1..).zip((0..times).map(|_| "worn").chain(["mint"])) {
        let mut work = Work::default();
        work.writes.write(Step::default(), key.into(), Some(format!("{index:08}").into()));
        let (at, txn) = (Timestamp(index), TxnId::new(Timestamp(index), 0));
        shard.apply(LogId { term: 1, index }, Command::Commit { txn, at, work })?;
    }
    println!("a key overwritten {times} times, against a fresh one:");
    compare(&shard, "in memory")?;
    let stored = store.checkpoint(&[shard.freeze()])?.remove(0);
    shard.thaw(stored);
    compare(&shard, "checkpointed")?;

    let first = shard.at(Timestamp(1)).ok().map(|reader| reader.get(b"worn")).transpose()?;
    ensure!(first.flatten().is_some_and(|value| value == "00000001"), "its history is gone");
    Ok(())
}

fn compare(shard: &Shard, place: &str) -> Result<()> {
    let time = |key: &str| {
        let began = Instant::now();
        for _ in 0..READS {
            ensure!(black_box(shard.newest().get(key.as_bytes())?).is_some(), "{key} is missing");
        }
        Ok(began.elapsed() / READS)
    };
    let (mut worn, mut fresh) = (time("worn")?, time("mint")?);
    for _ in 0..4 {
        (worn, fresh) = (worn.min(time("worn")?), fresh.min(time("mint")?));
    }
    println!(
        "  {place}: {:.2} times as long to read ({worn:?} and {fresh:?})",
        worn.div_duration_f64(fresh)
    );
    Ok(())
}
