//! A watch on a range. Its position is kept in Python, beside the changes not yet handed out.

use bytes::Bytes;
use pyo3::prelude::*;
use troth_client::{Change, KeyRange, Write};

use crate::arguments::{self, Data, duration};
use crate::call::Call;
use crate::connection::Connection;

#[pyclass(frozen, module = "troth._native")]
pub struct Feed {
    connection: Py<Connection>,
    range: KeyRange,
}

/// Whether it deletes a range; the key and value, or the bounds; the timestamp; the position.
type Row = (bool, Bytes, Option<Bytes>, u64, Bytes);

fn row(Change { write, timestamp, position, .. }: Change) -> Row {
    match write {
        Write::Key(key, value) => (false, key, value, timestamp, position),
        Write::DeleteRange(KeyRange { start, end }) => (true, start, end, timestamp, position),
    }
}

#[pymethods]
impl Feed {
    #[new]
    fn new(
        connection: Py<Connection>,
        start: Option<Data>,
        end: Option<Data>,
        prefix: Option<Data>,
    ) -> Self {
        Self { connection, range: arguments::range(start, end, prefix) }
    }

    /// The position of a new watch, or `after` if that could be one.
    fn start(&self, py: Python<'_>, after: Option<Data>) -> PyResult<Call> {
        let range = self.range.clone();
        Connection::call(self.connection.bind(py), async move |client| {
            let watch = match after {
                Some(after) => client.resume_watch(range, after.into()),
                None => client.watch(range).await,
            };
            Ok(watch?.position().clone())
        })
    }

    /// The next changes, and the position after them.
    fn page(&self, py: Python<'_>, after: Data, timeout: f64) -> PyResult<Call> {
        let (range, wait) = (self.range.clone(), duration("timeout", timeout)?);
        Connection::call(self.connection.bind(py), async move |client| {
            let mut watch = client.resume_watch(range, after.into())?;
            let rows: Vec<_> = watch.next(wait).await?.into_iter().map(row).collect();
            Ok((rows, watch.position().clone()))
        })
    }
}
