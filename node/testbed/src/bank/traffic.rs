//! Transfers that go on in the background.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use troth_client::Client;

use super::Bank;
use crate::wait_until;

/// Keeps a teller from spinning while the cluster refuses at once.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

/// Tellers that each make one transfer after another.
pub struct Traffic {
    tellers: JoinSet<()>,
    progress: Arc<Progress>,
}

struct Progress {
    stopping: AtomicBool,
    /// How many transfers of each teller have been acknowledged.
    acknowledged: Mutex<Vec<usize>>,
    longest_stall: Mutex<Duration>,
}

impl Bank {
    /// Starts `tellers` tasks that share `client`.
    pub fn traffic(&self, client: &Client, tellers: usize) -> Traffic {
        let progress = Arc::new(Progress {
            stopping: AtomicBool::new(false),
            acknowledged: Mutex::new(vec![0; tellers]),
            longest_stall: Mutex::default(),
        });
        let teller = |teller| self.clone().serve(client.clone(), teller, progress.clone());
        Traffic { tellers: (0..tellers).map(teller).collect(), progress }
    }

    async fn serve(self, client: Client, teller: usize, progress: Arc<Progress>) {
        let mut last_success = Instant::now();
        while !progress.stopping.load(Relaxed) {
            if self.transfer(&client).await.is_err() {
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                continue;
            }
            let mut longest = progress.longest_stall.lock();
            *longest = last_success.elapsed().max(*longest);
            last_success = Instant::now();
            progress.acknowledged.lock()[teller] += 1;
        }
    }
}

impl Traffic {
    /// How many transfers have been acknowledged so far.
    pub fn acknowledged(&self) -> usize {
        self.progress.acknowledged.lock().iter().sum()
    }

    /// Waits until every teller has had `transfers` more acknowledged.
    pub async fn advance(&self, transfers: usize) -> Result<()> {
        let before = self.progress.acknowledged.lock().clone();
        let has_advanced = async || {
            let now = self.progress.acknowledged.lock();
            now.iter().zip(&before).all(|(now, before)| now - before >= transfers)
        };
        wait_until("every teller to commit", has_advanced).await
    }

    /// The longest that a teller went between two acknowledgements, since this was last asked.
    pub fn take_longest_stall(&self) -> Duration {
        std::mem::take(&mut self.progress.longest_stall.lock())
    }

    /// Lets the transfers under way end, and starts no more.
    pub async fn stop(self) {
        self.progress.stopping.store(true, Relaxed);
        self.tellers.join_all().await;
    }
}
