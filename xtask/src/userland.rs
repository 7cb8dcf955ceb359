//! Debian's user land for a guest of another architecture, which cannot use this machine's programs.
//!
//! Packages are only unpacked, since their scripts would take long under emulation. `guest/settle`
//! does the little of their work that the tests need.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::apt::Apt;
use crate::arch::Arch;
use crate::host;

/// What any Debian system has, and what the guest's own scripts use.
const BASE: &str = "base-files base-passwd bash ca-certificates coreutils dash diffutils dpkg \
    findutils grep gzip hostname init-system-helpers iproute2 kmod libc-bin libcap2-bin libgcc-s1 \
    login mawk mount ncurses-base netbase passwd perl-base sed tar util-linux";

/// Into `/usr`, to which the top folders are links. So `tar` need follow no link.
const UNPACK: &str = r#"dpkg-deb --fsys-tarfile "$1" | tar -xpC "$2" --exclude='./usr/share/doc/*/*' \
    --exclude=./usr/share/{locale,man} --transform='s,^\./\(s\?bin\|lib\|lib64\)\(/\|$\),./usr/\1\2,S'"#;

/// The guest's `/`.
pub fn root(arch: Arch) -> Result<PathBuf> {
    if arch.is_foreign() { host::cache(&arch.cache_name("root")) } else { Ok("/".into()) }
}

fn name_in(control: &str) -> Option<String> {
    Some(control.lines().find_map(|line| line.strip_prefix("Package: "))?.into())
}

/// Like [`host::install`], for the guests of `arch`.
pub fn install(arch: Arch, needs: &[(&str, &str)]) -> Result<()> {
    if !arch.is_foreign() {
        return host::install(needs);
    }
    let root = root(arch)?;
    let lock = File::open(&root)?;
    lock.lock()?;
    let listing = root.join("var/lib/dpkg/status");
    let status = fs::read_to_string(&listing).unwrap_or_default();
    let entries =
        status.split("\n\n").filter_map(|entry| Some((name_in(entry)?, entry.trim().into())));
    let mut unpacked: BTreeMap<String, String> = entries.collect();
    let wanted = BASE.split_whitespace().chain(needs.iter().map(|need| need.0));
    let missing = Vec::from_iter(wanted.filter(|name| !unpacked.contains_key(*name)));
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("xtask: unpacking {} into {}", missing.join(" "), root.display());
    let apt = Apt::stable(arch.name())?;
    for file in apt.download_missing(&missing, &status)? {
        host::run(
            Command::new("bash")
                .args(["-o", "pipefail", "-c", UNPACK, "bash"])
                .arg(&file)
                .arg(&root),
        )?;
        let control = host::output(Command::new("dpkg-deb").arg("--field").arg(&file))?;
        let entry = format!("{}\nStatus: install ok installed", control.trim());
        unpacked.extend(name_in(&control).map(|name| (name, entry)));
    }
    settle(&root)?;
    // Last, so that an interrupted run is done again.
    Ok(fs::write(listing, Vec::from_iter(unpacked.into_values()).join("\n\n") + "\n")?)
}

fn settle(root: &Path) -> Result<()> {
    host::install(&[("python3", "/usr/bin/python3")])?;
    host::run(Command::new("sh").arg(host::root().join("xtask/guest/settle")).arg(root))
}
