//! Files that the broker decides on itself: parked system calls, git's config, and `fs.open`.

mod git_config;
mod mediate;
mod open;

pub use self::mediate::Mediator;
pub use self::open::FileOpener;
