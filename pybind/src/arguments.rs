//! Python's arguments as the client's types.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyMemoryView, PyString};
use troth_client::{KeyRange, Lock, Scan};
use troth_wire::Mutex;
use troth_wire::limits;

use crate::errors::{invalid, refusal};

/// Stands for infinity, and keeps deadlines from overflowing.
const LONGEST_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

/// A key, a value or a bound. It is copied, so the caller may change a buffer afterwards.
pub struct Data(Bytes);

impl FromPyObject<'_, '_> for Data {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if let Ok(bytes) = object.cast::<PyBytes>() {
            Ok(Self(Bytes::copy_from_slice(bytes.as_bytes())))
        } else if let Ok(text) = object.cast::<PyString>() {
            Ok(Self(Bytes::copy_from_slice(text.to_str()?.as_bytes())))
        } else if let Ok(array) = object.cast::<PyByteArray>() {
            Ok(Self(array.to_vec().into()))
        } else if object.is_instance_of::<PyMemoryView>() {
            object.call_method0("tobytes")?.extract()
        } else {
            Err(PyTypeError::new_err(format!(
                "keys and values must be bytes, bytearray, memoryview or str, not {}",
                object.get_type().name()?
            )))
        }
    }
}

impl From<Data> for Bytes {
    fn from(data: Data) -> Self {
        data.0
    }
}

/// What `add` adds.
pub struct Delta(pub i64);

impl FromPyObject<'_, '_> for Delta {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if object.is_instance_of::<PyBool>() {
            return Err(PyTypeError::new_err("delta must be an int, not bool"));
        }
        let py = object.py();
        object.extract().map(Self).map_err(|error: PyErr| {
            if error.is_instance_of::<PyTypeError>(py) {
                return error;
            }
            refusal(limits::exceeded("delta", "a signed 64-bit integer"))
        })
    }
}

pub fn duration(name: &str, seconds: f64) -> PyResult<Duration> {
    if seconds.is_nan() || seconds < 0.0 {
        return Err(invalid(format!("{name} must be zero or more seconds, not {seconds}")));
    }
    Ok(Duration::from_secs_f64(seconds.abs().min(LONGEST_TIME.as_secs_f64())))
}

pub fn positive_duration(name: &str, seconds: f64) -> PyResult<Duration> {
    if seconds.is_nan() || seconds <= 0.0 {
        return Err(invalid(format!("{name} must be more than zero seconds, not {seconds}")));
    }
    duration(name, seconds)
}

pub fn staleness(seconds: Option<f64>) -> PyResult<Option<Duration>> {
    seconds.map(|seconds| duration("stale", seconds)).transpose()
}

pub fn lock(name: Option<&str>) -> PyResult<Option<Lock>> {
    name.map(str::parse).transpose().map_err(refusal)
}

/// The keys that meet all of the conditions given.
pub fn range(start: Option<Data>, end: Option<Data>, prefix: Option<Data>) -> KeyRange {
    let start = start.map(Into::into).unwrap_or_default();
    let bounds = KeyRange { start, end: end.map(Into::into) };
    bounds.intersect(prefix.map(KeyRange::prefix).unwrap_or_default())
}

pub fn range_to_delete(
    start: Option<Data>,
    end: Option<Data>,
    prefix: Option<Data>,
) -> PyResult<KeyRange> {
    if start.is_none() && end.is_none() && prefix.is_none() {
        return Err(invalid(
            "delete_range needs a start, an end or a prefix; to delete every key, pass prefix=b\"\"",
        ));
    }
    Ok(range(start, end, prefix))
}

/// The settings of a transaction.
#[pyclass(frozen, module = "troth._native")]
pub struct Options(pub troth_client::Options);

#[pymethods]
impl Options {
    #[new]
    #[pyo3(signature = (
        *, isolation="serializable", optimistic=false, read_only=false, lock_timeout=10.0,
        idle_timeout=Some(60.0)
    ))]
    fn new(
        isolation: &str,
        optimistic: bool,
        read_only: bool,
        lock_timeout: f64,
        idle_timeout: Option<f64>,
    ) -> PyResult<Self> {
        let idle_timeout = idle_timeout.map(|seconds| positive_duration("idle_timeout", seconds));
        let options = troth_client::Options {
            isolation: isolation.parse().map_err(refusal)?,
            optimistic,
            read_only,
            lock_timeout: duration("lock_timeout", lock_timeout)?,
            idle_timeout: idle_timeout.transpose()?,
            stale: None,
        };
        options.check().map(|()| Self(options)).map_err(refusal)
    }

    #[staticmethod]
    fn snapshot(stale: Option<f64>) -> PyResult<Self> {
        let stale = staleness(stale)?;
        Ok(Self(troth_client::Options { stale, ..troth_client::Options::snapshot() }))
    }
}

/// A scan and how far it has got.
#[pyclass(frozen, module = "troth._native")]
pub struct Cursor(pub Arc<Mutex<Scan>>);

#[pymethods]
impl Cursor {
    #[new]
    fn new(
        start: Option<Data>,
        end: Option<Data>,
        prefix: Option<Data>,
        limit: Option<i128>,
        reverse: bool,
        lock: Option<&str>,
    ) -> PyResult<Self> {
        let limit = match limit {
            Some(rows @ ..0) => return Err(invalid(format!("limit cannot be {rows}, below zero"))),
            rows => rows.and_then(|rows| rows.try_into().ok()).unwrap_or(u64::MAX),
        };
        let scan = Scan::new(range(start, end, prefix)).limit(limit).reverse(reverse);
        Ok(Self(Arc::new(Mutex::new(scan.lock(self::lock(lock)?)))))
    }

    #[getter]
    fn is_finished(&self) -> bool {
        self.0.lock().is_finished()
    }
}
