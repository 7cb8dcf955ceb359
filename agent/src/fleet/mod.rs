//! What joins a host to others: its log goes out, and orders come in.

pub mod export;
