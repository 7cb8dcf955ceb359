//! The broker's sockets: how messages are framed, and a client for them.

pub mod client;
pub mod wire;
