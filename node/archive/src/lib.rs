//! Moving the data of a whole cluster in and out: backups, exports and imports.
//!
//! A [`Backup`] is for Troth to read: compressed, checksummed, and restored exactly. An [`export`]
//! is for other programs, and an [`Import`] takes their files. All stream in bounded memory, and
//! reach the cluster as any client does, so its shape is nothing to them.

#![warn(missing_docs)]

mod backup;
mod export;
mod hex;
mod import;
mod progress;
mod rows;
mod snapshot;

pub use backup::{Backup, Location, Manifest, Part, RESTORE_MARKER, Restored, Series};
pub use export::{export, export_to_file};
pub use import::{CsvOptions, Format, Import, ImportOptions, Spaces};
pub use progress::{Progress, Step};
pub use rows::Totals;
