//! Finding what separates the columns.

use anyhow::{Result, bail};

use super::record;
use crate::import::lines::{Line, Lines};

const CANDIDATES: [char; 4] = [',', ';', '\t', '|'];

/// Takes the line by which a spreadsheet declares its delimiter, as in `sep=;`, if it is there.
pub fn take_declared(lines: &mut Lines<'_>) -> Result<Option<char>> {
    let declared = lines.sample()?.first().and_then(|line| {
        line.content().trim_matches('"').strip_prefix("sep=")?.parse::<char>().ok()
    });
    if declared.is_some() {
        lines.next();
    }
    Ok(declared)
}

/// The one candidate that gives two columns at first, and then splits the most rows.
pub fn sniff(sample: &[Line]) -> Result<char> {
    let fits = CANDIDATES.map(|delimiter| (fit(sample, delimiter), delimiter));
    let best = fits.iter().map(|(fit, _)| *fit).max().unwrap_or_default();
    let mut leaders = fits.iter().filter(|(fit, _)| *fit == best).map(|(_, delimiter)| *delimiter);
    match (leaders.next(), leaders.next()) {
        (Some(one), Some(other)) if best.rows > 0 => {
            bail!("both {one:?} and {other:?} give two columns; choose one with --delimiter")
        }
        (Some(one), None) => Ok(one),
        // There is no row, or the first is bad. Its own delimiter gives the clearest message.
        _ => {
            let mut text = sample.iter().flat_map(|line| line.text.chars());
            Ok(text.find(|c| CANDIDATES.contains(c)).unwrap_or(','))
        }
    }
}

/// Greater is better, by the fields in order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    rows: usize,
    /// The wrong delimiter cuts through quoted fields, and leaves their quotes in the pieces.
    has_no_stray_quote: bool,
}

fn fit(sample: &[Line], delimiter: char) -> Fit {
    let mut lines = sample.iter().cloned().map(Ok);
    let mut fit = Fit { rows: 0, has_no_stray_quote: true };
    while let Ok(Some(record)) = record::next(&mut lines, delimiter) {
        // An empty row of a file with another delimiter must not count for or against this one.
        if record.fields.iter().all(|field| field.text.trim_matches(CANDIDATES).is_empty()) {
            continue;
        }
        // Too many columns further down may be one bad row, which must not decide for a rival.
        if record.fields.len() < 2 || (record.fields.len() > 2 && fit.rows == 0) {
            break;
        }
        fit.rows += 1;
        fit.has_no_stray_quote &=
            record.fields.iter().all(|field| field.is_quoted || !field.text.contains('"'));
    }
    fit
}
