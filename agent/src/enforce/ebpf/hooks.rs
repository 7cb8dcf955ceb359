//! Loading, attaching and pinning the hooks. Once pinned they stay, with or without a broker.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use anyhow::{Context, Result, anyhow, bail};
use aya::Btf;
use aya::maps::{CgroupArray, Map, MapData};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{CgroupAttachMode, CgroupSkbAttachType, Program, ProgramError};
use beadle_common::MAPS_VERSION;
use rustix::mount::MountFlags;
use rustix::thread::{CapabilitySet, capabilities};

use super::btf::Types;
use super::programs::{self, Group};
use super::{features, host, object};
use crate::enforce::cgroup::{self, Cgroup};
use crate::sys::places::BPFFS;
use crate::sys::{bpf, os};

const PREFIX: &str = "beadle-";

/// The programs that each run's cgroup gets, with the kernel's `bpf_attach_type` of each.
const CGROUP_POINTS: [(&str, i32); 14] = [
    ("ingress", 0),
    ("egress", 1),
    ("socket_made", 2),
    ("bind4", 8),
    ("bind6", 9),
    ("connect4", 10),
    ("connect6", 11),
    ("send4", 14),
    ("send6", 15),
    ("receive4", 19),
    ("receive6", 20),
    ("shorten_linger", 22),
    ("peer4", 29),
    ("peer6", 30),
];

fn cgroup_point(name: &str) -> Result<i32> {
    let found = CGROUP_POINTS.iter().find(|(known, _)| *known == name);
    found
        .map(|(_, point)| *point)
        .with_context(|| format!("the hook `{name}` has no place on a cgroup"))
}

pub struct Hooks {
    folder: PathBuf,
    root: Cgroup,
    /// Tells these programs, on this cgroup and for this PID namespace, from any others.
    edition: String,
    debug: bool,
    /// Some kernels do not survive concurrent changes to LSM links.
    changing: Mutex<()>,
    /// In the order of [`CGROUP_POINTS`].
    cgroup_programs: OnceLock<Vec<OwnedFd>>,
}

fn names_in(folder: &Path) -> Vec<String> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect()
}

pub(super) fn pinned_instances() -> Vec<String> {
    names_in(Path::new(BPFFS))
        .iter()
        .filter_map(|name| name.strip_prefix(PREFIX))
        .map(String::from)
        .collect()
}

/// Detaches one link at a time.
fn remove_links(folder: &Path) -> Result<()> {
    for name in names_in(folder) {
        let _ = PinnedLink::from_pin(folder.join(name)).map(PinnedLink::unpin);
    }
    fs::remove_dir_all(folder).with_context(|| format!("cannot remove {}", folder.display()))
}

/// Also finishes a removal that a killed broker began: a hook that is attached twice refuses
/// falsely.
fn remove_groups(folder: &Path, is_stale: impl Fn(&str) -> bool) -> Result<()> {
    let leaving = folder.join("leaving");
    if leaving.exists() {
        remove_links(&leaving)?;
    }
    for name in names_in(folder).iter().filter(|name| name.starts_with("links-") && is_stale(name))
    {
        // Renamed first, so that a half-removed group is never taken for a whole one.
        fs::rename(folder.join(name), &leaving)?;
        remove_links(&leaving)?;
    }
    Ok(())
}

pub(super) fn unpin(instance: &str) -> Result<()> {
    let folder = Path::new(BPFFS).join(format!("{PREFIX}{instance}"));
    remove_groups(&folder, |_| true)?;
    match fs::remove_dir_all(&folder) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", folder.display()))
        }
        _ => Ok(()),
    }
}

pub fn mount_bpffs() -> Result<()> {
    const MAGIC: u64 = 0xcafe_4a11;
    if rustix::fs::statfs(BPFFS).is_ok_and(|about| about.f_type as u64 == MAGIC) {
        return Ok(());
    }
    rustix::mount::mount(
        "bpf",
        BPFFS,
        "bpf",
        MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC,
        c"mode=700",
    )
    .with_context(|| format!("cannot mount the BPF file system; run `mount -t bpf bpf {BPFFS}`"))
}

