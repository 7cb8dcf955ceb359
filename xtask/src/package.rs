//! Builds the Debian package.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::host;

/// From the checkout to the package, with the mode there.
const FILES: [(&str, &str, &str); 8] = [
    ("packaging/beadle.service", "lib/systemd/system/beadle.service", "644"),
    ("packaging/default", "etc/default/beadle", "644"),
    ("packaging/postinst", "DEBIAN/postinst", "755"),
    ("packaging/prerm", "DEBIAN/prerm", "755"),
    ("packaging/postrm", "DEBIAN/postrm", "755"),
    ("README.md", "usr/share/doc/beadle/README.md", "644"),
    ("LICENSE-MIT", "usr/share/doc/beadle/copyright", "644"),
    ("LICENSE-APACHE", "usr/share/doc/beadle/LICENSE-APACHE", "644"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/beadle"),
    ("zsh", "usr/share/zsh/vendor-completions/_beadle"),
    ("fish", "usr/share/fish/vendor_completions.d/beadle.fish"),
];

/// Packs a built binary, and gives the package's path.
pub fn pack(beadle: &Path, version: &str, folder: &Path) -> Result<PathBuf> {
    host::install(&[("dpkg", "/usr/bin/dpkg-deb")])?;
    let stage = tempfile::tempdir()?;
    let at = |path: &str| {
        let path = stage.path().join(path);
        fs::create_dir_all(path.parent().unwrap_or(&path)).map(|()| path)
    };
    let install = |from: &Path, to, mode| {
        host::run(Command::new("install").args(["-m", mode]).arg(from).arg(at(to)?))
    };
    install(beadle, "usr/bin/beadle", "755")?;
    host::run(Command::new("strip").arg(at("usr/bin/beadle")?))?;
    FILES
        .into_iter()
        .try_for_each(|(from, to, mode)| install(&host::root().join(from), to, mode))?;
    for (from, to) in
        [("policies", "usr/share/beadle/policies"), ("docs", "usr/share/doc/beadle/docs")]
    {
        host::run(Command::new("cp").arg("-rT").arg(host::root().join(from)).arg(at(to)?))?;
    }
    for (shell, to) in COMPLETIONS {
        fs::write(at(to)?, host::output(Command::new(beadle).args(["completions", shell]))?)?;
    }
    let manual = at("usr/share/man/man1")?;
    fs::create_dir(&manual)?;
    host::run(Command::new(beadle).arg("manual").arg(&manual))?;
    host::run(Command::new("gzip").arg("-9nr").arg(&manual))?;
    let control = fs::read_to_string(host::root().join("packaging/control"))?;
    let size = format!("Installed-Size: {}", fs::metadata(at("usr/bin/beadle")?)?.len() >> 10);
    fs::write(
        at("DEBIAN/control")?,
        control.replacen('\n', &format!("\nVersion: {version}\n{size}\n"), 1),
    )?;
    fs::write(at("DEBIAN/conffiles")?, "/etc/default/beadle\n")?;
    fs::set_permissions(&stage, fs::Permissions::from_mode(0o755))?;
    host::run(Command::new("chmod").args(["-R", "u+w,go=rX"]).arg(stage.path()))?;

    fs::create_dir_all(folder)?;
    let package = folder.join(format!("beadle_{version}_amd64.deb"));
    host::output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(stage.path())
            .arg(&package),
    )?;
    Ok(package)
}

pub fn run() -> Result<()> {
    host::install(&host::COMPILER)?;
    let beadle = host::built(&host::build(&["build", "--release"])?, "beadle")?;
    println!(
        "{}",
        pack(&beadle, env!("CARGO_PKG_VERSION"), &host::target().join("debian"))?.display()
    );
    Ok(())
}
