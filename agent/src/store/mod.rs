//! What the broker keeps on disk: the chain, the tables beside it, and its keys.

pub mod archive;
mod chain;
pub mod checker;
pub mod cursors;
mod file;
pub mod heap;
pub mod keys;
pub mod nonces;
pub mod reader;
pub mod rows;
pub mod runs;
mod schema;
pub mod secrets;
#[cfg(test)]
mod tests;
mod writer;

pub use self::chain::{Author, Draft};
pub use self::file::replace_file;
pub use self::schema::can_shrink;
pub use self::writer::{Committed, Health, Log, SideEffect, note};
