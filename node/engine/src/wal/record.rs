//! Records, and the frames that hold them.
//!
//! A frame is the length of its body and a CRC-32 of it, both little-endian `u32`s, then the
//! body: a [`Record`] and its payload.

use serde::{Deserialize, Serialize};

use crate::{GroupId, LogId};

const FRAME_HEADER_BYTES: usize = 8;
/// The size of a `Synced` frame.
pub(super) const MARKER_BYTES: u32 = 17;
/// The size of a `Seal` frame.
pub(super) const SEAL_BYTES: u32 = 9;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Record {
    /// Everything before this has been synced.
    Synced {
        salt: [u8; 8],
    },
    /// The log goes on in the next segment, which exists.
    Seal,
    /// The segments before this one are no longer needed.
    Start {
        segment: u64,
    },
    /// Implies no truncation, so that an old entry can be written again further on.
    Entry {
        group: GroupId,
        id: LogId,
    },
    Vote {
        group: GroupId,
    },
    Committed {
        group: GroupId,
        id: LogId,
    },
    Truncate {
        group: GroupId,
        from: u64,
    },
    Purge {
        group: GroupId,
        through: LogId,
    },
    /// The node no longer has a replica of the group.
    Forget {
        group: GroupId,
    },
}

impl Record {
    pub fn append_frame(&self, payload: &[u8], buffer: &mut Vec<u8>) {
        let start = buffer.len();
        buffer.extend([0; FRAME_HEADER_BYTES]);
        postcard::to_io(self, &mut *buffer).expect("a vector takes any number of bytes");
        buffer.extend_from_slice(payload);
        let (header, body) = buffer[start..].split_at_mut(FRAME_HEADER_BYTES);
        let len = u32::try_from(body.len()).expect("the limits keep an entry far below 4 GiB");
        header[..4].copy_from_slice(&len.to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }

    pub fn frame(&self) -> Vec<u8> {
        let mut frame = Vec::new();
        self.append_frame(&[], &mut frame);
        frame
    }
}

pub(super) struct Frame<'a> {
    pub record: Record,
    pub payload: &'a [u8],
    pub len: u32,
}

/// The frame at the start of `bytes`, if a sound one is there.
pub(super) fn parse(bytes: &[u8]) -> Option<Frame<'_>> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
    if crc32fast::hash(body).to_le_bytes() != *checksum {
        return None;
    }
    let (record, payload) = postcard::take_from_bytes(body).ok()?;
    Some(Frame { record, payload, len: (FRAME_HEADER_BYTES + body.len()) as u32 })
}

/// The payload of a frame that has never left memory.
pub(super) fn payload(frame: &[u8]) -> &[u8] {
    let body = postcard::take_from_bytes::<Record>(&frame[FRAME_HEADER_BYTES..]);
    body.expect("this process wrote the frame").1
}
