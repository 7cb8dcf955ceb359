//! The programs, one file per family.

mod attributes;
mod config;
mod doors;
mod inspect;
mod ipc;
mod linger;
mod names;
mod open;
mod packets;
mod sockets;
mod transfer;
mod unix;