fn describe(name: &str, error: &ProgramError) -> anyhow::Error {
    let ProgramError::LoadError { io_error, verifier_log } = error else {
        let cause =
            std::error::Error::source(error).map_or(String::new(), |cause| format!(": {cause}"));
        return anyhow!(
            "this host cannot enforce: the hook `{name}` does not attach: {error}{cause}; run `beadle doctor`"
        );
    };
    let log = verifier_log.to_string();
    let tail = Vec::from_iter(log.lines().skip(log.lines().count().saturating_sub(12))).join("\n");
    // With neither capability the verifier is stricter, and its refusal looks like a fault of the
    // hook.
    let is_trusted = capabilities(None).is_ok_and(|held| {
        held.effective.intersects(CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN)
    });
    let remedy = if io_error.raw_os_error() == Some(libc::EPERM) || !is_trusted {
        "use a host whose kernel lets root load LSM programs (not a container, nor one under lockdown), or a VM"
    } else {
        "use Linux 6.12 or 7.3, and report this kernel's version"
    };
    anyhow!(
        "this host cannot enforce: the kernel refused the hook `{name}`: {io_error}; {remedy}\n{tail}"
    )
}

impl Hooks {
    pub fn new(instance: &str, root: Cgroup, debug: bool) -> Result<Self> {
        mount_bpffs()?;
        let folder = Path::new(BPFFS).join(format!("{PREFIX}{instance}"));
        // A debugging broker always loads afresh, since it must own the programs' log.
        let variant = if debug { format!("-debug-{}", std::process::id()) } else { String::new() };
        let edition = format!(
            "{}-{}-{}{variant}",
            env!("BEADLE_HOOKS_ID"),
            root.id()?,
            object::pid_namespace()?
        );
        let hooks = Self {
            folder,
            root,
            edition,
            debug,
            changing: Mutex::new(()),
            cgroup_programs: OnceLock::new(),
        };
        if !hooks.maps().exists() && hooks.folder.exists() {
            if cgroup::has_runs(instance)? {
                bail!(
                    "runs of another Beadle version are still confined; let them end, or use that version's `beadle kill`"
                );
            }
            unpin(instance)?;
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(hooks.maps())
            .context("cannot create the folder of pins")?;
        Ok(hooks)
    }

    fn maps(&self) -> PathBuf {
        self.folder.join(format!("maps-{MAPS_VERSION}"))
    }

    pub(super) fn map_data(&self, name: &str) -> Result<MapData> {
        MapData::from_pin(self.maps().join(name))
            .with_context(|| format!("cannot open the pinned map {name}"))
    }

    pub(super) fn map<T: TryFrom<Map, Error = aya::maps::MapError>>(
        &self,
        name: &str,
    ) -> Result<T> {
        T::try_from(Map::from_map_data(self.map_data(name)?)?)
            .with_context(|| format!("the pinned map {name} has another layout"))
    }

    fn name(&self, group: Group) -> String {
        format!("links-{group:?}-{}", self.edition)
    }

    pub fn is_attached(&self, group: Group) -> bool {
        self.folder.join(self.name(group)).exists()
    }

    fn link(&self, program: &mut Program, name: &str, function: &str, btf: &Btf) -> Result<FdLink> {
        macro_rules! link {
            ($program:ident, ($($load:expr),*), ($($attach:expr),*)) => {{
                let link = $program.load($($load),*).and_then(|()| $program.attach($($attach),*)).and_then(|id| $program.take_link(id));
                link.map_err(|error| describe(name, &error))?.try_into()?
            }};
        }
        let (cgroup, mode) = (self.root.open()?, CgroupAttachMode::Single);
        let direction = if name == "egress" {
            CgroupSkbAttachType::Egress
        } else {
            CgroupSkbAttachType::Ingress
        };
        Ok(match program {
            Program::Lsm(program) => {
                link!(program, (function.trim_start_matches("bpf_lsm_"), btf), ())
            }
            Program::FExit(program) => link!(program, (function, btf), ()),
            Program::RawTracePoint(program) => link!(program, (), ("sys_exit")),
            Program::CgroupSock(program) => link!(program, (), (cgroup, mode)),
            Program::CgroupSockAddr(program) => link!(program, (), (cgroup, mode)),
            Program::CgroupSkb(program) => link!(program, (), (cgroup, direction, mode)),
            Program::SkLookup(program) => link!(program, (), (File::open("/proc/self/ns/net")?)),
            _ => bail!("the hook `{name}` is of an unexpected kind"),
        })
    }

    /// An LSM program can load and attach and yet never be called, so only a denial is proof.
    fn prove(&self) -> Result<()> {
        let probe = self.root.child("probe");
        probe.create()?;
        let refused = os::is_refused_in(&probe.file("cgroup.procs"));
        probe.remove()?;
        if !refused? {
            bail!(
                "this host cannot enforce: the hooks loaded, but a test access was not denied; {}",
                host::lsm_remedy()
            );
        }
        Ok(())
    }

    /// Attaches a group, and only then detaches any other edition of it, so that there is no open
    /// moment.
    pub fn attach(&self, group: Group) -> Result<()> {
        let _changing = self.changing.lock();
        let (prefix, name) = (format!("links-{group:?}-"), self.name(group));
        if !self.is_attached(group) {
            self.load(
                group,
                &self.folder.join(format!("{prefix}draft-{}", crate::sys::clock::boot_ns())),
            )?;
            // The kernel's types took as much as all the rest of the broker does.
            os::trim_heap();
        }
        remove_groups(&self.folder, |other| other.starts_with(&prefix) && other != name)
    }

    /// The group counts as attached only when all of it is pinned in `draft`.
    fn load(&self, group: Group, draft: &Path) -> Result<()> {
        let (types, btf) = (Types::load()?, Btf::from_sys_fs()?);
        features::require(&types).context("this host cannot enforce")?;
        let mut object = object::parse(&types, &btf, &self.maps(), self.debug)?;
        self.map::<CgroupArray<_>>("ROOT")?.set(0, self.root.open()?, 0)?;
        if self.debug {
            bpf::forward_hook_log(aya_log::EbpfLogger::init(&mut object)?);
        }
        let mut links = Vec::new();
        for (name, function) in programs::select(group, &types)? {
            let program = object
                .program_mut(name)
                .with_context(|| format!("the hook object has no `{name}`"))?;
            if let Program::CgroupSockopt(program) = program {
                // aya cannot pin this kind of link.
                program.load().map_err(|error| describe(name, &error))?;
                bpf::attach_to_cgroup(
                    &self.root.open()?,
                    program.fd()?.as_fd(),
                    cgroup_point(name)?,
                )
                .with_context(|| {
                    format!("this host cannot enforce: the hook `{name}` does not attach")
                })?;
            } else {
                links.push((name, self.link(program, name, function, &btf)?));
            }
        }
        if group == Group::Core {
            self.prove()?;
        }

        fs::create_dir(draft)?;
        for (name, link) in links {
            link.pin(draft.join(name)).with_context(|| format!("cannot pin the hook `{name}`"))?;
        }
        for (name, program) in object.programs_mut() {
            let is_for_cgroups = matches!(
                program,
                Program::CgroupSock(_)
                    | Program::CgroupSockAddr(_)
                    | Program::CgroupSkb(_)
                    | Program::CgroupSockopt(_)
            );
            if is_for_cgroups && group == Group::Core {
                // One that `attach_to` does not know would be missing from every run.
                cgroup_point(name)?;
                let pin = draft.join(format!("program-{name}"));
                program.pin(pin).with_context(|| format!("cannot pin the hook `{name}`"))?;
            }
        }
        if let Some(program) = object.program_mut("steer").filter(|_| group == Group::Steer) {
            program.pin(draft.join("program-steer")).context("cannot pin the hook `steer`")?;
        }
        Ok(fs::rename(draft, self.folder.join(self.name(group)))?)
    }

    /// Attaches [`Group::Steer`] in a container's network namespace too, until the result is closed.
    pub(super) fn steer_in(&self, namespace: BorrowedFd) -> std::io::Result<OwnedFd> {
        let pin = self.folder.join(self.name(Group::Steer)).join("program-steer");
        bpf::steer_in(namespace, bpf::open_pin(&pin)?.as_fd())
    }

    fn cgroup_programs(&self) -> Result<&[OwnedFd]> {
        if let Some(programs) = self.cgroup_programs.get() {
            return Ok(programs);
        }
        let pins = self.folder.join(self.name(Group::Core));
        let open = |(name, _): &(&str, i32)| {
            bpf::open_pin(&pins.join(format!("program-{name}"))).with_context(|| {
                format!("cannot open the pinned hook `{name}`; restart the broker")
            })
        };
        let programs = CGROUP_POINTS.iter().map(open).collect::<Result<_>>()?;
        Ok(self.cgroup_programs.get_or_init(|| programs))
    }

    /// Gives a cgroup this edition's network hooks, in place of any other's. They go when it does.
    pub(super) fn attach_to(&self, cgroup: &Cgroup) -> Result<()> {
        let target = cgroup.open()?;
        for ((name, point), program) in CGROUP_POINTS.into_iter().zip(self.cgroup_programs()?) {
            bpf::attach_to_cgroup(&target, program.as_fd(), point).with_context(|| {
                format!(
                    "cannot attach the hook `{name}` to {}; start the run from a cgroup whose eBPF programs allow others below",
                    cgroup.file("").display()
                )
            })?;
        }
        Ok(())
    }

    pub fn detach(&self, group: Group) -> Result<()> {
        let _changing = self.changing.lock();
        remove_groups(&self.folder, |name| name.starts_with(&format!("links-{group:?}-")))
    }
}
