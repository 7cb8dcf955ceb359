//! Reads one of git's small files.

use std::fs::{self, OpenOptions};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use beadle_authority::git::config::MAX_BYTES;

/// The text of a regular file. A run may have put a pipe or a device in its place.
pub fn read(path: impl AsRef<Path>) -> Option<String> {
    let about = fs::metadata(&path).ok().filter(|it| it.is_file() && it.len() <= MAX_BYTES)?;
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = OpenOptions::new().read(true).custom_flags(flags).open(path).ok()?;
    let mut bytes = Vec::new();
    file.take(about.len()).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
