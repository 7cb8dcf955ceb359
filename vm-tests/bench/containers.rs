//! A container's start and end through `beadle oci`, against the bare runtime.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::contenders::settle;
use crate::workloads::{shell, timed};

const BUNDLE: &str = "/run/bench/bundle";
const RUNTIMES: [&str; 2] = ["/usr/sbin/runc", "/usr/bin/crun"];
/// As a person would, and as engines do.
const WAYS: [&[&str]; 2] = [&["run"], &["create", "start", "delete"]];
const STARTS: usize = 50;

/// With the runtime's own example of a spec, which has no seccomp profile to slow the baseline.
/// Gives the commands whose files must be kept.
pub fn prepare() -> [Command; 2] {
    shell(&format!(
        "mkdir -p {BUNDLE}/rootfs/usr/bin /etc/beadle/policies; cd {BUNDLE}; runc spec
         cp /run/busybox rootfs/usr/bin/true
         echo '{{\"profiles\": [\"base\"]}}' > /etc/beadle/policies/default.json"
    ));
    let file = format!("{BUNDLE}/config.json");
    let mut spec: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    spec["process"]["args"] = json!(["true"]);
    spec["process"]["terminal"] = json!(false);
    fs::write(format!("{BUNDLE}/spec"), spec.to_string()).unwrap();
    fs::write(file, spec.to_string()).unwrap();
    RUNTIMES.map(|runtime| command(runtime, false, "run", "traced"))
}

fn command(runtime: &str, is_confined: bool, verb: &str, id: &str) -> Command {
    let mut command = Command::new(if is_confined { "beadle" } else { runtime });
    if is_confined {
        command.args(["oci", "--runtime", runtime]);
    }
    command.arg(verb);
    if matches!(verb, "run" | "create") {
        command.args(["--bundle", BUNDLE]);
    }
    command.arg(id).stdin(Stdio::null());
    command
}

fn idle_ns() -> f64 {
    let times = fs::read_to_string("/proc/uptime").unwrap();
    times.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1e9
}

fn start(runtime: &str, is_confined: bool, verbs: &[&str], id: &str) {
    // An engine writes a new one for each container, and Beadle edits it.
    fs::copy(format!("{BUNDLE}/spec"), format!("{BUNDLE}/config.json")).unwrap();
    for verb in verbs {
        if *verb == "delete" {
            // As a subreaper, this process is the parent of the container's first.
            let (_, status) =
                rustix::process::wait(rustix::process::WaitOptions::empty()).unwrap().unwrap();
            assert_eq!(status.exit_status(), Some(0));
        }
        assert!(command(runtime, is_confined, verb, id).status().unwrap().success());
    }
}

/// For each runtime and way: the clock's instructions for one container, and those without waits.
pub fn measure(is_confined: bool) -> Vec<[f64; 2]> {
    rustix::process::set_child_subreaper(Some(rustix::process::getpid())).unwrap();
    let cost = |runtime, verbs| {
        start(runtime, is_confined, verbs, "first");
        settle();
        let idle = idle_ns();
        let clock =
            timed(STARTS, |number| start(runtime, is_confined, verbs, &format!("c{number}")));
        [clock, clock - (idle_ns() - idle) / STARTS as f64]
    };
    let costs = RUNTIMES.into_iter().flat_map(|runtime| WAYS.map(|verbs| cost(runtime, verbs)));
    let costs = costs.collect();
    rustix::process::set_child_subreaper(None).unwrap();
    costs
}

pub fn report(bare: &[[f64; 2]]) {
    let names = RUNTIMES.iter().flat_map(|runtime| WAYS.map(|verbs| (runtime, verbs.join(", "))));
    for (((runtime, verbs), bare), ours) in names.zip(bare).zip(measure(true)) {
        let [clock, busy] =
            [0, 1].map(|at| format!("{:.3} (bare {:.1} M)", ours[at] / bare[at], bare[at] / 1e6));
        println!("a container by {verbs}, against {runtime}: {busy}; with waits {clock}");
    }
}
