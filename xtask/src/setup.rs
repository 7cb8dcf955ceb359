//! Where the black-box suite runs, and which of its tests apply there.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::arch::Arch;
use crate::guest::{Boot, Guest};
use crate::kernel::Series;
use crate::{host, userland};

/// Debian's list of security modules, without `bpf`.
const WITHOUT_BPF: &str = "lsm=landlock,lockdown,yama,integrity";

/// Who runs Beadle, and with which enforcer.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Role {
    /// Root, with eBPF
    Ebpf,
    /// Root, with Landlock
    Root,
    /// An ordinary user, with Landlock
    User,
    /// The same, under the limits of a container's seccomp profile
    Container,
}

impl Role {
    fn name(self) -> &'static str {
        ["ebpf", "root", "user", "container"][self as usize]
    }
}

pub struct Setup {
    pub arch: Arch,
    pub role: Role,
    /// `None` is this machine's own kernel.
    pub series: Option<Series>,
    /// More kernel parameters.
    pub append: String,
    pub pid_namespace: bool,
}

impl Setup {
    pub fn of(arch: Arch, series: Series) -> Self {
        Self::new(arch, Role::Ebpf, Some(series))
    }

    /// In place of this machine's kernel, another architecture gets its oldest.
    pub fn new(arch: Arch, role: Role, series: Option<Series>) -> Self {
        let series = series.or(arch.is_foreign().then_some(Series::Oldest));
        Self { arch, role, series, append: String::new(), pid_namespace: false }
    }

    pub fn name(&self) -> String {
        format!("{} {}", self.role.name(), self.series.map_or("native", Series::name))
    }

    fn offers(&self, need: &str) -> Result<bool> {
        Ok(match need {
            "ebpf" => self.role == Role::Ebpf,
            "landlock" => self.role != Role::Ebpf,
            "root" => matches!(self.role, Role::Ebpf | Role::Root),
            "guest" => self.series.is_some(),
            "borrowing" => self.role != Role::Container,
            "amd64" | "arm64" => self.arch.name() == need,
            _ => bail!("vm-tests/needs.txt: [{need}] is not a known need"),
        })
    }

    /// Those of `names` that apply here, by `vm-tests/needs.txt`. `all` are the tests that there are.
    pub fn applicable(
        &self,
        names: &BTreeSet<String>,
        all: &BTreeSet<String>,
    ) -> Result<BTreeSet<String>> {
        let (mut names, mut is_offered) = (names.clone(), true);
        let listing = std::fs::read_to_string(host::root().join("vm-tests/needs.txt"))?;
        for line in listing.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            if let Some((need, _why)) =
                line.strip_prefix('[').and_then(|rest| rest.split_once("] "))
            {
                is_offered = self.offers(need)?;
                continue;
            }
            ensure!(
                all.iter().any(|name| name.starts_with(line)),
                "vm-tests/needs.txt: no test starts with {line}"
            );
            names.retain(|name| is_offered || !name.starts_with(line));
        }
        Ok(names)
    }

    /// Preempted, as on desktops: a hook can then be interrupted anywhere.
    pub fn guest(&self, programs: Vec<PathBuf>) -> Result<Guest> {
        let modules = if self.role == Role::Ebpf { "" } else { WITHOUT_BPF };
        let series = self.series.context("eBPF is loaded only in a guest")?;
        Ok(Guest {
            append: format!("preempt=full {modules} {}", self.append),
            ..Guest::of(self.arch, series, programs)?
        })
    }

    fn wrap(&self, command: Vec<String>) -> Vec<String> {
        // The shell stays, as the first process that reaps orphans.
        let unshare =
            ["unshare", "--pid", "--fork", "--mount-proc", "sh", "-c", "\"$@\"; exit", "sh"];
        let script = script("landlock");
        let landlock =
            ["sh", &script, self.role.name()].into_iter().filter(|_| self.role != Role::Ebpf);
        unshare
            .into_iter()
            .filter(|_| self.pid_namespace)
            .chain(landlock)
            .map(String::from)
            .chain(command)
            .collect()
    }

    /// Gets `command` ready to run here, with `programs` on its PATH.
    pub fn prepare(
        &self,
        programs: Vec<PathBuf>,
        environment: Vec<(&'static str, String)>,
        command: Vec<String>,
    ) -> Result<Boot> {
        userland::install(self.arch, &[("libcap2-bin", "/sbin/setcap"), ("iproute2", "/sbin/ip")])?;
        if self.series.is_some() || self.role == Role::Ebpf {
            return Guest { environment, ..self.guest(programs)? }
                .prepare(&self.wrap(command), false);
        }
        let exchange = tempfile::tempdir()?;
        let list = |paths: &[PathBuf]| {
            Vec::from_iter(paths.iter().map(|path| path.to_string_lossy())).join(" ")
        };
        let own = [
            ("PATH", "/usr/sbin:/usr/bin:/sbin:/bin".into()),
            ("SCRATCH", list(&[exchange.path().into()])),
            ("PROGRAMS", list(&programs)),
            ("VISIBLE", list(&[host::root(), host::target(), host::cache("")?])),
        ];
        // The shell outside notes the status, as a guest's first process does.
        let mut machine = Command::new("sh");
        machine.args(["-c", "setsid -w \"$@\" 2>&1; echo $? > \"$0/status\""]).arg(exchange.path());
        machine.args((!host::is_root()).then_some("sudo")).args(["env", "--default-signal", "-i"]);
        machine.args(environment.iter().chain(&own).map(|(name, value)| format!("{name}={value}")));
        machine.args([
            "unshare",
            "--mount",
            "--net",
            "--pid",
            "--uts",
            "--ipc",
            "--kill-child",
            "sh",
            &script("native"),
        ]);
        machine.args(&self.wrap(command)[1..]).stdin(Stdio::null());
        Ok(Boot { machine, exchange })
    }
}

fn script(name: &str) -> String {
    host::root().join("xtask/guest").join(name).to_string_lossy().into_owned()
}
