//! The means of finding Troth's bugs: a simulator, a workload, and a checker of its history.

pub mod checker;
pub mod history;
pub mod sim;
mod workload;
