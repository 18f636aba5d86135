//! Stopping a node whose disk has stopped answering.
//!
//! Such a node still answers pings, so the others would go on waiting for it: for the shards that it
//! leads, and to free their logs.

use std::sync::Arc;
use std::time::Duration;

use crate::Node;
use crate::life::every;

/// Time is counted in ticks, so that a pause of the process is not blamed on the disk.
const TICK: Duration = Duration::from_millis(500);

pub(crate) async fn stop_on_stall(node: Arc<Node>) {
    let (disk, limit) = (&node.seams.disk, node.config.policy.disk_timeout);
    let (mut ticks, mut watched, mut waited) = (every(TICK), None, Duration::ZERO);
    // A node that is alone has nobody to make way for.
    while waited < limit || node.directory.members().len() == 1 {
        ticks.tick().await;
        let earlier = std::mem::replace(&mut watched, disk.oldest_pending());
        waited =
            if earlier.is_some() && earlier == watched { waited + TICK } else { Duration::ZERO };
    }
    node.life.fail(format!(
        "the disk of {} has not finished a write for {limit:?}; check it, or raise --disk-timeout",
        disk.path("").display()
    ));
}
