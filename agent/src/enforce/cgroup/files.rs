//! One cgroup and its files. [`super::placement`] says where those of runs lie.

use beadle_authority::budget::{Budget, Budgets};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, DirEntryExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

use crate::sys::mounts::Mounts;

const CGROUP2_MAGIC: u64 = 0x6367_7270;
/// A cgroup whose children use controllers can hold no process itself.
pub const LEAF: &str = "main";
/// No run lies deeper, so that the paths of its files, `cgroup.kill` among them, stay within
/// `PATH_MAX`.
const MAX_PATH_BYTES: usize = 3500;

/// The budgets that a controller keeps.
pub const CONTROLLED: [(Budget, &str); 2] =
    [(Budget::MemoryBytes, "memory"), (Budget::Processes, "pids")];
/// Limits of one number, of which the lower holds.
const CEILINGS: [&str; 4] = ["pids.max", "memory.max", "memory.high", "memory.swap.max"];
/// Limits that are copied as they stand.
const SETTINGS: [&str; 6] =
    ["cpu.max", "cpu.weight", "cpu.idle", "io.max", "cpuset.cpus", "cpuset.mems"];

pub fn mount_point() -> Result<PathBuf> {
    static FOUND: OnceLock<PathBuf> = OnceLock::new();
    match FOUND.get() {
        Some(found) => Ok(found.clone()),
        None => find_mount_point().map(|found| FOUND.get_or_init(|| found).clone()),
    }
}

fn find_mount_point() -> Result<PathBuf> {
    let is_cgroup2 = |path: &&Path| {
        rustix::fs::statfs(*path).is_ok_and(|about| about.f_type as u64 == CGROUP2_MAGIC)
    };
    if let Some(usual) =
        ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new).into_iter().find(is_cgroup2)
    {
        return Ok(usual.into());
    }
    let mounts = Mounts::parse(&fs::read_to_string("/proc/self/mountinfo").unwrap_or_default());
    let found = mounts.points_of("cgroup2").find(is_cgroup2);
    Ok(found
        .context("cgroup v2 is not mounted; run `mount -t cgroup2 none /sys/fs/cgroup`")?
        .into())
}

/// Which of `ids` still name a cgroup. It reads the whole tree.
pub fn existing(ids: &HashSet<u64>) -> Result<HashSet<u64>> {
    let (mut found, mut unread) = (HashSet::new(), vec![mount_point()?]);
    while let Some(path) = unread.pop() {
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            other => other.with_context(|| format!("cannot list the cgroup {}", path.display()))?,
        };
        for entry in entries {
            let entry = entry?;
            if entry.file_type()?.is_dir() && entry.path().as_os_str().len() <= MAX_PATH_BYTES {
                found.extend(ids.get(&entry.ino()));
                unread.push(entry.path());
            }
        }
    }
    Ok(found)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cgroup(pub(super) PathBuf);

impl Cgroup {
    /// The instance's own cgroup: the hooks are tried out in it, and it is frozen during a halt.
    pub fn root(instance: &str) -> Result<Self> {
        Ok(Self(mount_point()?.join(format!("beadle-{instance}"))))
    }

