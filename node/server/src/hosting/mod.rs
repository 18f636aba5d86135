//! The two ways to run a node: on a socket, or inside another program.

mod certificates;
mod connections;
mod embedded;
mod grpc;
mod http;
mod security;
mod server;
mod tokens;

pub use embedded::Embedded;
#[cfg(test)]
pub(crate) use embedded::NoNetwork;
pub use server::{Server, ServerConfig};
