//! `docs/records.txt` lists every type that is stored, or sent between nodes, as it is declared.
//!
//! Their encoding has no names or tags, so a field that is added or moved changes the format, and
//! nothing else would say so.

use std::fs;
use std::path::Path;

use itertools::Itertools;

use super::repository;

const CRATES: [&str; 3] = ["engine", "server", "wire"];
/// Each ends the line before a declaration.
const OPENINGS: [&str; 2] = ["Serialize, Deserialize", "replies! {"];

fn sources(path: &Path) -> Vec<String> {
    if path.is_file() {
        return vec![fs::read_to_string(path).unwrap()];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect()
}

/// Without comments and visibility, which are no part of the format.
fn declarations(source: &str) -> Vec<String> {
    let is_noise = |line: &&str| ["//", "#[error"].iter().any(|it| line.trim().starts_with(it));
    let mut lines = source.lines().filter(|line| !is_noise(line));
    let mut found = Vec::new();
    while let Some(opening) = lines.find(|line| OPENINGS.iter().any(|it| line.contains(it))) {
        let mut text = if opening.contains('#') { String::new() } else { format!("{opening}\n") };
        for line in lines.by_ref() {
            let words = ["pub(crate) ", "pub(super) ", "pub "];
            text += &(words.iter().fold(line.to_owned(), |line, it| line.replace(it, "")) + "\n");
            let is_closed = text.matches('{').count() == text.matches('}').count();
            if is_closed && line.ends_with([';', '}']) {
                break;
            }
        }
        found.push(text.trim_start().to_owned());
    }
    found
}

#[test]
fn no_stored_or_sent_type_changes_unnoticed() {
    let section = |name| {
        let sources = sources(&repository().join("node").join(name).join("src"));
        let declarations = sources.iter().flat_map(|source| declarations(source)).sorted();
        format!("// node/{name}\n\n{}", declarations.format("\n"))
    };
    let now = CRATES.map(section).join("\n");
    let copy = Path::new(env!("CARGO_TARGET_TMPDIR")).join("records.txt");
    fs::write(&copy, &now).unwrap();
    assert!(
        fs::read_to_string(repository().join("docs/records.txt")).unwrap_or_default() == now,
        "docs/records.txt differs from {}; see \"Changing a format\" in docs/formats.md",
        copy.display()
    );
}
