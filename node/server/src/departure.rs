//! Stopping a node so that clients do not notice.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::{Instant, sleep};

use crate::cluster::Condition;
use crate::life::every;
use crate::{Node, NodeError};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
const TIME_FOR_OPEN_TRANSACTIONS: Duration = Duration::from_secs(1);
const TIME_FOR_HAND_OVERS: Duration = Duration::from_secs(3);
const TIME_FOR_COMMITS: Duration = Duration::from_secs(10);
/// A hand-over that has not happened by then is tried again.
const HAND_OVER_PATIENCE: Duration = Duration::from_millis(500);
/// For the last answers to leave, and the last commit records to follow.
const LINGER: Duration = Duration::from_millis(100);

impl Node {
    /// Serves until `stop` completes and then winds down, or until the node has to stop by itself.
    pub async fn run_until(&self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        let winding_down = async {
            stop.await;
            self.wind_down().await;
        };
        let result = tokio::select! {
            biased;
            failure = self.failed() => Err(failure),
            () = winding_down => Ok(()),
        };
        self.shut_down().await;
        result
    }

    /// Takes no new transaction, hands over what it leads, and finishes the commits under way.
    /// It takes 15 s at most.
    pub(crate) fn wind_down(&self) -> BoxFuture<'_, ()> {
        self.is_stopping.store(true, Relaxed);
        let announcing = async {
            let mut ticks = every(Condition::REPEATED_EVERY);
            loop {
                ticks.tick().await;
                self.announce(Condition::Stopping);
            }
        };
        let winding = async {
            tracing::info!("winding down");
            self.replicas().iter().for_each(|replica| replica.raft.runtime_config().elect(false));
            wait_until(TIME_FOR_OPEN_TRANSACTIONS, || self.sessions.oldest().1.is_none()).await;
            self.hand_over_all().await;
            wait_until(TIME_FOR_COMMITS, || self.commits.is_empty()).await;
            sleep(LINGER).await;
        };
        Box::pin(async {
            tokio::select! {
                biased;
                () = self.life.stopped() => {}
                () = announcing => {}
                () = winding => {}
            }
        })
    }

    /// Returns once every group that has an heir is led by another.
    async fn hand_over_all(&self) {
        let (deadline, mut ordered) = (Instant::now() + TIME_FOR_HAND_OVERS, BTreeMap::new());
        while Instant::now() < deadline {
            ordered.retain(|&group, at: &mut Instant| {
                let is_led = self.directory.leader(group).is_some_and(|leader| leader != self.id());
                !is_led && at.elapsed() < HAND_OVER_PATIENCE
            });
            for replica in self.replicas() {
                let is_due = replica.term().is_ok() && !ordered.contains_key(&replica.group);
                if is_due && replica.hand_over(|_| true).await {
                    ordered.insert(replica.group, Instant::now());
                }
            }
            if ordered.is_empty() {
                return;
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

async fn wait_until(limit: Duration, is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + limit;
    while !is_done() && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
}
