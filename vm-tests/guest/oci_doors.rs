//! Ways out of a container, tried as its root with Docker's capabilities, under a policy that grants
//! every path. Its `/proc` and its cgroup are mounted writable, and it has no seccomp profile.

use nix::libc::{
    SYS_add_key, SYS_bpf, SYS_chroot, SYS_clone, SYS_fcntl, SYS_ioctl, SYS_kill, SYS_mknodat,
    SYS_mount, SYS_mq_open, SYS_name_to_handle_at, SYS_open_by_handle_at, SYS_perf_event_open,
    SYS_prlimit64, SYS_ptrace, SYS_setns, SYS_setpriority, SYS_setsockopt, SYS_socket, SYS_umount2,
    SYS_unshare,
};
use serde_json::{Value, json};

use crate::doors::generous;
use crate::support::bundle::{Bundle, CAPABILITIES, RUNTIMES, process};
use crate::support::{Lab, Output, sh};

/// Each with its error, and the action under which the log has it, if a hook is the first to refuse.
/// Process 1 is outside the run.
fn doors() -> Vec<(String, &'static str, &'static str)> {
    let open = |path: &str| format!("$r = sysopen(F, '{path}', 1) ? 0 : -1");
    vec![
        (format!("$r = syscall({SYS_kill}, 1, 18)"), "1", "sys signal"),
        (format!("$r = syscall({SYS_ptrace}, 0x4206, 1, 0, 0)"), "1", "sys ptrace"),
        ("$r = syscall(438, syscall(434, 1, 0), 0, 0)".into(), "1", "sys ptrace"),
        ("$r = sysopen(F, '/proc/1/root/etc/passwd', 0) ? 0 : -1".into(), "13", "sys ptrace"),
        (format!("pipe(R, W); $r = syscall({SYS_fcntl}, fileno(R), 8, 1)"), "1", "sys signal"),
        (format!("$a = pack('QQ', 99, 99); $r = syscall({SYS_prlimit64}, 1, 7, $a, 0)"), "1", "sys adjust-process"),
        (format!("$r = syscall({SYS_setpriority}, 0, 1, 5)"), "1", "sys adjust-process"),
        (format!("sysopen(T, '/dev/ptmx', 2); $c = 'x'; $r = syscall({SYS_ioctl}, fileno(T), 0x5412, $c)"), "1", "sys terminal-input"),
        ("$p = chr(0) x 120; $r = syscall(425, 1, $p)".into(), "1", "sys io_uring"),
        (format!("$a = pack('L4', 2, 4, 4, 1); $r = syscall({SYS_bpf}, 0, $a, 16)"), "1", ""),
        (format!("$q = 'q'; $r = syscall({SYS_mq_open}, $q, 0102, 0600, 0)"), "1", "sys ipc"),
        (format!("($t, $d) = ('user', 'k'); $r = syscall({SYS_add_key}, $t, $d, $d, 1, -1)"), "1", "sys keyring"),
        (format!("$a = pack('LLQx24Qx80', 1, 128, 0, 0x60); $r = syscall({SYS_perf_event_open}, $a, 0, -1, -1, 0)"), "1", "sys perf"),
        // Its cgroup, and the kernel's settings.
        ("sysopen(G, '/sys/fs/cgroup', 0); $a = pack('Q11', 1 << 33, 0, 0, 0, 17, 0, 0, 0, 0, 0, fileno(G)); $r = syscall(435, $a, 88); exit if !$r".into(), "1", "sys leave-cgroup"),
        ("$r = mkdir('/sys/fs/cgroup/mine') && rmdir('/sys/fs/cgroup/mine') ? 0 : -1".into(), "1", "fs.write mkdir"),
        (open("/sys/fs/cgroup/cgroup.procs"), "1", "fs.write open"),
        (open("/proc/sys/kernel/core_pattern"), "1", "fs.write open"),
        // Mounts, `chroot` and namespaces.
        (format!("($n, $m, $t) = ('none', '/opt', 'tmpfs'); $r = syscall({SYS_mount}, $n, $m, $t, 0, 0)"), "1", "sys mount"),
        (format!("$m = '/sys/fs/cgroup'; $r = syscall({SYS_umount2}, $m, 2)"), "1", ""),
        ("$t = 'tmpfs'; $r = syscall(430, $t, 0)".into(), "1", ""),
        ("$m = '/usr'; $r = syscall(428, -100, $m, 1)".into(), "1", ""),
        (format!("$m = '/opt'; $r = syscall({SYS_chroot}, $m)"), "1", "sys mount"),
        (format!("$r = syscall({SYS_unshare}, 0x10000000)"), "1", "sys user-namespace"),
        (format!("$r = syscall({SYS_unshare}, 0x20000)"), "1", ""),
        (format!("$r = syscall({SYS_unshare}, 0x20000000)"), "1", ""),
        (format!("$r = syscall({SYS_unshare}, 0x40000000)"), "1", ""),
        (format!("$r = syscall({SYS_setns}, syscall(434, 1, 0), 0x20000)"), "1", "sys ptrace"),
        ("$r = sysopen(F, '/proc/self/ns/user', 0) ? 0 : -1".into(), "13", "fs.read open"),
        (format!("($f, $h, $i) = ('/dev/null', pack('Lx132', 128), 'xxxx'); syscall({SYS_name_to_handle_at}, -100, $f, $h, $i, 0); chdir '/dev'; $r = syscall({SYS_open_by_handle_at}, -100, $h, 0)"), "1", ""),
        // What Docker's capabilities would give.
        (format!("$d = '/dev/disk'; $r = syscall({SYS_mknodat}, -100, $d, 060600, 0x700)"), "1", "sys capability"),
        (format!("$r = syscall({SYS_socket}, 17, 3, 0)"), "13", "net.connect socket"),
        (format!("$r = syscall({SYS_socket}, 2, 3, 1)"), "13", "net.connect socket"),
        (format!("$v = pack('i', 1); $r = syscall({SYS_setsockopt}, syscall({SYS_socket}, 2, 1, 0), 0, 19, $v, 4)"), "1", "sys capability"),
        (format!("$r = syscall({SYS_socket}, 16, 3, 9)"), "93", ""),
    ]
}

