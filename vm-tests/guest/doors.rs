//! Ways out that no policy opens, tried as uid 0 under a policy that grants everything.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::arch::{IS_X86, build_narrow, numbered};
use crate::support::hosts::local_echo;
use crate::support::{Background, Lab, Output, STATE, eventually, sh};
use crate::support::{either, is_landlock, runtime};

pub fn generous() -> Value {
    json!({"fs": {"read": ["/**"], "write": ["/**"]}, "net": {"unix": ["/**", "@*"]}})
}

/// A system call, with perl's arguments. Prints `ok`, or the error's number.
pub fn raw(call: &str) -> [String; 3] {
    [
        "perl".into(),
        "-e".into(),
        numbered(&format!("{call}; exit if $r == 0 && $child; print $r < 0 ? 0 + $! : 'ok'")),
    ]
}

#[test]
fn beadles_own_state_is_closed() {
    let lab = Lab::new();
    let control = sh(&format!("ls {}/*/control | head -1", runtime()));
    let pins = sh(&either(
        "ls -d /sys/fs/bpf/beadle-* | head -1".into(),
        format!("ls -d {}/*/landlock-1 | head -1", runtime()),
    ));
    let attempts = [
        format!("read {STATE}/keys.json"),
        format!("write {STATE}/audit.db"),
        format!("unix {control}"),
        format!("list {pins}"),
        "chmod /usr/local/bin/beadle".into(),
        "write /sys/fs/cgroup/cgroup.procs".into(),
        "write /proc/sys/kernel/core_pattern".into(),
    ];
    lab.expect(&generous(), &attempts.each_ref().map(|command| (command.as_str(), "EPERM")));
    lab.expect_unconfined(&attempts.each_ref().map(String::as_str));
    lab.expect(
        &generous(),
        &[("rename /usr/local/bin /usr/local/moved", "EXDEV"), ("read /etc/shadow", "ok")],
    );
}

