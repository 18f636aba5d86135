//! Reading the log back after a stop or a crash.

use std::collections::BTreeMap;

use super::index::{Index, Place};
use super::record::{self, MARKER_BYTES, Record, SEAL_BYTES};
use super::segment::{self, HEADER_BYTES, Segment, WATERMARK_OFFSET};
use crate::Result;
use crate::disk::Disk;

pub(super) struct Recovered {
    pub index: Index,
    pub segments: BTreeMap<u64, Segment>,
    /// Where the last segment goes on.
    pub end: u32,
}

/// Changes nothing on disk unless the whole log is sound.
pub(super) fn recover(disk: &dyn Disk) -> Result<Recovered> {
    let numbers = segment::list(disk)?;
    let (Some(&first), Some(&last)) = (numbers.first(), numbers.last()) else {
        return Err(super::damaged_log(disk, "it holds no log segment"));
    };
    let mut index = Index::new();
    let mut segments = BTreeMap::new();
    let (mut number, mut sealed_last) = (first, None);
    let (segment, bytes, end) = loop {
        let (segment, bytes) = Segment::read(disk, number)?;
        segments.insert(number, segment.clone());
        match replay(number, &bytes, &mut index) {
            End::Sealed(end) => sealed_last = Some(Doubtful::of(segment, &bytes, end)),
            End::Open(end) => break (segment, bytes, end),
        }
        number += 1;
    };

    let tail = &bytes[end as usize..];
    // A crash between making a segment and sealing the one before leaves an empty one over.
    let leftover = (number + 1 == last && is_empty(disk, last)?).then_some(last);
    let was_synced = end < segment::watermark(&bytes)
        || memchr::memmem::find(tail, &segment.marker()).is_some()
        || last != leftover.unwrap_or(number);
    if was_synced {
        return Err(segment.damaged_at(end));
    }
    if first > index.first_segment {
        return Err(segment::missing(disk, first - 1));
    }
    check_start(disk, &index, number)?;

    let torn_bytes = tail.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1) as u32;
    if torn_bytes > 0 {
        tracing::warn!(
            segment = number,
            offset = end,
            bytes = torn_bytes,
            "cut the log's torn tail"
        );
    }
    sealed_last.map_or(Ok(()), Doubtful::make_durable)?;
    segment.erase(end, end + torn_bytes)?;
    Doubtful::of(segment.clone(), &bytes, end).make_durable()?;
    segment.mark_synced(0..end)?;
    let kept = segments.split_off(&index.first_segment);
    segments.into_keys().chain(leftover).try_for_each(|number| segment::remove(disk, number))?;
    Ok(Recovered { index, segments: kept, end: end + MARKER_BYTES })
}

/// Where a segment's sound frames end.
enum End {
    Sealed(u32),
    Open(u32),
}

fn replay(segment: u64, bytes: &[u8], index: &mut Index) -> End {
    let mut offset = HEADER_BYTES;
    while let Some(frame) = record::parse(&bytes[offset as usize..]) {
        if frame.record == Record::Seal {
            return End::Sealed(offset + SEAL_BYTES);
        }
        index.note(frame.record, frame.payload, Place { segment, offset, len: frame.len });
        offset += frame.len;
    }
    End::Open(offset)
}

/// The frames beyond a segment's watermark, which may have been read from the page cache alone.
struct Doubtful {
    segment: Segment,
    offset: u32,
    frames: Vec<u8>,
}

impl Doubtful {
    fn of(segment: Segment, bytes: &[u8], end: u32) -> Self {
        let offset = segment::watermark(bytes).clamp(HEADER_BYTES, end);
        Self { segment, offset, frames: bytes[offset as usize..end as usize].to_vec() }
    }

    /// A sync alone would not do: after one has failed, Linux takes those pages for written.
    fn make_durable(self) -> Result<()> {
        self.segment.write_durably(self.offset, &self.frames)
    }
}

/// The segments before the log's start are about to be removed, so nothing may need them.
fn check_start(disk: &dyn Disk, index: &Index, last: u64) -> Result<()> {
    let entries = index.groups.values().flat_map(|log| log.entries(0..u64::MAX));
    let needed = entries.map(|(_, place)| place.segment).fold(last, u64::min);
    if needed < index.first_segment {
        let start = index.first_segment;
        let detail = format!("it is said to start at segment {start}, but needs segment {needed}");
        return Err(super::damaged_log(disk, detail));
    }
    Ok(())
}

fn is_empty(disk: &dyn Disk, number: u64) -> Result<bool> {
    let (_, bytes) = Segment::read(disk, number)?;
    Ok(bytes[WATERMARK_OFFSET as usize..].iter().all(|&byte| byte == 0))
}
