//! Which enforcer and which broker a command gets, with no flag.

use std::process::Command;

use crate::support::{Daemon, Lab, Output, STATE, sh};

const NOTICE: &str = "using the Landlock enforcer, not eBPF";
const UNIT: &str = "/etc/systemd/system/beadle.service";

/// With none of Beadle's variables, on a host whose list of security modules lacks `bpf`.
fn without_bpf(lab: &Lab, script: &str) -> Output {
    let setup = "echo capability,landlock > lsm; mount --bind lsm /sys/kernel/security/lsm; unset BEADLE_ENFORCER BEADLE_STATE_DIR";
    Output::of(
        Command::new("unshare")
            .args(["--mount", "sh", "-ec", &format!("{setup}\n{script}")])
            .current_dir(&lab.dir),
    )
}

#[test]
fn root_falls_back_to_landlock_in_one_line_and_a_broker_has_one_enforcer() {
    let lab = Lab::new();
    let fallen = without_bpf(
        &lab,
        "export BEADLE_STATE_DIR=/run/fallen; beadle run -q -- cat /etc/shadow || beadle status last",
    );
    fallen.fails(
        0,
        &[
            "Permission denied",
            "enforcer    landlock",
            &format!("{NOTICE} (`bpf` is not in the kernel's LSM list"),
        ],
    );
    assert_eq!(fallen.stderr.matches("beadle: ").count(), 1, "{fallen:?}");
    let beside_a_run = "export BEADLE_STATE_DIR=/run/fallen; beadle run -q -- sh -c 'echo; exec sleep 99' | { read up
        beadle run --enforcer ebpf -- true || echo status $?; beadle kill last; }; beadle stop";
    without_bpf(&lab, beside_a_run).fails(0, &["uses the landlock enforcer", "status 125"]);
}

#[test]
fn nobody_falls_back_past_the_systems_broker_unless_told_to() {
    let lab = Lab::new();
    lab.sh("mkdir -m 777 /run/chooser");
    let as_user = |arguments: &str| {
        let user = "HOME=/run/chooser exec setpriv --reuid 1003 --regid 1003 --clear-groups beadle";
        without_bpf(&lab, &format!("{user} {arguments}"))
    };
    as_user("run -- true").fails(125, &["group `beadle`"]);
    Daemon::shared().kill();
    as_user("run -- true").fails(125, &["no broker serves", STATE]);
    let marker = sh("ls /run/beadle/*/resident");
    sh(&format!("rm {marker}; mkdir -p /etc/systemd/system; touch {UNIT}"));
    let (user, root) = (as_user("run -- true"), without_bpf(&lab, "beadle run -- true"));
    let told = as_user("run --enforcer landlock -- echo ran");
    sh(&format!("rm {UNIT}"));
    user.fails(125, &["no broker serves"]);
    root.fails(125, &["LSM list"]);
    assert_eq!((told.stderr.as_str(), told.stdout.as_str()), ("", "ran"));
    as_user("run -- true").fails(0, &[NOTICE]);
    as_user("stop").ok();
}
