//! Debian's kernels, unpacked, each with an initramfs that mounts the host's files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::apt::Apt;
use crate::arch::Arch;
use crate::{backports, host};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Series {
    #[value(name = "6.1")]
    Oldest,
    #[value(name = "6.12")]
    Stable,
    #[value(name = "7.3")]
    Newest,
}

impl Series {
    /// `only`, or else the oldest that can attach the hooks and the newest.
    pub fn chosen(arch: Arch, only: Option<Self>) -> Vec<Self> {
        let first = if arch == Arch::Arm64 { Self::Stable } else { Self::Oldest };
        only.map_or(vec![first, Self::Newest], |only| vec![only])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Oldest => "6.1",
            Self::Stable => "6.12",
            Self::Newest => "7.3",
        }
    }
}

/// What the guest needs before it can see the host's files.
const EARLY_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

pub struct Kernel {
    pub arch: Arch,
    pub image: PathBuf,
    /// The guest's `/lib/modules`.
    pub modules: PathBuf,
    early: PathBuf,
}

fn download(arch: Arch, series: Series, folder: &Path) -> Result<()> {
    let meta_package = match series {
        Series::Oldest => format!("linux-image-{}", arch.name()),
        Series::Stable => format!("linux-image-6.12-{}", arch.name()),
        Series::Newest => return backports::unpack_kernel(arch, series.name(), folder),
    };
    let apt = Apt::stable(arch.name())?;
    let depends = host::output(apt.command("apt-cache").args(["depends", &meta_package]))?;
    let image = depends.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
    apt.unpack(&[image.with_context(|| format!("apt does not know {meta_package}"))?], folder)
}

/// Copies the early modules into `early`, uncompressed and named in the order of loading.
fn gather_early_modules(folder: &Path, version: &str, early: &Path) -> Result<()> {
    // Device drivers are most of a kernel package, and indexing them is slow.
    for unused in
        ["sound", "drivers/gpu", "drivers/media", "drivers/net/ethernet", "drivers/net/wireless"]
    {
        let _ = fs::remove_dir_all(
            folder.join("lib/modules").join(version).join("kernel").join(unused),
        );
    }
    host::run(Command::new("/sbin/depmod").arg("-b").arg(folder).arg(version))?;
    let arguments =
        ["--show-depends", "--all", "--config", "/dev/null", "--set-version", version, "--dirname"];
    let plan = host::output(
        Command::new("/sbin/modprobe").args(arguments).arg(folder).args(EARLY_MODULES),
    )?;
    let mut modules: Vec<&str> = Vec::new();
    for module in plan.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim) {
        if !modules.contains(&module) {
            modules.push(module);
        }
    }
    fs::create_dir_all(early)?;
    for (order, module) in modules.iter().enumerate() {
        let copy = fs::File::create(early.join(format!("{order:02}.ko")))?;
        host::run(Command::new("xz").args(["-dcf", module]).stdout(copy))?;
    }
    Ok(())
}

pub fn busybox(arch: Arch) -> Result<PathBuf> {
    let folder = host::cached(&arch.cache_name("busybox"), |folder| {
        arch.unpack(&["busybox-static"], folder)
    });
    Ok(folder?.join("bin/busybox"))
}

impl Kernel {
    pub fn get(arch: Arch, series: Series) -> Result<Self> {
        host::install(&[("kmod", "/sbin/depmod"), ("xz-utils", "/usr/bin/xz")])?;
        let name = arch.cache_name(&format!("linux-{}", series.name()));
        let folder =
            host::cached(&name, |folder| download(arch, series, folder)).with_context(|| {
                format!(
                    "no kernel: unpack one into `{name}` in xtask's cache (~/.cache/beadle-xtask)"
                )
            })?;
        let modules = folder.join("lib/modules");
        let version = fs::read_dir(&modules)?
            .next()
            .context("the kernel package has no modules")??
            .file_name();
        let version = version.to_string_lossy();
        let early = host::cached(&format!("early-{version}"), |early| {
            gather_early_modules(&folder, &version, early)
        })?;
        Ok(Self { arch, image: folder.join(format!("boot/vmlinuz-{version}")), modules, early })
    }

    /// Writes an initramfs into `folder`.
    pub fn initramfs(&self, folder: &Path) -> Result<PathBuf> {
        let tree = folder.join("initramfs");
        fs::create_dir(&tree)?;
        fs::copy(busybox(self.arch)?, tree.join("busybox"))?;
        for module in fs::read_dir(&self.early)? {
            let module = module?;
            fs::copy(module.path(), tree.join(module.file_name()))?;
        }
        fs::write(tree.join("init"), include_str!("../guest/init"))?;
        fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
        let archive = folder.join("initramfs.cpio");
        host::run(
            Command::new("sh")
                .args(["-c", "ls | \"$0\" cpio -o -H newc 2>/dev/null"])
                .arg(busybox(Arch::HOST)?)
                .current_dir(tree)
                .stdout(fs::File::create(&archive)?),
        )?;
        Ok(archive)
    }
}
