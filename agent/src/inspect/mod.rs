//! Reading a run's log for people: why something was denied, a policy that would allow it, and
//! reports.

pub mod explain;
pub mod fix;
pub mod learn;
pub mod report;
