//! One file of the log.
//!
//! It starts with the file header; then its own number, its salt and the size that it was made
//! with, under one CRC-32; then its watermark, under another.
//!
//! The watermark is an offset up to which the segment had been synced. It says what a marker says,
//! but from the other end of the file, so damage that takes the last markers with it still shows.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::Options;
use super::index::Place;
use super::record::{self, Record};
use crate::disk::{Disk, File, create_whole};
use crate::{Error, Result, codec};

pub(super) const FOLDER: &str = "wal";
pub(super) const WATERMARK_OFFSET: u32 = codec::FILE_HEADER_BYTES as u32 + 24;
pub(super) const HEADER_BYTES: u32 = WATERMARK_OFFSET + 8;
/// How far the watermark may trail. Moving it gives the next sync a second page to write.
pub(super) const WATERMARK_STEP_BYTES: u32 = 64 << 10;
const MAGIC: &[u8; 8] = b"TROTHWAL";

#[derive(Clone)]
pub(super) struct Segment {
    pub number: u64,
    salt: [u8; 8],
    allocated_bytes: u32,
    path: Arc<Path>,
    file: Arc<dyn File>,
}

fn name(number: u64) -> String {
    format!("{FOLDER}/{number:020}.log")
}

fn with_checksum(fields: &[u8]) -> Vec<u8> {
    [fields, &crc32fast::hash(fields).to_le_bytes()].concat()
}

fn header(number: u64, salt: [u8; 8], allocated_bytes: u32) -> Vec<u8> {
    let fields = [&number.to_le_bytes(), &salt, &allocated_bytes.to_le_bytes()[..]].concat();
    [codec::file_header(MAGIC), with_checksum(&fields)].concat()
}

/// The watermark in a segment's contents. One that was never written, or was torn, says nothing.
pub(super) fn watermark(bytes: &[u8]) -> u32 {
    let field = &bytes[WATERMARK_OFFSET as usize..HEADER_BYTES as usize];
    let offset = field.first_chunk().filter(|offset| with_checksum(*offset) == field);
    offset.map_or(0, |offset| u32::from_le_bytes(*offset))
}

/// The numbers of the segments on `disk`, in order.
pub(super) fn list(disk: &dyn Disk) -> Result<Vec<u64>> {
    let names = disk.list(FOLDER).map_err(|cause| Error::io(disk.path(FOLDER), cause))?;
    let numbers = names.iter().filter_map(|name| name.strip_suffix(".log")?.parse().ok());
    Ok(itertools::sorted(numbers).collect())
}

pub(super) fn remove(disk: &dyn Disk, number: u64) -> Result<()> {
    disk.remove(&name(number)).map_err(|cause| Error::io(disk.path(&name(number)), cause))
}

pub(super) fn missing(disk: &dyn Disk, number: u64) -> Error {
    super::damaged_log(disk, format!("{} is missing", disk.path(&name(number)).display()))
}

fn write_zeros(file: &dyn File, from: u64, to: u64) -> io::Result<()> {
    // Larger writes make the page cache use larger pages, which each later sync writes whole.
    static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
    let mut offsets = (from..to).step_by(ZEROS.len());
    offsets.try_for_each(|at| file.write_at(at, &ZEROS[..ZEROS.len().min((to - at) as usize)]))
}

impl Segment {
    /// The file is filled with zeros, so that a later sync has no metadata to write.
    pub fn create(disk: &dyn Disk, number: u64, options: Options) -> Result<Self> {
        let (salt, path) = (options.salt.to_le_bytes(), disk.path(&name(number)));
        let allocated_bytes = options.segment_bytes.max(HEADER_BYTES);
        let file = create_whole(disk, &name(number), |file| {
            write_zeros(file, 0, allocated_bytes.into())?;
            file.write_at(0, &header(number, salt, allocated_bytes))
        });
        let file = file.map_err(|cause| Error::io(&path, cause))?;
        Ok(Self { number, salt, allocated_bytes, path: path.into(), file })
    }

    /// Opens the segment, and returns its whole contents too.
    pub fn read(disk: &dyn Disk, number: u64) -> Result<(Self, Vec<u8>)> {
        let path = disk.path(&name(number));
        let file = disk.open(&name(number)).map_err(|cause| Error::io(&path, cause))?;
        let file = file.ok_or_else(|| missing(disk, number))?;
        let bytes = file.read_all().map_err(|cause| Error::io(&path, cause))?;
        let fields = codec::check_file_header(&path, MAGIC, &bytes)?;
        let sound_fields = || {
            let (&salt, rest) = fields.get(8..)?.split_first_chunk()?;
            let size = u32::from_le_bytes(*rest.first_chunk()?);
            bytes.starts_with(&header(number, salt, size)).then_some((salt, size))
        };
        let (salt, allocated_bytes) =
            sound_fields().ok_or_else(|| Error::damaged(&path, "bad bytes at offset 0"))?;
        if bytes.len() < allocated_bytes.max(HEADER_BYTES) as usize {
            let detail = format!("it has been cut short at offset {}", bytes.len());
            return Err(Error::damaged(&path, detail));
        }
        Ok((Self { number, salt, allocated_bytes, path: path.into(), file }, bytes))
    }

    pub fn marker(&self) -> Vec<u8> {
        Record::Synced { salt: self.salt }.frame()
    }

    pub fn payload(&self, place: Place) -> Result<Bytes> {
        let mut frame = vec![0; place.len as usize];
        self.check(place.offset, self.file.read_at(place.offset.into(), &mut frame))?;
        let len = record::parse(&frame).ok_or_else(|| self.damaged_at(place.offset))?.payload.len();
        Ok(Bytes::from(frame).slice(place.len as usize - len..))
    }

    pub fn write(&self, offset: u32, bytes: &[u8]) -> Result<()> {
        self.check(offset, self.file.write_at(offset.into(), bytes))
    }

    /// Writes `bytes`, and makes them and all before them durable.
    pub fn write_durably(&self, offset: u32, bytes: &[u8]) -> Result<()> {
        self.write(offset, bytes)?;
        self.check(offset, self.file.sync())
    }

    /// Notes that `synced` has been synced, and all before it. The next sync makes that durable.
    pub fn mark_synced(&self, synced: Range<u32>) -> Result<()> {
        self.write(synced.end, &self.marker())?;
        let has_stepped = synced.start / WATERMARK_STEP_BYTES < synced.end / WATERMARK_STEP_BYTES;
        // Past its allocation, the file's size no longer shows whether it was cut short.
        if has_stepped || synced.end > self.allocated_bytes {
            self.write(WATERMARK_OFFSET, &with_checksum(&synced.end.to_le_bytes()))?;
        }
        Ok(())
    }

    pub fn erase(&self, from: u32, to: u32) -> Result<()> {
        self.check(from, write_zeros(&*self.file, from.into(), to.into()))
    }

    pub fn damaged_at(&self, offset: u32) -> Error {
        Error::damaged(&self.path, format!("bad bytes at offset {offset}, which had been synced"))
    }

    fn check(&self, offset: u32, result: io::Result<()>) -> Result<()> {
        let locate = |e: io::Error| io::Error::new(e.kind(), format!("{e}, at offset {offset}"));
        result.map_err(|cause| Error::io(&self.path, locate(cause)))
    }
}
