//! The native module of the troth Python package.
