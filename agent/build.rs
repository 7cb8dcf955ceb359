//! Fails the build if the committed hook object is older than its sources.

use std::path::Path;
use std::{fs, io};

#[path = "hooks/sources.rs"]
mod sources;

fn main() -> io::Result<()> {
    let root = Path::new("..");
    for input in sources::INPUTS.iter().chain(&[sources::OBJECT, sources::STAMP]) {
        println!("cargo::rerun-if-changed=../{input}");
    }
    let stamp = sources::stamp(root, &fs::read(root.join(sources::OBJECT))?)?;
    if stamp != fs::read_to_string(root.join(sources::STAMP))? {
        println!(
            "cargo::error={} does not match ebpf/ and common/: run `cargo xtask ebpf`",
            sources::OBJECT
        );
    }
    println!("cargo::rustc-env=BEADLE_HOOKS_ID={}", &stamp[..16]);
    Ok(())
}
