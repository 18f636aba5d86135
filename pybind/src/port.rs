//! How Rust threads wake an event loop without entering Python.

use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::task::{Wake, Waker};

use pyo3::prelude::*;
use troth_wire::Mutex;

/// A queue of the calls that can go on, and a descriptor that is readable while it has any.
#[pyclass(frozen, module = "troth._native")]
pub struct Port(Arc<Queue>);

/// Both ends live as long as any waker, so that a late wake never writes to a closed socket.
struct Queue {
    tokens: Mutex<Vec<usize>>,
    reader: UnixStream,
    writer: UnixStream,
}

struct Entry {
    queue: Arc<Queue>,
    token: usize,
}

impl Wake for Entry {
    fn wake(self: Arc<Self>) {
        let mut tokens = self.queue.tokens.lock();
        tokens.push(self.token);
        let starts_batch = tokens.len() == 1;
        drop(tokens);
        if starts_batch {
            // It fails only if the socket is full, and then the loop wakes anyway.
            let _ = (&self.queue.writer).write(&[0]);
        }
    }
}

impl Port {
    pub fn waker(&self, token: usize) -> Waker {
        Arc::new(Entry { queue: self.0.clone(), token }).into()
    }
}

#[pymethods]
impl Port {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Self(Arc::new(Queue { tokens: Mutex::default(), reader, writer })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    /// Empties the queue. The socket is read first, so that the next batch's byte is not lost.
    fn drain(&self) -> Vec<usize> {
        let _ = (&self.0.reader).read(&mut [0; 16]);
        std::mem::take(&mut self.0.tokens.lock())
    }
}
