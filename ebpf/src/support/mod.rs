//! What the programs share.

pub mod access;
pub mod address;
pub mod budget;
pub mod cache;
pub mod container;
pub mod folder;
pub mod guards;
pub mod kernel;
pub mod lease;
pub mod leftovers;
pub mod maps;
pub mod own;
pub mod path;
pub mod process;
pub mod record;
pub mod request;
pub mod run;
pub mod scratch;
pub mod stack;
pub mod syscall;
pub mod tour;
