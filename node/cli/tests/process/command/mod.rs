//! The `troth` command, as a person at a shell meets it.

mod dev;
mod init;
mod keys;
mod transactions;
mod usage;
