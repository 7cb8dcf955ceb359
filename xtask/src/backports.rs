//! Debian's newest kernel, which only the backports of a later release have.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::apt::Apt;
use crate::arch::Arch;
use crate::host;

const SUITE: &str = "trixie-backports";

/// Unpacks the last kernel of `series` into `folder`, laid out as Debian 12's are.
pub fn unpack_kernel(arch: Arch, series: &str, folder: &Path) -> Result<()> {
    host::require_debian_12(&format!("Linux {series} from {SUITE}"), folder)?;
    let apt = Apt::of_suite(arch.name(), SUITE)?;
    // The older series have pages of 4 KiB.
    let flavour = if arch == Arch::Arm64 { "-arm64-16k" } else { "-amd64" };
    let names = host::output(apt.command("apt-cache").args(["pkgnames", "linux-"]))?;
    let packages_of =
        |version: &str| ["base", "binary", "modules"].map(|part| format!("linux-{part}-{version}"));
    let patch = |version: &&str| {
        version.split(['.', '+']).nth(2).and_then(|patch| patch.parse::<u32>().ok())
    };
    let version = names
        .lines()
        .filter_map(|name| name.strip_prefix("linux-modules-"))
        .filter(|version| version.starts_with(&format!("{series}.")))
        // The signed image is published some time after the rest.
        .filter(|version| {
            packages_of(version).iter().all(|package| names.lines().any(|name| name == package))
        })
        // Not the cloud or real-time flavour.
        .filter(|version| version.strip_suffix(flavour).is_some_and(|rest| !rest.contains('-')))
        .max_by_key(patch)
        .with_context(|| {
            format!("{SUITE} has no Linux {series} any more; name its newest in `Series`")
        })?;
    let packages = packages_of(version);
    apt.unpack(&packages.each_ref().map(String::as_str), folder)?;

    fs::rename(folder.join("usr/lib"), folder.join("lib"))?;
    fs::create_dir_all(folder.join("boot"))?;
    let image = folder.join(format!("lib/modules/{version}/vmlinuz"));
    Ok(fs::rename(image, folder.join(format!("boot/vmlinuz-{version}")))?)
}