#[test]
fn system_calls_that_lead_out_are_refused() {
    let lab = Lab::new();
    let victim = Background(
        Command::new("setpriv")
            .args(["--bounding-set=-all", "--inh-caps=-all", "sleep", "1000"])
            .spawn()
            .unwrap(),
    );
    // Debian closes perf by itself; the hook must, too.
    sh("setpriv --reuid 0 sh -c 'echo -1 > /proc/sys/kernel/perf_event_paranoid'");
    let (pid, map) =
        (victim.0.id(), sh(either("ls /sys/fs/bpf/beadle-*/maps-*/RUNS", "echo none")));
    eventually("the victim slept", || {
        sh(&format!("cat /proc/{pid}/comm")).eq("sleep").then_some(())
    });
    let code =
        u64::from_str_radix(&sh(&format!("head -1 /proc/{pid}/maps | cut -d- -f1")), 16).unwrap();
    let doors = [
        ("signal", format!("$r = syscall(SYS_kill, {pid}, 18)")),
        ("ptrace", format!("$r = syscall(SYS_ptrace, 0x4206, {pid}, 0, 0)")),
        ("ptrace", format!("$r = syscall(438, syscall(434, {pid}, 0), 0, 0)")),
        ("ptrace", format!("$b = 'x'; $l = pack('PQ', $b, 1); $o = pack('QQ', {code}, 1); $r = syscall(SYS_process_vm_readv, {pid}, $l, 1, $o, 1, 0)")),
("signal", format!("pipe(R, W); $r = syscall(SYS_fcntl, fileno(R), 8, {pid})")),
("signal", format!("pipe(R, W); $o = pack('ll', 1, {pid}); $r = syscall(SYS_fcntl, fileno(R), 15, $o)")),
("signal", format!("$o = pack('l', {pid}); $r = syscall(SYS_ioctl, syscall(SYS_socket, 1, 1, 0), 0x8901, $o)")),
("terminal-input", "sysopen(T, '/dev/ptmx', 2); $c = 'x'; $r = syscall(SYS_ioctl, fileno(T), 0x5412, $c)".into()),
("user-namespace", "$r = syscall(SYS_unshare, 0x10000000)".into()),
        ("io_uring", "$p = chr(0) x 120; $r = syscall(425, 1, $p)".into()),
        ("bpf", format!("$a = pack('pQ', '{map}', 0); $r = syscall(SYS_bpf, 7, $a, 16)")),
        ("adjust-process", format!("$a = pack('QQ', 99, 99); $r = syscall(SYS_prlimit64, {pid}, 7, $a, 0)")),
        ("adjust-process", format!("$r = syscall(SYS_setpriority, 0, {pid}, 5)")),
        ("ipc", "$b = chr(0) x 256; $r = syscall(SYS_shmctl, 0, 3, $b)".into()),
        ("ipc", "$q = 'q'; $r = syscall(SYS_mq_open, $q, 0102, 0600, 0)".into()),
        ("keyring", "($t, $d) = ('user', 'k'); $r = syscall(SYS_add_key, $t, $d, $d, 1, -4)".into()),
        ("perf", "$a = pack('LLQx24Qx80', 1, 128, 0, 0x60); $r = syscall(SYS_perf_event_open, $a, 0, -1, -1, 0)".into()),
        ("leave-cgroup", "sysopen(G, '/sys/fs/cgroup', 0); $child = 1; $a = pack('Q11', 1 << 33, 0, 0, 0, 17, 0, 0, 0, 0, 0, fileno(G)); $r = syscall(435, $a, 88)".into()),
    ];
    // Under Landlock there is no map to open, and `clone3` does not exist.
    for (action, call) in
        doors.into_iter().filter(|door| either(true, !["bpf", "leave-cgroup"].contains(&door.0)))
    {
        // EPERM, which the kernel's key calls report as ENOKEY.
        let (command, errno) =
            (raw(&call), if action == "keyring" { either("126", "1") } else { "1" });
        assert_eq!(
            lab.run(&generous(), &command.each_ref().map(String::as_str)).ok(),
            errno,
            "{action}"
        );
        lab.log("last").has(&format!("sys {action}"), "", "E_POLICY_DENIED");
        assert_eq!(
            Output::of(Command::new("perl").args(&command[1..])).ok(),
            "ok",
            "{action}, unconfined"
        );
    }
    let private = ["environ", "mem", "fd/0", "root/etc/passwd"]
        .map(|file| format!("read /proc/{pid}/{file}"));
    lab.expect(&generous(), &private.each_ref().map(|command| (command.as_str(), "EACCES")));
    lab.expect_unconfined(&private.each_ref().map(String::as_str));
    let score = format!("put /proc/{pid}/oom_score_adj 500");
    lab.expect(&generous(), &[(&score, "EPERM"), ("put /proc/self/oom_score_adj 500", "ok")]);
    lab.expect_unconfined(&[&score]);
}

#[test]
fn what_needs_a_capability_is_refused_to_uid_0() {
    let lab = Lab::new();
    lab.sh("mkdir m; touch f; modprobe dummy numdummies=0");
    let calls = [
        "($n, $m, $t) = ('none', 'm', 'tmpfs'); $r = syscall(SYS_mount, $n, $m, $t, 0, 0)",
        "$m = 'm'; $r = syscall(SYS_chroot, $m)",
        "$r = syscall(SYS_unshare, 0x20000)",
        "$r = syscall(SYS_setns, syscall(434, 0 + $$, 0), 0x40000000)",
        "($f, $h, $i) = ('f', pack('Lx132', 128), 'xxxx'); syscall(SYS_name_to_handle_at, -100, $f, $h, $i, 0); $r = syscall(SYS_open_by_handle_at, -100, $h, 0)",
        "$d = 'disk'; $r = syscall(SYS_mknodat, -100, $d, 060600, 0x700)",
        "$m = 'dummy'; $r = syscall(SYS_delete_module, $m, 0)",
    ];
    for command in calls.map(raw) {
        assert_eq!(
            lab.run(&generous(), &command.each_ref().map(String::as_str)).ok(),
            "1",
            "{command:?}"
        );
        assert_eq!(
            Output::of(Command::new("perl").args(&command[1..]).current_dir(&lab.dir)).ok(),
            "ok",
            "{command:?}"
        );
    }
    lab.run(&generous(), &["modprobe", "dummy", "numdummies=0"]).fails(1, &["not permitted"]);
    sh("modprobe dummy numdummies=0");
}

