//! A QEMU guest with no network card, which sees the host's files through a throw-away overlay.
//! One of another architecture sees those of `userland`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::arch::Arch;
use crate::kernel::{Kernel, Series};
use crate::{host, userland};

/// What QEMU is told of an architecture.
struct Board {
    package: &'static str,
    options: &'static [&'static str],
    emulated_cpu: &'static str,
    parameters: &'static str,
    /// The job's port, as QEMU's option and as the guest's device.
    port: [&'static str; 2],
    terminal: &'static str,
}

fn board(arch: Arch) -> Board {
    match arch {
        Arch::Amd64 => Board {
            package: "qemu-system-x86",
            options: &[],
            // Without the features that are slow to emulate: byte-wise string moves, and a fifth
            // level of paging.
            emulated_cpu: "max,-erms,-fsrm,-la57",
            parameters: "console=ttyS0 syscall.x32=y",
            port: ["-serial", "chardev:job"],
            terminal: "/dev/ttyS1",
        },
        Arch::Arm64 => Board {
            package: "qemu-system-arm",
            options: &["-machine", "virt"],
            // It has 32-bit programs and 16 KiB pages, and neither pointer authentication nor SVE,
            // which are slow to emulate.
            emulated_cpu: "neoverse-n1",
            parameters: "console=ttyAMA0 nokaslr",
            port: ["-device", "pci-serial,chardev=job"],
            terminal: "/dev/ttyS0",
        },
    }
}

pub struct Guest {
    pub kernel: Kernel,
    /// Copied into the guest's `/usr/local/bin`.
    pub programs: Vec<PathBuf>,
    /// Folders of the host that stay visible even if they lie below the guest's own `/tmp`.
    pub visible: Vec<PathBuf>,
    pub environment: Vec<(&'static str, String)>,
    /// More kernel parameters.
    pub append: String,
    /// One CPU, whose clock counts instructions.
    pub counting: bool,
    /// A raw image, as `/dev/vda`.
    pub disk: Option<PathBuf>,
    /// The job is a service of systemd, in place of the first process.
    pub systemd: bool,
}

/// A guest that is ready to boot, or its stand-in on this kernel.
pub struct Boot {
    pub machine: Command,
    /// Shared with the guest, where it is `/run/xtask`.
    pub exchange: TempDir,
}

fn quote(word: &str) -> Result<String> {
    Ok(shlex::try_quote(word)?.into_owned())
}

fn quote_path(path: &Path) -> Result<String> {
    quote(path.to_str().with_context(|| format!("{} is not UTF-8", path.display()))?)
}

fn emulator(arch: Arch) -> String {
    format!("/usr/bin/qemu-system-{}", arch.machine())
}

/// `/dev/kvm` can exist where the CPU cannot virtualise.
fn has_kvm() -> bool {
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    cpu.split_whitespace().any(|flag| flag == "vmx" || flag == "svm")
        && fs::OpenOptions::new().write(true).open("/dev/kvm").is_ok()
}

impl Guest {
    pub fn new(series: Series, programs: Vec<PathBuf>) -> Result<Self> {
        Self::of(Arch::HOST, series, programs)
    }

    pub fn of(arch: Arch, series: Series, programs: Vec<PathBuf>) -> Result<Self> {
        host::install(&[(board(arch).package, &emulator(arch))])?;
        userland::install(arch, &[("iproute2", "/sbin/ip")])?;
        let visible = vec![host::root(), host::target(), host::cache("")?];
        let kernel = Kernel::get(arch, series)?;
        Ok(Self {
            kernel,
            programs,
            visible,
            environment: Vec::new(),
            append: String::new(),
            counting: false,
            disk: None,
            systemd: false,
        })
    }

