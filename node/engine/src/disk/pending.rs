//! The calls to a disk that have not returned, so that one that never does can be noticed.

use std::collections::BTreeSet;

use parking_lot::Mutex;

#[derive(Debug, Default)]
pub(super) struct Pending(Mutex<Calls>);

#[derive(Debug, Default)]
struct Calls {
    last: u64,
    unfinished: BTreeSet<u64>,
}

impl Pending {
    pub fn track<T>(&self, call: impl FnOnce() -> T) -> T {
        let number = self.begin();
        let result = call();
        self.0.lock().unfinished.remove(&number);
        result
    }

    fn begin(&self) -> u64 {
        let Calls { last, unfinished } = &mut *self.0.lock();
        *last += 1;
        unfinished.insert(*last);
        *last
    }

    pub fn oldest(&self) -> Option<u64> {
        self.0.lock().unfinished.first().copied()
    }
}
