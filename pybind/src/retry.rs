//! The attempts of one `run`.

use pyo3::prelude::*;

use crate::arguments::Options;
use crate::connection::Connection;
use crate::errors::{self, refusal};
use crate::process::{Local, Threads};
use crate::transaction::Transaction;

#[pyclass(module = "troth._native")]
pub struct Retry {
    connection: Py<Connection>,
    threads: &'static Threads,
    retry: Local<troth_client::Retry>,
}

#[pymethods]
impl Retry {
    #[new]
    fn new(
        py: Python<'_>,
        connection: Py<Connection>,
        options: &Options,
        attempts: Option<i64>,
    ) -> PyResult<Self> {
        if let Some(attempts @ ..1) = attempts {
            return Err(errors::invalid(format!("attempts must be at least 1, not {attempts}")));
        }
        let attempts = attempts.map(|attempts| attempts.try_into().unwrap_or(u32::MAX));
        let (threads, client) = connection.get().client(py)?;
        let retry = Local::new(troth_client::Retry::new(client, options.0.clone(), attempts));
        Ok(Self { connection, threads, retry })
    }

    fn begin(&mut self, py: Python<'_>) -> PyResult<Transaction> {
        let retry = self.retry.get_mut().ok_or_else(|| errors::inherited("transaction"))?;
        let tx = retry.begin().map_err(refusal)?;
        Ok(Transaction::new(self.connection.clone_ref(py), self.threads, tx))
    }

    /// The seconds to pause before the next attempt, or `None` if there is to be none.
    fn pause_after(&mut self, failed: &Transaction) -> Option<f64> {
        let retry = self.retry.get_mut()?;
        // A function that commits by hand and then meets a conflict elsewhere must not run twice.
        if failed.may_have_taken_effect() {
            return None;
        }
        let pause = match failed.lend() {
            Ok(mut tx) => retry.pause_after(&mut tx),
            Err(_) => retry.pause(),
        };
        pause.map(|pause| pause.as_secs_f64())
    }
}
