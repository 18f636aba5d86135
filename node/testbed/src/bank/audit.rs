//! Holding the store to what clients were told.

use anyhow::{Result, ensure};
use troth_client::{Client, Code, Options, Transaction};

use super::{Bank, OPENING_BALANCE, Receipt, Transfer, integer};

/// How the transfers of a successful audit ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Audit {
    /// Committed, as the client was told at once.
    pub acknowledged: usize,
    /// Not applied, as the client was told at once.
    pub refused: usize,
    /// Ended in `CommitUnknown`, and went the way that looking them up says.
    pub resolved: usize,
}

impl Bank {
    /// Checks that each acknowledged transfer was applied exactly once, that no other was, and
    /// that the balances follow from them. No transfer may be under way.
    pub async fn audit(&self, client: &Client) -> Result<Audit> {
        let receipts = self.receipts.lock().clone();
        let mut audit = Audit::default();
        let mut applied = Vec::new();
        for Receipt { outcome, .. } in &receipts {
            let (tally, is_applied) = match outcome {
                Ok(()) => (&mut audit.acknowledged, true),
                Err(error) if error.code == Code::CommitUnknown => {
                    (&mut audit.resolved, client.resolve(error).await?)
                }
                Err(_) => (&mut audit.refused, false),
            };
            *tally += 1;
            applied.push(is_applied);
        }

        let mut snapshot = client.transaction(Options::snapshot())?;
        let entries = receipts.iter().map(|receipt| self.entry_key(&receipt.transfer)).collect();
        let counts = read_integers(&mut snapshot, entries).await?;
        let mut expected = vec![OPENING_BALANCE; self.accounts];
        for ((Receipt { transfer, outcome }, applied), count) in
            receipts.iter().zip(applied).zip(counts)
        {
            ensure!(
                count == i64::from(applied),
                "{transfer:?} ended in {outcome:?}, but was applied {count} times"
            );
            let Transfer { from, to, amount, .. } = *transfer;
            expected[from] -= amount * count;
            expected[to] += amount * count;
        }

        let balances = read_integers(&mut snapshot, self.account_keys().collect()).await?;
        for ((key, balance), expected) in self.account_keys().zip(balances).zip(expected) {
            ensure!(balance == expected, "{key} holds {balance}, but the ledger gives {expected}");
        }
        Ok(audit)
    }
}

async fn read_integers(snapshot: &mut Transaction, keys: Vec<String>) -> Result<Vec<i64>> {
    let mut integers = Vec::new();
    for keys in keys.chunks(10_000) {
        for value in snapshot.get_many(keys.to_vec(), None).await? {
            integers.push(integer(value.as_deref())?);
        }
    }
    Ok(integers)
}
