//! The order of imports, rustfmt and clippy, on everything, and cargo-deny on the dependencies. Also
//! that the code compiles for arm64, and that the Helm chart is valid.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::arch::Arch;
use crate::{chart, compat, ebpf, host, layers};

const DENY_WARNINGS: [&str; 3] = ["--", "-D", "warnings"];

const CARGO_DENY: &str = "0.19.0";

fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join(program))
        .find(|file| file.is_file())
}

/// Building it takes minutes, so a ready one is preferred.
fn cargo_deny() -> Result<PathBuf> {
    if let Some(installed) = on_path("cargo-deny") {
        return Ok(installed);
    }
    let Some(micromamba) = on_path("micromamba") else {
        return Ok(host::install_crate(&format!("cargo-deny@{CARGO_DENY}"), &["--locked"])?
            .join("cargo-deny"));
    };
    // The folder is renamed afterwards. The program finds its libraries relative to itself.
    let folder = host::cached(&format!("cargo-deny-{CARGO_DENY}"), |folder| {
        eprintln!("xtask: installing cargo-deny");
        host::run(
            Command::new(micromamba)
                .args(["create", "-q", "-y", "-p"])
                .arg(folder.join("env"))
                .args(["-c", "conda-forge", &format!("cargo-deny={CARGO_DENY}")]),
        )
    });
    Ok(folder?.join("env/bin/cargo-deny"))
}

/// Nothing is linked, so the dependencies' C need not be optimised.
fn check_arm64() -> Result<()> {
    let targets = ["--features=beadle/bench", "--bins", "--test", "guest"];
    let check = ["check", "--quiet", "--locked", "--config=profile.dev.opt-level=0"];
    host::run(Arch::Arm64.cargo()?.args(check).args(targets))
}

pub fn run() -> Result<()> {
    layers::check(&host::root())?;
    chart::check()?;
    host::run(host::cargo().args(["fmt", "--all", "--check"]))?;
    host::run(
        Command::new("rustfmt")
            .args(["--check", "--edition", "2024"])
            .arg(host::root().join(compat::SOURCE)),
    )?;
    host::run(Command::new(cargo_deny()?).current_dir(host::root()).args([
        "--locked",
        "check",
        "--hide-inclusion-graph",
        "licenses",
        "sources",
        "bans",
    ]))?;
    // These two are switched off for plain `cargo test`, so they must be named.
    let everything = [
        "clippy",
        "--quiet",
        "--locked",
        "--workspace",
        "--features=beadle/bench",
        "--all-targets",
    ];
    host::run(host::cargo().args(everything).args(DENY_WARNINGS))?;
    host::run(
        host::cargo()
            .args(&everything[..5])
            .args(["--test", "guest", "--test", "vectors"])
            .args(DENY_WARNINGS),
    )?;
    host::run(ebpf::cargo("clippy")?.args(DENY_WARNINGS))?;
    check_arm64()?;
    eprintln!("xtask: lint is clean");
    Ok(())
}
