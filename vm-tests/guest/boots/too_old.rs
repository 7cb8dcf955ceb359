//! An arm64 kernel that has the BPF security module, and cannot attach a hook.

use std::process::Command;

use crate::support::{Output, sh};

#[test]
#[ignore = "needs its own guest"]
fn landlock_serves_root_there_and_says_why() {
    assert!(sh("cat /sys/kernel/security/lsm").contains("bpf"));
    let beadle =
        |words: &str| Output::of(Command::new("beadle").args(words.split(' ')).current_dir("/mnt"));
    let cause = "CONFIG_DYNAMIC_FTRACE_WITH_DIRECT_CALLS";
    beadle("--enforcer ebpf --state-dir /run/insisting run -- true")
        .fails(125, &[cause, "Linux 6.4"]);
    beadle("run -- cat /etc/shadow")
        .fails(1, &["using the Landlock enforcer", cause, "Permission denied"]);
    beadle("status last").fails(0, &["enforcer    landlock"]);
    beadle("doctor").fails(0, &["Landlock"]);
}
