//! Debian's newest kernel, which only the backports of a later release have.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host;

const SUITE: &str = "trixie-backports";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// An apt program that knows only `SUITE`, so that the machine's own sources stay as they are.
fn apt(program: &str, state: &Path) -> Command {
    let mut apt = Command::new(program);
    for (option, name) in
        [("Etc::SourceList", "list"), ("State::Lists", "lists"), ("Cache", "cache")]
    {
        apt.arg(format!("-oDir::{option}={}", state.join(name).display()));
    }
    apt.args(["-oDir::Etc::SourceParts=-", "-oAPT::Sandbox::User=root"]);
    apt
}

/// The mirror that this machine takes Debian from.
fn mirror() -> Result<String> {
    host::update_package_lists()?;
    let query = ["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Codename: bookworm"];
    let mirrors = host::output(Command::new("apt-get").args(query))?;
    Ok(mirrors.lines().next().context("apt has no source for Debian 12")?.to_owned())
}

/// Unpacks the last kernel of `series` into `folder`, laid out as Debian 12's are.
pub fn unpack_kernel(series: &str, folder: &Path) -> Result<()> {
    host::require_debian_12(&format!("Linux {series} from {SUITE}"), folder)?;
    let state = tempfile::tempdir()?;
    let state = state.path();
    for name in ["lists/partial", "cache"] {
        fs::create_dir_all(state.join(name))?;
    }
    fs::write(
        state.join("list"),
        format!("deb [signed-by={KEYRING}] {} {SUITE} main\n", mirror()?),
    )?;
    host::run(apt("apt-get", state).args(["update", "-qq"]))?;

    let names = host::output(apt("apt-cache", state).args(["pkgnames", "linux-"]))?;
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
        .filter(|version| version.strip_suffix("-amd64").is_some_and(|rest| !rest.contains('-')))
        .max_by_key(patch)
        .with_context(|| {
            format!("{SUITE} has no Linux {series} any more; name its newest in `Series`")
        })?;
    let packages = packages_of(version);
    host::unpack_with(apt("apt-get", state), &packages.each_ref().map(String::as_str), folder)?;

    fs::rename(folder.join("usr/lib"), folder.join("lib"))?;
    fs::create_dir_all(folder.join("boot"))?;
    let image = folder.join(format!("lib/modules/{version}/vmlinuz"));
    Ok(fs::rename(image, folder.join(format!("boot/vmlinuz-{version}")))?)
}
