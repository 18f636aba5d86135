//! A folder of the operating system's.

use std::fmt::Debug;
use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Disk, File};
use crate::{Error, Result};

#[derive(Debug)]
pub struct OsDisk {
    root: PathBuf,
    lock: Arc<FolderLock>,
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
    _lock: Arc<FolderLock>,
}

impl OsDisk {
    /// Opens the folder, making it if need be, and keeps everyone else out of it. `witness` is
    /// dropped when the folder is free again.
    pub fn lock(root: &Path, witness: impl Debug + Send + Sync + 'static) -> Result<Self> {
        let root = std::path::absolute(root).map_err(|cause| Error::io(root, cause))?;
        let file =
            create_folder(&root).and_then(|()| options().create(true).open(root.join("lock")));
        let file = file.map_err(|cause| Error::io(&root, cause))?;
        match file.try_lock() {
            Ok(()) => {
                Ok(Self { root, lock: Arc::new(FolderLock { file, _witness: Box::new(witness) }) })
            }
            Err(TryLockError::WouldBlock) => Err(Error::InUse { path: root }),
            Err(TryLockError::Error(cause)) => Err(Error::io(root, cause)),
        }
    }

    fn adopt(&self, file: fs::File) -> Arc<dyn File> {
        Arc::new(OsFile { file, _lock: self.lock.clone() })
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
            file => Ok(Some(self.adopt(file?))),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let path = self.path(name);
        path.parent().map_or(Ok(()), create_folder)?;
        Ok(self.adopt(options().create(true).truncate(true).open(path)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))?;
        sync_folder_of(&self.path(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path(name))?;
        sync_folder_of(&self.path(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match fs::read_dir(self.path(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            files => files?.map(|file| Ok(file?.file_name().to_string_lossy().into())).collect(),
        }
    }
}

impl File for OsFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
