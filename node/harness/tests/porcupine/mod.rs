//! A second opinion from a checker that is not ours. It needs Go.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Result, bail};
use itertools::Itertools;
use troth_harness::history::{Element, History, ListKey, Moment, Outcome, Read, Time, Txn};
use troth_harness::{checker, sim};
use troth_server::Bug;

const SEEDS: u64 = 10;
const X: ListKey = 0;
const Y: ListKey = 1;

fn json(history: &History) -> String {
    let txns = history.txns.iter().filter(|txn| txn.outcome != Outcome::Aborted).map(|txn| {
        let outcome = match txn.outcome {
            // It was found committed by a look-up, after the run.
            Outcome::Committed(Time::MAX) => r#""acknowledged":null"#.into(),
            Outcome::Committed(at) => format!(r#""acknowledged":{at}"#),
            _ => r#""inDoubt":true"#.into(),
        };
        let read = |Read { key, list, .. }: &Read| format!(r#"{{"key":{key},"list":{list:?}}}"#);
        let append = |(key, element): &(_, _)| format!(r#"{{"key":{key},"element":{element}}}"#);
        format!(
            r#"{{"began":{},{outcome},"reads":[{}],"appends":[{}]}}"#,
            txn.began,
            txn.reads.iter().map(read).join(","),
            txn.appends.iter().map(append).join(",")
        )
    });
    let lists = history.lists.iter().map(|(key, list)| format!(r#""{key}":{list:?}"#));
    format!(r#"{{"txns":[{}],"final":{{{}}}}}"#, txns.format(","), lists.format(","))
}

fn verdict(history: &History, timeout: &str) -> Result<bool> {
    let mut go = Command::new("go");
    go.args(["run", ".", "-timeout", timeout]);
    go.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/porcupine"));
    go.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = go.spawn().expect("Porcupine needs `go`, 1.22 or later");
    // If this fails, the program says why.
    let _ = child.stdin.take().unwrap().write_all(json(history).as_bytes());
    let output = child.wait_with_output()?;
    match &output.stdout[..] {
        b"sound\n" => Ok(true),
        b"unsound\n" => Ok(false),
        _ => bail!("{}", String::from_utf8_lossy(&output.stderr)),
    }
}

fn is_sound(history: &History) -> bool {
    verdict(history, "60s").unwrap()
}

fn our_verdict(history: &History) -> Result<()> {
    checker::check(history, &history.txns.iter().flat_map(|txn| txn.appends.clone()).collect())
}

#[test]
fn both_checkers_accept_strictly_serializable_runs_under_faults() {
    let mut committed = Vec::new();
    for seed in 0..SEEDS {
        let history = sim::strict_history(seed, None).unwrap();
        assert!(is_sound(&history), "seed {seed}");
        our_verdict(&history).unwrap();
        let txns = history.txns.into_iter();
        committed.extend(txns.filter(|txn| matches!(txn.outcome, Outcome::Committed(_))));
    }
    for kind in ["mixed", "optimistic", "snapshot", "XA"] {
        let count = committed.iter().filter(|txn| txn.label.contains(kind)).count();
        assert!(count > 20, "only {count} transactions were {kind}");
    }
}

#[test]
fn both_checkers_reject_a_run_with_a_planted_bug() {
    for bug in [Bug::ReleaseReadLocksEarly, Bug::SnapshotPassesCommit] {
        // A run that breaks some other promise first leaves no history.
        let mut histories = (0..80).filter_map(|seed| sim::strict_history(seed, Some(bug)).ok());
        let rejected = histories.find(|history| !is_sound(history));
        our_verdict(&rejected.unwrap_or_else(|| panic!("{bug:?} went unnoticed"))).unwrap_err();
    }
}

/// Runs for a moment from `began`, and commits.
fn txn(began: Time, reads: &[(ListKey, &[Element])], appends: &[(ListKey, Element)]) -> Txn {
    let read = |&(key, list): &(_, &[_])| Read { key, list: list.into(), moment: Moment::Commit };
    let (reads, outcome) = (reads.iter().map(read).collect(), Outcome::Committed(began + 10));
    Txn { label: String::new(), began, outcome, reads, appends: appends.into() }
}

fn history(txns: &[Txn], x: &[Element], y: &[Element]) -> History {
    History { txns: txns.into(), lists: [(X, x.into()), (Y, y.into())].into() }
}

#[test]
fn write_skew_over_absent_keys_is_rejected() {
    let pair = |seen| [txn(0, &[(X, &[])], &[(Y, 1)]), txn(0, &[(Y, seen)], &[(X, 2)])];
    assert!(is_sound(&history(&pair(&[1]), &[2], &[1])));
    assert!(!is_sound(&history(&pair(&[]), &[2], &[1])));
}

#[test]
fn a_read_that_misses_an_acknowledged_write_is_rejected() {
    let missed =
        |began| history(&[txn(0, &[], &[(X, 1)]), txn(began, &[(X, &[])], &[])], &[1], &[]);
    assert!(is_sound(&missed(9)));
    assert!(!is_sound(&missed(11)));
}

#[test]
fn a_transaction_must_be_applied_whole_and_as_its_client_was_told() {
    let both = |outcome| [Txn { outcome, ..txn(0, &[], &[(X, 1), (Y, 2)]) }];
    assert!(is_sound(&history(&both(Outcome::Unknown), &[], &[])));
    assert!(is_sound(&history(&both(Outcome::Unknown), &[1], &[2])));
    assert!(!is_sound(&history(&both(Outcome::Unknown), &[1], &[])));
    assert!(!is_sound(&history(&both(Outcome::Committed(10)), &[], &[])));
    assert!(!is_sound(&history(&both(Outcome::Aborted), &[1], &[2])));
}

#[test]
fn one_in_doubt_may_take_effect_late_but_not_for_a_while() {
    let in_doubt = Txn { outcome: Outcome::Unknown, ..txn(0, &[], &[(X, 1)]) };
    let txns = [in_doubt, txn(20, &[(X, &[])], &[]), txn(40, &[(X, &[1])], &[])];
    assert!(is_sound(&history(&txns, &[1], &[])));
    assert!(!is_sound(&history(&txns, &[], &[])));
}

#[test]
fn a_search_that_runs_out_of_time_is_a_failure() {
    // Every subset of these has to be tried before the lost ones are certain.
    let txns = (0..60).map(|key| txn(0, &[], &[(key, key.into())])).collect_vec();
    let error = verdict(&history(&txns, &[], &[]), "50ms").unwrap_err();
    assert!(error.to_string().contains("no verdict within 50ms"), "{error}");
}
