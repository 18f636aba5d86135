//! The log against a model, with power cuts, kills and failed syncs at any change to the disk.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::arbitrary::seeded;

const GROUPS: usize = 3;

#[derive(Clone, Debug)]
enum Action {
    Append {
        bytes: usize,
    },
    Vote,
    Commit,
    Truncate {
        entries: usize,
    },
    Purge {
        entries: u64,
    },
    Sync,
    /// Any group but the action's own may be carried forward.
    Free,
    FreeCarryingAll,
    FailAfter(u32),
    Crash,
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        10 => (0..700usize).prop_map(|bytes| Action::Append { bytes }),
        1 => Just(Action::Append { bytes: 2 * OPTIONS.segment_bytes as usize }),
        1 => Just(Action::Vote),
        1 => Just(Action::Commit),
        2 => (0..4usize).prop_map(|entries| Action::Truncate { entries }),
        2 => (1..5u64).prop_map(|entries| Action::Purge { entries }),
        4 => Just(Action::Sync),
        2 => Just(Action::Free),
        2 => Just(Action::FreeCarryingAll),
        2 => (0..14u32).prop_map(Action::FailAfter),
        1 => Just(Action::Crash),
    ]
}

type Groups = [(GroupState, Vec<Entry>); GROUPS];

fn read(wal: &Wal) -> Groups {
    std::array::from_fn(|group| {
        let group = GroupId(group as u64);
        (wal.group_state(group), wal.entries(group, 0..u64::MAX, usize::MAX).unwrap())
    })
}

struct Trial {
    disk: Arc<MemoryDisk>,
    wal: Wal,
    /// The model at the last sync, and after each change since. A crash must leave one of them.
    versions: Vec<Groups>,
    random: fastrand::Rng,
}

impl Trial {
    fn act(&mut self, term: u64, number: usize, action: Action) -> Result<()> {
        let (wal, group) = (&self.wal, GroupId(number as u64));
        let mut groups = self.versions.last().unwrap().clone();
        let (state, entries) = &mut groups[number];
        let next = state.last.map_or(0, |id| id.index + 1);
        let mut is_synced = false;
        match action {
            Action::Append { bytes } => {
                let payload = std::iter::repeat_with(|| self.random.u8(..)).take(bytes).collect();
                entries.push(Entry { id: LogId { term, index: next }, payload });
                wal.append(group, entries.last().cloned());
            }
            Action::Vote => wal.save_vote(group, state.vote.insert(term.to_string().into())),
            Action::Commit => {
                wal.save_committed(group, *state.committed.insert(LogId { term, index: next }))
            }
            Action::Truncate { entries: count } => {
                let dropped = entries.split_off(entries.len().saturating_sub(count));
                wal.truncate(group, next - dropped.len() as u64);
            }
            Action::Purge { entries: count } => {
                let index = next - entries.len() as u64 + count - 1;
                entries.retain(|entry| entry.id.index > index);
                wal.purge(group, *state.purged.insert(LogId { term, index }));
            }
            Action::Sync => is_synced = wal.sync().map(|()| true)?,
            Action::Free => is_synced = wal.free_oldest(|other, _| other != group)?,
            Action::FreeCarryingAll => is_synced = wal.free_oldest(|_, _| true)?,
            Action::FailAfter(changes) => self.disk.fail_after(changes),
            Action::Crash => return Err(damaged_log(&*self.disk, "the power was cut")),
        }
        state.last = entries.last().map(|entry| entry.id).or(state.purged);
        assert!(read(wal) == groups);
        if is_synced {
            self.versions.clear();
        }
        self.versions.push(groups);
        Ok(())
    }

    fn recover(&mut self) {
        let attempts = [self.random.u32(..6), self.random.u32(..10), u32::MAX];
        for (attempt, changes) in attempts.into_iter().enumerate() {
            let (survival, loses_power) = (self.random.u8(..=4), self.random.bool());
            let mut survives = || self.random.u8(..4) < survival;
            self.disk = Arc::new(match loses_power {
                true => self.disk.crash(survives),
                false => self.disk.reopen(|| attempt > 0 || survives()),
            });
            self.disk.fail_after(changes);
            match Wal::open(self.disk.clone(), OPTIONS) {
                Ok(wal) => self.wal = wal,
                Err(Error::Io { .. }) if changes < u32::MAX => continue,
                Err(error) => panic!("{error}"),
            }
            // What one recovery has shown, no later crash may take back.
            let found = read(&self.wal);
            assert!(self.versions.contains(&found), "synced changes were lost, or others mixed up");
            self.versions = vec![found];
        }
        assert_eq!(segment::list(&*self.disk).unwrap().len(), self.wal.segment_count());
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn a_crash_leaves_a_prefix_of_the_changes_with_all_that_were_synced(
        actions in vec((0..GROUPS, action()), 1..120),
        seed: u64,
    ) {
        let ((disk, wal), random) = (new_log(), fastrand::Rng::with_seed(seed));
        let mut trial = Trial { disk, wal, versions: vec![Groups::default()], random };
        for (term, (group, action)) in (1..).zip(actions) {
            if trial.act(term, group, action).is_err() {
                trial.recover();
            }
        }
        trial.recover();
    }
}

/// Fails each change of a sync that starts a new segment, restarts, and only then cuts the power.
#[test]
fn what_a_restart_found_in_the_page_cache_survives_a_later_power_cut() {
    for (changes, is_dirty) in (0..14).flat_map(|changes| [(changes, true), (changes, false)]) {
        let (disk, wal) = new_log();
        append_synced(&wal, 0..4);
        wal.append(GROUP, (4..6).map(entry));
        disk.fail_after(changes);
        let _ = wal.sync();

        let disk = Arc::new(disk.reopen(|| is_dirty));
        let wal = Wal::open(disk.clone(), OPTIONS).unwrap();
        let next = wal.group_state(GROUP).last.unwrap().index + 1;
        append_synced(&wal, next..8);
        assert_holds(&Wal::open(Arc::new(disk.crash(|| false)), OPTIONS).unwrap(), 0..8);
    }
}
