//! What an earlier run of the same user left in a shared directory. A run may replace it, and never
//! read it.

use rustix::fs::{FileType, lstat};

use super::about::About;
use super::call::Call;
use super::object::Object;
use crate::enforce::landlock::protocol::Question;
use crate::sys::os;

/// What a name has to do with an earlier run.
#[derive(Clone, Copy, PartialEq)]
pub enum Left {
    Nothing,
    /// It is free, and in a leftover directory.
    Room,
    Folder,
    /// It holds nothing to read.
    Empty,
    Other,
}

/// Its size, if the broker knows it as a leftover.
fn size_if_left(call: &Call, path: &[u8], about: About) -> Option<i64> {
    let now = lstat(path).ok().filter(|now| (now.st_dev, now.st_ino) == about.id)?;
    let (changed_ns, user) = (os::changed_ns(&now), rustix::process::geteuid().as_raw());
    let question = Question::Leftover { number: now.st_ino, changed_ns, user };
    let asked = call.family.uplink.ask(call.run.tag, call.actor, question);
    call.await_answer(&asked, None, false).ok()??.ok().map(|_| now.st_size)
}

/// Is it a leftover directory? The run is about to change it, so the answer is kept.
fn enter(call: &Call, path: &[u8], about: About) -> bool {
    let (entered, visit) = (&call.family.entered.0, (call.run.tag, about.id, about.born));
    // Another thread may have entered and changed it meanwhile.
    let is_entered = || entered.lock().contains(&visit);
    let is_left = is_entered() || size_if_left(call, path, about).is_some() || is_entered();
    if is_left {
        entered.lock().insert(visit);
    }
    is_left
}

/// Also gives whether its directory is a leftover.
pub fn find(call: &Call, object: &Object) -> (Left, bool) {
    let path = &object.path[..];
    let above = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
    let is_in_leftover =
        About::of(rustix::fs::CWD, above).is_ok_and(|folder| enter(call, above, folder));
    let left = match object.about {
        None if is_in_leftover => Left::Room,
        None => Left::Nothing,
        Some(about) if about.kind == FileType::Directory => {
            if enter(call, path, about) {
                Left::Folder
            } else {
                Left::Nothing
            }
        }
        Some(about) => match size_if_left(call, path, about) {
            None => Left::Nothing,
            Some(0) if about.kind == FileType::RegularFile => Left::Empty,
            Some(_) => Left::Other,
        },
    };
    (left, is_in_leftover)
}
