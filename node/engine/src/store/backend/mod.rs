//! Puts redb on the disk seam, and checks all that it reads.
//!
//! ```text
//! +-------------+--------+--------+-----------+-------------+-----------+-------------+--
//! | file header | anchor | anchor | checksums | 1024 blocks | checksums | 1024 blocks |
//! +-------------+--------+--------+-----------+-------------+-----------+-------------+--
//! ```
//!
//! redb looks at its own checksums only in a repair, and otherwise serves a damaged page or panics
//! on it. So each of its [`blocks`] has a checksum here. The one thing that it overwrites in place
//! is its header, which says what the last commit is. That is kept in the [`anchor`].

mod anchor;
mod blocks;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::BackendError;

use self::anchor::Anchor;
use self::blocks::Blocks;
pub(super) use self::blocks::Sparseness;
use super::Attempt;
use crate::disk::File;
use crate::{Error, Result, codec};

const MAGIC: &[u8; 8] = b"TROTHSTO";
/// The size of redb's pages, which stay aligned.
const BLOCK_BYTES: usize = 4096;

/// Passes through redb inside an [`io::Error`].
#[derive(Debug, thiserror::Error)]
enum Damage {
    #[error("bad bytes in the block at offset {block}, or in its checksum at offset {checksum}")]
    Block { block: u64, checksum: u64 },
    #[error("bad bytes in both copies of its anchor, at offsets {} and {}", .0[0], .0[1])]
    Anchor([u64; 2]),
    #[error("it has been cut short at offset {0}")]
    CutShort(u64),
}

impl From<Damage> for io::Error {
    fn from(damage: Damage) -> Self {
        Self::new(ErrorKind::InvalidData, damage)
    }
}

/// Tells damage from a failure of the disk.
pub(super) fn failure(path: &Path, cause: io::Error) -> Error {
    match cause.downcast::<Damage>() {
        Ok(damage) => Error::damaged(path, damage),
        Err(cause) => Error::io(path, cause),
    }
}

pub(super) fn write_header(file: &dyn File) -> io::Result<()> {
    file.resize(blocks::file_size(0))?;
    file.write_at(0, &codec::file_header(MAGIC))?;
    Anchor::create(file)
}

pub(super) fn check_header(path: &Path, file: &dyn File) -> Result<()> {
    let mut header = [0; codec::FILE_HEADER_BYTES];
    read(file, 0, &mut header).map_err(|cause| failure(path, cause))?;
    codec::check_file_header(path, MAGIC, &header).map(drop)
}

pub(super) fn open(
    file: Arc<dyn File>,
    cache_bytes: usize,
    sparseness: Sparseness,
) -> Attempt<redb::Database> {
    let (anchor, size) = (Anchor::read(&*file)?, file.size()?);
    if size < blocks::file_size(anchor.len()) {
        return Err(io::Error::from(Damage::CutShort(size)).into());
    }
    let backend =
        Backend { blocks: Blocks::new(file.clone(), sparseness), anchor: Mutex::new(anchor), file };
    Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(backend)?)
}

/// Reads bytes that the file must have.
fn read(file: &dyn File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    match file.read_at(offset, buffer) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
            Err(Damage::CutShort(file.size()?).into())
        }
        result => result,
    }
}

/// The number is part of the sum, so that a sound block in the wrong place fails too.
fn checksum(number: u64, block: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(number as u32);
    hasher.update(block);
    hasher.finalize().to_le_bytes()
}

#[derive(Debug)]
struct Backend {
    file: Arc<dyn File>,
    blocks: Blocks,
    anchor: Mutex<Anchor>,
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> std::result::Result<u64, BackendError> {
        Ok(self.anchor.lock().len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::result::Result<(), BackendError> {
        match offset {
            0 => out.copy_from_slice(&self.anchor.lock().header()[..out.len()]),
            _ => self.blocks.read(offset, out)?,
        }
        Ok(())
    }

    /// No crash may leave the file shorter than its anchor says, since that passes for damage.
    fn set_len(&self, len: u64) -> std::result::Result<(), BackendError> {
        if len < self.len()? {
            self.anchor.lock().set_len(len);
            self.sync_data()?;
            self.file.resize(blocks::file_size(len))?;
        } else {
            self.file.resize(blocks::file_size(len))?;
            self.file.sync()?;
            self.anchor.lock().set_len(len);
        }
        Ok(())
    }

    fn sync_data(&self) -> std::result::Result<(), BackendError> {
        self.blocks.write_checksums()?;
        Ok(self.anchor.lock().sync(&*self.file)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> std::result::Result<(), BackendError> {
        match offset {
            0 => self.anchor.lock().set_header(data),
            _ => self.blocks.write(offset, data)?,
        }
        Ok(())
    }
}
