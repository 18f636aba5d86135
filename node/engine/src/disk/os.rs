//! A folder of the operating system's.

use std::fmt::Debug;
use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};

use super::pending::Pending;
use super::reserve::Reserve;
use super::{Disk, File, Space};
use crate::{Error, Result};

#[derive(Debug)]
pub struct OsDisk {
    root: PathBuf,
    lock: Arc<FolderLock>,
    reserve: Arc<Reserve>,
    pending: Arc<Pending>,
}

/// Every open file shares in the lock, so that nothing can write once it is released.
#[derive(Debug)]
struct FolderLock {
    file: fs::File,
    _witness: Box<dyn Debug + Send + Sync>,
}

#[derive(Debug)]
struct OsFile {
    file: fs::File,
    reserve: Arc<Reserve>,
    pending: Arc<Pending>,
    _lock: Arc<FolderLock>,
}

impl OsDisk {
    /// Opens the folder, making it if need be, and keeps everyone else out of it. `witness` is
    /// dropped when the folder is free again.
    pub fn lock(root: &Path, witness: impl Debug + Send + Sync + 'static) -> Result<Self> {
        let root = std::path::absolute(root).map_err(|cause| Error::io(root, cause))?;
        let open = |name| {
            let file =
                create_folder(&root).and_then(|()| options().create(true).open(root.join(name)));
            file.map_err(|cause| Error::io(&root, cause))
        };
        let file = open("lock")?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::InUse { path: root }),
            Err(TryLockError::Error(cause)) => return Err(Error::io(root, cause)),
        }
        let lock = Arc::new(FolderLock { file, _witness: Box::new(witness) });
        let reserve = Arc::new(Reserve::new(open("reserve")?));
        Ok(Self { root, lock, reserve, pending: Arc::default() })
    }

    fn adopt(&self, file: fs::File) -> Arc<dyn File> {
        let (reserve, pending) = (self.reserve.clone(), self.pending.clone());
        Arc::new(OsFile { file, reserve, pending, _lock: self.lock.clone() })
    }

    fn sync_folder_of(&self, name: &str) -> io::Result<()> {
        self.pending.track(|| sync_folder_of(&self.path(name)))
    }
}

impl Drop for FolderLock {
    /// Closing the file would not free the lock while a forked child holds a copy of it.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

fn options() -> fs::OpenOptions {
    fs::OpenOptions::new().read(true).write(true).clone()
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
}

fn create_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), create_folder)?;
    match fs::create_dir(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ if !path.is_dir() => Err(ErrorKind::NotADirectory.into()),
        _ => sync_folder_of(path),
    }
}

impl Disk for OsDisk {
    fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    fn open(&self, name: &str) -> io::Result<Option<Arc<dyn File>>> {
        match options().open(self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
            // A process that was killed may have given it this name, and not synced that.
            Ok(file) => self.sync_folder_of(name).map(|()| Some(self.adopt(file))),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let path = self.path(name);
        path.parent().map_or(Ok(()), create_folder)?;
        Ok(self.adopt(self.reserve.back(|| options().create(true).truncate(true).open(&path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.reserve.back(|| fs::rename(self.path(from), self.path(to)))?;
        self.sync_folder_of(to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path(name))?;
        self.sync_folder_of(name)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match fs::read_dir(self.path(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            files => files?.map(|file| Ok(file?.file_name().to_string_lossy().into())).collect(),
        }
    }

    fn space(&self) -> io::Result<Space> {
        let blocks = rustix::fs::fstatvfs(&self.lock.file)?;
        let (size, free) = (blocks.f_blocks * blocks.f_frsize, blocks.f_bavail * blocks.f_frsize);
        // Some file systems give no figures.
        let space = if size == 0 { Space::ENDLESS } else { Space { size, free, reserved: 0 } };
        Ok(Space { reserved: self.reserve.bytes()?, ..space })
    }

    fn oldest_pending(&self) -> Option<u64> {
        self.pending.oldest()
    }

    fn reserve(&self, bytes: u64) {
        self.reserve.resize(bytes);
    }

    fn used_bytes(&self, name: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.path(name))?.blocks() * 512)
    }
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.reserve.back(|| self.file.set_len(size))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.pending.track(|| self.reserve.back(|| self.file.write_all_at(bytes, offset)))
    }

    fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.pending.track(|| self.reserve.back(|| Ok(fallocate(&self.file, flags, offset, len)?)))
    }

    fn sync(&self) -> io::Result<()> {
        self.pending.track(|| self.file.sync_data())
    }
}
