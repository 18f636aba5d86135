//! Small files that are replaced whole: a header, a checksum, then one value.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Disk, create_whole};
use crate::{Error, Result, codec};

const MAGIC: &[u8; 8] = b"TROTHVAL";

pub fn write_sealed(disk: &dyn Disk, name: &str, value: &impl Serialize) -> Result<()> {
    let body = codec::encode(value);
    let bytes = [codec::file_header(MAGIC), crc32fast::hash(&body).to_le_bytes().into(), body];
    let written = create_whole(disk, name, |file| file.write_at(0, &bytes.concat()));
    written.map(drop).map_err(|cause| Error::io(disk.path(name), cause))
}

/// Returns `None` if there is no such file.
pub fn read_sealed<T: DeserializeOwned>(disk: &dyn Disk, name: &str) -> Result<Option<T>> {
    let path = disk.path(name);
    let bytes = disk.open(name).and_then(|file| file.map(|file| file.read_all()).transpose());
    let Some(bytes) = bytes.map_err(|cause| Error::io(&path, cause))? else { return Ok(None) };
    match codec::check_file_header(&path, MAGIC, &bytes)?.split_first_chunk() {
        Some((checksum, body)) if *checksum == crc32fast::hash(body).to_le_bytes() => {
            codec::decode(body).map(Some).map_err(|error| Error::damaged(&path, error))
        }
        _ => Err(Error::damaged(&path, "its checksum does not match")),
    }
}
