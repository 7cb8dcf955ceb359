//! Files that the broker decides on itself: parked system calls, and `fs.open`.

mod mediate;
mod open;

pub use self::mediate::Mediator;
pub use self::open::FileOpener;
