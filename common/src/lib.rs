//! What the kernel hooks and the broker must agree on, bit for bit.
//!
//! Internal to Beadle: nothing here is a stable interface.
#![no_std]
#![forbid(unsafe_code)]
#![doc(hidden)]

pub mod file;
pub mod guard;
pub mod layout;
pub mod lease;
pub mod machine;
pub mod net;
pub mod rate;
pub mod record;
pub mod rights;
pub mod run;

/// Names the folder of pinned maps. Raise it when a map's layout or the lease encoding changes.
pub const MAPS_VERSION: u32 = 1;
