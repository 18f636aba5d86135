//! A frame from a client: its decoding, and the checks that a node makes before it acts on it.

#![no_main]

use prost::Message;
use troth_engine::TxnId;
use troth_wire::pb::{self, execute::End, request::Kind};
use troth_wire::{Code, Result, limits};

/// However long the request is, its refusal stays short.
const REFUSAL_BYTES: usize = 1_000;

fn checks(kind: Kind) -> Vec<Result<()>> {
    match kind {
        Kind::Execute(pb::Execute { txn, begin, operations, end, .. }) => {
            assert!(TxnId::from_bytes(&txn).is_none_or(|id| id.as_bytes()[..] == txn[..]));
            let operations: Vec<_> = operations.into_iter().filter_map(|op| op.kind).collect();
            let end = match end {
                Some(End::Commit(commit)) => limits::check_mutations(&commit.mutations),
                Some(End::Prepare(prepare)) => limits::check_xid(&prepare.xid),
                _ => Ok(()),
            };
            let begin = begin.as_ref().map_or(Ok(()), limits::check_begin);
            vec![begin, limits::check_call(&operations), end]
        }
        Kind::DecidePrepared(pb::DecidePrepared { xid, .. })
        | Kind::ResolvePrepare(pb::ResolvePrepare { xid, .. }) => vec![limits::check_xid(&xid)],
        Kind::Init(init) => init.split_at.iter().map(|key| limits::check_key(key)).collect(),
        Kind::AbortTransaction(abort) => {
            let txn = abort.id.parse::<TxnId>().ok();
            assert_eq!(txn.and_then(|txn| txn.to_string().parse().ok()), txn);
            Vec::new()
        }
        _ => Vec::new(),
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(frame) = pb::RequestFrame::decode(bytes) else { return };
    assert_eq!(pb::RequestFrame::decode(&frame.encode_to_vec()[..]).as_ref(), Ok(&frame));
    let Some(kind) = frame.request.and_then(|request| request.kind) else { return };
    for refusal in checks(kind).into_iter().filter_map(Result::err) {
        assert!(matches!(refusal.code, Code::InvalidArgument | Code::LimitExceeded), "{refusal}");
        assert!(refusal.message.len() <= REFUSAL_BYTES, "{refusal}");
    }
});
