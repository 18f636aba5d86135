use troth_client::limits::{KEY_BYTES, VALUE_BYTES};

use super::*;
use crate::export::write_line;
use crate::rows::Row;

pub fn rows_with(file: impl AsRef<[u8]>, options: &ImportOptions) -> Result<Vec<Row>, String> {
    let import = Import::check(file.as_ref(), options).map_err(|error| format!("{error:#}"))?;
    Ok(import.batches().unwrap().flat_map(Result::unwrap).collect())
}

#[track_caller]
pub fn assert_rows(file: impl AsRef<[u8]>, options: &ImportOptions, expected: &[(&str, &str)]) {
    let expected = expected.iter().map(|&(key, value)| (key.to_owned(), value.to_owned()));
    let expected = expected.map(|(key, value)| (key.into(), value.into())).collect();
    assert_eq!(rows_with(&file, options), Ok(expected), "{}", file.as_ref().escape_ascii());
}

#[track_caller]
pub fn assert_refused(file: impl AsRef<[u8]>, start: &str, cause: &str) {
    let Err(error) = rows_with(&file, &ImportOptions::default()) else {
        panic!("accepted {}", Quoted(file.as_ref()));
    };
    assert!(error.starts_with(start) && error.contains(cause), "{error}");
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn an_export_reads_back_exactly() {
    let every_byte: Vec<u8> = (0..=255).collect();
    let awkward = "\u{feff} \"\\\r\n\0\u{2028}\u{fffd}😀 ".as_bytes();
    let (largest_key, largest_value) = (vec![0; KEY_BYTES], vec![0; VALUE_BYTES]);
    let fields = [b"", &every_byte[..], awkward, b"\\xff", b"\xff"];
    let mut rows: Vec<_> =
        fields.iter().flat_map(|&key| fields.map(|value| (key, value))).collect();
    rows.push((&largest_key, &largest_value));

    let mut file = Vec::new();
    rows.iter().for_each(|(key, value)| write_line(&mut file, key, value).unwrap());
    let read = rows_with(file, &ImportOptions::default()).unwrap();
    assert!(read.iter().map(|(key, value)| (&key[..], &value[..])).eq(rows));
}

#[test]
fn json_takes_integers_base64_and_the_twin_fields_of_a_scan() {
    let file = r#"
        {"value": -5, "key": 18446744073709551615}
        {"key": "\\x61", "key_hex": "6A", "value_base64": "aGk="}
    "#;
    assert_rows(file, &ImportOptions::default(), &[("18446744073709551615", "-5"), ("j", "hi")]);
}

#[test]
fn a_bad_line_of_json_is_named_by_its_number() {
    let long_key = format!(r#"{{"key": "{}", "value": ""}}"#, "k".repeat(KEY_BYTES + 1));
    let long_value = format!(r#"{{"key": "k", "value": "{}"}}"#, "v".repeat(VALUE_BYTES + 1));
    for (line, cause) in [
        (r#"{"key": "a", "val"#, "at column 17"),
        (r#"{"key": "a"}"#, r#""value" is missing"#),
        (r#"{"key": null, "value": "1"}"#, r#""key" is missing or null"#),
        (r#"{"key": "a", "value": 1.10}"#, "a string or a 64-bit integer"),
        (r#"{"key": "a", "value": {}}"#, "a string or a 64-bit integer"),
        (r#"{"key": "a", "value": "1", "ttl": 5}"#, "unknown field `ttl`"),
        (r#"{"key": "a", "key": "b", "value": "1"}"#, "duplicate field `key`"),
        (r#"{"key": "a", "value": "1"} {"key": "b", "value": "2"}"#, "trailing"),
        (r#"{"key": "a", "value_hex": "abc"}"#, "hexadecimal"),
        (r#"{"key": "a", "value_hex": "+1"}"#, "hexadecimal"),
        (r#"{"key": "a", "value_base64": "?"}"#, "base64"),
        (r#"{"key_hex": "", "key_base64": "", "value": ""}"#, "both"),
        (r#"["a", "1"]"#, "array"),
        ("a,1", "expected an object"),
        (&long_key, "16 KiB"),
        (&long_value, "8 MiB"),
    ] {
        assert_refused(format!("{{\"key\":\"\",\"value\":\"\"}}\r\n\r\n{line}"), "line 3: ", cause);
    }
}

#[test]
fn both_formats_read_alike_in_every_unicode_encoding_and_line_ending() {
    let json = "{\"key\":\"é\",\"value\":\"1\"}\n\n{\"key\":\"b\",\"value\":\"😀\"}\n";
    for text in [json, "key,value\né,1\n\nb,😀", "é,1\nb,😀\n"] {
        for (mark, ending) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r"), ("\u{feff}", "\n")] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            for file in
                [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into()]
            {
                assert_rows(file, &ImportOptions::default(), &[("é", "1"), ("b", "😀")]);
            }
        }
    }
}

#[test]
fn a_code_page_is_never_guessed() {
    let file = b"a,1\ncaf\xe9,\x80\n";
    assert_refused(file, "line 2: ", "--encoding");
    let named = |label: &str| ImportOptions { encoding: Some(label.into()), ..Default::default() };
    assert_rows(file, &named("windows-1252"), &[("a", "1"), ("café", "€")]);
    assert_rows("\u{feff}é,1", &named("windows-1252"), &[("é", "1")]);
    assert!(rows_with(file, &named("klingon")).unwrap_err().contains("not a known encoding"));
}

#[test]
fn broken_text_is_refused_and_not_patched() {
    let sound = utf16("\u{feff}a,1\nb,2", u16::to_le_bytes);
    assert_refused(&sound[..sound.len() - 1], "line 2: ", "not UTF-16LE");
    assert_refused([&sound[..], b"\x00\xd8x\0"].concat(), "line 2: ", "not UTF-16LE");
    assert_refused("a,1\nb,2\0\0\0\0", "line 2: ", "zero byte");
    assert_refused(b"PK\x03\x04\x14\0", "the file is", "save it as CSV");
}

#[test]
fn a_line_with_no_end_is_refused_at_the_limit() {
    let error = Import::check(std::io::repeat(b'x'), &ImportOptions::default()).unwrap_err();
    assert_eq!(format!("{error:#}"), "line 1: it exceeds the limit of 64 MiB for a line");
}

#[test]
fn an_empty_file_has_no_rows() {
    for file in ["", "\u{feff}", "\r\n \n", "key,value\n", ";\n;\n"] {
        assert_rows(file, &ImportOptions::default(), &[]);
    }
}
