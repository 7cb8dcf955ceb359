//! What the Landlock enforcer does where it cannot do as the hooks do.

use std::process::Command;

use serde_json::json;

use crate::budgets::within;
use crate::callers::FORK_THIRTY;
use crate::doors::{generous, raw};
use crate::files::workspace;
use crate::support::arch::IS_X86;
use crate::support::{Daemon, Lab, Output, Session, eventually, sh};

const ENDED: &str = "the revocation of a file capability that it had used";

fn is_ended(session: &mut Session) {
    eventually("the run ended", || session.launcher.0.try_wait().unwrap());
    assert_eq!(session.wait(), Some(137));
    assert!(session.errors().contains(ENDED));
}

#[test]
fn revoking_a_file_capability_ends_the_run_only_if_it_was_used() {
    let lab = Lab::new();
    lab.sh("touch unused held passed");
    let policy = json!({"fs": {"read": ["${CWD}/unused", "${CWD}/held", "${CWD}/passed"]}});
    let mut session = lab.session(&policy, &[]);
    session.expect(&[("hold f held r", "ok")]);
    session.revoke("fs.read", "unused");
    session.expect(&[("read unused", "EACCES"), ("io read 1 f", "ok 0")]);
    session.revoke("fs.read", "held");
    is_ended(&mut session);
    lab.log(&session.id).has("fs.read", "/unused", "E_CAP_REVOKED");

    let mut session = lab.session(&policy, &[]);
    session.call("fs.open", json!({"path": "passed"})).unwrap();
    Daemon::shared().restart(&[]);
    session.revoke("fs.read", "passed");
    is_ended(&mut session);
}

#[test]
fn a_revocation_ends_the_sub_run_that_used_it_and_not_its_parent() {
    let lab = Lab::new();
    lab.file("f", "");
    let policy = json!({"fs": {"read": ["${CWD}/*.json", "${CWD}/f"]}});
    lab.file("child.json", policy.to_string());
    let script = "beadle run --policy child.json -- probe; echo ok $?";
    let mut session = Session::start(&lab, &mut lab.confined(&policy, &[], &["sh", "-c", script]));
    session.expect(&[("hold f f r", "ok")]);
    let inner = session.id.clone();
    session.id =
        lab.beadle(&["status", &inner, "--json"]).rows()[0]["parent_run"].as_str().unwrap().into();
    session.revoke("fs.read", "/f");
    assert_eq!(session.hear(), "ok 137");
    assert_eq!(lab.entries(&inner, 11)[0]["ended_by"], ENDED);
    session.end();
}

#[test]
fn a_lifetime_for_a_file_is_refused_in_a_grant_a_sub_run_and_a_tool_server() {
    let lab = Lab::new();
    let timed = lab.file(
        "timed.json",
        json!({"fs": {"read": [{"pattern": "${CWD}/f", "ttl_ms": 9000}]}}).to_string(),
    );
    let session = lab.session(&json!({}), &[]);
    lab.beadle(&["cap", "grant", &session.id, "fs.read", "/etc/shadow", "--ttl-ms", "9000"])
        .fails(1, &["remove ttl_ms"]);
    lab.beadle(&["cap", "grant", &session.id, "fs.exec", "/srv/tool"])
        .fails(1, &["fs.exec", "start the run again"]);
    lab.run(&workspace(), &["beadle", "run", "--policy", &timed, "--", "true"])
        .fails(125, &["fs.read", "remove ttl_ms"]);
    let served = json!({"tools": {"servers": {"s": {"command": ["true"], "policy": timed}}}});
    lab.run(&served, &["true"]).fails(125, &["fs.read", "remove ttl_ms"]);
}

