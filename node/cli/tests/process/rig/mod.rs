//! A cluster for one test, and the means to look into it.

mod dialer;
mod program;
mod witness;

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use troth_client::Client;
use troth_testbed::Cluster;

pub use self::dialer::{client_at, client_failing_over_from, client_of};
pub use self::program::{Finished, Program, troth};
pub use self::witness::{
    assert_megabytes, first_segment, is_locked, is_written, megabyte, wait_for_no_locks, write_keys,
};

pub const THREE_SHARDS: &[&str] = &["i", "r"];
/// One in each of [`THREE_SHARDS`].
pub const KEYS: [&str; 3] = ["apple", "melon", "zebra"];
/// What a noisy machine may add to a stated deadline.
pub const SLACK: Duration = Duration::from_secs(2);

/// Clusters that starve each other of processor time hold elections that no test asked for.
const CLUSTERS_AT_ONCE: u32 = 3;
static MACHINE: Semaphore = Semaphore::const_new(CLUSTERS_AT_ONCE as usize);

const FAILPOINT_EXIT_CODE: i32 = 86;

pub fn binary() -> PathBuf {
    std::env::var_os("TROTH_BINARY").unwrap_or(env!("CARGO_BIN_EXE_troth").into()).into()
}

/// Waits for room to run a few mostly idle nodes.
pub async fn share_of_machine() -> SemaphorePermit<'static> {
    MACHINE.acquire().await.unwrap()
}

/// A cluster, and its share of the machine.
pub struct Rig {
    cluster: Cluster,
    _share: SemaphorePermit<'static>,
}

impl Rig {
    /// Nodes that have not been started.
    pub async fn unstarted(nodes: usize) -> Self {
        let _share = share_of_machine().await;
        Self { cluster: Cluster::new(&binary(), nodes).unwrap(), _share }
    }

    /// One node with three shards.
    pub async fn one_node() -> Self {
        Self::unstarted(1).await.form(THREE_SHARDS).await
    }

    /// Three nodes that each lead one of three shards.
    pub async fn three_nodes() -> Self {
        Self::unstarted(3).await.form(THREE_SHARDS).await
    }

    /// Three shards with no other cluster beside them, for a test that loads the machine.
    pub async fn exclusive(nodes: usize) -> Self {
        Self::unstarted_exclusive(nodes).await.form(THREE_SHARDS).await
    }

    pub async fn unstarted_exclusive(nodes: usize) -> Self {
        let _share = MACHINE.acquire_many(CLUSTERS_AT_ONCE).await.unwrap();
        Self { cluster: Cluster::new(&binary(), nodes).unwrap(), _share }
    }

    pub fn with_flags(self, flags: &[&str]) -> Self {
        self.nodes().iter().for_each(|node| node.set_flags(flags));
        self
    }

    pub async fn form(self, split_at: &[&str]) -> Self {
        self.restart_all().await.unwrap();
        self.init(split_at).await.unwrap();
        self
    }

    /// Forms three shards, with node 0 set to `action`, `exit` or `pause`, at `step` of a commit.
    pub async fn form_with_failpoint(self, step: &str, action: &str) -> Self {
        self[0].spawn(&[("TROTH_FAILPOINT", &format!("{step}:{action}"))]).unwrap();
        self.nodes()[1..].iter().for_each(|node| node.spawn(&[]).unwrap());
        self.init(THREE_SHARDS).await.unwrap();
        self
    }

    pub async fn assert_died_at_failpoint(&self) {
        assert_eq!(self[0].process().exited().await.unwrap().code(), Some(FAILPOINT_EXIT_CODE));
    }

    pub async fn connect(&self) -> Client {
        self.client().await.unwrap()
    }

    /// The one of [`KEYS`] whose shard `node` leads.
    pub async fn key_led_by(&self, node: usize) -> &'static str {
        for key in KEYS {
            if self.leader_of(key).await.unwrap() == node {
                return key;
            }
        }
        panic!("node {node} leads no shard");
    }

    /// Runs a client command against this cluster.
    pub async fn troth(&self, args: &[&str]) -> Finished {
        Program::start(troth(args).args(["--url", &self.url()])).finish().await
    }
}

impl Deref for Rig {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
