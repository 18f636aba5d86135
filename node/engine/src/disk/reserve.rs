//! A file that holds room on the disk, and gives it up to writes that find none.

use std::fs::File;
use std::io::{self, ErrorKind};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};

const STEP_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct Reserve(Mutex<File>);

impl Reserve {
    pub fn new(file: File) -> Self {
        Self(Mutex::new(file))
    }

    pub fn bytes(&self) -> io::Result<u64> {
        Ok(self.0.lock().metadata()?.len())
    }

    /// A file system that has no room, or cannot set any aside, leaves the reserve as it is.
    pub fn resize(&self, bytes: u64) {
        let file = self.0.lock();
        let _ = match file.metadata().map(|file| file.len()) {
            Ok(held) if held < bytes => {
                fallocate(&*file, FallocateFlags::empty(), held, bytes - held).map_err(Into::into)
            }
            _ => file.set_len(bytes),
        };
    }

    /// Repeats `write` while it fails for want of room and the reserve can make some. It must not
    /// be a sync, whose failure may have dropped the data.
    pub fn back<T>(&self, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match write() {
                Err(error) if is_full(&error) && self.give_up_some().unwrap_or(false) => {}
                result => return result,
            }
        }
    }

    fn give_up_some(&self) -> io::Result<bool> {
        let file = self.0.lock();
        let held = file.metadata()?.len();
        file.set_len(held.saturating_sub(STEP_BYTES)).map(|()| held > 0)
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
