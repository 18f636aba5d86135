//! Blind writes, in the orders in which they can reach the log.

use super::replica::Replica;
use crate::shard::{Blind, Command, Effect, Position, Shard, Standing};
use crate::{LogId, Span, Timestamp, TxnId};

const ENTRY: LogId = LogId { term: 1, index: 1 };

fn apply(shard: &mut Shard, at: u64, write: Blind) -> Standing {
    let (txn, at) = (TxnId::new(Timestamp(at), 0), Timestamp(at));
    let commit = Command::CommitBlind { txn, at, key: "key".into(), write };
    let Ok(Effect::Txn(_, standing)) = shard.apply(ENTRY, commit) else { panic!() };
    standing
}

fn committed(at: u64, sum: i64) -> Standing {
    Standing::Committed { at: Timestamp(at), sum: Some(sum) }
}

#[test]
fn one_that_was_overtaken_commits_with_the_one_ahead_and_is_a_change_of_its_own() {
    let mut shard = Replica::new(1).shard;
    shard.apply(ENTRY, Command::Watch { span: Span::default(), at: Timestamp(1) }).unwrap();
    assert_eq!(apply(&mut shard, 11, Blind::Add(5)), committed(11, 5));
    assert_eq!(apply(&mut shard, 10, Blind::Add(2)), committed(11, 7));

    let read = |at| shard.at(Timestamp(at)).unwrap().get(b"key").unwrap();
    assert_eq!((read(10), read(11)), (None, Some("7".into())));
    let start = Position::end_of(Timestamp(1));
    let page = shard.changes(&Span::default(), &start, Timestamp(11)).unwrap().unwrap();
    assert_eq!(page.values.into_values().flatten().collect::<Vec<_>>(), ["5", "7"]);
}

#[test]
fn one_that_is_logged_twice_counts_once() {
    let mut shard = Replica::new(1).shard;
    assert_eq!(apply(&mut shard, 1, Blind::Add(1)), committed(1, 1));
    assert_eq!(apply(&mut shard, 1, Blind::Add(1)), committed(1, 1));
    assert_eq!(apply(&mut shard, 2, Blind::Add(1)), committed(2, 2));
}

#[test]
fn an_add_that_no_longer_fits_what_it_finds_is_aborted() {
    for found in ["text".to_owned(), i64::MAX.to_string()] {
        let mut shard = Replica::new(1).shard;
        apply(&mut shard, 1, Blind::Set(Some(found.clone().into())));
        assert_eq!(apply(&mut shard, 2, Blind::Add(1)), Standing::Aborted);
        assert_eq!(shard.newest().get(b"key").unwrap(), Some(found.into()));
    }
}
