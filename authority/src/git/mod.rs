//! git's settings: reading them, and which changes to them a run may make.

pub mod change;
pub mod config;
