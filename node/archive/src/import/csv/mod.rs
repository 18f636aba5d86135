//! Reading two-column CSV, as people and spreadsheets save it.

mod delimiter;
mod header;
mod record;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, bail, ensure};
use troth_wire::Quoted;

use self::header::{FirstRow, is_named};
use self::record::{Field, Record};
use super::Spool;
use super::lines::Lines;

const HEADER: [&str; 2] = ["key", "value"];
const REVERSED_HEADER: [&str; 2] = ["value", "key"];

/// What a CSV file may leave unclear.
#[derive(Clone, Debug, Default)]
pub struct CsvOptions {
    /// What separates the two columns.
    pub delimiter: Option<char>,
    /// Whether the first row names the columns.
    pub header: Option<bool>,
    /// What spaces around a field without quotes mean.
    pub spaces: Option<Spaces>,
}

/// What becomes of spaces around a field that is not in quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spaces {
    /// They are part of the key or the value.
    Keep,
    /// They are only layout.
    Trim,
}

/// Returns remarks for the user.
pub(super) fn read(
    mut lines: Lines<'_>,
    options: &CsvOptions,
    spool: &mut Spool,
) -> Result<Vec<String>> {
    let delimiter = match options.delimiter.or(delimiter::take_declared(&mut lines)?) {
        Some(delimiter) => delimiter,
        None => delimiter::sniff(lines.sample()?)?,
    };
    let mut next = record::next(&mut lines, delimiter)?;
    let Some(first) = &next else { return Ok(Vec::new()) };

    let names = columns(first)?.map(|field| field.text.as_str());
    let is_reversed = is_named(names, REVERSED_HEADER);
    let has_header = options.header.unwrap_or(is_reversed || is_named(names, HEADER));
    let mut layout = Layout { is_reversed: has_header && is_reversed, spaces: options.spaces };
    if has_header {
        // Nobody means the spaces in a header, so they show the file's habit.
        if names.iter().any(|name| name.trim() != *name) {
            layout.spaces.get_or_insert(Spaces::Trim);
        }
        next = record::next(&mut lines, delimiter)?;
    }

    let mut first_row: Option<FirstRow> = None;
    let mut on_last_row = None;
    while let Some(record) = next {
        let line = record.line;
        let row = layout.row(columns(&record)?).with_context(|| format!("line {line}"))?;
        if options.header.is_none() {
            ensure!(
                !is_named(row, HEADER),
                "line {line}: it looks like a header, but is not the first row; delete it or what \
                 is above it, or keep it as a row with --{}header",
                if has_header { "" } else { "no-" }
            );
            match &mut first_row {
                Some(first_row) => first_row.compare_with(line, row),
                None if has_header => {}
                None => first_row = Some(FirstRow::new(line, row)),
            }
        }
        on_last_row = header::remark_on_total(line, row[0]);
        spool.add(line, row[0].as_bytes(), row[1].as_bytes())?;
        next = record::next(&mut lines, delimiter)?;
    }
    let on_first_row = first_row.map_or(Ok(None), FirstRow::judge)?;
    Ok(on_first_row.into_iter().chain(on_last_row).collect())
}

fn columns(Record { line, fields }: &Record) -> Result<[&Field; 2]> {
    match &fields[..] {
        [left, right] => Ok([left, right]),
        [only] => bail!(
            "line {line}: expected two columns, a key and a value, but found only {}",
            Quoted(only.text.as_bytes())
        ),
        _ => bail!(
            "line {line}: expected two columns, a key and a value, but found {}; a field that \
             holds the delimiter needs quotes",
            fields.len()
        ),
    }
}

struct Layout {
    is_reversed: bool,
    spaces: Option<Spaces>,
}

impl Layout {
    /// The key and the value.
    fn row<'a>(&self, [left, right]: [&'a Field; 2]) -> Result<[&'a str; 2]> {
        let [key, value] = if self.is_reversed { [right, left] } else { [left, right] };
        let row = [self.text(key)?, self.text(value)?];
        ensure!(
            key.is_quoted || !row[0].is_empty(),
            "the key is missing; if the empty key is meant, write \"\""
        );
        Ok(row)
    }

    fn text<'a>(&self, field: &'a Field) -> Result<&'a str> {
        let trimmed = field.text.trim();
        match self.spaces {
            _ if field.is_quoted || trimmed.len() == field.text.len() => Ok(&field.text),
            Some(Spaces::Keep) => Ok(&field.text),
            Some(Spaces::Trim) => Ok(trimmed),
            None => bail!(
                "{} has spaces around it; say what they mean with --spaces trim or --spaces keep",
                Quoted(field.text.as_bytes())
            ),
        }
    }
}