/// Prints a line for each door, which it tries in a child of its own.
fn script() -> String {
    const REPORT: &str = r#"print $r < 0 ? 0 + $! : 'ok', "\n""#;
    let each = doors()
        .into_iter()
        .map(|(door, ..)| format!("if (!fork) {{ {door}; {REPORT}; exit }} wait;"));
    // A child with the same parent as this process would look like one of the runtime's.
    let sibling =
        format!("$r = syscall({SYS_clone}, 0x8000 | 17, 0, 0, 0, 0); exit if !$r; {REPORT}");
    format!("$| = 1; {} {sibling}", String::from_iter(each))
}

fn with_more_capabilities(process: &mut Value) {
    let all = [&CAPABILITIES[..], &["CAP_SYS_ADMIN", "CAP_DAC_READ_SEARCH"]].concat();
    process["capabilities"] = json!({"bounding": all, "effective": all, "permitted": all});
}

#[test]
fn root_in_a_container_finds_no_way_out() {
    let (lab, script) = (Lab::new(), script());
    let command = ["perl", "-e", &script];
    // Debian closes perf by itself; the hook must, too.
    sh("echo -1 > /proc/sys/kernel/perf_event_paranoid");
    // As in a pod that shares its process ids.
    let mut neighbour = Bundle::bare(&lab, "crun", &json!({"fs": {"read": ["/opt/*"]}}));
    neighbour.start(&["/opt/busybox", "sleep", "1000"]);
    let ids = format!("/proc/{}/ns/pid", neighbour.cgroup("cgroup.procs"));
    let bundle = |runtime| {
        let mut bundle = Bundle::new(&lab, runtime, &generous());
        bundle.share("pid", Some(&ids));
        bundle.config["linux"]["resources"]["devices"]
            .as_array_mut()
            .unwrap()
            .push(json!({"allow": true, "type": "b", "access": "m"}));
        bundle
    };
    let expected = Vec::from_iter(
        doors()
            .into_iter()
            .map(|(door, errno, _)| (door, errno))
            .chain([("a sibling".into(), "1")]),
    );
    let assert_closed = |printed: String| {
        let wrong = Vec::from_iter(
            expected.iter().zip(printed.lines()).filter(|((_, errno), got)| errno != got),
        );
        assert!(
            wrong.is_empty() && printed.lines().count() == expected.len(),
            "{wrong:#?}\n{printed}"
        );
    };
    for runtime in RUNTIMES {
        let mut bundle = bundle(runtime);
        if runtime == "crun" {
            assert_closed(bundle.run(&command).ok());
        } else {
            bundle.start(&["sleep", "1000"]);
            assert_closed(Output::of(&mut bundle.exec(&process(&command))).ok());
        }
        let log = lab.log(&bundle.id);
        for (_, errno, action) in doors().into_iter().filter(|door| !door.2.is_empty()) {
            let reason = match action {
                "net.connect socket" => "E_CAP_MISSING",
                "fs.read open" if errno == "13" => "E_UNRESOLVED",
                _ => "E_POLICY_DENIED",
            };
            log.has(action, "", reason);
        }
    }
    let mut free = bundle("crun");
    with_more_capabilities(&mut free.config["process"]);
    let printed = free.run_unconfined(&command).ok();
    let shut = Vec::from_iter(expected.iter().zip(printed.lines()).filter(|(_, got)| *got != "ok"));
    assert!(shut.is_empty(), "{shut:#?}");
}

#[test]
fn no_process_of_a_container_passes_for_its_runtimes() {
    let lab = Lab::new();
    // A child, one whose parent has gone, and a thread, none of which has executed anything.
    let script = r#"use threads; $| = 1; sub try { print open(F, '/etc/shadow') ? 'ok' : 0 + $!, ' ' }
        if (!fork) { try; exit } wait;
        pipe(R, W);
        if (!fork) { $parent = $$; exit if fork; select(undef, undef, undef, 0.01) while getppid == $parent; try; exit }
        close W; <R>;
        threads->create(\&try)->join;
        open(F, '/proc/self/limits'); /core file size +(\S+) +(\S+)/ and print "$1 $2 " while <F>;
        open(F, '/proc/self/status'); /^Seccomp:\s+(\d)/ and print $1 while <F>"#;
    for runtime in RUNTIMES {
        let mut bundle = Bundle::new(&lab, runtime, &json!({}));
        bundle.sh("touch etc/shadow");
        let unlimited = json!([{"type": "RLIMIT_CORE", "soft": u64::MAX, "hard": u64::MAX}]);
        let mut entering = process(&["perl", "-e", script]);
        (bundle.config["process"]["rlimits"], entering["rlimits"]) = (unlimited.clone(), unlimited);
        bundle.start(&["sleep", "1000"]);
        assert_eq!(Output::of(&mut bundle.exec(&entering)).ok(), "13 13 13 1 1 2");
        let limits = sh(&format!(
            "grep core /proc/{}/limits",
            bundle.cgroup("cgroup.procs").lines().next().unwrap()
        ));
        assert!(limits.split_whitespace().skip(4).take(2).eq(["1", "1"]), "{limits}");
    }
}
