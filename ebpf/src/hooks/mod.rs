//! The programs, one file per family.

mod attributes;
mod doors;
mod inspect;
mod linger;
mod names;
mod open;
mod packets;
mod sockets;
mod transfer;
mod unix;
