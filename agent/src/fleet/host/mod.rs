//! A broker's part in a fleet. `member` obeys orders on the main thread, and `link` does all that
//! touches the bus on a thread of its own. A broker that is not enrolled has neither.

mod enrolment;
mod link;
mod member;
mod shipper;

pub use self::enrolment::{Enrolment, leave};
pub use self::member::{Broker, Member};
