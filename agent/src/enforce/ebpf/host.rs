//! What a host needs in order to enforce, and what to do when it lacks it.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};

use super::btf::Types;
use super::features;
use crate::enforce::{Check, cgroup};
use crate::sys::os;

fn privileges() -> Result<String, String> {
    if os::is_root() {
        Ok("root".into())
    } else {
        Err("loading the hooks needs root; use sudo".into())
    }
}

fn kernel() -> String {
    format!("Linux {}", rustix::system::uname().release().to_string_lossy())
}

fn type_information() -> Result<String, String> {
    let found = Path::new(super::btf::FILE).exists().then(|| super::btf::FILE.into());
    found.ok_or_else(|| {
        format!(
            "there is no {}; boot a kernel built with CONFIG_DEBUG_INFO_BTF=y",
            super::btf::FILE
        )
    })
}

/// WSL2 boots its own kernel, whatever the distribution is.
fn is_wsl() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    release.to_lowercase().contains("microsoft") || Path::new("/run/WSL").exists()
}

fn is_like_fedora() -> bool {
    let system = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let ids = system
        .lines()
        .filter_map(|line| line.strip_prefix("ID=").or(line.strip_prefix("ID_LIKE=")));
    ids.flat_map(|ids| ids.split([' ', '"', '\''])).any(|id| matches!(id, "fedora" | "rhel"))
}

/// How to add `bpf` to the active security modules on this host.
pub fn lsm_remedy() -> String {
    let usual = if is_like_fedora() { "selinux" } else { "apparmor" };
    let active = active_modules().unwrap_or(format!("landlock,lockdown,yama,integrity,{usual}"));
    let list =
        Vec::from_iter(active.split(',').filter(|name| *name != "bpf").chain(["bpf"])).join(",");
    if is_wsl() {
        format!(
            "in Windows, add lsm={list} to kernelCommandLine under [wsl2] in %UserProfile%\\.wslconfig, and run `wsl --shutdown`"
        )
    } else if is_like_fedora() {
        format!("run `grubby --update-kernel=ALL --args=lsm={list}`, and reboot")
    } else {
        format!(
            "add lsm={list} to GRUB_CMDLINE_LINUX in /etc/default/grub, run update-grub, and reboot"
        )
    }
}

fn active_modules() -> Option<String> {
    fs::read_to_string("/sys/kernel/security/lsm").ok().map(|list| list.trim().into())
}

fn security_module() -> Result<String, String> {
    match active_modules() {
        Some(list) if list.split(',').any(|name| name == "bpf") => Ok(list),
        Some(list) => {
            Err(format!("`bpf` is not in the kernel's LSM list ({list}); {}", lsm_remedy()))
        }
        None => Ok("the list is not readable; the test denial decides".into()),
    }
}

fn cgroups() -> Result<String, String> {
    cgroup::mount_point().map(|path| path.display().to_string()).map_err(|error| error.to_string())
}

/// The checks that load nothing. Passing them proves nothing yet.
pub fn checks() -> [Check; 5] {
    let check = |name, outcome| Check { name, outcome };
    [
        check("privileges", privileges()),
        check("kernel", Ok(kernel())),
        check("BTF", type_information()),
        check("BPF LSM", security_module()),
        check("cgroup v2", cgroups()),
    ]
}

/// A broker asks this only when it has to load the hooks, since reading the kernel's types takes a
/// while.
pub fn features() -> Check {
    let outcome = Types::load().and_then(|types| features::require(&types));
    let found = "the kernel has the helpers and maps that the hooks need, and skips no hook";
    Check {
        name: "features",
        outcome: outcome.map(|()| found.into()).map_err(|error| format!("{error:#}")),
    }
}

pub fn require() -> Result<()> {
    match checks().into_iter().find_map(|check| check.outcome.err()) {
        Some(cause) => bail!("this host cannot enforce: {cause}"),
        None => Ok(()),
    }
}
