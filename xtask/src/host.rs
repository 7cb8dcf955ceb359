//! Running commands on this machine, and installing what they need.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Once;
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

pub fn root() -> PathBuf {
    let manifest = env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&manifest).ancestors().nth(1).unwrap_or(Path::new("/")).to_owned()
}

pub fn target() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// A folder for downloads and tools, shared by all checkouts.
pub fn cache(name: &str) -> Result<PathBuf> {
    let base = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cache")));
    let folder =
        base.context("neither XDG_CACHE_HOME nor HOME is set")?.join("beadle-xtask").join(name);
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder)
}

pub fn run(command: &mut Command) -> Result<()> {
    let status =
        command.status().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(status.success(), "{:?} failed: {status}", command.get_program());
    Ok(())
}

pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(output.status.success(), "{:?} failed: {}", command.get_program(), output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn cargo() -> Command {
    in_the_workspace(Command::new(env::var_os("CARGO").unwrap_or("cargo".into())))
}

/// Unlike rustup's, Debian's Rust comes with its library's source, and for every architecture, from
/// the one mirror that all else comes from.
pub fn debians_cargo() -> Result<Command> {
    install(&[
        ("rustc-web", "/usr/share/doc/rustc-web"),
        ("cargo-web", "/usr/share/doc/cargo-web"),
    ])?;
    let mut cargo = in_the_workspace(Command::new("/usr/bin/cargo"));
    cargo.env("RUSTC", "/usr/bin/rustc").env_remove("CARGO").env_remove("LD_LIBRARY_PATH");
    Ok(cargo)
}

fn in_the_workspace(mut cargo: Command) -> Command {
    cargo.current_dir(root());
    // Build scripts watch these, and `cargo run` has set them for xtask's own package.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// Runs a cargo command that builds, and gives its executables by target name.
pub fn build(arguments: &[&str]) -> Result<Vec<(String, PathBuf)>> {
    build_with(cargo(), arguments)
}

pub fn build_with(mut cargo: Command, arguments: &[&str]) -> Result<Vec<(String, PathBuf)>> {
    let (subcommand, rest) = arguments.split_at(1);
    let options = ["--locked", "--message-format=json-render-diagnostics"];
    let messages = output(cargo.args(subcommand).args(options).args(rest))?;
    let executable = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        Some((
            message["target"]["name"].as_str()?.to_owned(),
            message["executable"].as_str()?.into(),
        ))
    };
    Ok(messages.lines().filter_map(executable).collect())
}

pub fn built(executables: &[(String, PathBuf)], name: &str) -> Result<PathBuf> {
    let found = executables.iter().find(|(target, _)| target == name);
    Ok(found.with_context(|| format!("cargo built no `{name}`"))?.1.clone())
}

/// For linking, and for SQLite.
pub const COMPILER: [(&str, &str); 2] =
    [("gcc", "/usr/bin/cc"), ("libc6-dev", "/usr/include/stdio.h")];

pub fn is_root() -> bool {
    fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

pub fn is_debian_12() -> bool {
    fs::read_to_string("/etc/os-release")
        .is_ok_and(|text| text.lines().any(|line| line == "VERSION_CODENAME=bookworm"))
}

/// `program` as root, through sudo if need be.
pub fn as_root(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    command.arg("DEBIAN_FRONTEND=noninteractive").arg(program);
    command
}

pub fn update_package_lists() -> Result<()> {
    static UPDATE: Once = Once::new();
    let mut result = Ok(());
    UPDATE.call_once(|| result = run(as_root("apt-get").args(["update", "-qq"])));
    result
}

/// Installs each Debian package whose file is missing.
pub fn install(needs: &[(&str, &str)]) -> Result<()> {
    let missing: Vec<&str> =
        needs.iter().filter(|(_, file)| !Path::new(file).exists()).map(|need| need.0).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    if !is_debian_12() {
        bail!("this needs your distribution's equivalents of these Debian 12 packages: {names}");
    }
    eprintln!("xtask: installing {names}");
    update_package_lists()?;
    let arguments = ["install", "-y", "-qq", "--no-install-recommends"];
    run(as_root("apt-get")
        .args(arguments)
        .args(&missing)
        .stdin(Stdio::null())
        .stdout(Stdio::null()))
}

pub fn require_debian_12(what: &str, folder: &Path) -> Result<()> {
    ensure!(is_debian_12(), "this needs {what}, unpacked into {}", folder.display());
    Ok(())
}

/// Unpacks Debian packages into `folder` without installing them, so that no service starts.
pub fn unpack(packages: &[&str], folder: &Path) -> Result<()> {
    require_debian_12(&format!("the Debian 12 packages {}", packages.join(" ")), folder)?;
    update_package_lists()?;
    unpack_with(Command::new("apt-get"), packages, folder)
}

pub fn unpack_with(mut apt_get: Command, packages: &[&str], folder: &Path) -> Result<()> {
    eprintln!("xtask: unpacking {} into {}", packages.join(" "), folder.display());
    let downloads = tempfile::tempdir()?;
    let arguments = ["download", "-qq", "-o", "APT::Sandbox::User=root"];
    run(apt_get.args(arguments).args(packages).current_dir(&downloads))?;
    for file in fs::read_dir(&downloads)? {
        run(Command::new("dpkg-deb").arg("-x").arg(file?.path()).arg(folder))?;
    }
    Ok(())
}

/// A folder of the cache that `fill` makes once. A half-made one is never used.
pub fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let folder = cache("")?.join(name);
    if !folder.exists() {
        let draft = tempfile::tempdir_in(cache("")?)?;
        let content = draft.path().join(name);
        fs::create_dir(&content)?;
        fill(&content)?;
        fs::rename(&content, &folder)?;
    }
    Ok(folder)
}

/// Builds a crate's programs once, and gives the folder that holds them.
pub fn install_crate(name: &str, options: &[&str]) -> Result<PathBuf> {
    let folder = cached(name, |folder| {
        eprintln!("xtask: installing {name}");
        run(cargo().args(["install", "--quiet", name]).args(options).arg("--root").arg(folder))
    });
    Ok(folder?.join("bin"))
}
