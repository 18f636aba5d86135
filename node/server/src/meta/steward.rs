//! The meta leader's keeping of the cluster map. The planner decides, and this writes and tells.

use std::sync::Arc;
use std::time::Duration;

use troth_wire::Result;

use super::planner::{self, Change};
use super::{MetaLeader, Orders, Report};
use crate::Node;
use crate::cluster::{ClusterMap, Group};
use crate::life::every;
use crate::peer::{Fault, Notice, Outcome};

const MAP_KEY: &str = "map";
const INTERVAL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(1);

/// On the meta leader: repairs, balances, and records what the groups have done.
pub(crate) async fn keep_map(node: Arc<Node>) {
    let mut ticks = every(INTERVAL);
    loop {
        tokio::select! {
            biased;
            () = node.meta.map_is_due.notified() => {}
            _ = ticks.tick() => {}
        }
        let Ok(leader) = node.meta.leader(&node) else { continue };
        let revise = |map: &mut ClusterMap| {
            let survey = leader.overview.lock().survey(&node, map);
            planner::revise(map, &survey);
            Ok(())
        };
        if let Err(fault) = leader.edit_map(&node, PATIENCE, revise).await {
            node.stop_on_storage(fault);
        }
    }
}

impl MetaLeader {
    pub(super) async fn take_report(
        &self,
        node: &Node,
        report: Report,
        patience: Duration,
    ) -> Outcome<Orders> {
        let admit = |map: &mut ClusterMap| {
            planner::admit(map, report.node, &report.info);
            Ok(())
        };
        let map = self.edit_map(node, patience, admit).await?;
        if map.groups.values().any(Group::is_changing) {
            node.meta.map_is_due.notify_one();
        }
        Ok(self.overview.lock().orders_for(node, report, map))
    }

    pub(super) async fn make(
        &self,
        node: &Node,
        change: Change,
        patience: Duration,
    ) -> Outcome<ClusterMap> {
        // A refusal must not rest on a map that has been overtaken, or on too few reports.
        self.records.replica.confirm(self.records.term, patience).await?;
        if !self.overview.lock().is_complete(&*node.directory.map()?) {
            return Err(Fault::Elsewhere(Some(node.id())));
        }
        let make = |map: &mut ClusterMap| change.make(map, &self.overview.lock().survey(node, map));
        self.edit_map(node, patience, make).await
    }

    /// Returns the map once it holds `edit`. A write that timed out may still land, so each is
    /// made only over the map that it was drawn from, and no version ever names two maps.
    async fn edit_map(
        &self,
        node: &Node,
        patience: Duration,
        edit: impl Fn(&mut ClusterMap) -> Result<()>,
    ) -> Outcome<ClusterMap> {
        loop {
            let (stored, first) = (self.records.get::<ClusterMap>(MAP_KEY)?, node.directory.map()?);
            let old = stored.as_ref().unwrap_or(&first);
            let mut map = old.clone();
            edit(&mut map)?;
            if map == *old {
                return Ok(map);
            }
            map.version += 1;
            if self.records.swap(MAP_KEY, stored.as_ref(), &map, patience).await? {
                node.tell_all(&Notice::Map(Box::new(map.clone())));
                return Ok(map);
            }
        }
    }
}