    /// The one that a process or thread is in.
    pub fn of(process: impl std::fmt::Display) -> Result<Self> {
        let file = format!("/proc/{process}/cgroup");
        let listing = fs::read(&file).with_context(|| format!("cannot read {file}"))?;
        let path = listing.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"0::/"));
        let path = Path::new(OsStr::from_bytes(
            path.with_context(|| format!("{file} names no cgroup v2"))?,
        ));
        ensure!(
            path.components().all(|part| matches!(part, Component::Normal(_))),
            "process {process} is outside the broker's cgroup namespace; start the broker in the host's"
        );
        Ok(Self(mount_point()?.join(path)))
    }

    /// This cgroup and then each above it, up to the mount point.
    fn lineage(&self) -> Result<Vec<Self>> {
        let top = mount_point()?;
        Ok(self
            .0
            .ancestors()
            .take_while(|path| path.starts_with(&top))
            .map(|path| Self(path.into()))
            .collect())
    }

    pub fn child(&self, name: impl AsRef<Path>) -> Self {
        Self(self.0.join(name))
    }

    pub fn children(&self) -> Vec<Self> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .map(|entry| Self(entry.path()))
            .collect()
    }

    pub fn name(&self) -> &str {
        self.0.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub fn create(&self) -> Result<()> {
        ensure!(
            self.0.as_os_str().len() <= MAX_PATH_BYTES,
            "cannot create a cgroup whose path has over {MAX_PATH_BYTES} bytes; start the run from a shallower one"
        );
        let made = fs::DirBuilder::new().recursive(true).mode(0o755).create(&self.0);
        made.with_context(|| {
            format!("cannot create the cgroup {}; cgroup v2 must be writable, and `cgroup.max.depth` and `cgroup.max.descendants` must leave room", self.0.display())
        })
    }

    pub fn open(&self) -> io::Result<File> {
        File::open(&self.0)
    }

    /// What the hooks know it by.
    pub fn id(&self) -> io::Result<u64> {
        Ok(fs::metadata(&self.0)?.ino())
    }

    /// Its owner can remove it, and so can systemd when it stops the service above it.
    pub fn is_gone(&self) -> bool {
        self.id().is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// A user can make a cgroup of any name inside a delegated one, but not one that root owns.
    pub fn is_roots(&self) -> bool {
        fs::metadata(&self.0).is_ok_and(|about| about.uid() == 0)
    }

    /// The root of the host's tree, and not merely of a cgroup namespace.
    pub(super) fn is_hosts_root(&self) -> bool {
        self.file("cgroup.procs").exists() && !self.file("cgroup.type").exists()
    }

    /// Whether processes can live in its children, which is not so in a tree of threads.
    pub(super) fn is_domain(&self) -> bool {
        self.read("cgroup.type").is_ok_and(|kind| kind == "domain\n")
    }

    /// With processes in it the kernel refuses `memory`, and for `pids` makes it a tree of threads.
    fn can_enable_controllers(&self) -> bool {
        self.is_hosts_root()
            || self.is_domain() && self.read("cgroup.procs").is_ok_and(|list| list.is_empty())
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn read(&self, name: &str) -> io::Result<String> {
        fs::read_to_string(self.file(name))
    }

    /// A cgroup that is gone has no process to freeze or kill.
    fn command(&self, name: &str, value: u8) -> Result<()> {
        self.write(name, value).or_else(|error| {
            let is_going =
                error.downcast_ref().and_then(io::Error::raw_os_error) == Some(libc::ENODEV);
            if is_going || self.is_gone() { Ok(()) } else { Err(error) }
        })
    }

    fn write(&self, name: &str, value: impl ToString) -> Result<()> {
        let written = File::options()
            .write(true)
            .open(self.file(name))
            .and_then(|mut file| io::Write::write_all(&mut file, value.to_string().as_bytes()));
        written.with_context(|| format!("cannot write {}", self.file(name).display()))
    }

    /// A file's one number, or with `key` the number on that line.
    pub fn number(&self, name: &str, key: &str) -> Option<u64> {
        self.read(name).ok()?.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok())
    }

    /// Blocks for a few milliseconds.
    pub fn take(&self, pid: u32) -> Result<()> {
        self.write("cgroup.procs", pid)
    }

    pub fn freeze(&self, frozen: bool) -> Result<()> {
        self.command("cgroup.freeze", u8::from(frozen))
    }

    pub fn was_told_to_freeze(&self) -> bool {
        self.number("cgroup.freeze", "") == Some(1)
    }

    pub fn is_frozen(&self) -> bool {
        self.number("cgroup.events", "frozen") == Some(1) || self.is_gone()
    }

    pub fn kill(&self) -> Result<()> {
        self.command("cgroup.kill", 1)
    }

    pub fn is_populated(&self) -> bool {
        self.number("cgroup.events", "populated") == Some(1)
    }

    /// Of this cgroup and those below it.
    pub fn processes(&self) -> Vec<u32> {
        let own = self.read("cgroup.procs").unwrap_or_default();
        own.lines()
            .filter_map(|pid| pid.parse().ok())
            .chain(self.children().iter().flat_map(Self::processes))
            .collect()
    }

    pub fn remove(&self) -> Result<()> {
        self.children().iter().try_for_each(Self::remove)?;
        match fs::remove_dir(&self.0) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(error).with_context(|| format!("cannot remove {}", self.0.display()))
            }
            _ => Ok(()),
        }
    }

    fn lower(&self, name: &str, limit: u64) -> Result<()> {
        let now = self
            .read(name)
            .with_context(|| format!("cannot read {}", self.file(name).display()))?;
        if now.trim().parse().is_ok_and(|now: u64| now <= limit) {
            Ok(())
        } else {
            self.write(name, limit)
        }
    }

    /// Takes on the limits of `other`, whose controllers this one has too.
    fn copy_limits(&self, other: &Self) -> Result<()> {
        for name in CEILINGS.into_iter().chain(SETTINGS) {
            let text = match other.read(name) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                text => {
                    text.with_context(|| format!("cannot read {}", other.file(name).display()))?
                }
            };
            // An idle cgroup shows a weight that cannot be set.
            if name == "cpu.weight" && other.number("cpu.idle", "") == Some(1) {
                continue;
            }
            for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with("max")) {
                if CEILINGS.contains(&name) {
                    self.lower(name, line.parse()?)?
                } else {
                    self.write(name, line)?
                }
            }
        }
        Ok(())
    }

    /// Sets the limits on memory and processes that are among `budgets`.
    pub fn keep_to(&self, budgets: &Budgets) -> Result<()> {
        CONTROLLED.into_iter().try_for_each(|(budget, controller)| {
            let limited =
                budgets.get(&budget).map_or(Ok(()), |limit| self.limit(controller, *limit));
            limited.with_context(|| format!("budgets.{}", budget.name()))
        })
    }

    /// The same for a container's cgroup, whose engine chooses its controllers. A lower limit of the
    /// engine's stays.
    pub fn lower_to(&self, budgets: &Budgets) -> Result<()> {
        CONTROLLED.into_iter().try_for_each(|(budget, controller)| {
            let lowered =
                budgets.get(&budget).map_or(Ok(()), |limit| self.lower_limit(controller, *limit));
            lowered.with_context(|| {
                format!("budgets.{} needs the cgroup v2 controller `{controller}`", budget.name())
            })
        })
    }

    /// For CPU time, memory and processes. `None` if it cannot be read.
    pub fn used(&self, budget: Budget) -> Option<u64> {
        match budget {
            Budget::CpuNs => Some(self.number("cpu.stat", "usage_usec")? * 1000),
            Budget::MemoryBytes => self.number("memory.current", ""),
            Budget::Processes => self.number("pids.current", ""),
            _ => None,
        }
    }

    /// How often the limit on memory has killed a process, or that on processes has refused one.
    pub fn limit_hits(&self, budget: Budget) -> u64 {
        let (file, key) = match budget {
            Budget::MemoryBytes => ("memory.events", "oom_kill "),
            Budget::Processes => ("pids.events", "max "),
            _ => return 0,
        };
        // Before Linux 6.11, a refused fork counts only in the cgroup that it was tried in.
        self.number(file, key).max(self.child(LEAF).number(file, key)).unwrap_or(0)
    }

    /// The nearest cgroup from here up whose children can have controllers.
    pub(super) fn nearest_without_processes(&self) -> Result<Self> {
        let usable = self.lineage()?.into_iter().rev().take_while(|above| {
            above.can_enable_controllers() && (above != self || above.is_hosts_root())
        });
        usable.last().with_context(|| {
            format!(
                "no cgroup above {} is free of processes, as a controller needs; move them into a child cgroup, or \
                 remove budgets.memory_bytes and budgets.processes",
                self.0.display()
            )
        })
    }

    /// Takes on the limits of each cgroup round `caller` that it lies outside of.
    pub(super) fn copy_limits_round(&self, caller: &Self) -> Result<()> {
        let around = caller.lineage()?;
        let mut left = around.iter().rev().filter(|one| !self.0.starts_with(&one.0));
        left.try_for_each(|one| self.copy_limits(one))
            .context("cannot copy the limits of the caller's cgroup")
    }

    /// Lowers `CONTROLLER.max`, after switching the controller on all the way down to here.
    fn limit(&self, controller: &str, limit: u64) -> Result<()> {
        ensure!(
            has_controller(controller),
            "the cgroup controller `{controller}` is not available in {}; boot with systemd.unified_cgroup_hierarchy=1 \
             and without cgroup_disable={controller}, or remove the budget",
            mount_point()?.display()
        );
        // For its own children too: then nobody above, such as systemd, can switch it off again.
        for cgroup in self.lineage()?.iter().rev() {
            let is_on = |list: String| list.split_whitespace().any(|name| name == controller);
            // A user may not write to those above a delegated one.
            if !cgroup.read("cgroup.subtree_control").is_ok_and(is_on) {
                cgroup.write("cgroup.subtree_control", format!("+{controller}"))?;
            }
        }
        self.lower_limit(controller, limit)
    }

    fn lower_limit(&self, controller: &str, limit: u64) -> Result<()> {
        if controller == "memory" && self.file("memory.swap.max").exists() {
            self.lower("memory.swap.max", 0)?;
        }
        // `pids.max` takes no number above the largest process id.
        self.lower(
            &format!("{controller}.max"),
            if controller == "pids" { limit.min(1 << 22) } else { limit },
        )
    }
}

/// Moves this process out of its service, so that it is not ended with that.
pub fn leave_service() -> Result<()> {
    let root = Cgroup(mount_point()?);
    if Cgroup::of("self")? == root || !root.is_hosts_root() {
        Ok(())
    } else {
        root.take(std::process::id())
    }
}

pub fn has_controller(name: &str) -> bool {
    let listed =
        mount_point().and_then(|top| Ok(fs::read_to_string(top.join("cgroup.controllers"))?));
    listed.is_ok_and(|list| list.split_whitespace().any(|controller| controller == name))
}
