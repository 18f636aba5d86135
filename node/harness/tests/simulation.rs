//! A fixed set of seeds, and proof that they could have failed.

mod porcupine;

use std::ops::Range;

use troth_harness::sim;
use troth_server::Bug;

fn assert_sound(seeds: Range<u64>) {
    let run = |seed| sim::run(seed, None).unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
    let committed: usize = seeds.clone().map(|seed| run(seed).committed).sum();
    assert!(committed > 20 * seeds.count(), "only {committed} transactions committed");
}

#[test]
fn the_first_seeds_break_no_promise() {
    assert_sound(0..40);
}

#[test]
fn the_next_seeds_break_no_promise() {
    assert_sound(40..80);
}

#[test]
fn a_seed_replays_its_run_exactly() {
    let runs = || [1, 2, 3].map(|seed| sim::run(seed, None).unwrap());
    let first = runs();
    assert_eq!(first, runs());
    assert_ne!(first[0].digest, first[1].digest);
}

/// The same seeds are sound without the bug, as the tests above show.
fn assert_caught(bug: Bug) {
    assert!((0..80).any(|seed| sim::run(seed, Some(bug)).is_err()), "{bug:?} went unnoticed");
}

#[test]
fn acknowledging_before_the_sync_is_caught() {
    assert_caught(Bug::AcknowledgeBeforeSync);
}

#[test]
fn committing_under_another_leader_is_caught() {
    assert_caught(Bug::CommitUnderAnyLeader);
}

#[test]
fn releasing_read_locks_early_is_caught() {
    assert_caught(Bug::ReleaseReadLocksEarly);
}

#[test]
fn a_snapshot_that_passes_a_committing_key_is_caught() {
    assert_caught(Bug::SnapshotPassesCommit);
}

#[test]
fn forgetting_an_outcome_too_soon_is_caught() {
    assert_caught(Bug::ForgetOutcomeEarly);
}

#[test]
fn aborting_without_barring_a_late_prepare_is_caught() {
    assert_caught(Bug::AbortWithoutBar);
}

#[test]
fn a_lease_that_outlasts_its_promises_is_caught() {
    assert_caught(Bug::LeaseOutlastsPromise);
}
