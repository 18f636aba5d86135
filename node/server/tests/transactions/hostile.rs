//! Requests that are well framed and make no sense. None may stop the node.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures::FutureExt;
use tokio::time::sleep;
use troth_client::{Code, KeyRange};
use troth_engine::TxnId;
use troth_wire::limits;
use troth_wire::link::Link;
use troth_wire::pb::{self, execute::End, operation, request, response};

use crate::database::Database;

const STREAMS: usize = 40;
const REQUESTS_A_STREAM: usize = 100;

/// Makes requests from so few keys and ids that they meet, and get past the first checks.
struct Nonsense {
    random: Rng,
    /// The latest timestamp that the node has given.
    now: u64,
    txns: Vec<Bytes>,
}

impl Nonsense {
    fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn maybe<T>(&mut self, one_in: u32, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.one_in(one_in).then(|| make(self))
    }

    fn several<T>(&mut self, make: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.random.usize(..4)).map(|_| make(self)).collect()
    }

    fn number(&mut self) -> u64 {
        let (now, any, half) = (self.now, self.random.u64(..), u64::MAX / 2);
        let near = self.pick(&[0, 0, 2, 1_000, u32::MAX.into(), half, u64::MAX, now, now, any]);
        near.wrapping_add_signed(self.random.i64(-1..=1))
    }

    /// Zero is the usual case, and lets the request get further.
    fn rare_number(&mut self) -> u64 {
        self.maybe(6, Self::number).unwrap_or(0)
    }

    fn variant(&mut self, count: i32) -> i32 {
        let unknown = self.maybe(20, |this| this.pick(&[-1, count, i32::MAX, i32::MIN]));
        unknown.unwrap_or_else(|| self.random.i32(0..count))
    }

    fn key(&mut self) -> Bytes {
        if self.one_in(50) {
            return vec![0xff; limits::KEY_BYTES + self.random.usize(..3)].into();
        }
        self.pick::<&[u8]>(&[b"", b"\0", b"a", b"a\0", b"b", b"c", b"m", b"z", b"\xff\xff"]).into()
    }

    fn value(&mut self) -> Bytes {
        match self.random.u8(..200) {
            // Two of these have a transaction staged.
            0 => vec![0; 600_000].into(),
            1..50 => self.key(),
            _ => (self.number() as i64).to_string().into(),
        }
    }

    fn xid(&mut self) -> String {
        self.pick(&["", "x", "x", "y", "y", "z", "\0é", &"x".repeat(limits::XID_BYTES + 1)]).into()
    }

    fn new_txn(&mut self) -> Bytes {
        let began = self.maybe(10, Self::number).unwrap_or(self.now);
        let txn = Bytes::from([began.to_be_bytes(), self.number().to_be_bytes()].concat());
        self.txns.push(txn.clone());
        txn
    }

    /// Mostly one that began a moment ago.
    fn txn(&mut self) -> Bytes {
        match self.random.u8(..20) {
            0 => self.key(),
            1 => self.new_txn(),
            2 => self.txns[self.random.usize(..self.txns.len())].clone(),
            _ => self.txns[self.txns.len().saturating_sub(self.random.usize(1..4))].clone(),
        }
    }

    fn range(&mut self) -> pb::Range {
        pb::Range { start: self.key(), end: (!self.one_in(4)).then(|| self.key()) }
    }

    fn mutation(&mut self) -> pb::Mutation {
        pb::Mutation { key: self.key(), value: self.maybe(2, Self::value) }
    }

    fn operation(&mut self) -> pb::Operation {
        use operation::Kind;
        let (lock, read_at, depth) = (self.variant(3), self.rare_number(), self.rare_number());
        let kind = match self.random.u8(..31) {
            0..4 => Kind::Get(pb::Get { keys: self.several(Self::key), lock, read_at }),
            4..9 => Kind::Scan(pb::Scan {
                range: (!self.one_in(10)).then(|| self.range()),
                limit: self.number() as u32,
                reverse: self.one_in(2),
                lock,
                read_at,
            }),
            9..14 => Kind::Write(pb::Write { mutations: self.several(Self::mutation) }),
            14..16 => Kind::Insert(pb::Pair { key: self.key(), value: self.value() }),
            16..19 => Kind::DeleteRange(self.range()),
            19..22 => Kind::Add(pb::Add { key: self.key(), delta: self.number() as i64 }),
            22..24 => {
                let (pb::Mutation { key, value }, other) = (self.mutation(), self.mutation());
                Kind::CompareAndSet(pb::CompareAndSet { key, expected: other.value, value })
            }
            24 => Kind::Expect(self.mutation()),
            25..28 => Kind::Savepoint(depth as u32),
            28..30 => Kind::RollbackTo(depth as u32),
            _ => return pb::Operation { kind: None },
        };
        pb::Operation { kind: Some(kind) }
    }

    fn begin(&mut self) -> pb::Begin {
        let (read_only, optimistic) = (self.one_in(4), self.one_in(5));
        let rarity = if read_only { 3 } else { 40 };
        pb::Begin {
            isolation: if optimistic && !self.one_in(10) { 0 } else { self.variant(4) },
            optimistic,
            read_only,
            lock_timeout_ms: (!self.one_in(8)).then(|| self.rare_number()),
            idle_timeout_ms: self.maybe(3, Self::number),
            first_attempt: self.maybe(5, Self::txn).unwrap_or_default(),
            stale_ms: self.maybe(rarity, Self::number),
            snapshot: self.maybe(rarity, Self::number).unwrap_or(0),
        }
    }

    fn execute(&mut self) -> pb::Execute {
        let begin = self.maybe(2, Self::begin);
        let txn = if begin.is_some() && !self.one_in(10) { self.new_txn() } else { self.txn() };
        let end = self.maybe(2, |this| match this.random.u8(..8) {
            0 => End::Prepare(pb::Prepare { xid: this.xid() }),
            1..3 => End::Rollback(pb::Rollback { confirm: this.one_in(2) }),
            _ => End::Commit(pb::Commit {
                anchor: this.maybe(2, Self::key),
                mutations: this.several(Self::mutation),
            }),
        });
        pb::Execute { txn, begin, operations: self.several(Self::operation), end }
    }

    fn request(&mut self) -> pb::Request {
        use request::Kind;
        let kind = match self.random.u8(..40) {
            0..2 => Kind::Resolve(pb::Resolve { txn: self.txn(), anchor: self.key() }),
            2..6 => {
                Kind::DecidePrepared(pb::DecidePrepared { xid: self.xid(), commit: self.one_in(2) })
            }
            6 => Kind::ResolvePrepare(pb::ResolvePrepare { txn: self.txn(), xid: self.xid() }),
            7..9 => {
                let id =
                    TxnId::from_bytes(&self.txn()).map_or_else(|| self.xid(), |id| id.to_string());
                Kind::AbortTransaction(pb::AbortTransaction { id })
            }
            9 => Kind::Init(pb::Init {
                replicas: self.number() as u32,
                split_at: self.several(Self::key),
            }),
            10 => {
                self.pick(&[Kind::Status, Kind::ListPrepared, Kind::ListTransactions])(pb::Empty {})
            }
            _ => Kind::Execute(self.execute()),
        };
        let timeout_ms = self.rare_number() as u32;
        pb::Request { timeout_ms, kind: (!self.one_in(100)).then_some(kind) }
    }
}

