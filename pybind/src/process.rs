//! What belongs to one process, and must be left alone in a child that it forks.
//!
//! A child inherits memory and descriptors but no threads. Its copies of the parent's handles may
//! be locked for good, and dropping one could roll back the parent's transaction or unlock its
//! folder. So the child leaks them all, and starts a runtime of its own.

use std::num::NonZero;
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

/// A server with a worker process for each core should not also get a thread for each in every one.
const MOST_THREADS: usize = 4;

/// A value that only the process which made it can reach or drop.
pub struct Local<T> {
    pid: u32,
    value: Option<T>,
}

impl<T> Local<T> {
    pub fn new(value: T) -> Self {
        Self { pid: std::process::id(), value: Some(value) }
    }

    /// `None` in a forked child.
    pub fn get(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.pid == std::process::id())
    }

    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.value.as_mut().filter(|_| self.pid == std::process::id())
    }
}

impl<T> Drop for Local<T> {
    fn drop(&mut self) {
        if self.pid != std::process::id() {
            std::mem::forget(self.value.take());
        }
    }
}

/// The threads of this process. They are never stopped: nothing waits for them at exit.
pub struct Threads {
    pub runtime: Runtime,
    /// Held while a folder is opened, and until it is closed again if nobody wants it any more.
    pub opening: tokio::sync::Mutex<()>,
}

impl Threads {
    /// Python forks only while it holds the GIL, so a child never finds this lock taken.
    pub fn of_this_process(_: Python<'_>) -> PyResult<&'static Self> {
        static STARTED: Mutex<Option<Local<&Threads>>> = Mutex::new(None);

        let mut started = STARTED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(threads) = started.as_ref().and_then(Local::get) {
            return Ok(threads);
        }
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let runtime = Builder::new_multi_thread()
            .worker_threads((cores / 2).clamp(1, MOST_THREADS))
            .thread_name("troth")
            .enable_all()
            .build()?;
        let threads = &*Box::leak(Box::new(Self { runtime, opening: Default::default() }));
        *started = Some(Local::new(threads));
        Ok(threads)
    }
}
