//! This node's supply of timestamps, fetched from the meta leader in batches.
//!
//! A batch is asked for only on behalf of those who are already waiting, and nothing is kept for
//! later. So a timestamp is always issued after it was asked for, which is what makes timestamp
//! order agree with real time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};
use troth_engine::{GroupId, Timestamp};
use troth_wire::Result;

use crate::Node;
use crate::meta::MetaRequest;
use crate::router::no_majority;

/// A leader that has hung is given up on after this long, and the next one is looked for.
const FETCH_PATIENCE: Duration = Duration::from_millis(500);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct Timestamps {
    waiting: Mutex<Vec<oneshot::Sender<Timestamp>>>,
    wanted: Notify,
    latest: AtomicU64,
}

impl Timestamps {
    pub async fn fetch(&self, patience: Duration) -> Result<Timestamp> {
        let (sender, timestamp) = oneshot::channel();
        self.waiting.lock().push(sender);
        self.wanted.notify_one();
        let timestamp = timeout(patience, timestamp).await.ok().and_then(|answer| answer.ok());
        timestamp.ok_or_else(|| no_majority(GroupId::META))
    }

    /// The highest that this node has been given, or zero. Any fetched from now on is higher.
    pub fn latest(&self) -> Timestamp {
        Timestamp(self.latest.load(SeqCst))
    }
}

pub(crate) async fn supply(node: Arc<Node>) {
    let timestamps = &node.timestamps;
    let mut batch = Vec::new();
    loop {
        batch.append(&mut timestamps.waiting.lock());
        batch.retain(|waiter| !waiter.is_closed());
        if batch.is_empty() {
            timestamps.wanted.notified().await;
            continue;
        }
        let count = batch.len() as u64;
        let request = MetaRequest::Timestamps(count);
        let Ok(Timestamp(first)) = node.ask_meta(Instant::now() + FETCH_PATIENCE, request).await
        else {
            sleep(PAUSE_AFTER_FAILURE).await;
            continue;
        };
        timestamps.latest.fetch_max(first + count - 1, SeqCst);
        for (waiter, timestamp) in batch.drain(..).zip(first..) {
            let _ = waiter.send(Timestamp(timestamp));
        }
    }
}
