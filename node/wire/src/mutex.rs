//! The mutex of everything that runs in a client's process.

use std::sync::{self, MutexGuard, PoisonError};

/// The standard mutex without poisoning. Unlike `parking_lot`'s, it keeps no table of waiting
/// threads for the whole process, which a forked child would inherit without the threads.
#[derive(Debug, Default)]
pub struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
