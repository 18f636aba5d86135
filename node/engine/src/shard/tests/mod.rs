//! The shard, its store and its log against a model.

mod blind;
mod compare;
mod model;
mod replica;

use proptest::collection::vec;
use proptest::prelude::*;

use self::compare::{Focus, compare};
use self::model::Move;
use self::replica::Replica;
use super::*;
use crate::Key;
use crate::arbitrary::{any_span, key, seeded, span};

/// Enough that deleting them all leaves a range deletion, and not a version for each.
const MANY_KEYS: usize = 270;

#[derive(Clone, Debug)]
enum Action {
    Play(usize, Vec<Move>),
    /// Writes [`MANY_KEYS`] and commits.
    Load,
    Repeat,
    CutFeed,
    Watch(Span),
    RaiseFloors(u64, u64),
    RaisePurgeFloor {
        lag: u64,
    },
    Freeze,
    Checkpoint,
    SendSnapshot {
        chunks: usize,
    },
    Compare(Focus),
    Sync,
    FailAfter(u32),
    Crash,
}

fn moves() -> impl Strategy<Value = Vec<Move>> {
    let around_many = (key(), any::<bool>()).prop_map(|(start, is_open)| Span {
        start: start.min("k".into()),
        end: (!is_open).then(|| "m".into()),
    });
    let single = prop_oneof![
        10 => vec(key(), 1..4).prop_map(Move::Put),
        3 => key().prop_map(Move::Delete),
        2 => prop_oneof![span(), around_many].prop_map(Move::DeleteRange),
        3 => Just(Move::Savepoint),
        3 => (0..2usize).prop_map(|depth| Move::Undo { depth }),
        4 => Just(Move::Stage),
        2 => any::<bool>().prop_map(|is_xa| Move::Prepare { is_xa }),
        1 => prop_oneof![Just(Move::Refuse), Just(Move::Abort)],
    ];
    (vec(single, 0..7), prop::bool::weighted(0.7)).prop_map(|(mut moves, commits)| {
        moves.extend(commits.then_some(Move::Commit));
        moves
    })
}

fn focus() -> impl Strategy<Value = Focus> {
    let limit = || prop_oneof![1..6usize, Just(usize::MAX)];
    (any_span(), limit(), limit(), limit(), key()).prop_map(
        |(span, rows, bytes, keys_visited, exempt)| Focus {
            span,
            budget: Budget { rows, bytes, keys_visited },
            exempt,
        },
    )
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        30 => (prop_oneof![3 => Just(0), 1 => 1..3usize], moves())
            .prop_map(|(seat, moves)| Action::Play(seat, moves)),
        1 => Just(Action::Load),
        2 => Just(Action::Repeat),
        1 => Just(Action::CutFeed),
        2 => prop_oneof![span(), Just(Span::default())].prop_map(Action::Watch),
        1 => (0..40u64, 0..60u64).prop_map(|(admit, forget)| Action::RaiseFloors(admit, forget)),
        4 => (0..30u64).prop_map(|lag| Action::RaisePurgeFloor { lag }),
        4 => Just(Action::Freeze),
        7 => Just(Action::Checkpoint),
        1 => prop_oneof![0..6usize, Just(usize::MAX)]
            .prop_map(|chunks| Action::SendSnapshot { chunks }),
        5 => focus().prop_map(Action::Compare),
        2 => Just(Action::Compare(Focus::default())),
    ]
}

fn action_or_fault() -> impl Strategy<Value = Action> {
    prop_oneof![
        20 => action(),
        2 => Just(Action::Sync),
        2 => (0..40u32).prop_map(Action::FailAfter),
        1 => Just(Action::Crash),
    ]
}

fn act(replica: &mut Replica, action: Action) -> Result<()> {
    match action {
        Action::Play(seat, moves) => moves.into_iter().for_each(|next| replica.play(seat, next)),
        Action::Load => {
            let keys = (0..MANY_KEYS).map(|n| format!("k{n:03}").into()).collect();
            replica.play(3, Move::Put(keys));
            replica.play(3, Move::Commit);
        }
        Action::Repeat => replica.repeat(),
        Action::CutFeed => replica.shard.cut_feed(),
        Action::Watch(span) => replica.log(Command::Watch { span, at: replica.model.clock }),
        Action::RaiseFloors(admit, forget) => {
            let raise = replica.model.raise_floors(admit, forget);
            replica.log(raise);
        }
        Action::RaisePurgeFloor { lag } => {
            replica.shard.raise_purge_floor(Timestamp(replica.model.clock.0.saturating_sub(lag)))
        }
        Action::Freeze => replica.freeze(),
        Action::Checkpoint => replica.checkpoint()?,
        Action::SendSnapshot { chunks } => replica.send_snapshot(chunks)?,
        Action::Compare(focus) => compare(&replica.shard, &replica.model, &focus),
        Action::Sync => replica.sync()?,
        Action::FailAfter(changes) => replica.disk.fail_after(changes),
        Action::Crash => replica.crash(),
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn every_read_at_or_above_the_floor_matches_the_model(
        actions in vec(action(), 1..100),
        seed: u64,
    ) {
        let mut replica = Replica::new(seed);
        actions.into_iter().try_for_each(|action| act(&mut replica, action)).unwrap();
        compare(&replica.shard, &replica.model, &Focus::default());
        replica.assert_all_garbage_goes();
    }

    #[test]
    fn after_any_crash_redo_gives_the_model_with_all_that_was_synced(
        actions in vec(action_or_fault(), 1..80),
        seed: u64,
    ) {
        let mut replica = Replica::new(seed);
        for action in actions {
            if act(&mut replica, action).is_err() {
                replica.crash();
            }
        }
        replica.crash();
        replica.assert_all_garbage_goes();
    }
}

#[test]
fn an_update_writes_only_if_it_finds_what_it_expects() {
    let mut shard = Replica::new(1).shard;
    let mut update = |index, expected: Option<&'static str>, value: &'static str| {
        let pair = |value: Option<&'static str>| vec![(Key::from("key"), value.map(Bytes::from))];
        let update = Command::Update { expected: pair(expected), writes: pair(Some(value)) };
        shard.apply(LogId { term: 1, index }, update).unwrap()
    };
    assert_eq!(update(1, None, "first"), Effect::Done);
    assert_eq!(update(2, None, "lost"), Effect::Mismatch);
    assert_eq!(update(3, Some("first"), "second"), Effect::Done);
    assert_eq!(shard.newest().get(b"key").unwrap(), Some("second".into()));
}

#[test]
fn a_prepared_transaction_keeps_others_from_forgetting_it_unless_an_xid_decides_it() {
    let mut replica = Replica::new(1);
    replica.play(0, Move::Prepare { is_xa: true });
    replica.play(1, Move::Prepare { is_xa: false });
    let raise = replica.model.raise_floors(0, u64::MAX);
    replica.log(raise);
    assert_eq!(replica.shard.state().settled_below(), replica.model.txns[&1].id.began());
    replica.play(1, Move::Commit);
    assert_eq!(replica.shard.state().settled_below(), replica.model.floors.admit);
}
