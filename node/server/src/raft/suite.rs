//! openraft's own tests of a log and a state machine, on real files.

use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;
use troth_engine::GroupId;
use troth_engine::disk::OsDisk;

use super::{LogStore, StateMachine, Types};
use crate::Budget;
use crate::hosting::NoNetwork;
use crate::life::Life;
use crate::metrics::Metrics;
use crate::seams::Seams;
use crate::storage::Storage;

struct OnDisk;

impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
        let folder = TempDir::new().unwrap();
        let seams =
            Seams::real(OsDisk::lock(folder.path(), ()).unwrap(), Arc::new(NoNetwork)).unwrap();
        let budget = Budget { segment_bytes: 256, ..Budget::default() };
        let storage =
            Arc::new(Storage::open(&seams, budget, true, Life::default(), Metrics::new()).unwrap());
        let group = GroupId(1);
        storage.add(&[group]).unwrap();
        let core = storage.core(group).unwrap();
        Ok((
            folder,
            LogStore { group, storage: storage.clone() },
            StateMachine { group, core, storage },
        ))
    }
}

#[tokio::test]
async fn the_log_and_the_state_machine_pass_the_storage_suite() {
    super::Runtime::scope(0, Suite::test_all(OnDisk)).await.unwrap();
}
