//! The log reader, on frames with any body and a sound checksum, so that it gets past that.

#![no_main]

use arbitrary::Arbitrary;
use troth_fuzz::{SEGMENTS, check_log};

const SEGMENT_HEADER_BYTES: usize = 44;

#[derive(Arbitrary, Debug)]
struct Edit<'a> {
    segment: u8,
    frame: u8,
    /// Inserted before that frame. With none, the frame is removed.
    body: Option<&'a [u8]>,
}

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
}

fn frames(mut bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    while let Some(len @ 1..) = bytes.first_chunk().map(|len| u32::from_le_bytes(*len)) {
        let found = frame(&bytes[8..][..len as usize]);
        bytes = bytes.strip_prefix(&found[..]).expect("the log's format has changed");
        frames.push(found);
    }
    assert!(!frames.is_empty(), "the log's format has changed");
    frames
}

libfuzzer_sys::fuzz_target!(|edits: Vec<Edit<'_>>| {
    let mut segments = SEGMENTS.clone();
    for (number, segment) in segments.iter_mut().enumerate() {
        let size = segment.len();
        let mut frames = frames(&segment.split_off(SEGMENT_HEADER_BYTES));
        for edit in edits.iter().filter(|e| usize::from(e.segment) % SEGMENTS.len() == number) {
            let at = usize::from(edit.frame) % (frames.len() + 1);
            match edit.body {
                Some(body) => frames.insert(at, frame(body)),
                None if at < frames.len() => drop(frames.remove(at)),
                None => {}
            }
        }
        segment.extend(frames.concat());
        segment.resize(segment.len().max(size), 0);
    }
    check_log(&segments);
});
