//! The types that cross the broker's sockets or go into its log, its errors, and its metrics.

pub mod decision;
pub mod error;
pub mod metrics;
pub mod requests;
pub mod row;
pub mod run;
