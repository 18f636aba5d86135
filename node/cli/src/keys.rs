//! `troth get`, `put`, `delete` and `scan`.

use std::io::{self, BufWriter, IsTerminal, Write};

use anyhow::{Context, Result};
use serde_json::{Map, Value};
use troth_client::{KeyRange, Options, Scan};
use troth_wire::Quoted;

use crate::args::{self, OneKey, Put};
use crate::output::{self, escaped, set_bytes};

/// A terminal gets the value escaped. Anything else gets it exactly, and then a newline.
pub async fn get(OneKey { key, cluster }: OneKey) -> Result<()> {
    let value = cluster.connect().await?.get(key.clone(), None).await?;
    let value = value.with_context(|| format!("key {} not found", Quoted(&key)))?;
    if io::stdout().is_terminal() {
        return output::print(escaped(&value));
    }
    Ok(io::stdout().write_all(&[&value[..], b"\n"].concat())?)
}

pub async fn put(Put { key, value, cluster }: Put) -> Result<()> {
    Ok(cluster.connect().await?.put(key, value).await?)
}

pub async fn delete(OneKey { key, cluster }: OneKey) -> Result<()> {
    Ok(cluster.connect().await?.delete(key).await?)
}

/// Streams from one snapshot, so any size fits.
pub async fn scan(args: args::Scan) -> Result<()> {
    let bounds = KeyRange { start: args.start.unwrap_or_default(), end: args.end };
    let range = KeyRange::prefix(args.prefix.unwrap_or_default()).intersect(bounds);
    let mut scan = Scan::new(range).limit(args.limit.unwrap_or(u64::MAX)).reverse(args.reverse);
    let mut snapshot = args.listing.cluster.connect().await?.transaction(Options::snapshot())?;

    let mut out = BufWriter::new(io::stdout());
    let mut is_first = true;
    while !scan.is_finished() {
        for (key, value) in snapshot.next_page(&mut scan).await? {
            if args.listing.json {
                let mut row = Map::new();
                set_bytes(&mut row, "key", &key);
                set_bytes(&mut row, "value", &value);
                write!(out, "{}\n  {}", if is_first { '[' } else { ',' }, Value::Object(row))?;
            } else {
                writeln!(out, "{}\t{}", escaped(&key), escaped(&value))?;
            }
            is_first = false;
        }
    }
    if args.listing.json {
        writeln!(out, "{}", if is_first { "[]" } else { "\n]" })?;
    }
    Ok(out.flush()?)
}
