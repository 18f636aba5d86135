//! Transactions on nodes in this process, as a client sees them.
//!
//! Most tests run on one thread with tokio's clock paused, so time passes only when every task is
//! waiting, and a minute costs no minute.

mod blind_writes;
mod commit_races;
mod connection;
mod contention;
mod crashes;
mod database;
mod hostile;
mod limits;
mod repeats;
mod retention;
mod splits;
mod stragglers;
mod transcripts;
mod trio;
mod watching;
