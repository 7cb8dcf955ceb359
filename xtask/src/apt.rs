//! An apt with its own sources and architecture, so that the machine's stay as they are.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::host;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

pub struct Apt {
    state: TempDir,
    architecture: &'static str,
}

/// Where this machine takes Debian 12 from: each mirror, with its suite.
fn sources() -> Result<Vec<(String, String)>> {
    ensure!(host::is_debian_12(), "this unpacks Debian's packages, and needs a Debian 12 host");
    host::update_package_lists()?;
    let format = ["indextargets", "--format", "$(REPO_URI) $(CODENAME)"];
    let filter = ["Origin: Debian", "Identifier: Packages", "Component: main"];
    let lines = host::output(Command::new("apt-get").args(format).args(filter))?;
    let pairs = lines.lines().filter_map(|line| line.split_once(' '));
    let own = pairs.filter(|(_, suite)| suite.starts_with("bookworm"));
    Ok(own.map(|(mirror, suite)| (mirror.into(), suite.into())).collect())
}

impl Apt {
    fn new(architecture: &'static str, sources: &[(String, String)]) -> Result<Self> {
        let apt = Self { state: tempfile::tempdir()?, architecture };
        for name in ["lists/partial", "cache/archives/partial"] {
            fs::create_dir_all(apt.file(name))?;
        }
        let line =
            |(mirror, suite): &_| format!("deb [signed-by={KEYRING}] {mirror} {suite} main\n");
        fs::write(apt.file("list"), String::from_iter(sources.iter().map(line)))?;
        fs::write(apt.file("status"), "")?;
        host::run(apt.command("apt-get").args(["update", "-qq"]))?;
        Ok(apt)
    }

    /// Debian 12.
    pub fn stable(architecture: &'static str) -> Result<Self> {
        Self::new(architecture, &sources()?)
    }

    /// Another suite of the same mirror.
    pub fn of_suite(architecture: &'static str, suite: &str) -> Result<Self> {
        let main = sources()?.into_iter().find(|(_, suite)| suite == "bookworm");
        Self::new(
            architecture,
            &[(main.context("apt has no source for Debian 12")?.0, suite.into())],
        )
    }

    fn file(&self, name: &str) -> PathBuf {
        self.state.path().join(name)
    }

    pub fn command(&self, program: &str) -> Command {
        let mut apt = Command::new(program);
        for (option, name) in [
            ("Etc::SourceList", "list"),
            ("State::Lists", "lists"),
            ("State::status", "status"),
            ("State::extended_states", "marks"),
            ("Cache", "cache"),
        ] {
            apt.arg(format!("-oDir::{option}={}", self.file(name).display()));
        }
        for option in ["Architecture", "Architectures"] {
            apt.arg(format!("-oAPT::{option}={}", self.architecture));
        }
        apt.args([
            "-oDir::Etc::SourceParts=-",
            "-oAPT::Sandbox::User=root",
            "-oDebug::NoLocking=1",
        ]);
        apt
    }

    /// Like [`host::unpack`].
    pub fn unpack(&self, packages: &[&str], folder: &Path) -> Result<()> {
        host::unpack_with(self.command("apt-get"), packages, folder)
    }

    /// The files of `packages` and of all that they need, but for what dpkg's `status` has already.
    pub fn download_missing(&self, packages: &[&str], status: &str) -> Result<Vec<PathBuf>> {
        fs::write(self.file("status"), status)?;
        let options = ["-qq", "-y", "--download-only", "--no-install-recommends", "--no-upgrade"];
        let mut apt = self.command("apt-get");
        host::run(apt.arg("install").args(options).args(packages).stdout(Stdio::null()))?;
        let files = fs::read_dir(self.file("cache/archives"))?.flatten().map(|file| file.path());
        Ok(files.filter(|file| file.extension().is_some_and(|end| end == "deb")).collect())
    }
}
