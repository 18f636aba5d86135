//! What Python can call on a transaction.

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;

use super::ending::is_interruption;
use super::{Block, Savepoint, Transaction};
use crate::arguments::{self, Cursor, Data, Delta};
use crate::call::Call;
use crate::errors::{self, refusal};

#[pymethods]
impl Transaction {
    fn get(&self, py: Python<'_>, key: Data, lock: Option<&str>) -> PyResult<Call> {
        let lock = arguments::lock(lock)?;
        self.operate(py, async move |mut tx| tx.get(key, lock).await)
    }

    fn get_many(&self, py: Python<'_>, keys: Vec<Data>, lock: Option<&str>) -> PyResult<Call> {
        let lock = arguments::lock(lock)?;
        self.operate(py, async move |mut tx| tx.get_many(keys, lock).await)
    }

    fn next_page(&self, py: Python<'_>, cursor: &Cursor) -> PyResult<Call> {
        let cursor = cursor.0.clone();
        self.operate(py, async move |mut tx| {
            let mut scan = cursor.lock().clone();
            let rows = tx.next_page(&mut scan).await?;
            *cursor.lock() = scan;
            Ok(rows)
        })
    }

    fn put(&self, py: Python<'_>, key: Data, value: Data) -> PyResult<Call> {
        self.operate(py, async move |mut tx| tx.put(key, value).await)
    }

    fn put_many(&self, py: Python<'_>, pairs: Vec<(Data, Data)>) -> PyResult<Call> {
        self.operate(py, async move |mut tx| tx.put_many(pairs).await)
    }

    fn delete(&self, py: Python<'_>, key: Data) -> PyResult<Call> {
        self.operate(py, async move |mut tx| tx.delete(key).await)
    }

    fn insert(&self, py: Python<'_>, key: Data, value: Data) -> PyResult<Call> {
        self.operate(py, async move |mut tx| tx.insert(key, value).await)
    }

    fn delete_range(
        &self,
        py: Python<'_>,
        start: Option<Data>,
        end: Option<Data>,
        prefix: Option<Data>,
    ) -> PyResult<Call> {
        let range = arguments::range_to_delete(start, end, prefix)?;
        self.operate(py, async move |mut tx| tx.delete_range(range).await)
    }

    fn add(&self, py: Python<'_>, key: Data, delta: Delta) -> PyResult<Call> {
        self.operate(py, async move |mut tx| tx.add(key, delta.0).await)
    }

    fn compare_and_set(
        &self,
        py: Python<'_>,
        key: Data,
        expected: Option<Data>,
        new: Option<Data>,
    ) -> PyResult<Call> {
        let (expected, new) = (expected.map(Into::into), new.map(Into::into));
        self.operate(py, async move |mut tx| tx.compare_and_set(key, expected, new).await)
    }

    fn savepoint(&self) -> PyResult<Savepoint> {
        self.lend()?.savepoint().map(Savepoint).map_err(refusal)
    }

    fn rollback_to(&self, py: Python<'_>, savepoint: &Savepoint) -> PyResult<Call> {
        let savepoint = savepoint.0;
        self.operate(py, async move |mut tx| tx.rollback_to(savepoint).await)
    }

    /// Ends the savepoint's `with` block, which raised `error`.
    fn leave_savepoint(
        &self,
        py: Python<'_>,
        savepoint: &Savepoint,
        error: Option<Bound<'_, PyBaseException>>,
    ) -> PyResult<Option<Call>> {
        let Some(error) = error else {
            self.lend()?.release(savepoint.0);
            return Ok(None);
        };
        match self.lend() {
            // A block that cannot be undone must not be committed either.
            Err(_) => self.interrupt(),
            Ok(tx) if tx.check_open().is_err() => {}
            Ok(mut tx) if is_interruption(&error) => {
                tx.defer_rollback_to(savepoint.0).map_err(refusal)?;
            }
            Ok(tx) => {
                drop(tx);
                return self.rollback_to(py, savepoint).map(Some);
            }
        }
        Ok(None)
    }

    fn commit(&self, py: Python<'_>) -> PyResult<Call> {
        self.finish(py, None)
    }

    fn prepare(&self, py: Python<'_>, xid: String) -> PyResult<Call> {
        self.finish(py, Some(xid))
    }

    fn rollback(&self, py: Python<'_>) -> Option<Call> {
        self.roll_back(py)
    }

    /// Counts as use, for the idle timeout. If the transaction is not at hand, it needs none.
    fn touch(&self) {
        if let Some(mut tx) = self.shared.get().and_then(|shared| shared.tx.try_lock().ok()) {
            tx.touch();
        }
    }

    fn check_open(&self) -> PyResult<()> {
        self.lend()?.check_open().map_err(refusal)
    }

    /// Starts the `with` block.
    fn enter(&self) -> PyResult<()> {
        let (shared, tx) = self.lend_shared()?;
        tx.check_open().map_err(refusal)?;
        if std::mem::replace(&mut *shared.block.lock(), Block::Inside) != Block::Before {
            return Err(errors::invalid(
                "the transaction is in a `with` block already; to nest one, use tx.savepoint()",
            ));
        }
        Ok(())
    }

    #[pyo3(name = "leave")]
    fn leave_block(
        &self,
        py: Python<'_>,
        error: Option<Bound<'_, PyBaseException>>,
    ) -> PyResult<Option<Call>> {
        self.leave(py, error.as_ref())
    }

    /// Whether its `with` block is running, and has not ended it by hand.
    #[getter]
    fn is_joinable(&self) -> bool {
        self.shared.get().is_some_and(|shared| {
            *shared.block.lock() == Block::Inside && shared.outcome.lock().is_none()
        })
    }

    #[getter]
    fn description(&self) -> String {
        let Some(shared) = self.shared.get() else { return self.state().into() };
        let isolation = shared.options.isolation;
        let optimistic = if shared.options.optimistic { " optimistic" } else { "" };
        let read_only = if shared.options.read_only { " read-only" } else { "" };
        format!("{isolation}{optimistic}{read_only}, {}", self.state())
    }
}
