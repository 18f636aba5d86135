//! What a run took of the machine.

use anyhow::{Context, Result};
use troth_testbed::Node;

const TICK_US: f64 = 10_000.0;

/// All but the first are summed over the nodes of Troth.
#[derive(Clone, Copy, Default)]
pub struct Spent {
    /// Of all processors, by anything.
    pub machine_us: f64,
    pub nodes_us: f64,
    /// Between nodes, in either direction.
    pub messages: f64,
    pub syncs: f64,
}

impl Spent {
    pub async fn so_far(nodes: &[Node]) -> Result<Self> {
        let mut spent = Self { machine_us: machine_us()?, ..Self::default() };
        for node in nodes {
            spent.nodes_us += 1e6 * node.process().processor_time()?.as_secs_f64();
            spent.messages += node.metric("troth_peer_messages_total").await?;
            spent.syncs += node.metric("troth_wal_sync_duration_seconds_count").await?;
        }
        Ok(spent)
    }

    /// For each of `count` transactions.
    pub fn since(self, before: Self, count: u64) -> Self {
        let each = |of: fn(Self) -> f64| (of(self) - of(before)) / count as f64;
        Self {
            machine_us: each(|it| it.machine_us),
            nodes_us: each(|it| it.nodes_us),
            messages: each(|it| it.messages),
            syncs: each(|it| it.syncs),
        }
    }
}

fn machine_us() -> Result<f64> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).map_while(|it| it.parse().ok()).collect();
    let [user, nice, system, _idle, _io, irq, soft_irq] =
        ticks.first_chunk().context("cannot read /proc/stat")?;
    Ok(TICK_US * (user + nice + system + irq + soft_irq))
}
