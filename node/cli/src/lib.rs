//! The troth command.
