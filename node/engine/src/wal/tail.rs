//! The end of the log that is in memory: the batch being filled, and the last few before it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::index::Place;
use super::record::{MARKER_BYTES, Record, SEAL_BYTES};
use super::segment::HEADER_BYTES;

/// How much stays in memory after it has been written.
const CACHED_BYTES: usize = if cfg!(test) { 1 << 10 } else { 8 << 20 };
/// What a batch counts for beyond its frames, so that tiny ones cannot pile up.
const BATCH_OVERHEAD_BYTES: usize = 256;

/// Frames that are written and synced together.
pub(super) struct Batch {
    pub segment: u64,
    pub offset: u32,
    pub frames: Vec<u8>,
}

impl Batch {
    fn at(segment: u64, offset: u32) -> Self {
        Self { segment, offset, frames: Vec::new() }
    }

    pub fn end(&self) -> u32 {
        self.offset + self.frames.len() as u32
    }

    fn starts_by(&self, place: Place) -> bool {
        (self.segment, self.offset) <= (place.segment, place.offset)
    }

    fn bytes(&self) -> usize {
        self.frames.capacity() + BATCH_OVERHEAD_BYTES
    }
}

pub(super) struct Tail {
    segment_bytes: u32,
    filling: Batch,
    /// Oldest first. The last `unwritten` of them are not yet on disk.
    closed: VecDeque<Arc<Batch>>,
    unwritten: usize,
    closed_bytes: usize,
    pub appended_bytes: u64,
}

impl Tail {
    pub fn new(segment: u64, offset: u32, segment_bytes: u32) -> Self {
        let (filling, closed) = (Batch::at(segment, offset), VecDeque::new());
        Self { segment_bytes, filling, closed, unwritten: 0, closed_bytes: 0, appended_bytes: 0 }
    }

    /// A frame goes where its first byte fits, so a segment may run over by one frame.
    pub fn append(&mut self, record: &Record, payload: &[u8]) -> Place {
        let offset = self.filling.end();
        if offset > HEADER_BYTES && offset + MARKER_BYTES + SEAL_BYTES >= self.segment_bytes {
            self.close_batch();
            self.filling = Batch::at(self.filling.segment + 1, HEADER_BYTES);
        }
        let offset = self.filling.end();
        record.append_frame(payload, &mut self.filling.frames);
        let len = self.filling.end() - offset;
        self.appended_bytes += u64::from(len);
        Place { segment: self.filling.segment, offset, len }
    }

    pub fn frame(&self, place: Place) -> Option<&[u8]> {
        let batch = match self.filling.starts_by(place) {
            true => &self.filling,
            false => {
                &self.closed[self.closed.partition_point(|b| b.starts_by(place)).checked_sub(1)?]
            }
        };
        Some(&batch.frames[(place.offset - batch.offset) as usize..][..place.len as usize])
    }

    /// Closes the batch being filled, and returns all that are not yet on disk.
    pub fn unwritten(&mut self) -> Vec<Arc<Batch>> {
        self.close_batch();
        self.closed.range(self.closed.len() - self.unwritten..).cloned().collect()
    }

    pub fn mark_written(&mut self, batches: usize) {
        self.unwritten -= batches;
        while self.closed_bytes > CACHED_BYTES && self.closed.len() > self.unwritten {
            self.closed_bytes -= self.closed.pop_front().map_or(0, |batch| batch.bytes());
        }
    }

    /// Leaves room after the batch for its marker.
    fn close_batch(&mut self) {
        if !self.filling.frames.is_empty() {
            let next = Batch::at(self.filling.segment, self.filling.end() + MARKER_BYTES);
            let batch = std::mem::replace(&mut self.filling, next);
            self.closed_bytes += batch.bytes();
            self.closed.push_back(Arc::new(batch));
            self.unwritten += 1;
        }
    }
}
