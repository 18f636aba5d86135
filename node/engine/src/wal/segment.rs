//! One file of the log.
//!
//! It starts with the file header, then its own number and its salt, then a CRC-32 of those two.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::Options;
use super::index::Place;
use super::record::{self, Record};
use crate::disk::{Disk, File, create_whole};
use crate::{Error, Result, codec};

pub(super) const FOLDER: &str = "wal";
pub(super) const HEADER_BYTES: u32 = codec::FILE_HEADER_BYTES as u32 + 20;
const MAGIC: &[u8; 8] = b"TROTHWAL";

#[derive(Clone)]
pub(super) struct Segment {
    pub number: u64,
    salt: [u8; 8],
    path: Arc<Path>,
    file: Arc<dyn File>,
}

fn name(number: u64) -> String {
    format!("{FOLDER}/{number:020}.log")
}

fn header(number: u64, salt: [u8; 8]) -> Vec<u8> {
    let fields = [number.to_le_bytes(), salt].concat();
    let checksum = crc32fast::hash(&fields).to_le_bytes().into();
    [codec::file_header(MAGIC), fields, checksum].concat()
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
        let file = create_whole(disk, &name(number), |file| {
            write_zeros(file, 0, options.segment_bytes.into())?;
            file.write_at(0, &header(number, salt))
        });
        let file = file.map_err(|cause| Error::io(&path, cause))?;
        Ok(Self { number, salt, path: path.into(), file })
    }

    /// Opens the segment, and returns its whole contents too.
    pub fn read(disk: &dyn Disk, number: u64) -> Result<(Self, Vec<u8>)> {
        let path = disk.path(&name(number));
        let file = disk.open(&name(number)).map_err(|cause| Error::io(&path, cause))?;
        let file = file.ok_or_else(|| missing(disk, number))?;
        let bytes = file.read_all().map_err(|cause| Error::io(&path, cause))?;
        let fields = codec::check_file_header(&path, MAGIC, &bytes)?;
        let salt = fields.get(8..).and_then(<[u8]>::first_chunk).copied();
        let salt = salt.filter(|salt| bytes.starts_with(&header(number, *salt)));
        let salt = salt.ok_or_else(|| Error::damaged(&path, "bad bytes at offset 0"))?;
        Ok((Self { number, salt, path: path.into(), file }, bytes))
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

    pub fn erase_durably(&self, from: u32, to: u32) -> Result<()> {
        self.check(from, write_zeros(&*self.file, from.into(), to.into()))?;
        self.check(from, self.file.sync())
    }

    pub fn damaged_at(&self, offset: u32) -> Error {
        Error::damaged(&self.path, format!("bad bytes at offset {offset}, which had been synced"))
    }

    fn check(&self, offset: u32, result: io::Result<()>) -> Result<()> {
        let locate = |e: io::Error| io::Error::new(e.kind(), format!("{e}, at offset {offset}"));
        result.map_err(|cause| Error::io(&self.path, locate(cause)))
    }
}
