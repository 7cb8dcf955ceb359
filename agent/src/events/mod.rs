//! The types that cross the broker's sockets or go into its log, its errors, and its metrics.

pub mod capabilities;
pub mod company;
pub mod container;
pub mod credential;
pub mod decision;
pub mod enforcer;
pub mod entries;
pub mod error;
pub mod metrics;
pub mod params;
pub mod question;
pub mod replies;
pub mod requests;
pub mod row;
pub mod run;
pub mod status;