    /// Shell variables for `guest/init`.
    fn settings(&self, command: &[String], interactive: bool) -> Result<String> {
        let words = |words: Vec<Result<String>>| {
            quote(&words.into_iter().collect::<Result<Vec<_>>>()?.join(" "))
        };
        let here = env::current_dir()?;
        let mut visible = self.visible.clone();
        visible.extend((here != Path::new("/tmp")).then(|| here.clone()));
        let mut job =
            vec!["env".to_owned(), format!("TERM={}", env::var("TERM").unwrap_or("dumb".into()))];
        job.extend(self.environment.iter().map(|(name, value)| format!("{name}={value}")));
        job.extend(if command.is_empty() {
            vec!["bash".into(), "--norc".into()]
        } else {
            command.to_vec()
        });
        Ok(format!(
            "system={}\nterminal={}\nmodules={}\nhere={}\nvisible={}\nprograms={}\njob={}\ninteractive={interactive}\nsystemd={}\n",
            quote_path(&userland::root(self.kernel.arch)?)?,
            board(self.kernel.arch).terminal,
            quote_path(&self.kernel.modules)?,
            quote_path(&here)?,
            words(visible.iter().map(|path| quote_path(path)).collect())?,
            words(self.programs.iter().map(|path| quote_path(path)).collect())?,
            words(job.iter().map(|word| quote(word)).collect())?,
            self.systemd,
        ))
    }

    pub fn prepare(&self, command: &[String], interactive: bool) -> Result<Boot> {
        let exchange = tempfile::tempdir()?;
        fs::write(exchange.path().join("settings"), self.settings(command, interactive)?)?;
        let (arch, board) = (self.kernel.arch, board(self.kernel.arch));
        let mut qemu = Command::new(emulator(arch));
        qemu.args(board.options);
        qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none", "-m", "3G"]);
        if self.counting {
            qemu.args([
                "-accel",
                "tcg",
                "-cpu",
                board.emulated_cpu,
                "-smp",
                "1",
                "-icount",
                "shift=0,sleep=off",
            ]);
        } else if !arch.is_foreign() && has_kvm() {
            qemu.args(["-accel", "kvm", "-cpu", "host", "-smp", "2"]);
        } else {
            // With a thread for each CPU, one can execute stale code while the other attaches a
            // hook, and the guest panics.
            qemu.args(["-accel", "tcg,thread=single", "-cpu", board.emulated_cpu, "-smp", "2"]);
        }
        qemu.arg("-kernel")
            .arg(&self.kernel.image)
            .arg("-initrd")
            .arg(self.kernel.initramfs(exchange.path())?);
        // With fixed addresses the emulator need not translate each program anew every time it
        // starts.
        qemu.arg("-append").arg(format!(
            "quiet panic=-1 oops=panic mitigations=off norandmaps {} {}",
            board.parameters, self.append
        ));
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.arg("-virtfs").arg(format!(
            "local,path={},mount_tag=exchange,security_model=none",
            exchange.path().display()
        ));
        if let Some(disk) = &self.disk {
            qemu.arg("-drive").arg(format!("file={},format=raw,if=virtio", disk.display()));
        }
        qemu.arg("-serial").arg(format!("file:{}", exchange.path().join("console").display()));
        qemu.arg("-chardev")
            .arg(format!("stdio,id=job,signal={}", if interactive { "off" } else { "on" }));
        qemu.args(board.port);
        if !interactive {
            qemu.stdin(Stdio::null());
        }
        Ok(Boot { machine: qemu, exchange })
    }

    /// Runs `command`, or a shell, on this terminal. Gives its exit status.
    pub fn run(&self, command: &[String]) -> Result<u8> {
        let mut boot =
            self.prepare(command, command.is_empty() || std::io::stdin().is_terminal())?;
        host::run(&mut boot.machine)?;
        boot.status()
    }
}

impl Boot {
    /// The job's exit status, once the guest has stopped.
    pub fn status(&self) -> Result<u8> {
        let read = |name| fs::read_to_string(self.exchange.path().join(name)).unwrap_or_default();
        read("status").trim().parse().with_context(|| {
            format!("the guest gave no verdict; its console:\n{}", read("console"))
        })
    }
}
