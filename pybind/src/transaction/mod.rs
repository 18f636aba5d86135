//! A transaction that Python may call from anywhere, though only once at a time.

mod ending;
mod methods;

use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, select};
use pyo3::prelude::*;
use tokio::sync::{Notify, OwnedMutexGuard};
use troth_client::{Code, Error, Result};
use troth_wire::Mutex;

use self::ending::Outcome;
use crate::call::Call;
use crate::connection::{Connection, database_closed};
use crate::errors;
use crate::process::{Local, Threads};

const ROLLED_BACK_ELSEWHERE: &str = "another thread or task has rolled back the transaction";

#[pyclass(frozen, module = "troth._native")]
pub struct Transaction {
    shared: Local<Arc<Shared>>,
    threads: &'static Threads,
    #[pyo3(get)]
    connection: Py<Connection>,
}

/// What a call under way shares with the Python object.
struct Shared {
    tx: Arc<tokio::sync::Mutex<troth_client::Transaction>>,
    options: troth_client::Options,
    /// Tells the call that has the transaction to give up, as someone else is rolling it back.
    interrupt: Notify,
    /// How the program ended the transaction. It stays `None` if only an error did.
    outcome: Mutex<Option<Outcome>>,
    block: Mutex<Block>,
}

/// Where the program is, relative to the transaction's `with` block.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Block {
    Before,
    Inside,
    After,
}

/// The transaction, for the length of one call.
type Loan = OwnedMutexGuard<troth_client::Transaction>;

#[pyclass(frozen, module = "troth._native")]
pub struct Savepoint(troth_client::Savepoint);

impl Transaction {
    pub fn new(
        connection: Py<Connection>,
        threads: &'static Threads,
        tx: troth_client::Transaction,
    ) -> Self {
        let shared = Shared {
            options: tx.options().clone(),
            tx: Arc::new(tx.into()),
            interrupt: Notify::new(),
            outcome: Mutex::new(None),
            block: Mutex::new(Block::Before),
        };
        Self { shared: Local::new(Arc::new(shared)), threads, connection }
    }

    pub fn lend(&self) -> PyResult<Loan> {
        self.lend_shared().map(|(_, tx)| tx)
    }

    fn lend_shared(&self) -> PyResult<(Arc<Shared>, Loan)> {
        let shared = self.shared.get().ok_or_else(|| errors::inherited("transaction"))?;
        if self.connection.get().is_closed() {
            return Err(database_closed());
        }
        let tx = shared.tx.clone().try_lock_owned().map_err(|_| match *shared.outcome.lock() {
            Some(Outcome::RolledBack) => errors::closed(ROLLED_BACK_ELSEWHERE),
            _ => errors::concurrent_use(),
        })?;
        Ok((shared.clone(), tx))
    }

    fn call<T>(
        &self,
        py: Python<'_>,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Call
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        Call::new(self.threads, Some(self.connection.clone_ref(py)), work)
    }

    /// A call that a rollback from another thread or task can cut short.
    fn operate<T, F>(&self, py: Python<'_>, work: impl FnOnce(Loan) -> F) -> PyResult<Call>
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (shared, tx) = self.lend_shared()?;
        let work = work(tx);
        Ok(self.call(py, async move {
            match select(pin!(shared.interrupt.notified()), pin!(work)).await {
                Either::Left(_) => Err(Error::new(Code::TransactionClosed, ROLLED_BACK_ELSEWHERE)),
                Either::Right((result, _)) => result,
            }
        }))
    }
}
