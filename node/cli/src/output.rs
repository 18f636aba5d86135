//! Printing for people and for programs.

use std::io::{self, Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use serde_json::{Map, Value};

pub fn print(text: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

pub fn print_json(value: &Value) -> Result<()> {
    print(format_args!("{value:#}"))
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    table.trim_fmt()
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Text as it is, on one line. Backslashes, control characters and other bytes are escaped.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' || c.is_control() {
                text.extend(c.to_string().as_bytes().escape_ascii().map(char::from));
            } else {
                text.push(c);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Sets `name` to the text of `bytes`. If they are not UTF-8, it sets `name_hex` to them exactly,
/// and `name` to their escaped form.
pub fn set_bytes(object: &mut Map<String, Value>, name: &str, bytes: &[u8]) {
    let text = str::from_utf8(bytes).map(str::to_owned).unwrap_or_else(|_| {
        object.insert(format!("{name}_hex"), hex(bytes).into());
        escaped(bytes)
    });
    object.insert(name.into(), text.into());
}

/// Sets `start` and `end`. An open end is `null`.
pub fn set_range(object: &mut Map<String, Value>, range: &troth_wire::pb::Range) {
    set_bytes(object, "start", &range.start);
    object.insert("end".into(), Value::Null);
    range.end.iter().for_each(|end| set_bytes(object, "end", end));
}

pub fn range(range: &troth_wire::pb::Range) -> String {
    let bound = |key: &[u8]| troth_wire::Quoted(key).to_string();
    format!(
        "{} to {}",
        bound(&range.start),
        range.end.as_deref().map_or_else(|| "the end".into(), bound)
    )
}
