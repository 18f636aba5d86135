//! A look inside a node's replicas, for the simulator to compare them.

use troth_engine::shard::Budget;
use troth_engine::{Direction, GroupId, Key};

use crate::replica::Replica;
use crate::{Node, NodeError};

#[derive(Debug, PartialEq, Eq)]
pub struct Contents {
    pub group: GroupId,
    pub rows: Vec<(Key, bytes::Bytes)>,
    /// Transactions that are staged, prepared or draining.
    pub unfinished: usize,
}

impl Node {
    pub fn leads_last_shard(&self) -> bool {
        let is_last = |replica: &Replica| replica.core.lock().shard.state().span.end.is_none();
        self.shards().any(|replica| is_last(&replica) && replica.term().is_ok())
    }

    pub fn name(&self) -> String {
        self.id().to_string()
    }

    /// The newest values in each shard that this node holds.
    pub fn contents(&self) -> Result<Vec<Contents>, NodeError> {
        let all = Budget { rows: usize::MAX, bytes: usize::MAX, keys_visited: usize::MAX };
        let contents = self.shards().map(|replica| {
            let shard = &replica.core.lock().shard;
            let rows = shard.newest().scan(&shard.state().span, Direction::Forward, all)?.rows;
            Ok(Contents {
                group: replica.group,
                rows,
                unfinished: shard.state().unfinished().count(),
            })
        });
        contents.collect()
    }
}
