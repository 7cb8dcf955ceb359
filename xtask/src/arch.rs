//! The architectures that Beadle is built for, and building for the one that this machine is not.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::apt::Apt;
use crate::host;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Arch {
    #[value(alias = "x86_64")]
    Amd64,
    #[value(alias = "aarch64")]
    Arm64,
}

impl Arch {
    pub const HOST: Self = if cfg!(target_arch = "aarch64") { Self::Arm64 } else { Self::Amd64 };

    /// As Debian and OCI call it.
    pub fn name(self) -> &'static str {
        ["amd64", "arm64"][self as usize]
    }

    /// As the kernel, the compilers and QEMU call it.
    pub fn machine(self) -> &'static str {
        ["x86_64", "aarch64"][self as usize]
    }

    pub fn is_foreign(self) -> bool {
        self != Self::HOST
    }

    /// The name of a folder in the cache whose content is for this architecture.
    pub fn cache_name(self, name: &str) -> String {
        if self.is_foreign() { format!("{name}-{}", self.name()) } else { name.into() }
    }

    /// The compiler, or a program of binutils.
    pub fn tool(self, name: &str) -> String {
        if self.is_foreign() { format!("{}-linux-gnu-{name}", self.machine()) } else { name.into() }
    }

    fn libraries(self) -> String {
        format!("/usr/{}-linux-gnu", self.machine())
    }

    /// Like [`host::unpack`].
    pub fn unpack(self, packages: &[&str], folder: &Path) -> Result<()> {
        if self.is_foreign() {
            Apt::stable(self.name())?.unpack(packages, folder)
        } else {
            host::unpack(packages, folder)
        }
    }

    /// Debian's Rust library, which fits only the compiler of the very same version.
    fn sysroot(self) -> Result<PathBuf> {
        let query = ["--show", "--showformat=${Version}", "rustc-web"];
        let version = host::output(Command::new("dpkg-query").args(query))?;
        let folder = host::cached(&self.cache_name(&format!("rust-{version}")), |folder| {
            self.unpack(&[&format!("libstd-rust-web-dev={version}")], folder)
        });
        Ok(folder?.join("usr"))
    }

    /// Cargo, set up to build for this architecture.
    pub fn cargo(self) -> Result<Command> {
        host::install(&host::COMPILER)?;
        if !self.is_foreign() {
            return Ok(host::cargo());
        }
        host::install(&[
            (
                &format!("gcc-{}-linux-gnu", self.machine().replace('_', "-")),
                &format!("/usr/bin/{}", self.tool("gcc")),
            ),
            (
                &format!("libc6-dev-{}-cross", self.name()),
                &format!("{}/include/stdio.h", self.libraries()),
            ),
        ])?;
        let target = format!("{}-unknown-linux-gnu", self.machine());
        let setting =
            |name| format!("CARGO_TARGET_{}_{name}", target.replace('-', "_").to_uppercase());
        let mut cargo = host::debians_cargo()?;
        cargo
            .env("PATH", format!("/usr/bin:{}", env::var("PATH")?))
            .env("CARGO_BUILD_TARGET", &target)
            .env("CARGO_TARGET_DIR", host::target().join(self.name()))
            .env(setting("LINKER"), self.tool("gcc"))
            .env(setting("RUSTFLAGS"), format!("--sysroot={}", self.sysroot()?.display()));
        Ok(cargo)
    }

    /// Like [`host::build`].
    pub fn build(self, arguments: &[&str]) -> Result<Vec<(String, PathBuf)>> {
        host::build_with(self.cargo()?, arguments)
    }

    pub fn build_beadle(self) -> Result<PathBuf> {
        // With a test named, the features are those of the test build, which then has nothing left
        // to do.
        host::built(&self.build(&["build", "--bins", "--test", "host"])?, "beadle")
    }

    /// Runs one of its programs on this machine. That is only good for what the program prints.
    pub fn command(self, program: &Path) -> Result<Command> {
        if !self.is_foreign() {
            return Ok(Command::new(program));
        }
        let emulator = format!("/usr/bin/qemu-{}", self.machine());
        host::install(&[("qemu-user", &emulator)])?;
        let mut command = Command::new(emulator);
        command.args(["-L", &self.libraries()]).arg(program);
        Ok(command)
    }
}
