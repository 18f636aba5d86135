//! The end of a synchronous `with` block.

use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;

use crate::transaction::Transaction;

/// The base of `troth.Transaction`. Ctrl-C can land on the first instruction of an `__exit__`
/// written in Python, which would leave the locks held. It cannot land in this one.
#[pyclass(frozen, subclass, module = "troth._native")]
pub struct Block {
    #[pyo3(get, name = "_core")]
    core: Py<Transaction>,
}

#[pymethods]
impl Block {
    #[new]
    fn new(core: Py<Transaction>) -> Self {
        Self { core }
    }

    /// Commits, or rolls back if the block raised.
    fn __exit__(
        &self,
        py: Python<'_>,
        _kind: &Bound<'_, PyAny>,
        error: Option<Bound<'_, PyBaseException>>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let Some(call) = self.core.get().leave(py, error.as_ref())? else { return Ok(()) };
        call.wait(py).map(drop).inspect_err(|failure| {
            if let Some(error) = error {
                failure.set_cause(py, Some(PyErr::from_value(error.into_any())));
            }
        })
    }
}
