//! An operation under way, driven by whoever wants its answer.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use troth_client::Result;
use troth_wire::Mutex;

use crate::connection::Connection;
use crate::errors::{self, Flavour};
use crate::port::Port;
use crate::process::{Local, Threads};

/// How soon a blocked main thread notices Ctrl-C.
const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(25);

/// Becomes a Python object once the GIL is held.
type Answer = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

/// Each call owns its answer, and cancelling it is dropping its future. So a reply cannot reach
/// the wrong caller, and a cancelled call has let go of its transaction by the time it raises.
#[pyclass(frozen, generic, module = "troth._native")]
pub struct Call {
    work: Mutex<Option<Local<Work>>>,
    origin: Option<Py<Connection>>,
}

struct Work {
    threads: &'static Threads,
    future: BoxFuture<'static, Result<Answer>>,
}

impl Work {
    fn poll(&mut self, waker: &Waker) -> Poll<Result<Answer>> {
        let _runtime = self.threads.runtime.enter();
        self.future.poll_unpin(&mut Context::from_waker(waker))
    }

    fn block_for(&mut self, waker: &Waker, time: Duration) -> Poll<Result<Answer>> {
        let (until, mut left) = (Instant::now() + time, time);
        loop {
            thread::park_timeout(left);
            let polled = self.poll(waker);
            if polled.is_ready() {
                return polled;
            }
            let Some(rest) = until.checked_duration_since(Instant::now()) else { return polled };
            left = rest;
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Call {
    pub fn new<T>(
        threads: &'static Threads,
        origin: Option<Py<Connection>>,
        future: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let future = future.map_ok(|value| -> Answer { Box::new(|py| value.into_py_any(py)) });
        let work = Work { threads, future: future.boxed() };
        Self { work: Mutex::new(Some(Local::new(work))), origin }
    }

    fn take(&self) -> PyResult<Local<Work>> {
        let work = self.work.lock().take();
        work.ok_or_else(|| errors::closed("the call has ended"))
    }

    fn deliver(
        &self,
        py: Python<'_>,
        result: Result<Answer>,
        flavour: Flavour,
    ) -> PyResult<Py<PyAny>> {
        result.map_err(|error| errors::exception(py, error, flavour, self.origin.as_ref()))?(py)
    }
}

fn own(work: &mut Local<Work>) -> PyResult<&mut Work> {
    work.get_mut().ok_or_else(|| errors::inherited("call"))
}

#[pymethods]
impl Call {
    /// Blocks, without the GIL, until the answer comes or a signal handler raises.
    pub fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let mut local = self.take()?;
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        let mut work = own(&mut local)?;
        // A call that need not wait keeps the GIL, which can take milliseconds to get back.
        let mut polled = work.poll(&waker);
        loop {
            if polled.is_pending() {
                polled = py.detach(|| work.block_for(&waker, SIGNAL_CHECK_INTERVAL));
            }
            if let Poll::Ready(result) = polled {
                return self.deliver(py, result, Flavour::Sync);
            }
            py.check_signals()?;
            // A signal handler may have forked.
            work = own(&mut local)?;
        }
    }

    /// The answer in a tuple, or `None`, and then `port` reports `token` when it is time to ask again.
    fn poll(&self, py: Python<'_>, port: &Port, token: usize) -> PyResult<Option<(Py<PyAny>,)>> {
        let mut local = self.take()?;
        if let Poll::Ready(result) = own(&mut local)?.poll(&port.waker(token)) {
            return self.deliver(py, result, Flavour::Async).map(|answer| Some((answer,)));
        }
        *self.work.lock() = Some(local);
        Ok(None)
    }

    /// Gives up, if the call is still under way.
    fn cancel(&self) {
        let work = self.work.lock().take();
        drop(work);
    }
}
