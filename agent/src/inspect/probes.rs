//! What programs try as a matter of course, and do as well without.

use std::path::Path;

use super::rule::in_proc;
use super::sensitive::is_any;
use crate::events::row::Row;
use crate::events::run::Surroundings;

const PROBES: [&str; 16] = [
    // pip looks for the distribution's name.
    "/etc",
    "/etc/machine-id",
    "*/nscd/socket",
    "/run/systemd/userdb*",
    "/run/systemd/resolve/io.systemd.*",
    "/run/systemd/journal/*",
    "/dev/log",
    "/sys/fs/selinux*",
    "/sys/fs/cgroup/*",
    "/proc/sys/*",
    "/proc/*/stat",
    "/proc/*/status",
    "/proc/*/cgroup",
    "io_uring",
    // `ss` asks the kernel for its sockets, and then reads them from `/proc`.
    "socket(family 16, type *, protocol 4)",
    "*.arpa",
];

/// The same for writes: Python's compiled files, and cargo's locks on a cache that it can only
/// read.
const WRITE_PROBES: [&str; 3] =
    ["*/__pycache__*", "*/.cargo/.package-cache*", "*/.cargo/.global-cache*"];

pub fn is_probe(row: &Row, around: &Surroundings) -> bool {
    let is_any = |patterns: &[&str]| is_any(patterns, row.target());
    // uv lists each folder of the PATH.
    let lists_programs = row.op() == "fs.read"
        && is_any(&["*/bin"])
        && !Path::new(row.target()).starts_with(&around.cwd);
    lists_programs
        // Codex watches the nearest folder above each setting that is absent.
        || row.action() == "watch"
        // `ls -l` asks this of each name, and shows it all the same.
        || row.action() == "listxattr"
        // git tries whether a new submodule's file system keeps modes. The broker answers for it.
 || row.action() == "chmod" && is_any(&["*/modules/*/config"])
|| is_any(&WRITE_PROBES)
        || row.op() != "fs.write" && is_any(&PROBES)
        // A sub-run's launcher looks for git's settings, which its parent may lack.
        || row.program() == "beadle" && row.op() == "fs.read" && is_any(&["*gitconfig", "*git/config"])
        // pip asks rustc for its version, for its User-Agent.
        || row.program().starts_with("pip") && is_any(&["*/rustc"])
}

/// What a coding agent tries as it starts: its profile, the operation, and the target.
const OF_AGENTS: [(&str, &str, &str); 7] = [
    // It would register itself as the desktop's handler of its links.
    ("claude", "fs.write", "*/.local/share"),
    ("claude", "fs.write", "*/.local/share/applications*"),
    // It looks at the other processes, and asks gsettings about the desktop.
    ("claude", "fs.read", "/proc/*/cmdline"),
    ("claude", "fs.write", "*/.cache"),
    ("claude", "fs.write", "*/.cache/dconf"),
    // A tip of the day.
    ("codex", "net.dns", "raw.githubusercontent.com*"),
    // The address of whoever has logged in.
    ("gemini", "net.dns", "www.googleapis.com*"),
];
/// The names under which they do so.
const AGENTS: [&str; 5] = ["Bun Pool *", "claude", "gsettings", "tokio-rt-worker", "node"];

pub fn is_agents_probe(row: &Row, has_profile: impl Fn(&str) -> bool) -> bool {
    let fits = |(profile, op, target): (&str, &str, &str)| {
        has_profile(profile) && row.op() == op && is_any(&[target], row.target())
    };
    is_any(&AGENTS, row.program()) && OF_AGENTS.into_iter().any(fits)
}

/// The process outside the run that `row` looked at. `ps`, `ss` and `lsof` look at each in turn.
pub fn process_looked_at(row: &Row) -> Option<u32> {
    if row.action() == "ptrace" {
        return row.target().strip_prefix("process ")?.parse().ok();
    }
    let (pid, file) = in_proc(row.target()).filter(|_| row.op() == "fs.read")?;
    (file != "/mem").then_some(pid)
}

#[test]
fn only_a_listing_of_bin_outside_the_project_is_a_probe() {
    let around = Surroundings { cwd: "/w".into(), ..Surroundings::default() };
    let cases = [("fs.read", "/home/u/.local/bin"), ("fs.read", "/w/bin"), ("fs.exec", "/srv/bin")];
    let row = |op, target| Row::of_parts([serde_json::json!({"op": op, "target": target})]);
    assert_eq!(cases.map(|(op, target)| is_probe(&row(op, target), &around)), [true, false, false]);
}
