//! How Troth's own types become bytes, and the header that every file starts with.
//!
//! The encoding is postcard's, which has no field names or tags. So the order of the fields and
//! variants of anything that is stored is part of the format.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// The version of the log, the store and the node file.
pub const FORMAT_VERSION: u32 = 1;

pub const FILE_HEADER_BYTES: usize = 12;

/// Bytes that are not what they should be.
#[derive(Debug, thiserror::Error)]
#[error("a record cannot be decoded")]
pub struct Undecodable;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // Most records fit, and growing a vector from nothing costs more than encoding them.
    postcard::to_extend(value, Vec::with_capacity(256))
        .expect("every type that Troth encodes has a known length")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> std::result::Result<T, Undecodable> {
    postcard::from_bytes(bytes).map_err(|_| Undecodable)
}

/// Decodes the first of several values, and leaves the rest in `bytes`.
pub fn decode_next<T: DeserializeOwned>(bytes: &mut &[u8]) -> std::result::Result<T, Undecodable> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|_| Undecodable)?;
    *bytes = rest;
    Ok(value)
}

/// Eight bytes that name the kind of file, then the format version.
pub fn file_header(magic: &[u8; 8]) -> Vec<u8> {
    [magic.as_slice(), &FORMAT_VERSION.to_le_bytes()].concat()
}

/// Checks the header of a file, and returns what follows it.
pub fn check_file_header<'a>(path: &Path, magic: &[u8; 8], bytes: &'a [u8]) -> Result<&'a [u8]> {
    let Some((version, rest)) = bytes.strip_prefix(magic).and_then(<[u8]>::split_first_chunk)
    else {
        return Err(Error::damaged(path, "it does not start with Troth's header"));
    };
    match u32::from_le_bytes(*version) {
        FORMAT_VERSION => Ok(rest),
        found => Err(Error::UnknownFormat { path: path.into(), found, known: FORMAT_VERSION }),
    }
}
