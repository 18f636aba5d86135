//! Turning a file of any encoding into numbered lines of text.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Enough for the largest value, with every byte escaped.
const LONGEST_LINE_BYTES: usize = 64 << 20;
const HEAD_BYTES: u64 = 1 << 10;
const SAMPLE_LINES: usize = 1_000;
const SAMPLE_BYTES: usize = 1 << 20;

/// How the files start that are most often mistaken for text.
const NOT_TEXT: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a workbook or a zip archive; save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "a workbook; save it as CSV"),
    (b"\x1f\x8b", "compressed with gzip; decompress it"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; decompress it, or restore it if it is a backup"),
    (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
];

#[derive(Clone)]
pub struct Line {
    /// From 1, as an editor counts.
    pub number: u64,
    /// With its line ending, which is LF, CRLF or CR.
    pub text: String,
}

impl Line {
    /// Without its ending, or the byte-order mark that joining two files leaves.
    pub fn content(&self) -> &str {
        self.text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n'])
    }
}

pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    encoding: &'static Encoding,
    lines_read: u64,
    ahead: VecDeque<Line>,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl Read + 'a, label: Option<&str>) -> Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
        let encoding = encoding_of(&head, label)?;
        let input = io::Cursor::new(head).chain(input);
        // UTF-8 passes untouched, so that a bad byte is found and not replaced.
        let input: Box<dyn Read> = if encoding == UTF_8 {
            Box::new(input)
        } else {
            Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(input))
        };
        let input = BufReader::with_capacity(64 << 10, input);
        Ok(Self { input, encoding, lines_read: 0, ahead: VecDeque::new() })
    }

    /// The lines that come next, which are still to be read afterwards.
    pub fn sample(&mut self) -> Result<&[Line]> {
        let mut bytes: usize = self.ahead.iter().map(|line| line.text.len()).sum();
        while self.ahead.len() < SAMPLE_LINES && bytes < SAMPLE_BYTES {
            let Some(line) = self.read()? else { break };
            bytes += line.text.len();
            self.ahead.push_back(line);
        }
        Ok(self.ahead.make_contiguous())
    }

    fn read(&mut self) -> Result<Option<Line>> {
        let number = self.lines_read + 1;
        let bytes = self.read_bytes().with_context(|| format!("line {number}"))?;
        if bytes.is_empty() {
            return Ok(None);
        }
        self.lines_read = number;
        // The decoder of any other encoding leaves this character for what it cannot read.
        let is_whole = |text: &String| self.encoding == UTF_8 || !text.contains('\u{fffd}');
        let Some(text) = String::from_utf8(bytes).ok().filter(is_whole) else {
            bail!(
                "line {number}: it is not {} text; name the file's encoding, as in --encoding \
                 windows-1252",
                self.encoding.name()
            );
        };
        ensure!(!text.contains('\0'), "line {number}: it holds a zero byte, so it is not text");
        Ok(Some(Line { number, text }))
    }

    fn read_bytes(&mut self) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.input.fill_buf()?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let taken = end.map_or(buffer.len(), |end| end + 1);
            line.extend_from_slice(&buffer[..taken]);
            self.input.consume(taken);
            ensure!(
                line.len() <= LONGEST_LINE_BYTES,
                "it exceeds the limit of {} MiB for a line",
                LONGEST_LINE_BYTES >> 20
            );
            if end.is_some() || taken == 0 {
                break;
            }
        }
        if line.ends_with(b"\r") && self.input.fill_buf()?.starts_with(b"\n") {
            line.push(b'\n');
            self.input.consume(1);
        }
        Ok(line)
    }
}

impl Iterator for Lines<'_> {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Result<Line>> {
        self.ahead.pop_front().map(Ok).or_else(|| self.read().transpose())
    }
}

fn encoding_of(head: &[u8], label: Option<&str>) -> Result<&'static Encoding> {
    if let Some((_, kind)) = NOT_TEXT.iter().find(|(start, _)| head.starts_with(start)) {
        bail!("the file is {kind}");
    }
    let named = label.map(|label| {
        Encoding::for_label_no_replacement(label.as_bytes())
            .with_context(|| format!("{label:?} is not a known encoding, as windows-1252 is"))
    });
    let marked = Encoding::for_bom(head).map(|(encoding, _)| encoding);
    Ok(marked.or(named.transpose()?).unwrap_or_else(|| unmarked_encoding_of(head)))
}

/// Other text has no zero bytes, while UTF-16 has one beside each ASCII character.
fn unmarked_encoding_of(head: &[u8]) -> &'static Encoding {
    let zeros = |first| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let few = head.len() / 16;
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > few.max(4 * even).max(1) => UTF_16LE,
        (even, odd) if even > few.max(4 * odd).max(1) => UTF_16BE,
        _ => UTF_8,
    }
}
