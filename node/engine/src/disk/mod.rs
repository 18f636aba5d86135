//! The disk seam.
//!
//! The engine assumes this much of a disk: what was synced stays, and what was not may be lost
//! or torn in any pattern, but harms no byte around it.

#[cfg(any(test, feature = "simulation"))]
mod memory;
mod os;
mod pending;
mod reserve;
mod sealed;
#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

#[cfg(any(test, feature = "simulation"))]
pub use memory::MemoryDisk;
pub use os::OsDisk;
pub use sealed::{read_sealed, write_sealed};

/// A node's data folder. Names are relative to it, with `/` between their parts.
pub trait Disk: Debug + Send + Sync {
    /// Where `name` is, for messages.
    fn path(&self, name: &str) -> PathBuf;

    /// Opens a file, or returns `None` if there is none.
    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn File>>>;

    /// Creates an empty file, in place of any other. A crash may undo this until it is renamed.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;

    /// Renames a file within its folder, atomically and durably.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file, durably.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// The names of the files in `folder`, without the folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    fn space(&self) -> io::Result<Space>;

    /// The number of the oldest write or sync that has not returned yet.
    fn oldest_pending(&self) -> Option<u64> {
        None
    }

    /// Tries to set aside `bytes` in all, for writes to fall back on when the disk is full.
    fn reserve(&self, _bytes: u64) {}

    /// The room that a file takes, which is less than its size if it has holes.
    fn used_bytes(&self, name: &str) -> io::Result<u64> {
        self.open(name)?.map_or(Ok(0), |file| file.size())
    }
}

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub size: u64,
    pub free: u64,
    /// Set aside for this folder, and not part of `free`.
    pub reserved: u64,
}

impl Space {
    const ENDLESS: Self = Self { size: 1 << 60, free: 1 << 60, reserved: 0 };
}

pub trait File: Debug + Send + Sync {
    fn size(&self) -> io::Result<u64>;

    fn resize(&self, size: u64) -> io::Result<()>;

    /// Fills all of `buffer`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Turns a stretch into zeros that take no room, and leaves the size as it is. It is
    /// `Unsupported` on some file systems.
    fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()>;

    /// Makes all earlier writes durable.
    fn sync(&self) -> io::Result<()>;

    /// Stretches of zeros, such as most of a new log segment, are never written and take no memory.
    fn read_all(&self) -> io::Result<Vec<u8>> {
        const STEP: usize = 64 << 10;
        let mut bytes = vec![0; self.size()? as usize];
        let mut buffer = vec![0; bytes.len().min(STEP)];
        for (offset, part) in (0..).step_by(STEP).zip(bytes.chunks_mut(STEP)) {
            let read = &mut buffer[..part.len()];
            self.read_at(offset, read)?;
            if read != part {
                part.copy_from_slice(read);
            }
        }
        Ok(bytes)
    }
}

/// Makes a file that appears whole under `name`, or not at all.
pub(crate) fn create_whole(
    disk: &dyn Disk,
    name: &str,
    fill: impl FnOnce(&dyn File) -> io::Result<()>,
) -> io::Result<Arc<dyn File>> {
    let draft = format!("{name}.new");
    let file = disk.create(&draft)?;
    fill(&*file)?;
    file.sync()?;
    disk.rename(&draft, name).map(|()| file)
}