/// Sends one stream's requests, and hangs up on those that still wait. Returns the answers.
async fn pester(database: &mut Database, nonsense: &mut Nonsense) -> Vec<response::Kind> {
    let link = Link::open(&*database.connect().await.dialer(), "").await.unwrap();
    nonsense.now = link.call(pb::Request::default()).await.unwrap().timestamp;
    nonsense.new_txn();
    let mut calls = Vec::new();
    for _ in 0..REQUESTS_A_STREAM {
        calls.push(link.call(nonsense.request()));
        if !nonsense.one_in(4) {
            sleep(Duration::from_millis(nonsense.random.u64(..10))).await;
        }
    }
    let answered =
        calls.into_iter().filter_map(|call| tokio::task::unconstrained(call).now_or_never());
    answered.map(|answer| answer.expect("the node hung up").kind.unwrap()).collect()
}

#[tokio::test(start_paused = true, unhandled_panic = "shutdown_runtime")]
async fn no_request_stops_the_node_or_keeps_it_from_committing() {
    let seed = std::env::var("TROTH_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut nonsense = Nonsense { random: Rng::with_seed(seed), now: 0, txns: Vec::new() };
    let mut database = Database::create(["b", "m"]).await;
    let client = database.client().await;
    client.put("a", "1").await.unwrap();

    let mut executed = 0;
    for _ in 0..STREAMS {
        for answer in pester(&mut database, &mut nonsense).await {
            executed += usize::from(matches!(answer, response::Kind::Executed(_)));
            if let response::Kind::Error(error) = answer {
                assert_ne!(error.code(), Code::Internal, "{}", error.message);
            }
        }
        assert!(database.failed().now_or_never().is_none(), "the node has stopped");
    }
    assert!(executed > STREAMS * REQUESTS_A_STREAM / 10, "only {executed} requests got through");

    // Long enough for a prepare that was cut short to be settled.
    sleep(Duration::from_secs(10)).await;
    for prepared in client.prepared().await.unwrap() {
        client.rollback_prepared(&prepared.xid).await.unwrap();
    }
    client.delete_range(KeyRange::default()).await.unwrap();
    client.put_many([("a", "1"), ("z", "2")]).await.unwrap();
    // What the requests left in the log must be safe to apply again, too.
    database.crash().await;
    assert_eq!(database.contents().await, "a=1 z=2");
}
