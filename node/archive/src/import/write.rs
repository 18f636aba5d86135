//! The second pass of an import.

use std::io::{self, BufReader, Seek};

use anyhow::{Context, Result};
use troth_client::limits::TRANSACTION_BYTES;
use troth_client::{Client, Code, Error, Options, Retry, Transaction};

use super::Import;
use crate::rows::{self, Row};
use crate::{Progress, Step, Totals};

/// The client counts writes that it has yet to send for a little more than their size.
const LARGEST_TRANSACTION_BYTES: u64 = TRANSACTION_BYTES - (1 << 20);
/// Attempts are counted, since a single one may outlast the minute that `Client::run` allows.
const ATTEMPTS: u32 = 20;

impl Import {
    /// Whether [`Self::write_atomically`] can take all of the rows.
    pub fn fits_one_transaction(&self) -> bool {
        self.totals.bytes <= LARGEST_TRANSACTION_BYTES
    }

    /// Writes all rows or none. A later row replaces an earlier one with the same key.
    pub async fn write_atomically(self, client: &Client, progress: &dyn Progress) -> Result<()> {
        let mut retry = Retry::new(client.clone(), Options::default(), Some(ATTEMPTS));
        loop {
            let mut tx = retry.begin()?;
            let Err(error) = self.attempt(&mut tx, progress).await else { return Ok(()) };
            let cause = error.downcast_ref::<Error>();
            if cause.is_some_and(|cause| cause.code == Code::CommitUnknown) {
                return Err(error.context("all was imported or nothing; it is safe to repeat"));
            }
            let is_retryable = cause.is_some_and(Error::is_retryable);
            match is_retryable.then(|| retry.pause_after(&mut tx)).flatten() {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return Err(error.context("nothing was imported")),
            }
        }
    }

    /// Writes the rows in order, in many small transactions. A failure leaves the earlier ones.
    pub async fn write_in_batches(self, client: &Client, progress: &dyn Progress) -> Result<()> {
        progress.begin(Step::Writing, Some(self.totals.bytes));
        let mut written = 0;
        for batch in self.batches()? {
            let stopped = move || {
                format!(
                    "it stopped after at least {written} rows, which stay; it is safe to repeat"
                )
            };
            let batch = batch.with_context(stopped)?;
            let body = async |tx: &mut Transaction| tx.put_many(batch.clone()).await;
            client.run(Options::default(), body).await.with_context(stopped)?;
            written += batch.len();
            progress.advance(Totals::of(&batch).bytes);
        }
        Ok(())
    }

    async fn attempt(&self, tx: &mut Transaction, progress: &dyn Progress) -> Result<()> {
        progress.begin(Step::Writing, Some(self.totals.bytes));
        for batch in self.batches()? {
            let batch = batch?;
            let bytes = Totals::of(&batch).bytes;
            tx.put_many(batch).await?;
            progress.advance(bytes);
        }
        progress.begin(Step::Committing, None);
        Ok(tx.commit().await?)
    }

    pub(super) fn batches(&self) -> io::Result<impl Iterator<Item = io::Result<Vec<Row>>>> {
        let mut spool = BufReader::new(&self.spool);
        spool.rewind()?;
        Ok(rows::batches(spool))
    }
}
