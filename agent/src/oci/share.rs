//! The folder that a container is given: its socket, its certificates, and `beadle` itself.
//!
//! An image may have another C library or none, so the binary comes with its own loader and
//! libraries. It may have no shell either, so the kernel starts that loader, by two `#!` lines.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{StatVfsMountFlags, statvfs};
use serde_json::{Value, json};

use crate::sys::libraries;
use crate::sys::places::SHARE;

/// What a container executes, and so its `${BEADLE}`.
pub const COMMAND: &str = "/run/beadle/self/bin/beadle";
/// Under this name the binary gets that script's path as its first argument.
pub const BINARY_INSIDE: &str = "/run/beadle/self/lib/beadle";
/// A `#!` line has one argument, and the script's own path comes next. That of this script is also a
/// list of folders that starts with `lib`, and so serves as the value of `--library-path`.
const LOADING_SCRIPT: &str = "lib:";

/// Options that make a bind mount of `source` read-only. In a user namespace, it must keep what the
/// host's mount forbids.
pub fn read_only(source: &Path, has_user_namespace: bool) -> Vec<&'static str> {
    let kept = has_user_namespace.then(|| statvfs(source).ok()).flatten();
    let flags = [
        (StatVfsMountFlags::NOSUID, "nosuid"),
        (StatVfsMountFlags::NODEV, "nodev"),
        (StatVfsMountFlags::NOEXEC, "noexec"),
    ];
    let kept = flags
        .into_iter()
        .filter(|(flag, _)| kept.as_ref().is_some_and(|it| it.f_flag.contains(*flag)));
    kept.map(|(_, option)| option).chain(["ro"]).collect()
}

fn write_script(path: PathBuf, line: String) -> std::io::Result<()> {
    File::options().write(true).create_new(true).mode(0o755).open(path)?.write_all(line.as_bytes())
}

/// Fills `folder`, and gives the mounts that show it.
pub fn furnish(folder: &Path, binary: &Path, has_user_namespace: bool) -> Result<Vec<Value>> {
    let (mut files, mut loader) = (vec![("beadle".to_owned(), binary.to_owned())], None);
    for library in libraries::loaded() {
        let name = library.path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        loader = library.is_loader.then(|| name.clone()).or(loader);
        files.push((name, library.path));
    }
    let write = || {
        ["bin", "lib"].iter().try_for_each(|name| fs::create_dir(folder.join(name)))?;
        files
            .iter()
            .try_for_each(|(name, _)| File::create(folder.join("lib").join(name)).map(drop))?;
        let Some(loader) = &loader else {
            return write_script(folder.join("bin/beadle"), format!("#!{BINARY_INSIDE}\n"));
        };
        write_script(
            folder.join(LOADING_SCRIPT),
            format!("#!{SHARE}/lib/{loader} --library-path\n"),
        )?;
        write_script(
            folder.join("bin/beadle"),
            format!("#!{SHARE}/{LOADING_SCRIPT} {BINARY_INSIDE}\n"),
        )
    };
    write().with_context(|| format!("cannot fill {}", folder.display()))?;
    let mount = |source: &Path, destination: String| {
        let options = [&["bind"][..], &read_only(source, has_user_namespace)].concat();
        json!({"type": "bind", "source": source.to_string_lossy(), "destination": destination, "options": options})
    };
    let mut mounts = vec![mount(folder, SHARE.into())];
    // Or the others could show on the host too.
    if let Some(options) = mounts[0]["options"].as_array_mut() {
        options.push("private".into());
    }
    mounts.extend(files.iter().map(|(name, source)| mount(source, format!("{SHARE}/lib/{name}"))));
    Ok(mounts)
}