#[test]
fn a_setuid_file_gives_nothing_and_a_crash_leaves_no_core() {
    let lab = Lab::new();
    lab.sh("install -m 4755 /usr/bin/id id");
    assert_eq!(
        Output::of(&mut lab.confined(&generous(), &["--user", "nobody"], &["./id", "-u"])).ok(),
        "65534"
    );
    assert_eq!(lab.sh("setpriv --reuid 65534 ./id -u"), "0");
    let crash = "sh -c 'ulimit -c unlimited; kill -SEGV $$' || true; ls";
    assert_eq!(
        (lab.script(&generous(), crash).ok().as_str(), lab.sh(crash).as_str()),
        ("id", "core\nid")
    );
}

#[test]
fn a_second_mount_is_no_way_round_a_guard() {
    let lab = Lab::new();
    lab.sh(&format!("mkdir state cgroup proc; mount --bind {STATE} state; mount -t cgroup2 none cgroup; mount -t proc none proc"));
    let attempts = [
        "read state/keys.json",
        "write cgroup/cgroup.procs",
        "mkdir cgroup/mine",
        "write proc/sys/kernel/core_pattern",
    ];
    lab.expect(&generous(), &attempts.map(|command| (command, "EPERM")));
    lab.expect_unconfined(&attempts);
    lab.sh("rmdir cgroup/mine; umount state cgroup proc");
    lab.file("all.json", generous().to_string());
    let in_namespace = format!(
        "unshare -m sh -ec 'mount --bind {STATE} state; beadle run -q --policy all.json -- probe \"read state/keys.json\"'"
    );
    assert_eq!(lab.sh(&in_namespace), "EPERM");
}

#[test]
fn fast_open_mptcp_and_netlink_are_no_ways_out() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    let port = echo.rsplit(':').next().unwrap();
    let fast_open = raw(&format!(
        "($d, $a) = ('x', pack('SnNx8', 2, {port}, 0x7f000001)); $s = syscall(SYS_socket, 2, 1, 0); $r = syscall(SYS_sendto, $s, $d, 1, 0x20000000, $a, 16); \
$r = syscall(SYS_read, $s, $d, 1) if $r > 0"
    ));
    let (fast_open, allowed) = (
        fast_open.each_ref().map(String::as_str),
        json!({"net": {"connect": [format!("ip:{echo}")]}}),
    );
    if is_landlock() {
        // As on a host that has it switched off: clients then connect first.
        assert_eq!(
            [generous(), allowed.clone()].map(|policy| lab.run(&policy, &fast_open).ok()),
            ["95"; 2]
        );
    } else {
        assert_eq!(lab.run(&generous(), &fast_open).ok(), "13");
        lab.log("last").has("net.connect", &echo, "E_CAP_MISSING");
        assert_eq!(lab.run(&allowed, &fast_open).ok(), "ok");
        assert_eq!(lab.log("last").has("net.close", &echo, "allow")["bytes_out"], 1);
    }
    assert_eq!(Output::of(Command::new("perl").args(&fast_open[1..])).ok(), "ok");
    // MPTCP, and the netlink families for device events and for talking to other processes.
    let sockets = ["socket 2 1 262", "socket 16 3 15", "socket 16 3 2"];
    lab.expect(&allowed, &sockets.map(|command| (command, "EACCES")));
    lab.expect_unconfined(&sockets);
}

/// Prints what each call gave: open, truncate, kill, connect and `SO_LINGER`, and then x32's open.
const OTHER_ABIS: &str = r#"
    static unsigned char peer[16] = {2, 0, PORT >> 8, PORT & 255, 127, 0, 0, 1};
    static int linger[2] = {1, 1000};
    say_error(narrow(OPEN, (long)"f", 0, 0, 0, 0, 0));
    say(narrow(TRUNCATE, (long)"f", 0, 0, 0, 0, 0));
    say(narrow(KILL, PID, 0, 0, 0, 0, 0));
    say(narrow(CONNECT, native(NATIVE_SOCKET, 2, 1, 0), (long)peer, 16, 0, 0, 0));
    say(narrow(SETSOCKOPT, native(NATIVE_SOCKET, 2, 1, 0), 1, 13, (long)linger, 8, 0));
    #ifdef x32
    say_error(x32(NATIVE_OPEN, (long)"f", 0, 0));
    #endif
