//! redb's header and its length, in two copies with a checksum each.
//!
//! A sync returns only when both copies are on disk, and writes one only while the other is. So a
//! crash leaves one of them sound, and damage to one cannot bring back an earlier commit.

use std::io;

use serde::{Deserialize, Serialize};

use super::{BLOCK_BYTES, Damage, checksum, read};
use crate::codec;
use crate::disk::File;

const OFFSETS: [u64; 2] = [BLOCK_BYTES as u64, 2 * BLOCK_BYTES as u64];

#[derive(Debug)]
pub(super) struct Anchor {
    contents: Contents,
    has_changed: bool,
    /// In the order of writing: last comes the copy that is known to be sound.
    offsets: [u64; 2],
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Contents {
    sequence: u64,
    len: u64,
    header: Vec<u8>,
}

impl Contents {
    fn read(file: &dyn File, offset: u64) -> io::Result<Option<Self>> {
        let mut block = [0; BLOCK_BYTES];
        read(file, offset, &mut block)?;
        let (sum, body) = block.split_at(4);
        Ok((sum == checksum(offset, body)).then(|| codec::decode(body).ok()).flatten())
    }

    fn write(&self, file: &dyn File, offset: u64) -> io::Result<()> {
        let mut body = codec::encode(self);
        assert!(body.len() <= BLOCK_BYTES - 4, "redb's header has outgrown the anchor");
        body.resize(BLOCK_BYTES - 4, 0);
        file.write_at(offset, &[&checksum(offset, &body), &body[..]].concat())
    }
}

impl Anchor {
    pub fn create(file: &dyn File) -> io::Result<()> {
        OFFSETS.into_iter().try_for_each(|offset| Contents::default().write(file, offset))
    }

    pub fn read(file: &dyn File) -> io::Result<Self> {
        let [a, b] = OFFSETS;
        let copies = [(Contents::read(file, a)?, [b, a]), (Contents::read(file, b)?, [a, b])];
        let sound = copies.into_iter().filter_map(|(copy, offsets)| Some((copy?, offsets)));
        let newest = sound.max_by_key(|(contents, _)| contents.sequence);
        let (contents, offsets) = newest.ok_or(Damage::Anchor(OFFSETS))?;
        // It may be in the page cache alone, where a failed sync leaves it as if it were written.
        contents.write(file, offsets[1])?;
        file.sync()?;
        Ok(Self { contents, has_changed: false, offsets })
    }

    pub fn len(&self) -> u64 {
        self.contents.len
    }

    pub fn header(&self) -> &[u8] {
        &self.contents.header
    }

    pub fn set_len(&mut self, len: u64) {
        self.contents.len = len;
        self.has_changed = true;
    }

    pub fn set_header(&mut self, header: &[u8]) {
        self.contents.header = header.into();
        self.has_changed = true;
    }

    /// Makes the anchor durable, with all that was written to `file` before.
    pub fn sync(&mut self, file: &dyn File) -> io::Result<()> {
        if !self.has_changed {
            return file.sync();
        }
        self.contents.sequence += 1;
        for offset in self.offsets {
            self.contents.write(file, offset)?;
            file.sync()?;
        }
        self.has_changed = false;
        Ok(())
    }
}
