//! Writing a snapshot as JSON Lines.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use troth_client::Client;

use crate::snapshot::Snapshot;
use crate::{Progress, Step, Totals, hex};

/// Writes one snapshot of the cluster to `out`, a line for each key, in key order.
pub async fn export(client: &Client, out: impl Write, progress: &dyn Progress) -> Result<Totals> {
    let mut snapshot = Snapshot::of_whole_cluster(client).await?;
    let (mut out, mut totals) = (BufWriter::with_capacity(64 << 10, out), Totals::default());
    progress.begin(Step::Reading, None);
    while let Some(page) = snapshot.next_page().await? {
        for (key, value) in &page {
            write_line(&mut out, key, value)?;
            totals.count(key, value);
        }
        progress.advance(Totals::of(&page).bytes);
    }
    out.flush()?;
    Ok(totals)
}

/// Like [`export`], to a file that appears, or is replaced, only once all of it is on disk.
/// Dropping the future leaves nothing behind.
pub async fn export_to_file(
    client: &Client,
    path: &Path,
    progress: &dyn Progress,
) -> Result<Totals> {
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        // A rename would replace the device or the pipe itself.
        return export(client, File::create(path)?, progress).await;
    }
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().context("it is not the name of a file")?;
    let permissions = existing.map_or(Permissions::from_mode(0o666), |file| file.permissions());
    let mut builder = tempfile::Builder::new();
    let draft = builder.prefix(".troth-export-").permissions(permissions).tempfile_in(folder)?;

    let totals = export(client, draft.as_file(), progress).await?;
    draft.as_file().sync_all()?;
    draft.persist(&path).map_err(|failure| failure.error)?;
    File::open(folder)?.sync_all()?;
    Ok(totals)
}

pub(crate) fn write_line(out: &mut impl Write, key: &[u8], value: &[u8]) -> io::Result<()> {
    for (opening, name, bytes) in [("{", "key", key), (",", "value", value)] {
        if let Ok(text) = str::from_utf8(bytes) {
            write!(out, r#"{opening}"{name}":"#)?;
            serde_json::to_writer(&mut *out, text)?;
        } else {
            write!(out, r#"{opening}"{name}_hex":"{}""#, hex::encode(bytes))?;
        }
    }
    out.write_all(b"}\n")
}
