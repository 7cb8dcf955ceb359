//! Builds `compat/check.rs` against two versions of chio-kernel, each in a workspace of its own,
//! since one lock file cannot hold both.

use std::fs;

use anyhow::Result;

use crate::host;

pub const SOURCE: &str = "compat/check.rs";

/// Left alone, 0.1.0 would take later versions of these, with which it does not build.
const COMPANIONS: &str = "appraisal autonomy core-types credit did federation governance kernel-core link listing market open-market underwriting web3";

/// With a later one, the sigstore crate that 0.1.2 needs does not build.
const OPENID: &str = "openidconnect = { version = \"=4.0.1\", default-features = false }";

pub fn run() -> Result<()> {
    host::install(&[
        ("libssl-dev", "/usr/include/openssl"),
        ("pkg-config", "/usr/bin/pkg-config"),
        ("cmake", "/usr/bin/cmake"),
    ])?;
    for (version, companions, others, request_id) in
        [("0.1.0", COMPANIONS, "", None), ("0.1.2", "", OPENID, Some("request-7"))]
    {
        let folder = host::cache(&format!("chio-{version}"))?;
        let crates = ["kernel", "core"].into_iter().chain(companions.split_whitespace());
        let pinned: String = crates
            .map(|name| {
                format!("chio-{name} = {{ version = \"={version}\", default-features = false }}\n")
            })
            .collect();
        let manifest = format!(
            "[workspace]\n[package]\nname = \"check\"\nedition = \"2024\"\nrust-version = \"{}\"\n[[bin]]\nname = \"check\"\npath = {:?}\n\
             [profile.dev]\ndebug = false\n[dependencies]\nbeadle-authority.path = {:?}\ned25519-dalek = \"3\"\nserde_json = \"1\"\n{pinned}{others}",
            env!("CARGO_PKG_RUST_VERSION"),
            host::root().join(SOURCE),
            host::root().join("authority"),
        );
        fs::write(folder.join("Cargo.toml"), manifest)?;
        eprintln!("xtask: chio-kernel {version}");
        host::run(
            host::cargo()
                .current_dir(folder)
                .args(["run", "--quiet", "--target-dir"])
                .arg(host::cache("chio-target")?)
                .args(request_id),
        )?;
    }
    Ok(())
}
