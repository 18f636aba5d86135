//! When the next append goes to a follower.

use std::time::Duration;

use futures::{Stream, StreamExt};
use openraft::raft::AppendEntriesRequest;
use tokio::time::{Instant, timeout_at};

use super::Types;

const COMMIT_NEWS_DELAY: Duration = Duration::from_millis(10);

/// Takes a request only once the last has been answered. openraft notes the time when one is taken,
/// and credits an answer to every request that ends at the same entry. With two on their way, an
/// old answer could so confirm a leader that has been replaced since.
pub(super) fn in_turn<S, R, F>(
    requests: S,
    rest: impl Fn() -> R,
    send: impl Fn(AppendEntriesRequest<Types>) -> F,
) -> impl Stream<Item = F::Output>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin,
    R: Future<Output = ()>,
    F: Future,
{
    let requests = futures::stream::unfold(requests.fuse(), move |mut requests| {
        let rest = rest();
        async {
            rest.await;
            Some((next_worth_sending(&mut requests).await?, requests))
        }
    });
    requests.then(send)
}

/// openraft sends an empty append each time that the commit index moves. The next append carries
/// the same news, so an empty one waits a moment, and is left out if another comes.
async fn next_worth_sending(
    requests: &mut (impl Stream<Item = AppendEntriesRequest<Types>> + Unpin),
) -> Option<AppendEntriesRequest<Types>> {
    let (mut request, mut deadline) = (requests.next().await?, None);
    while request.entries.is_empty() {
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + COMMIT_NEWS_DELAY);
        let Ok(Some(next)) = timeout_at(deadline, requests.next()).await else { break };
        request = next;
    }
    Some(request)
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use bytes::Bytes;
    use openraft::type_config::alias::VoteOf;
    use troth_engine::LogId;

    use super::*;
    use crate::cluster::ReplicaId;
    use crate::raft::encoding::their_entry;

    #[tokio::test(start_paused = true)]
    async fn no_request_is_taken_while_one_is_unanswered() {
        let entry =
            troth_engine::wal::Entry { id: LogId { term: 1, index: 1 }, payload: Bytes::new() };
        let request = AppendEntriesRequest {
            vote: VoteOf::<Types>::new_committed(1, ReplicaId::default()),
            prev_log_id: None,
            entries: vec![their_entry(entry).unwrap()],
            leader_commit: None,
        };
        let mut taken = 0;
        let requests = futures::stream::repeat(request).inspect(|_| taken += 1);
        let answers = in_turn(requests, || ready(()), |_| std::future::pending::<()>());
        assert!(tokio::time::timeout(Duration::from_secs(1), answers.count()).await.is_err());
        assert_eq!(taken, 1);
    }
}
