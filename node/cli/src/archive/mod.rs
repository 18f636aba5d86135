//! `troth backup`, `restore`, `export` and `import`.

mod backup;
mod export;
mod import;
mod progress;

use indicatif::{HumanBytes, HumanCount};
use troth_archive::Totals;

pub use self::backup::{BackupArgs, RestoreArgs, backup, restore};
pub use self::export::{ExportArgs, export};
pub use self::import::{ImportArgs, import};

/// The file name that stands for standard input or output.
const STANDARD_STREAM: &str = "-";

/// As in "1,200 keys (3.50 MiB)".
fn amount(Totals { keys, bytes }: Totals, noun: &str) -> String {
    let plural = if keys == 1 { "" } else { "s" };
    format!("{} {noun}{plural} ({})", HumanCount(keys), HumanBytes(bytes))
}
