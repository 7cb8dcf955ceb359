//! Reading a run's log for people: why something was denied, a policy that would allow it, and
//! reports.

pub mod advisor;
mod ceiling;
pub mod explain;
pub mod fix;
pub mod folders;
mod git;
pub mod learn;
mod probes;
pub mod report;
mod rule;
pub mod sensitive;
