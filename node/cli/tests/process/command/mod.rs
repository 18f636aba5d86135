//! The `troth` command, as a person at a shell meets it.

mod bench;
mod dev;
mod init;
mod keys;
mod transactions;
mod usage;
