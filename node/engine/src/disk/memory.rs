//! A disk in memory that can lose power.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Disk, File, Space};

const SECTOR_BYTES: usize = 512;

#[derive(Debug, Default)]
pub struct MemoryDisk {
    files: Mutex<BTreeMap<String, Arc<MemoryFile>>>,
    power: Arc<Power>,
    looks_full: AtomicBool,
}

/// How many more changes the disk takes before it fails them all.
#[derive(Debug)]
struct Power(AtomicI64);

impl Default for Power {
    fn default() -> Self {
        Self(AtomicI64::new(i64::MAX))
    }
}

impl Power {
    fn draw(&self) -> io::Result<()> {
        if self.0.fetch_sub(1, Relaxed) > 0 {
            Ok(())
        } else {
            Err(io::Error::other("power is off"))
        }
    }
}

#[derive(Debug)]
struct MemoryFile {
    contents: Mutex<Contents>,
    power: Arc<Power>,
}

#[derive(Clone, Debug, Default)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Change>,
}

#[derive(Clone, Debug)]
enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

fn write(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl Change {
    /// Makes the change, but only to the sectors that `survives` picks.
    fn apply(&self, file: &mut Vec<u8>, mut survives: impl FnMut() -> bool) {
        match self {
            Self::Resize(size) if survives() => file.resize(*size, 0),
            Self::Resize(_) => {}
            Self::Write { offset, bytes } => {
                let (first, rest) =
                    bytes.split_at(bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
                let mut at = *offset;
                for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                    if survives() {
                        write(file, at, sector);
                    }
                    at += sector.len();
                }
            }
        }
    }
}

impl MemoryDisk {
    /// Lets `changes` more writes, syncs and renames through, and fails all after them.
    pub fn fail_after(&self, changes: u32) {
        self.power.0.store(changes.into(), Relaxed);
    }

    /// Cuts the power, and returns the disk as it is found afterwards: with all that was synced,
    /// and those unsynced sectors that `survives` picks.
    pub fn crash(&self, mut survives: impl FnMut() -> bool) -> Self {
        self.fail_after(0);
        let after = Self::default();
        for (name, file) in &*self.files.lock() {
            let contents = file.contents.lock();
            let mut bytes = contents.synced.clone();
            contents.unsynced.iter().for_each(|change| change.apply(&mut bytes, &mut survives));
            after.add(name, bytes);
        }
        after
    }

    /// Returns the disk as the next process finds it if the power stays on: all that was written
    /// can be read. An unsynced change that `is_dirty` does not pick was dropped by a failed sync,
    /// and no later one will write it.
    pub fn reopen(&self, mut is_dirty: impl FnMut() -> bool) -> Self {
        self.fail_after(0);
        let after = Self::default();
        for (name, file) in &*self.files.lock() {
            let mut contents = file.contents.lock().clone();
            contents.unsynced.retain(|change| matches!(change, Change::Resize(_)) || is_dirty());
            *after.add(name, Vec::new()).contents.lock() = contents;
        }
        after
    }

    /// Has it report no free space, though it goes on taking writes.
    pub fn look_full(&self, is_full: bool) {
        self.looks_full.store(is_full, Relaxed);
    }

    fn add(&self, name: &str, bytes: Vec<u8>) -> Arc<MemoryFile> {
        let contents = Contents { current: bytes.clone(), synced: bytes, unsynced: Vec::new() };
        let file = Arc::new(MemoryFile { contents: contents.into(), power: self.power.clone() });
        self.files.lock().insert(name.to_owned(), file.clone());
        file
    }

    fn take(&self, name: &str) -> io::Result<Arc<MemoryFile>> {
        self.power.draw()?;
        self.files.lock().remove(name).ok_or(ErrorKind::NotFound.into())
    }
}

impl Disk for MemoryDisk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn File>>> {
        Ok(self.files.lock().get(name).map(|file| file.clone() as Arc<dyn File>))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.power.draw()?;
        Ok(self.add(name, Vec::new()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let file = self.take(from)?;
        self.files.lock().insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.take(name).map(drop)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let inside = |name: &String| Some(name.strip_prefix(folder)?.strip_prefix('/')?.to_owned());
        Ok(self.files.lock().keys().filter_map(inside).collect())
    }

    fn space(&self) -> io::Result<Space> {
        let free = if self.looks_full.load(Relaxed) { 0 } else { Space::ENDLESS.free };
        Ok(Space { free, ..Space::ENDLESS })
    }
}

impl MemoryFile {
    fn change(&self, change: Change) -> io::Result<()> {
        self.power.draw()?;
        let contents = &mut *self.contents.lock();
        change.apply(&mut contents.current, || true);
        contents.unsynced.push(change);
        Ok(())
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.contents.lock().current.len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.change(Change::Resize(size as usize))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let contents = self.contents.lock();
        let range = offset as usize..offset as usize + buffer.len();
        buffer.copy_from_slice(contents.current.get(range).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(Change::Write { offset: offset as usize, bytes: bytes.to_vec() })
    }

    fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        let size = self.size()?;
        self.write_at(offset.min(size), &vec![0; len.min(size.saturating_sub(offset)) as usize])
    }

    fn sync(&self) -> io::Result<()> {
        self.power.draw()?;
        let Contents { synced, unsynced, .. } = &mut *self.contents.lock();
        unsynced.drain(..).for_each(|change| change.apply(synced, || true));
        Ok(())
    }
}
