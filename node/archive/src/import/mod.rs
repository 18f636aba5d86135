//! Imports: a first pass that checks every line, and a second that writes.
//!
//! The first pass spools its rows to a temporary file. So the input may be a pipe, and what is
//! written is what was checked, even if the file changes meanwhile.

mod csv;
mod json_lines;
mod lines;
#[cfg(test)]
mod tests;
mod write;

use std::fs::File;
use std::io::{BufWriter, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use troth_client::limits::{KEY_BYTES, VALUE_BYTES};
use troth_wire::Quoted;

pub use self::csv::{CsvOptions, Spaces};
use self::lines::Lines;
use crate::{Totals, rows};

/// The kinds of file that can be imported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// An object on each line, as an export has.
    JsonLines,
    /// A column of keys and a column of values.
    Csv,
}

impl Format {
    /// What the extension of `path` stands for.
    pub fn of_name(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "jsonl" | "ndjson" | "json" => Some(Self::JsonLines),
            "csv" | "tsv" => Some(Self::Csv),
            _ => None,
        }
    }
}

/// How to read a file. What is left out is found from the file, which is refused if it is unclear.
#[derive(Clone, Debug, Default)]
pub struct ImportOptions {
    /// By default JSON Lines if the text starts as JSON does, and otherwise CSV.
    pub format: Option<Format>,
    /// A label such as `windows-1252`. A byte-order mark overrides it.
    pub encoding: Option<String>,
    /// Ignored for JSON Lines.
    pub csv: CsvOptions,
}

/// Rows that have all been checked, and are ready to be written.
#[derive(Debug)]
pub struct Import {
    spool: File,
    totals: Totals,
    remarks: Vec<String>,
}

impl Import {
    /// Reads all of `input`, blocking as it does. An error names the first bad line.
    pub fn check(input: impl Read, options: &ImportOptions) -> Result<Self> {
        let mut lines = Lines::new(input, options.encoding.as_deref())?;
        let file = BufWriter::new(tempfile::tempfile().with_context(cannot_spool)?);
        let mut spool = Spool { file, totals: Totals::default() };
        let remarks = match options.format.map_or_else(|| format_of(&mut lines), Ok)? {
            Format::JsonLines => json_lines::read(lines, &mut spool).map(|()| Vec::new())?,
            Format::Csv => csv::read(lines, &options.csv, &mut spool)?,
        };
        let file = spool.file.into_inner().with_context(cannot_spool)?;
        Ok(Self { spool: file, totals: spool.totals, remarks })
    }

    /// The rows that were read. A key that is repeated counts each time.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// What the user should know about how the file was understood.
    pub fn remarks(&self) -> &[String] {
        &self.remarks
    }
}

fn format_of(lines: &mut Lines<'_>) -> Result<Format> {
    let first = lines.sample()?.iter().map(|line| line.content().trim()).find(|t| !t.is_empty());
    let is_json = first
        .is_some_and(|text| text == "[" || text.strip_prefix('[').unwrap_or(text).starts_with('{'));
    Ok(if is_json { Format::JsonLines } else { Format::Csv })
}

struct Spool {
    file: BufWriter<File>,
    totals: Totals,
}

impl Spool {
    fn add(&mut self, line: u64, key: &[u8], value: &[u8]) -> Result<()> {
        ensure!(
            key.len() <= KEY_BYTES,
            "line {line}: key {} exceeds the limit of {} KiB",
            Quoted(key),
            KEY_BYTES >> 10
        );
        ensure!(
            value.len() <= VALUE_BYTES,
            "line {line}: the value of {} bytes exceeds the limit of {} MiB",
            value.len(),
            VALUE_BYTES >> 20
        );
        self.totals.count(key, value);
        rows::write(&mut self.file, key, value).with_context(cannot_spool)
    }
}

fn cannot_spool() -> String {
    let folder = std::env::temp_dir();
    format!("cannot keep the rows in {}; set TMPDIR to a folder with room", folder.display())
}
