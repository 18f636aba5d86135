//! Conditions and writes that are sent together.

use pyo3::prelude::*;

use crate::arguments::{Data, Delta};
use crate::call::Call;
use crate::connection::Connection;
use crate::errors;

#[pyclass(module = "troth._native")]
pub struct Batch {
    connection: Py<Connection>,
    /// `None` once sent, so that an `add` cannot be applied twice by mistake.
    batch: Option<troth_client::Batch>,
}

fn spent() -> PyErr {
    errors::closed("the batch has been sent; start a new one")
}

impl Batch {
    fn unsent(&mut self) -> PyResult<&mut troth_client::Batch> {
        self.batch.as_mut().ok_or_else(spent)
    }
}

#[pymethods]
impl Batch {
    #[new]
    fn new(connection: Py<Connection>) -> Self {
        Self { connection, batch: Some(troth_client::Batch::default()) }
    }

    #[getter]
    fn is_sent(&self) -> bool {
        self.batch.is_none()
    }

    fn expect(&mut self, key: Data, value: Option<Data>) -> PyResult<()> {
        self.unsent()?.expect(key, value.map(Into::into));
        Ok(())
    }

    fn put(&mut self, key: Data, value: Data) -> PyResult<()> {
        self.unsent()?.put(key, value);
        Ok(())
    }

    fn delete(&mut self, key: Data) -> PyResult<()> {
        self.unsent()?.delete(key);
        Ok(())
    }

    fn add(&mut self, key: Data, delta: Delta) -> PyResult<()> {
        self.unsent()?.add(key, delta.0);
        Ok(())
    }

    fn commit(&mut self, py: Python<'_>) -> PyResult<Call> {
        let batch = self.batch.take().ok_or_else(spent)?;
        Connection::call(self.connection.bind(py), async move |client| client.apply(batch).await)
    }
}
