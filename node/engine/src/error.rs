//! Storage failures. None can be worked around, so each one stops the node.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {path}: {cause}")]
    Io { path: PathBuf, cause: Arc<io::Error> },
    #[error("{path} is damaged: {detail}")]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "{path} has format version {found}, and this version of Troth reads only {known}; \
         open it with the version that wrote it, or a later one"
    )]
    UnknownFormat { path: PathBuf, found: u32, known: u32 },
    #[error(
        "{path} is already in use, by another process or another open database; close that first"
    )]
    InUse { path: PathBuf },
}

impl Error {
    pub fn io(path: impl AsRef<Path>, cause: io::Error) -> Self {
        Self::Io { path: path.as_ref().into(), cause: Arc::new(cause) }
    }

    pub fn damaged(path: impl AsRef<Path>, detail: impl ToString) -> Self {
        Self::Damaged { path: path.as_ref().into(), detail: detail.to_string() }
    }
}
