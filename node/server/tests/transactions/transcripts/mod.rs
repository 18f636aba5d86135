//! Schedules of concurrent transactions, written as scripts with their transcripts.
//!
//! ```text
//! t1: scan price/000..price/100 lock=update
//! t2: put price/090 "new book"
//! t1: commit
//! ---
//! t1: price/040="old book"
//! t2: waits for t1
//! t1: committed
//! t2: ok
//! ```
//!
//! Each name is a client, whose first call begins a transaction. A name that starts with `db`, or
//! no name, makes each call a transaction of its own. A call given to a client that is waiting is
//! held back until it is free. [`step`] lists the commands.
//!
//! Every script runs twice, on one shard and with a shard for each key that it writes, and both
//! runs must give the transcript in the file. `UPDATE_GOLDENFILES=1` rewrites the files.

mod actor;
mod scheduler;
mod step;

use std::collections::BTreeSet;
use std::error::Error;
use std::path::Path;

use bytes::Bytes;

use self::scheduler::Scheduler;
use self::step::Step;

/// Goes through a script without running it.
#[derive(Default)]
struct WrittenKeys(BTreeSet<Bytes>);

impl goldenscript::Runner for WrittenKeys {
    type Command = Step;

    fn run(&mut self, step: &Step, _: &goldenscript::Context) -> Result<String, Box<dyn Error>> {
        self.0.extend(step.written_keys().into_iter().filter(|key| !key.is_empty()));
        Ok(String::new())
    }
}

fn check(name: &str) {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/transactions/transcripts");
    let path = scripts.join("scripts").join(name);
    goldenscript::run(&mut Scheduler::new(BTreeSet::new()), &path).unwrap();

    let script = std::fs::read_to_string(&path).unwrap();
    let mut keys = WrittenKeys::default();
    goldenscript::generate(&mut keys, &script).unwrap();
    assert!(keys.0.len() > 1, "{name} writes too few keys to spread them over shards");
    let spread = goldenscript::generate(&mut Scheduler::new(keys.0), &script).unwrap();
    for (line, (expected, found)) in (1..).zip(script.lines().zip(spread.lines())) {
        assert_eq!(found, expected, "line {line} of {name} differs across shards");
    }
    assert_eq!(spread, script);
}

macro_rules! scripts {
    ($($folder:ident: $($name:ident)*;)*) => {
        $(mod $folder {
            $(#[test]
            fn $name() {
                super::check(concat!(stringify!($folder), "/", stringify!($name)));
            })*
        })*

        #[test]
        fn every_script_is_run() {
            let folders = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/transactions/transcripts/scripts");
            let files = std::fs::read_dir(folders).unwrap();
            let files = files.map(|folder| folder.unwrap().path().read_dir().unwrap().count());
            assert_eq!(files.sum::<usize>(), [$($(stringify!($name),)*)*].len());
        }
    };
}

scripts! {
    anomalies: g0 g1a g1b g1c otv pmp p4 g_single g2_item g2;
    textbook: dirty_write dirty_read read_view phantom upgrade unique_name write_skew;
    locks: current_reads scan_limit timeouts fairness deadlocks retries escalation lost_locks;
    features: side_by_side optimistic own_writes savepoints all_or_nothing batch large xa
        snapshots round_trips;
}
