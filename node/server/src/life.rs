//! A node's tasks, and the one way in which they all stop.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use tokio::time::{Interval, MissedTickBehavior};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Why a node could not start, or had to stop.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct NodeError(String);

impl NodeError {
    pub(crate) fn new(message: impl ToString) -> Self {
        Self(message.to_string())
    }
}

impl From<troth_engine::Error> for NodeError {
    fn from(error: troth_engine::Error) -> Self {
        Self::new(error)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Life {
    stop: CancellationToken,
    tasks: TaskTracker,
    failure: Arc<OnceLock<NodeError>>,
}

impl Life {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (life, task) = (self.clone(), Box::pin(task));
        self.tasks.spawn(async move { life.guard(task).await });
    }

    /// Runs `task` unless the node stops first. A panic is a broken invariant, and stops the node.
    /// It is taken boxed, since each layer around a large future would copy it.
    pub async fn guard<T>(&self, task: Pin<Box<impl Future<Output = T>>>) -> Option<T> {
        let result = self.stop.run_until_cancelled(AssertUnwindSafe(task).catch_unwind()).await?;
        result.inspect_err(|_| self.fail("an internal check failed; please report this")).ok()
    }

    /// Stops the node, for good. The first cause is the one that is reported.
    pub fn fail(&self, cause: impl ToString) {
        if !self.stop.is_cancelled() && self.failure.set(NodeError::new(cause)).is_ok() {
            tracing::error!(cause = %self.failure.wait(), "stopping");
        }
        self.stop.cancel();
    }

    pub fn failure(&self) -> Option<NodeError> {
        self.failure.get().cloned()
    }

    pub fn stopped(&self) -> impl Future<Output = ()> + Send + use<> {
        self.stop.clone().cancelled_owned()
    }

    pub async fn end(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// Ticks at once and then every `period`, without catching up after a pause.
pub(crate) fn every(period: Duration) -> Interval {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
