//! Builds what is released: the Debian package, and a static binary in a tarball and an image.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::arch::Arch;
use crate::{host, image};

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

pub fn install_stripped(arch: Arch, beadle: &Path, to: &Path) -> Result<()> {
    host::run(Command::new(arch.tool("strip")).arg(beadle).arg("-o").arg(to))?;
    Ok(fs::set_permissions(to, fs::Permissions::from_mode(0o755))?)
}

/// Packs a built binary, and gives the package's path.
pub fn pack(arch: Arch, beadle: &Path, version: &str, folder: &Path) -> Result<PathBuf> {
    host::install(&[("dpkg", "/usr/bin/dpkg-deb")])?;
    let stage = tempfile::tempdir()?;
    let at = |path: &str| {
        let path = stage.path().join(path);
        fs::create_dir_all(path.parent().unwrap_or(&path)).map(|()| path)
    };
    let install = |from: &Path, to, mode| {
        host::run(Command::new("install").args(["-m", mode]).arg(from).arg(at(to)?))
    };
    install_stripped(arch, beadle, &at("usr/bin/beadle")?)?;
    symlink("beadle", at("usr/bin/beadle-runc")?)?;
    FILES
        .into_iter()
        .try_for_each(|(from, to, mode)| install(&host::root().join(from), to, mode))?;
    for (from, to) in
        [("policies", "usr/share/beadle/policies"), ("docs", "usr/share/doc/beadle/docs")]
    {
        host::run(Command::new("cp").arg("-rT").arg(host::root().join(from)).arg(at(to)?))?;
    }
    for (shell, to) in COMPLETIONS {
        fs::write(at(to)?, host::output(arch.command(beadle)?.args(["completions", shell]))?)?;
    }
    let manual = at("usr/share/man/man1")?;
    fs::create_dir(&manual)?;
    host::run(arch.command(beadle)?.arg("manual").arg(&manual))?;
    host::run(Command::new("gzip").arg("-9nr").arg(&manual))?;
    let control = fs::read_to_string(host::root().join("packaging/control"))?;
    let size = format!("Installed-Size: {}", fs::metadata(at("usr/bin/beadle")?)?.len() >> 10);
    let fields = format!("\nVersion: {version}\nArchitecture: {}\n{size}\n", arch.name());
    fs::write(at("DEBIAN/control")?, control.replacen('\n', &fields, 1))?;
    fs::write(at("DEBIAN/conffiles")?, "/etc/default/beadle\n")?;
    fs::set_permissions(&stage, fs::Permissions::from_mode(0o755))?;
    host::run(Command::new("chmod").args(["-R", "u+w,go=rX"]).arg(stage.path()))?;

    fs::create_dir_all(folder)?;
    let package = folder.join(format!("beadle_{version}_{}.deb", arch.name()));
    host::output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(stage.path())
            .arg(&package),
    )?;
    Ok(package)
}

/// Only the last step differs from the usual build, so the two share their dependencies.
fn build_static(arch: Arch, profile: &str) -> Result<PathBuf> {
    let cargo = ["rustc", "--package", "beadle", "--bin", "beadle", "--profile", profile];
    let flags = ["--", "-Ctarget-feature=+crt-static"];
    let beadle = host::built(&arch.build(&[&cargo[..], &flags].concat())?, "beadle")?;
    let headers = host::output(Command::new(arch.tool("readelf")).arg("-ldW").arg(&beadle))?;
    ensure!(
        !headers.contains("INTERP") && !headers.contains("(NEEDED)"),
        "{} still needs a loader or a library",
        beadle.display()
    );
    Ok(beadle)
}

/// Packs a static binary with its documents, and gives the tarball's path.
fn pack_tarball(arch: Arch, beadle: &Path, version: &str, folder: &Path) -> Result<PathBuf> {
    let (stage, name) = (tempfile::tempdir()?, format!("beadle_{version}_linux_{}", arch.name()));
    let top = stage.path().join(&name);
    fs::create_dir(&top)?;
    install_stripped(arch, beadle, &top.join("beadle"))?;
    let documents = ["README.md", "LICENSE-MIT", "LICENSE-APACHE", "docs", "policies"];
    host::run(Command::new("cp").arg("-r").args(documents).arg(&top).current_dir(host::root()))?;
    let tarball = folder.join(format!("{name}.tar.gz"));
    let plain = ["--sort=name", "--owner=0", "--group=0", "--numeric-owner", "--mode=u+w,go=rX"];
    host::run(
        Command::new("tar").args(plain).arg("-czf").arg(&tarball).arg(name).current_dir(&stage),
    )?;
    Ok(tarball)
}

pub fn run(architectures: &[Arch], debug: bool) -> Result<()> {
    let (version, profile) = (env!("CARGO_PKG_VERSION"), if debug { "dev" } else { "release" });
    let [debian, others] = ["debian", "dist"].map(|name| host::target().join(name));
    fs::create_dir_all(&others)?;
    for &arch in architectures {
        // The second build takes the first's place, so each is packed at once.
        let dynamic = ["build", "--package", "beadle", "--profile", profile];
        let beadle = host::built(&arch.build(&dynamic)?, "beadle")?;
        println!("{}", pack(arch, &beadle, version, &debian)?.display());
        let beadle = build_static(arch, profile)?;
        println!("{}", pack_tarball(arch, &beadle, version, &others)?.display());
        let stripped = tempfile::NamedTempFile::new()?.into_temp_path();
        install_stripped(arch, &beadle, &stripped)?;
        println!("{}", image::pack(&stripped, arch.name(), version, &others)?.display());
    }
    Ok(())
}
