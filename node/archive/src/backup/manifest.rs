//! The file that makes a set of parts a backup.
//!
//! It is JSON, sealed by a last field that holds the checksum of every byte before that field.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::part::{self, Fingerprint, Part};
use crate::Totals;

pub const FILE: &str = "manifest.json";
/// Enough for a million parts.
pub const LARGEST_BYTES: u64 = 256 << 20;
pub const ID_BYTES: usize = 8;

const FORMAT: &str = "troth-backup";
const VERSION: u64 = 1;

/// The description of a backup.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// Random, and different for each backup.
    pub id: String,
    /// The id of the cluster that it was taken from.
    pub cluster: String,
    /// When it began, in RFC 3339 form, by the clock of the machine that took it.
    pub taken_at: String,
    /// All of its rows.
    #[serde(flatten)]
    pub totals: Totals,
    /// The checksum of all parts in order, before compression.
    pub rows_sha256: String,
    /// The first key of each shard but the first, in hexadecimal. It is only for information.
    pub split_at_hex: Vec<String>,
    /// The transactions that awaited a decision as it began. It is only for information.
    pub prepared_xids: Vec<String>,
    /// In key order.
    pub parts: Vec<Part>,
}

/// The fields that every version will keep.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: String,
    version: u64,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Unread {}

impl Manifest {
    /// The size of the parts, as stored.
    pub fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.size).sum()
    }

    pub(super) fn describes(&self, rows: Fingerprint) -> bool {
        let (totals, sha256) = rows.finish();
        totals == self.totals && sha256 == self.rows_sha256
    }

    pub(super) fn seal(&self) -> Result<Vec<u8>> {
        let versioned = Versioned { format: FORMAT.into(), version: VERSION, content: self };
        let json = serde_json::to_string_pretty(&versioned)?;
        let body = format!("{},\n", json.trim_end_matches('}').trim_end());
        Ok([body.as_bytes(), seal_of(body.as_bytes()).as_bytes()].concat())
    }

    pub(super) fn unseal(sealed: &[u8]) -> Result<Self> {
        let damaged = || format!("{FILE} is damaged, or is not Troth's");
        let Versioned::<Unread> { format, version, .. } =
            serde_json::from_slice(sealed).with_context(damaged)?;
        ensure!(format == FORMAT, damaged());
        ensure!(
            version == VERSION,
            "the backup has format version {version}, and this Troth reads only version {VERSION}"
        );
        let (body, seal) = sealed.split_at(sealed.len().saturating_sub(seal_of(b"").len()));
        ensure!(seal == seal_of(body).as_bytes(), "{FILE} is damaged: its checksum is wrong");
        serde_json::from_slice(sealed).with_context(damaged)
    }
}

fn seal_of(body: &[u8]) -> String {
    format!("  \"sha256\": \"{}\"\n}}\n", part::sha256(body))
}
