//! The order of imports, rustfmt and clippy, on everything.

use anyhow::Result;

use crate::{compat, ebpf, host, layers};

const DENY_WARNINGS: [&str; 3] = ["--", "-D", "warnings"];

pub fn run() -> Result<()> {
    layers::check(&host::root())?;
    host::run(host::cargo().args(["fmt", "--all", "--check"]))?;
    host::run(
        std::process::Command::new("rustfmt")
            .args(["--check", "--edition", "2024"])
            .arg(host::root().join(compat::SOURCE)),
    )?;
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
    eprintln!("xtask: lint is clean");
    Ok(())
}
