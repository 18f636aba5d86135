//! Cutting lines into fields.
//!
//! Quoting follows RFC 4180, and is strict where leniency loses data: a quote that is never closed
//! would take the rest of the file for one value.

use anyhow::{Context, Result, ensure};
use troth_client::limits::VALUE_BYTES;

use crate::import::lines::Line;

/// The most that a spreadsheet has. It bounds the memory that a line of delimiters takes.
const MOST_COLUMNS: usize = 16_384;

pub struct Field {
    pub text: String,
    pub is_quoted: bool,
}

impl Field {
    fn is_blank(&self) -> bool {
        if self.is_quoted { self.text.is_empty() } else { self.text.trim().is_empty() }
    }
}

pub struct Record {
    /// Where it starts.
    pub line: u64,
    pub fields: Vec<Field>,
}

/// The next record that is not blank, less any blank columns after the second.
pub fn next(
    lines: &mut impl Iterator<Item = Result<Line>>,
    delimiter: char,
) -> Result<Option<Record>> {
    while let Some(first) = lines.next().transpose()? {
        let line = first.number;
        let mut fields = split(first, lines, delimiter).with_context(|| format!("line {line}"))?;
        if let Some(last) = fields.iter().rposition(|field| !field.is_blank()) {
            fields.truncate(last.max(1) + 1);
            return Ok(Some(Record { line, fields }));
        }
    }
    Ok(None)
}

fn split(
    mut line: Line,
    lines: &mut impl Iterator<Item = Result<Line>>,
    delimiter: char,
) -> Result<Vec<Field>> {
    let is_padding = |c: char| c != delimiter && matches!(c, ' ' | '\t');
    let (mut fields, mut quoted_bytes) = (Vec::new(), 0);
    let mut rest = line.text.trim_start_matches('\u{feff}');
    loop {
        if let Some(inside) = rest.trim_start_matches(is_padding).strip_prefix('"') {
            let mut text = String::new();
            rest = inside;
            loop {
                if let Some(after) = unquote(rest, &mut text) {
                    rest = after.trim_start_matches(is_padding);
                    break;
                }
                ensure!(
                    quoted_bytes + text.len() <= 2 * VALUE_BYTES,
                    "a quote is not closed within the limit of {} MiB for a value",
                    VALUE_BYTES >> 20
                );
                line = lines.next().context("a quote is never closed")??;
                rest = &line.text;
            }
            quoted_bytes += text.len();
            fields.push(Field { text, is_quoted: true });
        } else {
            let text;
            (text, rest) = rest.split_at(rest.find([delimiter, '\r', '\n']).unwrap_or(rest.len()));
            fields.push(Field { text: text.to_owned(), is_quoted: false });
        }
        ensure!(fields.len() <= MOST_COLUMNS, "it has more than {MOST_COLUMNS} columns");
        let Some(next) = rest.strip_prefix(delimiter) else {
            ensure!(
                rest.trim_end_matches(['\r', '\n']).is_empty(),
                "text follows a closing quote; inside quotes, write a quote as \"\""
            );
            return Ok(fields);
        };
        rest = next;
    }
}

/// Adds to `text` up to the closing quote, and returns what follows that, if it is on this line.
fn unquote<'a>(mut rest: &'a str, text: &mut String) -> Option<&'a str> {
    while let Some((before, after)) = rest.split_once('"') {
        text.push_str(before);
        let Some(after_doubled) = after.strip_prefix('"') else { return Some(after) };
        text.push('"');
        rest = after_doubled;
    }
    text.push_str(rest);
    None
}
