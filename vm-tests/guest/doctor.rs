//! `beadle doctor`, and kernels that claim another version or lack a feature.

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{Lab, Output, eventually, sh};

const TRIALS: [&str; 5] = ["enforcement", "file times", "byte counts", "revocation", "listeners"];

/// Runs `command` after `setup`, whose mounts no one else sees.
fn disguised(lab: &Lab, setup: &str, command: &str) -> Output {
    let script = format!("{setup}\nexec {command}");
    Output::of(
        Command::new("unshare").args(["--mount", "sh", "-ec", &script]).current_dir(&lab.dir),
    )
}

fn release(name: &str) -> String {
    format!("echo {name} > release; mount --bind release /proc/sys/kernel/osrelease")
}

fn rows(json_lines: &str) -> Vec<Value> {
    json_lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn row<'a>(rows: &'a [Value], check: &str) -> &'a Value {
    rows.iter()
        .find(|row| row["check"] == check)
        .unwrap_or_else(|| panic!("no {check} in {rows:#?}"))
}

fn traces() -> String {
    sh("ls -d /run/beadle* /run/beadle/* /sys/fs/bpf/* /sys/fs/cgroup/beadle*")
}

#[test]
fn doctor_sees_every_group_work_beside_a_live_run_and_leaves_nothing() {
    let lab = Lab::new();
    // The binary of a user whose files root's run could not reach.
    lab.sh("echo data > f; mkdir -m 700 home; install -m 700 /usr/local/bin/beadle home; chown -R 1001 home");
    let policy = json!({"fs": {"read": ["${CWD}/f"]}, "budgets": {"file_bytes": 100}});
    let mut session = lab.session(&policy, &[]);
    let before = traces();
    let rows = disguised(&lab, "umask 077", "home/beadle doctor --json").rows();
    for check in TRIALS.into_iter().chain(["features", "copies", "seccomp"]) {
        assert_eq!(row(&rows, check)["status"], "ok");
    }
    // Hooks that an idle broker had left may be gone.
    assert!(traces().lines().all(|trace| before.contains(trace)), "{before}\n{}", traces());
    assert_eq!(lab.beadle(&["status", "last", "--json"]).rows()[0]["run_id"], *session.id);
    session.expect(&[
        ("hold f f r", "ok"),
        ("io read 50 f", "ok 5"),
        ("read /etc/shadow", "EACCES"),
    ]);
    assert_eq!(session.used("file_bytes"), 5);
    session.end();
}

/// The trials that fail when the broker takes `group` for attached, though none of its programs is.
fn failures_without(lab: &Lab, group: &str) -> Vec<&'static str> {
    let pins =
        || Vec::from_iter(fs::read_dir("/sys/fs/bpf").unwrap().map(|entry| entry.unwrap().path()));
    let before = pins();
    let doctor = lab.command(&["doctor", "--json"]).stdout(Stdio::piped()).spawn().unwrap();
    let folder = eventually("its broker began to load", || {
        pins().into_iter().find(|pin| !before.contains(pin))
    });
    let launcher = sh(&format!("cat /proc/{0}/task/{0}/children", doctor.id()));
    let launcher = Pid::from_raw(launcher.parse().unwrap()).unwrap();
    kill_process(launcher, Signal::STOP).unwrap();
    let core = eventually("the first group was pinned", || {
        let mut names = fs::read_dir(&folder)
            .ok()?
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        names.find(|name| name.starts_with("links-Core-") && !name.contains("draft"))
    });
    // A mount keeps the broker from tidying the empty folder away.
    let empty = folder.join(core.replace("Core", group)).display().to_string();
    eventually("the folder stood", || {
        let script = format!("mkdir -p {empty} && mount -t tmpfs none {empty}");
        (Output::of(Command::new("sh").args(["-c", &script])).status == 0).then_some(())
    });
    kill_process(launcher, Signal::CONT).unwrap();
    let output = doctor.wait_with_output().unwrap();
    sh(&format!("umount {empty}"));
    let rows = rows(&String::from_utf8(output.stdout).unwrap());
    let remedy = row(&rows, "clean-up")["detail"].as_str().unwrap().rsplit('`').nth(1).unwrap();
    sh(remedy);
    assert_eq!((output.status.code(), folder.exists()), (Some(1), false));
    TRIALS.into_iter().filter(|check| row(&rows, check)["status"] == "fail").collect()
}

#[test]
fn doctor_fails_when_a_group_is_never_called() {
    assert_eq!(failures_without(&Lab::new(), "Watch"), ["byte counts", "revocation"]);
}

#[test]
#[ignore = "slow"]
fn doctor_fails_for_each_other_group_too() {
    let lab = Lab::new();
    assert_eq!(failures_without(&lab, "Count").first(), Some(&"byte counts"));
    assert_eq!(failures_without(&lab, "Steer"), ["listeners"]);
}

#[test]
fn a_kernel_with_the_features_passes_under_an_old_version() {
    let lab = Lab::new();
    let output =
        disguised(&lab, &release("5.14.0-570.el9.x86_64"), "setarch --uname-2.6 beadle doctor")
            .ok();
    assert!(
        output.contains("Linux 2.6.") && output.ends_with("This host can enforce."),
        "{output}"
    );
}

#[test]
fn a_kernel_that_could_skip_hooks_starts_no_command_whatever_its_version() {
    let lab = Lab::new();
    let setup = "perl -0777 -pe 's/bpf_trampoline_enter/uc $&/ge; s/__bpf_prog_enter_recur/uc $&/ge' < /sys/kernel/btf/vmlinux > btf
                 mount --bind btf /sys/kernel/btf/vmlinux";
    let words = ["skipping a hook", "bpf_trampoline_enter", "boot the latest"];
    disguised(&lab, setup, "beadle doctor --enforcer ebpf").fails(1, &words);
    disguised(
        &lab,
        "mount --bind btf /sys/kernel/btf/vmlinux",
        "beadle --enforcer ebpf --state-dir state run -- touch ran",
    )
    .fails(125, &words);
    assert_eq!(lab.sh("ls"), "btf\nstate");
}

#[test]
fn the_remedy_for_a_missing_lsm_suits_the_host() {
    let lab = Lab::new();
    let without_bpf = "echo capability,selinux > lsm; mount --bind lsm /sys/kernel/security/lsm";
    let system =
        |fields: &str| format!("printf '{fields}' > system; mount --bind system /etc/os-release");
    let fedora = system("ID=fedora\\n");
    let remedies = [".wslconfig", "grubby", "/etc/default/grub"];
    for (setup, remedy) in [
        (format!("{}; {fedora}", release("6.6.87.2-microsoft-standard-WSL2")), ".wslconfig"),
        (fedora.clone(), "grubby"),
        (system("ID=\"rocky\"\\nID_LIKE=\"rhel centos fedora\"\\n"), "grubby"),
        (system("ID=ubuntu\\nID_LIKE=debian\\n"), "/etc/default/grub"),
    ] {
        let output = disguised(&lab, &format!("{without_bpf}; {setup}"), "beadle doctor");
        output.fails(1, &["lsm=capability,selinux,bpf"]);
        assert_eq!(
            Vec::from_iter(remedies.into_iter().filter(|one| output.stdout.contains(one))),
            [remedy]
        );
    }
}
