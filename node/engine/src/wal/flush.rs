//! Group commit.

use std::sync::Arc;

use super::Wal;
use super::record::{MARKER_BYTES, Record};
use super::segment::Segment;
use super::tail::Batch;
use crate::{Error, Result};

pub(super) type OnSynced = Box<dyn FnOnce(Result<()>) + Send>;

/// The end of the log that is on disk.
pub(super) struct Writer {
    segment: Segment,
    end: u32,
    /// A failed sync may have dropped the data while later ones succeed, so a failure is final.
    failure: Option<Error>,
}

impl Writer {
    pub fn new(segment: Segment, end: u32) -> Self {
        Self { segment, end, failure: None }
    }
}

impl Wal {
    /// Calls `on_synced` once all changes so far are durable. If this returns true, no flusher is
    /// at work, and the caller must see to it that [`Self::flush`] runs until it returns false.
    #[must_use]
    pub fn when_synced(&self, on_synced: impl FnOnce(Result<()>) + Send + 'static) -> bool {
        let mut state = self.state.lock();
        state.awaiting_sync.push(Box::new(on_synced));
        !std::mem::replace(&mut state.flusher_is_due, true)
    }

    /// Syncs once, and returns whether anyone is waiting for another sync by then.
    pub fn flush(&self) -> bool {
        // Those who waited have been given the error.
        let _ = self.sync();
        let mut state = self.state.lock();
        state.flusher_is_due = !state.awaiting_sync.is_empty();
        state.flusher_is_due
    }

    /// Writes and syncs all that has gathered, on this thread, and tells those who wait for it.
    pub fn sync(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut state = self.state.lock();
        let (batches, awaiting) =
            (state.tail.unwritten(), std::mem::take(&mut state.awaiting_sync));
        drop(state);

        let result = writer.failure.clone().map_or_else(|| self.write(&mut writer, &batches), Err);
        match &result {
            Ok(()) => self.state.lock().tail.mark_written(batches.len()),
            Err(error) => writer.failure = Some(error.clone()),
        }
        awaiting.into_iter().for_each(|on_synced| on_synced(result.clone()));
        result
    }

    fn write(&self, writer: &mut Writer, batches: &[Arc<Batch>]) -> Result<()> {
        for batch in batches {
            if batch.segment != writer.segment.number {
                // The seal follows the new file, so a seal without one means that it was lost.
                let next = Segment::create(&*self.disk, batch.segment, self.options)?;
                writer.segment.write_durably(writer.end, &Record::Seal.frame())?;
                self.state.lock().segments.insert(next.number, next.clone());
                writer.segment = next;
            }
            writer.segment.write_durably(batch.offset, &batch.frames)?;
            writer.segment.mark_synced(batch.offset - MARKER_BYTES..batch.end())?;
            writer.end = batch.end() + MARKER_BYTES;
        }
        Ok(())
    }
}
