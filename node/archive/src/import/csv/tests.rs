use super::*;
use crate::import::tests::{assert_refused, assert_rows};
use crate::{Import, ImportOptions};

fn with(csv: CsvOptions) -> ImportOptions {
    ImportOptions { csv, ..ImportOptions::default() }
}

#[track_caller]
fn assert_reads(file: &str, expected: &[(&str, &str)]) {
    assert_rows(file, &ImportOptions::default(), expected);
}

#[test]
fn the_ways_that_people_save_one_table_all_give_its_rows() {
    for file in [
        "a,1\nb,\n",
        "key,value\na,1\nb,",
        "Key;VALUE\r\na;1\r\nb;\r\n",
        "a\t1\nb\t\n",
        "a|1\nb|\n",
        "sep=:\na:1\nb:\n",
        "value,key\n1,a\n,b\n",
        "\"key\",\"value\"\n\"a\",\"1\"\n\"\",\"\"\n\"b\",\"\"\n",
        "\n;\nkey;value\n;\na;1\n  \n\nb;\n;;\n",
        "key,value,,\na,1,,\nb,,,\n",
        "key, value\na , 1\nb, \"\" \n",
        "a,1\n\u{feff}b,\n",
    ] {
        assert_reads(file, &[("a", "1"), ("b", "")]);
    }
}

#[test]
fn whatever_another_library_writes_reads_back() {
    let pieces = ["", "x", ",", ";", "\t", "\"", "\r\n", "\n", "\r", " ", "\\", "é"];
    let values = pieces.iter().flat_map(|left| pieces.map(|right| format!("{left}{right}")));
    let rows: Vec<_> = values.map(|value| (format!("{value}k"), value)).collect();
    let expected: Vec<_> = rows.iter().map(|(key, value)| (&key[..], &value[..])).collect();
    let keep = with(CsvOptions { spaces: Some(Spaces::Keep), ..CsvOptions::default() });
    for delimiter in *b",;\t" {
        let mut writer = ::csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        rows.iter().for_each(|(key, value)| writer.write_record([key, value]).unwrap());
        assert_rows(writer.into_inner().unwrap(), &keep, &expected);
    }
}

#[test]
fn a_delimiter_is_chosen_only_if_no_other_fits() {
    assert_reads("a;1,5\nb;2\n", &[("a", "1,5"), ("b", "2")]);
    assert_reads("key;value\na;1,5\n", &[("a", "1,5")]);
    assert_reads("a,\"1;5\"\n", &[("a", "1;5")]);
    assert_reads("a,5\" nail\n", &[("a", "5\" nail")]);
    assert_refused("a;1,5\nb;2,5\n", "both ',' and ';'", "--delimiter");
    assert_refused("a;1,5\n;\nb;2,5\n", "both ',' and ';'", "--delimiter");
    assert_refused("a;1,5\nb;2,5;oops\n", "both ',' and ';'", "--delimiter");
    let semicolon = with(CsvOptions { delimiter: Some(';'), ..CsvOptions::default() });
    assert_rows("a;1,5\n", &semicolon, &[("a", "1,5")]);
}

#[test]
fn a_first_row_that_looks_like_a_header_must_be_declared() {
    let header = |header| with(CsvOptions { header: Some(header), ..CsvOptions::default() });
    for file in ["Konto,Saldo\nalice,-1.50\n", "Nr,Stadt\n1,Bonn\n", "Name,Email\nalice,a@b\n"] {
        assert_refused(file, "line 1: ", "--header or --no-header");
    }
    assert_rows("who,sum\na,1\n", &header(true), &[("a", "1")]);
    assert_rows("who,sum\na,1\n", &header(false), &[("who", "sum"), ("a", "1")]);
    assert_rows("value,key\n", &header(false), &[("value", "key")]);
    assert_rows("key,value\nkey,value\n", &header(true), &[("key", "value")]);
}

#[test]
fn a_row_that_merely_could_be_a_header_or_a_total_is_remarked_on() {
    let remarks = |file: &str| {
        Import::check(file.as_bytes(), &ImportOptions::default()).unwrap().remarks().join(" ")
    };
    assert!(remarks("apple,red\nlime,green\n").starts_with("Line 1, \"apple\" and"));
    assert!(remarks("a,1\nb,2\nTotal,3\n").starts_with("Line 3, \"Total\""));
    assert_eq!(remarks("alice,100\ntotal,5\nzoe,1\n"), "");
    assert_eq!(remarks("key,value\napple,red\n"), "");
}

#[test]
fn a_title_is_not_taken_for_a_key_with_an_empty_value() {
    assert_refused("2024 report,\n,\na,1\n", "line 1: ", "may be a title");
    assert_refused("Report,\nkey,value\na,1\n", "line 2: ", "looks like a header");
    assert_reads("a,\nb,1\n\nc,2\n", &[("a", ""), ("b", "1"), ("c", "2")]);
}

#[test]
fn spaces_around_a_bare_field_must_be_declared() {
    assert_refused("a,1\nb, 2\n", "line 2: ", "--spaces");
    let spaces = |spaces| with(CsvOptions { spaces: Some(spaces), ..CsvOptions::default() });
    assert_rows("a , 1\nb,\" 2\"\n", &spaces(Spaces::Trim), &[("a", "1"), ("b", " 2")]);
    assert_reads("\" \",\" \"\n", &[(" ", " ")]);
    assert_rows("a , 1\n", &spaces(Spaces::Keep), &[("a ", " 1")]);
}

#[test]
fn a_bad_row_is_named_by_the_line_that_it_starts_on() {
    let runaway = format!("b,\"{}", format!("{}\n", "x".repeat(1 << 20)).repeat(17));
    for (row, cause) in [
        ("b", "found only \"b\""),
        ("b,1,2", "found 3"),
        (",1", "key is missing"),
        ("b,\"1\nc,2", "never closed"),
        ("b,\"1\nc,\"2\"", "follows a closing quote"),
        ("key,value", "looks like a header"),
        (&runaway, "not closed within"),
        (&",".repeat(20_000), "more than 16384 columns"),
    ] {
        assert_refused(format!("a,\"two\r\nlines\"\r\n\r\n{row}\r\n"), "line 4: ", cause);
    }
    assert_refused("a;1;2\n", "line 1: ", "found 3");
}