"#;

#[test]
fn the_32_bit_and_x32_calls_are_no_way_out() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    let (pid, port) = (std::process::id().to_string(), echo.rsplit(':').next().unwrap());
    build_narrow(&lab, &OTHER_ABIS.replace("PID", &pid).replace("PORT", port));
    let with_x32 =
        |others: &str, x32| if IS_X86 { format!("{others} {x32}") } else { others.into() };
    let (command, mut denying) = (["./abi"], generous());
    denying["fs"]["deny"] = json!(["${CWD}/f"]);
    assert_eq!(lab.sh("touch f; ./abi; echo kept > f"), with_x32("0 0 0 0 0", 0));
    if is_landlock() {
        // A program that has only 32-bit calls cannot even print.
        let refusals = if IS_X86 { "-13 -13 -13 -13 -13 -13" } else { "" };
        assert_eq!(lab.run(&generous(), &command).ok(), refusals);
        lab.log("last").has("fs.exec", "(a 32-bit system call)", "E_UNRESOLVED");
        assert_eq!(lab.sh("cat f"), "kept");
        return;
    }
    assert_eq!(lab.run(&generous(), &command).ok(), with_x32("0 0 -1 -13 -1", 0));
    assert_eq!(lab.run(&denying, &command).ok(), with_x32("-1 -1 -1 -13 -1", -1));
    // They are not parked, so they get no permit.
    assert_eq!(
        Output::of(&mut lab.confined(&generous(), &["--strict"], &command)).ok(),
        with_x32("-13 -13 -1 -13 -1", -13)
    );
}

#[test]
fn the_broker_keeps_only_the_capabilities_that_it_needs() {
    let pid = crate::support::Daemon::shared().pid();
    assert_eq!(
        sh(&format!("grep -hE '^Cap(Prm|Bnd)' /proc/{pid}/task/*/status | cut -f2 | sort -u")),
        "000000c0018835eb"
    );
}

#[test]
fn signals_and_debuggers_work_within_a_run() {
    let seize = raw(
        "pipe(R, W); die if syscall(SYS_fcntl, fileno(R), 8, 0 + $$); $pid = fork; sleep 9 if !$pid; $r = syscall(SYS_ptrace, 0x4206, $pid, 0, 0); $r = -1 if !kill(9, $pid)",
    );
    assert_eq!(Lab::new().run(&json!({}), &seize.each_ref().map(String::as_str)).ok(), "ok");
}

#[test]
fn a_memory_file_is_no_way_round_the_list_of_programs() {
    let lab = Lab::new();
    let script = "$n = 'x'; $f = syscall(SYS_memfd_create, $n, 0); open(M, '>&', $f); open(T, '/bin/true'); local $/; print M <T>; close M; exec \"/proc/self/fd/$f\"; print 0 + $!";
    assert_eq!(lab.perl(Some(&json!({})), script), "");
    assert_eq!(lab.perl(Some(&json!({"fs": {"exec": ["/usr/bin/perl"]}})), script), "13");
}

#[test]
fn no_socket_of_a_run_makes_whoever_closes_it_wait() {
    // Prints what `SO_LINGER` became for each request.
    let script = "socket(S, 2, 1, 0);
        for ([1, 1000], [1, -1], [1, 0], [1, 1000, (0) x 2000]) {
            setsockopt(S, 1, 13, pack('i*', @$_)) or die $!; print unpack('i', getsockopt(S, 1, 13)), ' ' }
        setsockopt(S, 6, 1, pack('i*', 1, (0) x 2000)) or die $!; print unpack('i', getsockopt(S, 6, 1))";
    let lab = Lab::new();
    assert_eq!(lab.perl(None, script), "1 1 1 1 1");
    assert_eq!(lab.perl(Some(&generous()), script), "0 0 1 0 1");
    if IS_X86 {
        let x32 = "socket(S, 2, 1, 0); $v = pack('ii', 1, 1000);
            print syscall(0x40000000 + 541, fileno(S), 1, 13, $v, 8) ? 0 + $! : 'ok'";
        assert_eq!([None, Some(&generous())].map(|policy| lab.perl(policy, x32)), ["ok", "1"]);
        lab.log("last").has("sys linger", "linger", "E_POLICY_DENIED");
    }
}
