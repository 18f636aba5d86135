//! `troth import`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use troth_archive::{CsvOptions, Format, Import, ImportOptions, Progress, Spaces, Step};

use super::progress::Bar;
use super::{STANDARD_STREAM, amount};
use crate::args::Cluster;
use crate::output::print;

#[derive(Args)]
pub struct ImportArgs {
    /// JSON Lines or two-column CSV, or - for standard input
    file: PathBuf,
    /// How to read the file [default: by its name, or else its first line]
    #[arg(long, value_parser = either([("jsonl", Format::JsonLines), ("csv", Format::Csv)]))]
    format: Option<Format>,
    /// Such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Write in many small transactions, and not all or nothing
    #[arg(long)]
    batches: bool,
    /// CSV: what separates the columns, or "tab" [default: the one of , ; | and tab that fits]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<char>,
    /// CSV: the first row names the columns [default: if it is key,value]
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// CSV: the first row is data
    #[arg(long)]
    no_header: bool,
    /// CSV: what to do with spaces around a field that has no quotes
    #[arg(long, value_parser = either([("trim", Spaces::Trim), ("keep", Spaces::Keep)]))]
    spaces: Option<Spaces>,
    #[command(flatten)]
    cluster: Cluster,
}

pub async fn import(args: ImportArgs) -> Result<()> {
    let client = args.cluster.connect().await?;
    let import = check(&args).context("nothing was imported")?;
    let (rows, remarks) = (amount(import.totals(), "row"), import.remarks().to_vec());

    if args.batches {
        import.write_in_batches(&client, &Bar::new()).await?;
    } else if import.fits_one_transaction() {
        import.write_atomically(&client, &Bar::new()).await?;
    } else {
        eprintln!(
            "troth: warning: {rows} are too much for one transaction, so they are written in many; \
             if that is interrupted, run it again"
        );
        import.write_in_batches(&client, &Bar::new()).await?;
    }
    print(format_args!("Imported {rows}."))?;
    remarks.into_iter().try_for_each(print)
}

fn check(args: &ImportArgs) -> Result<Import> {
    let header = (args.header || args.no_header).then_some(args.header);
    let is_tsv = args.file.extension().is_some_and(|name| name.eq_ignore_ascii_case("tsv"));
    let delimiter = args.delimiter.or(is_tsv.then_some('\t'));
    let options = ImportOptions {
        format: args.format.or_else(|| Format::of_name(&args.file)),
        encoding: args.encoding.clone(),
        csv: CsvOptions { delimiter, header, spaces: args.spaces },
    };
    if args.file == Path::new(STANDARD_STREAM) {
        let bar = if io::stdin().is_terminal() { Bar::hidden() } else { Bar::new() };
        bar.begin(Step::Checking, None);
        return Import::check(bar.0.wrap_read(io::stdin()), &options).context("standard input");
    }
    let checked = File::open(&args.file).map_err(anyhow::Error::from).and_then(|file| {
        let (metadata, bar) = (file.metadata()?, Bar::new());
        bar.begin(Step::Checking, metadata.is_file().then_some(metadata.len()));
        Import::check(bar.0.wrap_read(file), &options)
    });
    checked.with_context(|| args.file.display().to_string())
}

fn either<T: Copy + Send + Sync + 'static>(
    [(first_name, first), (second_name, second)]: [(&'static str, T); 2],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new([first_name, second_name])
        .map(move |name| if name == first_name { first } else { second })
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    let character = if matches!(text, "tab" | "\\t") { Some('\t') } else { text.parse().ok() };
    character.filter(|c| !matches!(c, '"' | '\r' | '\n')).ok_or("expected one character, or tab")
}
