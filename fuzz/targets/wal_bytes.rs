//! The log reader, on segments with any bytes anywhere.

#![no_main]

use arbitrary::Arbitrary;
use troth_fuzz::{SEGMENTS, check_log};

#[derive(Arbitrary, Debug)]
enum Harm<'a> {
    Overwrite { offset: u16, bytes: &'a [u8] },
    Zero { offset: u16, len: u16 },
    Resize { size: u16 },
}

libfuzzer_sys::fuzz_target!(|harms: Vec<(u8, Harm<'_>)>| {
    let mut segments = SEGMENTS.clone();
    for (number, harm) in harms {
        let segment = &mut segments[usize::from(number) % SEGMENTS.len()];
        let (offset, bytes) = match harm {
            Harm::Overwrite { offset, bytes } => (offset, bytes.to_vec()),
            Harm::Zero { offset, len } => (offset, vec![0; usize::from(len % 512)]),
            Harm::Resize { size } => {
                segment.resize(usize::from(size % 512), 0);
                continue;
            }
        };
        let start = usize::from(offset) % (segment.len() + 1);
        segment.splice(start..segment.len().min(start + bytes.len()), bytes);
    }
    check_log(&segments);
});
