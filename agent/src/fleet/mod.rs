//! What joins a host to others: its log goes out, and orders come in.

mod bus;
pub mod export;
mod file;
pub mod host;
pub mod operator;
