//! The hash that ties the committed hook object to its sources. `build.rs` and `xtask` share it.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sha2::{Digest, Sha256};

/// What goes into the object, from the workspace root.
pub const INPUTS: [&str; 3] = ["common/src", "ebpf/Cargo.toml", "ebpf/src"];
pub const OBJECT: &str = "agent/hooks/hooks.bpf.o";
pub const STAMP: &str = "agent/hooks/hooks.sha256";

fn collect(root: &Path, relative: PathBuf, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if root.join(&relative).is_dir() {
        for entry in fs::read_dir(root.join(&relative))? {
            collect(root, relative.join(entry?.file_name()), files)?;
        }
    } else if relative.extension().is_some_and(|end| end == "rs" || end == "toml") {
        files.push(relative);
    }
    Ok(())
}

/// What [`STAMP`] holds when `object` was built from the sources under `root`.
pub fn stamp(root: &Path, object: &[u8]) -> io::Result<String> {
    let mut files = Vec::new();
    for input in INPUTS {
        collect(root, input.into(), &mut files)?;
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        hash.update(file.as_os_str().as_encoded_bytes());
        hash.update(Sha256::digest(fs::read(root.join(file))?));
    }
    Ok(format!(
        "{} sources\n{} object\n",
        hex::encode(hash.finalize()),
        hex::encode(Sha256::digest(object))
    ))
}