#[test]
fn a_run_cannot_shed_its_mark_answer_its_own_calls_or_steer_a_packet() {
    let lab = Lab::new();
    for (call, errno) in [
        ("$l = pack('QQ', 1, 1); $r = syscall(SYS_setrlimit, 10, $l)", "1"),
        ("$l = pack('QQ', 1, 1); $r = syscall(SYS_prlimit64, 0 + $$, 10, $l, 0)", "1"),
        (
            "$a = pack('SCCL', 6, 0, 0, 0x7fff0000); $f = pack('Sx6P', 1, $a); $r = syscall(SYS_seccomp, 1, 8, $f)",
            "16",
        ),
        (
            "$o = pack('CCCN', 131, 7, 4, 0x7f000002); $r = syscall(SYS_setsockopt, syscall(SYS_socket, 2, 1, 0), 0, 4, $o, 7)",
            "1",
        ),
        (
            "$o = 'lo'; $r = syscall(SYS_setsockopt, syscall(SYS_socket, 2, 2, 0), 1, 25, $o, 2)",
            "1",
        ),
        (
            "$o = pack('l', 0); $r = syscall(SYS_setsockopt, syscall(SYS_socket, 2, 2, 0), 1, 27, $o, 4)",
            "1",
        ),
        (
            "$a = pack('Sa*', 1, \"\\0beadle-caller-1\"); $r = syscall(SYS_bind, syscall(SYS_socket, 1, 1, 0), $a, length $a)",
            "98",
        ),
        ("$a = pack('Q11', 0x10000000, 0, 0, 0, 17); $child = 1; $r = syscall(435, $a, 88)", "38"),
        ("$child = 1; $r = syscall(SYS_clone, 0x10000011, 0, 0, 0, 0)", "1"),
        ("$r = syscall(SYS_bpf, 0, 0, 0)", "1"),
        ("$p = 'x' x 8; $r = syscall(SYS_socketpair, 30, 5, 0, $p)", "13"),
    ] {
        assert_eq!(
            lab.run(&generous(), &raw(call).each_ref().map(String::as_str)).ok(),
            errno,
            "{call}"
        );
    }
}

#[test]
fn budgets_use_a_delegated_cgroup_and_are_refused_without_one() {
    let lab = Lab::new();
    let (top, policy) = (
        "/sys/fs/cgroup/delegated",
        within(json!({"processes": 4, "memory_bytes": 1 << 30, "cpu_ns": 1_u64 << 40})),
    );
    let as_nobody = |before: &str| {
        lab.file("p.json", policy.to_string());
        let script = format!(
            "{before}; exec setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps=-all \
             beadle --state-dir /tmp/nobodys run --policy p.json -- perl -e '{FORK_THIRTY}'"
        );
        Output::of(Command::new("sh").args(["-ec", &script]).current_dir(&lab.dir))
    };
    as_nobody("true").fails(125, &["budgets.memory_bytes", "delegated cgroup", "systemd-run"]);
    sh(&format!(
        "echo +pids +memory > /sys/fs/cgroup/cgroup.subtree_control; mkdir -p {top}/shell; chown -R 65534 {top}"
    ));
    let bounded = as_nobody(&format!("echo 0 > {top}/shell/cgroup.procs"));
    assert!(bounded.stderr.contains("processes"), "{bounded:?}");
    assert_eq!(bounded.ok(), "3");
    assert_eq!(sh(&format!("find {top} -name 'beadle*'")), "");
}

#[test]
fn a_debugger_changes_registers_only_where_the_filter_would_see_it() {
    let lab = Lab::new();
    // Writes back the registers that it has read: at a signal, and then at the start of a call.
    let script = "$child = fork or do { syscall(SYS_ptrace, 0, 0, 0, 0); kill 'STOP', $$; exit };
        sub rewrite { waitpid($child, 0); $all = chr(0) x 272; $vector = pack('PQ', $all, 272);
            syscall(SYS_ptrace, 0x4204, $child, 1, $vector) and die $!;
            print syscall(SYS_ptrace, 0x4205, $child, 1, $vector) ? 0 + $! : 'ok', ' ' }
        rewrite; syscall(SYS_ptrace, 24, $child, 0, 0); rewrite; kill 9, $child";
    assert_eq!(lab.perl(None, script), "ok ok");
    assert_eq!(lab.perl(Some(&generous()), script), if IS_X86 { "ok ok" } else { "ok 1" });
    assert_eq!(lab.log("last").find("sys", "").len(), usize::from(!IS_X86));
}
