//! Telling a header, a title or a total from a row, which CSV itself does not.

use anyhow::{Result, ensure};
use troth_wire::Quoted;

/// What the columns of keys and values are often called.
const COLUMN_NAMES: [&str; 22] = [
    "account",
    "amount",
    "balance",
    "code",
    "content",
    "count",
    "data",
    "description",
    "email",
    "id",
    "item",
    "k",
    "key",
    "keys",
    "name",
    "price",
    "title",
    "user",
    "v",
    "val",
    "value",
    "values",
];

const LONGEST_NAME_BYTES: usize = 80;
const TOTAL_NAMES: [&str; 4] = ["total", "totals", "grand total", "sum"];

/// Whether `row` is these names, in any case.
pub fn is_named(row: [&str; 2], names: [&str; 2]) -> bool {
    row.iter().zip(names).all(|(cell, name)| cell.trim().eq_ignore_ascii_case(name))
}

/// A first row that is taken as data, unless the rest of the file makes it look like a header.
pub struct FirstRow {
    line: u64,
    cells: [String; 2],
    /// For each column, whether every later cell is a number. `None` until there is one.
    numeric: Option<[bool; 2]>,
    /// Whether an empty row sets it apart from the next.
    stands_apart: bool,
}

impl FirstRow {
    pub fn new(line: u64, cells: [&str; 2]) -> Self {
        Self { line, cells: cells.map(str::to_owned), numeric: None, stands_apart: false }
    }

    pub fn compare_with(&mut self, line: u64, row: [&str; 2]) {
        self.stands_apart |= self.numeric.is_none() && line > self.line + 1;
        let numeric = self.numeric.get_or_insert([true; 2]);
        numeric.iter_mut().zip(row).for_each(|(numeric, cell)| *numeric &= is_number(cell));
    }

    /// Fails if the row looks like a header. Returns a remark if it merely could be one.
    pub fn judge(self) -> Result<Option<String>> {
        let line = self.line;
        let [key, value] = self.cells.each_ref().map(|cell| Quoted(cell.as_bytes()));
        ensure!(
            !(self.stands_apart && self.cells[1].is_empty()),
            "line {line}: {key} may be a title or a key with an empty value; skip it with --header \
             or keep it with --no-header"
        );
        if !self.cells.iter().all(|cell| could_be_name(cell)) {
            return Ok(None);
        }
        let is_usual = |cell: &String| COLUMN_NAMES.contains(&cell.to_lowercase().as_str());
        let heads_numbers = self.numeric.is_some_and(|numeric| numeric.contains(&true));
        ensure!(
            !heads_numbers && !self.cells.iter().all(is_usual),
            "line {line}: {key} and {value} may be a header or a row; say which with --header or \
             --no-header"
        );
        Ok(Some(format!("Line {line}, {key} and {value}, was taken as a row and not a header.")))
    }
}

/// A remark on a last row with this key, if it could be the sum of those above it.
pub fn remark_on_total(line: u64, key: &str) -> Option<String> {
    let is_total = TOTAL_NAMES.iter().any(|name| key.eq_ignore_ascii_case(name));
    is_total.then(|| format!("Line {line}, {key:?}, was taken as a row and not a total."))
}

fn could_be_name(cell: &str) -> bool {
    cell.starts_with(char::is_alphabetic) && cell.len() <= LONGEST_NAME_BYTES
}

/// Amounts and dates count, however they are punctuated.
fn is_number(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(char::is_alphabetic)
}
