//! Puts redb on the disk seam, behind a page that holds Troth's own file header.

use std::io;
use std::path::Path;
use std::sync::Arc;

use redb::BackendError;

use super::Attempt;
use crate::disk::File;
use crate::{Error, Result, codec};

const MAGIC: &[u8; 8] = b"TROTHSTO";
/// A whole page, so that redb's pages stay aligned.
const HEADER_BYTES: u64 = 4096;

pub(super) fn write_header(file: &dyn File) -> io::Result<()> {
    file.resize(HEADER_BYTES)?;
    file.write_at(0, &codec::file_header(MAGIC))
}

pub(super) fn check_header(path: &Path, file: &dyn File) -> Result<()> {
    // redb would take an empty file for a new store.
    if file.size().map_err(|cause| Error::io(path, cause))? <= HEADER_BYTES {
        return Err(Error::damaged(path, "it has been cut short"));
    }
    let mut header = [0; codec::FILE_HEADER_BYTES];
    file.read_at(0, &mut header).map_err(|cause| Error::io(path, cause))?;
    codec::check_file_header(path, MAGIC, &header).map(drop)
}

pub(super) fn open(file: Arc<dyn File>, cache_bytes: usize) -> Attempt<redb::Database> {
    Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(Backend(file))?)
}

#[derive(Debug)]
struct Backend(Arc<dyn File>);

impl redb::StorageBackend for Backend {
    fn len(&self) -> std::result::Result<u64, BackendError> {
        Ok(self.0.size()? - HEADER_BYTES)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::result::Result<(), BackendError> {
        Ok(self.0.read_at(HEADER_BYTES + offset, out)?)
    }

    fn set_len(&self, len: u64) -> std::result::Result<(), BackendError> {
        Ok(self.0.resize(HEADER_BYTES + len)?)
    }

    fn sync_data(&self) -> std::result::Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> std::result::Result<(), BackendError> {
        Ok(self.0.write_at(HEADER_BYTES + offset, data)?)
    }
}
