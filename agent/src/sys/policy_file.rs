//! Reading the files of a policy.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use beadle_authority::policy::{MAX_BYTES, Opened};

fn as_text(path: &Path) -> io::Result<String> {
    let text = path.to_str().map(String::from);
    text.ok_or_else(|| io::Error::other("its path is not UTF-8; rename it"))
}

/// It may be a pipe.
pub fn read(path: &Path) -> io::Result<Opened> {
    read_from(File::open(path)?, path)
}

/// For a path that a file gave. A pipe or a device there must not hold Beadle up.
pub fn read_regular(path: &Path) -> io::Result<Opened> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    read_from(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?, path)
}

fn read_from(file: File, path: &Path) -> io::Result<Opened> {
    let mut bytes = Vec::new();
    (&file).take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    // A shell's here-document can be a file with no name.
    let paths = match path.canonicalize().ok().filter(|real| real.is_file()) {
        Some(real) => Some((as_text(&std::path::absolute(path)?)?, as_text(&real)?)),
        None => None,
    };
    Ok(Opened { paths, bytes })
}
