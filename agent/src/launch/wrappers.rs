//! Scripts that start the few tools which no rule or variable can make work in a run. They come first
//! on its `PATH`, and have no right that the run lacks.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use beadle_authority::policy::Effective;

use super::environment::Variables;
use super::user::Account;

/// A profile, the programs that it wraps, and the script, in which `$real` is the program.
const WRAPPERS: [(&str, &[&str], &str); 3] = [
    ("pnpm", &["pnpm"], include_str!("../../../policies/wrappers/pnpm.sh")),
    ("yarn", &["yarn", "yarnpkg"], include_str!("../../../policies/wrappers/yarn.sh")),
    (
        "chromium",
        &["chromium", "chromium-browser", "google-chrome"],
        include_str!("../../../policies/wrappers/chromium.sh"),
    ),
];
const YARN_PRELOAD: &str = include_str!("../../../policies/wrappers/yarn.cjs");
const FOLDER: &str = ".beadle-bin";

/// Wraps those that are installed, and puts them on the `PATH` in `environment`.
pub fn install(
    policy: &Effective,
    tmpdir: &str,
    account: &Account,
    environment: &mut Variables,
) -> Result<()> {
    let Some(path) = environment.get_mut(OsStr::new("PATH")) else { return Ok(()) };
    // They need a shell, and `fs.exec` would not list them.
    if policy.exec_listed || !policy.has_profile("base") {
        return Ok(());
    }
    let folders = Vec::from_iter(env::split_paths(path));
    let find = |name: &str| {
        // A parent run's wrappers are not the programs.
        let others =
            folders.iter().filter(|folder| folder.is_absolute() && !folder.ends_with(FOLDER));
        others.map(|folder| folder.join(name)).find(|file| file.is_file())
    };
    let mut found: Vec<(&str, PathBuf, &str)> = Vec::new();
    for (_, names, script) in WRAPPERS.iter().filter(|(profile, ..)| policy.has_profile(profile)) {
        found.extend(names.iter().filter_map(|name| Some((*name, find(name)?, *script))));
    }
    if found.is_empty() {
        return Ok(());
    }
    let folder = Path::new(tmpdir).join(FOLDER);
    let write = || {
        fs::create_dir(&folder)?;
        for (name, real, script) in &found {
            let real = real.to_string_lossy().replace('\'', r"'\''");
            let mut file =
                File::options().write(true).create_new(true).mode(0o700).open(folder.join(name))?;
            file.write_all(format!("#!/bin/sh\nreal='{real}'\n{script}").as_bytes())?;
            if name.starts_with("yarn") {
                fs::write(folder.join("yarn.cjs"), YARN_PRELOAD)?;
            }
        }
        Ok(())
    };
    account.acting(write).with_context(|| format!("cannot fill {}", folder.display()))?;
    *path = env::join_paths([folder].iter().chain(&folders))?;
    Ok(())
}
