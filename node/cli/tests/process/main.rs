//! Tests against real `troth` processes: real sockets, real fsync, real signals.
//!
//! The binary under test is built with failpoints. `TROTH_BINARY` names another such build.

mod archive;
mod audit;
mod catch_up;
mod client_death;
mod command;
mod contention;
mod damage;
mod elastic;
mod failover;
mod gateway_death;
mod http;
mod large_transaction;
mod logs;
mod minority;
mod overload;
mod placement;
mod refusals;
mod released;
mod rig;
mod security;
mod splits;
mod stale_reads;
mod storm;
mod verify;
mod xa;
