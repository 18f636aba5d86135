//! Inputs for the property tests.
//!
//! Every run tries the same cases. For more, or for others:
//!
//! ```sh
//! PROPTEST_CASES=10000 PROPTEST_RNG_SEED=$RANDOM cargo test -p troth-engine
//! ```

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::{Key, Span, Target};

/// Both ends of the key space, neighbours, prefixes of each other, and the bytes that the store
/// escapes.
const KEYS: [&[u8]; 12] = [
    b"",
    b"\0",
    b"\0\0",
    b"\0\xff",
    b"a",
    b"a\0",
    b"a\0\xff",
    b"a\xff",
    b"k100",
    b"m",
    b"\xff",
    b"\xff\xff",
];

pub fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

pub fn keys() -> impl Iterator<Item = Key> {
    KEYS.into_iter().map(Key::from_static)
}

/// Enough keys to tell apart any two sets made of [`key`]s and [`span`]s.
pub fn probes() -> impl Iterator<Item = Key> {
    keys().flat_map(|key| [[&key[..], &[0]].concat().into(), key])
}

pub fn key() -> impl Strategy<Value = Key> {
    select(&KEYS[..]).prop_map(Key::from_static)
}

/// It may be empty, or even inverted.
pub fn any_span() -> impl Strategy<Value = Span> {
    (key(), prop::option::weighted(0.85, key())).prop_map(|(start, end)| Span { start, end })
}

pub fn span() -> impl Strategy<Value = Span> {
    any_span().prop_map(|span| match span.end {
        Some(end) if end < span.start => Span::new(end, span.start),
        Some(end) if end == span.start => Span::of_key(&end),
        _ => span,
    })
}

pub fn target() -> impl Strategy<Value = Target> {
    prop_oneof![4 => key().prop_map(Target::Key), 1 => span().prop_map(Target::Range)]
}
