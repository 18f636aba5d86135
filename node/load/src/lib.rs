//! Workloads that any store can run, and that check what it answers.
//!
//! The data is a table of items, each of [`VALUE_BYTES`], a table of [`ACCOUNTS`], and a counter.

mod measure;
mod on_troth;

use std::fmt;
use std::ops::Range;

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::ValueEnum;

pub use self::measure::{Measured, fill, measure};
pub use self::on_troth::{Keys, OnTroth, number};

pub const VALUE_BYTES: usize = 100;
pub const ACCOUNTS: u64 = 30_000;
pub const HOT_ACCOUNTS: u64 = 10;
pub const OPENING_BALANCE: i64 = 1_000;
pub const SCANNED_ROWS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Workload {
    /// A linearizable read of a random item
    Get,
    /// A write of 100 bytes to a random item
    Put,
    /// Read two random accounts, and write both
    Transfer,
    /// The same among ten accounts
    HotTransfer,
    /// Add to one counter
    Add,
    /// Read 100 items in order
    Scan,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("none is hidden").get_name())
    }
}

/// One client of the store that is being measured. Each call is one transaction.
#[expect(async_fn_in_trait, reason = "a workload runs on one task")]
pub trait Subject {
    async fn get(&mut self, item: u64) -> Result<Option<Bytes>>;
    async fn put(&mut self, item: u64, value: &Bytes) -> Result<()>;
    /// Moves one unit.
    async fn transfer(&mut self, from: u64, to: u64) -> Result<()>;
    async fn add(&mut self) -> Result<()>;
    /// Returns how many of the [`SCANNED_ROWS`] from `first` on it found.
    async fn scan(&mut self, first: u64) -> Result<usize>;

    /// These two need not be one transaction.
    async fn put_items(&mut self, items: Range<u64>, value: &Bytes) -> Result<()>;
    /// Also sets the counter to zero.
    async fn open_accounts(&mut self) -> Result<()>;
    async fn books(&mut self) -> Result<Books>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Books {
    /// Of all the accounts.
    pub total: i64,
    pub counter: i64,
}

impl Books {
    /// Checks that these follow from those `before`, by `count` calls of `workload`.
    pub fn check(self, before: Self, workload: Workload, count: u64) -> Result<()> {
        let added = if workload == Workload::Add { count as i64 } else { 0 };
        let total = ACCOUNTS as i64 * OPENING_BALANCE;
        let expected = Self { total, counter: before.counter + added };
        ensure!(self == expected, "after {workload}, found {self:?} and not {expected:?}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_books_show_lost_money_and_a_lost_or_doubled_add() {
        let before = Books { total: ACCOUNTS as i64 * OPENING_BALANCE, counter: 5 };
        let is_sound = |gain, counter, workload| {
            Books { total: before.total + gain, counter }.check(before, workload, 10).is_ok()
        };
        assert!(is_sound(0, 5, Workload::Transfer) && is_sound(0, 15, Workload::Add));
        assert!(!is_sound(-1, 5, Workload::Transfer));
        assert!(!is_sound(0, 14, Workload::Add) && !is_sound(0, 16, Workload::Add));
    }
}
