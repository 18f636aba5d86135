//! Backups: one snapshot, cut into parts, and a manifest that lists them.
//!
//! The manifest is written last and never replaced, so a place holds a whole backup or none. Each
//! attempt names its parts by a random id, so two that race for one place cannot mix.

mod create;
mod location;
mod manifest;
mod marker;
mod part;
mod restore;
mod series;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};

use self::location::Files;
pub use self::location::Location;
pub use self::manifest::Manifest;
pub use self::marker::RESTORE_MARKER;
use self::part::Fingerprint;
pub use self::part::Part;
pub use self::restore::Restored;
pub use self::series::Series;
use crate::{Progress, Step, rows};

/// A backup whose manifest is sound. Its parts have yet to be [verified](Self::verify).
pub struct Backup {
    files: Files,
    manifest: Manifest,
}

impl Backup {
    /// Reads the manifest at `location`.
    pub async fn open(location: &Location) -> Result<Self> {
        Self::open_in(location.open()?).await
    }

    async fn open_in(files: Files) -> Result<Self> {
        let sealed = files.read(manifest::FILE, manifest::LARGEST_BYTES).await?;
        let sealed = sealed.with_context(|| {
            format!("there is no {}, so this is no backup or an incomplete one", manifest::FILE)
        })?;
        Ok(Self { manifest: Manifest::unseal(&sealed)?, files })
    }

    /// What the backup holds, and where and when it was taken.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Reads every row, and fails unless all is as the manifest says.
    pub async fn verify(&self, progress: &dyn Progress) -> Result<()> {
        progress.begin(Step::Checking, Some(self.manifest.totals.bytes));
        let mut fingerprint = Fingerprint::new();
        for part in &self.manifest.parts {
            for batch in rows::batches(&self.read(part).await?[..]) {
                let batch = batch.with_context(|| format!("{} is damaged", part.file))?;
                batch.iter().for_each(|(key, value)| fingerprint.add(key, value));
            }
            progress.advance(part.totals.bytes);
        }
        ensure!(
            self.manifest.describes(fingerprint),
            "the backup is damaged: its parts do not hold the rows that its manifest describes"
        );
        Ok(())
    }

    /// The encoded rows of `part`, checked each time that they are read.
    async fn read(&self, part: &Part) -> Result<Vec<u8>> {
        let stored = self.files.read(&part.file, part::LARGEST_BYTES).await?;
        let stored = stored
            .with_context(|| format!("the backup is incomplete: {} is missing", part.file))?;
        let part = part.clone();
        let unpack =
            move || part.unpack(&stored).with_context(|| format!("{} is damaged", part.file));
        tokio::task::spawn_blocking(unpack).await?
    }
}
