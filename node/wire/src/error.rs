//! The one error type that crosses the wire.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Code, pb};

/// The result of a call to the store.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. The [`Code`] says what became of the transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    /// What happened and what to do.
    pub message: String,
    /// The key at fault. With [`Code::CommitUnknown`], the key that the outcome is kept with.
    pub key: Option<Bytes>,
    /// With [`Code::CommitUnknown`], the transaction to resolve.
    pub txn: Option<Bytes>,
    /// With [`Code::CommitUnknown`] from a prepare, its xid. Only the client sets it.
    #[serde(skip)]
    pub xid: Option<String>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), key: None, txn: None, xid: None }
    }

    #[doc(hidden)]
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::InvalidArgument, message)
    }

    #[doc(hidden)]
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// The transaction was rolled back because of `cause`.
    #[doc(hidden)]
    pub fn lost(cause: impl std::fmt::Display) -> Self {
        let message = format!("the transaction was rolled back because {cause}; run it again");
        Self::new(Code::TransactionLost, message)
    }

    #[doc(hidden)]
    pub fn with_key(self, key: &[u8]) -> Self {
        Self { key: Some(Bytes::copy_from_slice(key)), ..self }
    }

    #[doc(hidden)]
    pub fn with_txn(self, txn: Bytes) -> Self {
        Self { txn: Some(txn), ..self }
    }

    /// The transaction was rolled back, and running it again may succeed.
    pub fn is_retryable(&self) -> bool {
        matches!(self.code, Code::Conflict | Code::Deadlock | Code::TransactionLost)
    }

    /// The failed call did nothing, and its transaction is as it was.
    pub fn leaves_transaction_open(&self) -> bool {
        matches!(
            self.code,
            Code::LockTimeout
                | Code::KeyExists
                | Code::NotAnInteger
                | Code::LimitExceeded
                | Code::ReadOnly
                | Code::InvalidArgument
        )
    }
}

impl From<Error> for pb::Error {
    fn from(Error { code, message, key, txn, .. }: Error) -> Self {
        Self { code: code.into(), message, key, txn }
    }
}

impl From<pb::Error> for Error {
    fn from(error: pb::Error) -> Self {
        let code = error.code();
        Self { key: error.key, txn: error.txn, ..Self::new(code, error.message) }
    }
}
