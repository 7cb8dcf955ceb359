//! A run has the uid of its broker, its launcher and its neighbours, and reaches none of them.

use serde_json::json;

use crate::callers::running;
use crate::doors::generous;
use crate::support::arch::numbered;
use crate::support::{Daemon, Lab, eventually, is_landlock, runtime, sh};

#[test]
fn a_run_cannot_signal_trace_adjust_or_read_its_broker_its_launcher_or_another_run() {
    let lab = Lab::new();
    let mut neighbour = lab.session(&generous(), &[]);
    let theirs = neighbour.value("cat /proc/self/stat").split(' ').next().unwrap().to_owned();
    let calls = "sub try { print $_[0] < 0 ? 0 + $! : 'ok', ' ' } ($b, $n) = ('x', pack('QQ', 99, 99)); $v = pack('PQ', $b, 1);
        try syscall(SYS_kill, $p, 18); try syscall(SYS_tgkill, $p, $p, 18); try syscall(424, syscall(434, $p, 0), 18, 0, 0);
        try syscall(SYS_ptrace, 0x4206, $p, 0, 0); try syscall(SYS_process_vm_readv, $p, $v, 1, $v, 1, 0); try syscall(438, syscall(434, $p, 0), 0, 0);
        try syscall(SYS_prlimit64, $p, 7, $n, 0); try syscall(SYS_setpriority, 0, $p, 5); try syscall(SYS_sched_setaffinity, $p, 8, $n);
        try open(F, $_) ? 0 : -1 for map \"/proc/$p/$_\", qw(environ mem maps fd/0 cwd/. root/etc/passwd)";
    for target in [
        Daemon::shared().pid().to_string(),
        "getppid".into(),
        neighbour.launcher.0.id().to_string(),
        theirs,
    ] {
        let outcomes = lab.perl(Some(&generous()), &format!("$p = {target}; {calls}"));
        assert_eq!(outcomes, "1 1 1 1 1 1 1 1 1 13 13 13 13 13 13", "{target}");
        let log = lab.log("last");
        // The kernel refuses to trace root's processes before it asks the hooks.
        for action in
            ["signal", "adjust-process"].into_iter().chain(is_landlock().then_some("ptrace"))
        {
            log.has(&format!("sys {action}"), "", "E_POLICY_DENIED");
        }
    }
    // A group, and all: only its own child dies.
    let widely = "$SIG{TERM} = 'IGNORE'; for $to (0, -1) { pipe(R, W); unless (fork) { $SIG{TERM} = 'DEFAULT'; close W; sleep 99 }
        close W; <R>; kill 'TERM', $to; wait; print $?, ' ' }";
    assert_eq!(lab.perl(Some(&generous()), widely), "15 15");
    neighbour.expect(&[("read /etc/passwd", "ok")]);
    neighbour.end();
}

#[test]
fn a_run_reaches_no_file_or_socket_of_its_broker() {
    let lab = Lab::new();
    lab.sh("echo value | beadle secret set same-user");
    let mut neighbour = lab.session(&json!({}), &[]);
    let files = sh(&format!("find {} {} -type f ! -path '*/compiled/*'", lab.state, runtime()));
    assert!(
        ["keys.json", "audit.db", "secrets/"].iter().all(|name| files.contains(name)),
        "{files}"
    );
    let (socket, control) = (
        neighbour.value("env BEADLE_SOCKET"),
        sh(&format!("ls {}/*/control | head -1", runtime())),
    );
    let mut session = lab.session(&generous(), &[]);
    for file in files.lines() {
        let attempts =
            ["read", "write", "unlink", "truncate", "chmod"].map(|verb| format!("{verb} {file}"));
        session.expect(&attempts.each_ref().map(|attempt| (attempt.as_str(), "EPERM")));
    }
    let folder = control.trim_end_matches("/control");
    session.expect(&[
        (&format!("unix {control}"), "EPERM"),
        (&format!("unix {socket}"), "EPERM"),
        (&format!("symlink {control} near"), "ok"),
        ("unix near", "EPERM"),
        (&format!("unlink {control}"), "EPERM"),
        (&format!("rename {folder} {folder}x"), "EPERM"),
        (&format!("rename {0} {0}x", runtime()), "EPERM"),
        ("rename /var/lib /var/moved", "EXDEV"),
    ]);
    assert_eq!(session.call("halt", json!({})), Err("E_UNKNOWN_METHOD".into()));
    session.end();
    lab.sh("beadle secret remove same-user");
}

/// It leaves its session, and then forks and ends without pause, so that it never keeps an id.
const FUGITIVE: &str = "setsid sleep 4322 >/dev/null 2>&1 &
    perl -e 'use POSIX; open(F, q(>>), q(alive)); syswrite(F, 1), setsid, fork && _exit(0) while 1' >/dev/null 2>&1 &
    until [ -s alive ]; do sleep 0.05; done";

fn nothing_is_left(lab: &Lab) {
    let size = || lab.sh("sleep 0.3; stat -c %s alive");
    assert!(size() == size() && !running("sleep 4322"));
}

#[test]
fn nothing_outlives_a_run_not_even_a_process_that_keeps_forking() {
    let lab = Lab::new();
    lab.script(&generous(), FUGITIVE).ok();
    nothing_is_left(&lab);
}

#[test]
fn with_its_launcher_and_its_broker_killed_a_run_stays_confined_until_the_next_ends_it() {
    let lab = Lab::new();
    lab.sh("touch alive");
    let script = "$| = 1; syscall(SYS_prctl, 38, 1, 0, 0, 0); $SIG{HUP} = 'IGNORE'; $allow = pack('SCCL', 6, 0, 0, 0x7fff0000);
        $filter = pack('Sx6P', 1, $allow); <STDIN>; print \"ok $ENV{BEADLE_RUN_ID}\\n\"; exec 'sleep', 4322 unless fork;
        while (<STDIN>) { syscall(SYS_seccomp, 1, 8, $filter); print open(F, '/etc/shadow') || mkdir('made') ? 'open' : 'shut', \"\\n\" }";
    let mut session = crate::support::Session::start(
        &lab,
        &mut lab.confined(&json!({}), &[], &["perl", "-e", &numbered(script)]),
    );
    // With no launcher, its loader could open nothing more.
    let is_loaded = "grep -qs libc.so /proc/$(pgrep -fx 'sleep 4322')/maps && echo yes || true";
    eventually("its child ran", || (crate::support::sh(is_loaded) == "yes").then_some(()));
    Daemon::shared().kill();
    session.launcher.0.kill().unwrap();
    eventually("the launcher was gone", || session.launcher.0.try_wait().unwrap());
    assert_eq!(session.ask("try"), "shut");
    assert!(running("sleep 4322"));
    drop(Daemon::shared());
    assert_eq!(
        eventually("the run was closed", || lab.entries(&session.id, 11).pop())["ended_by"],
        "the loss of its launcher"
    );
    nothing_is_left(&lab);
}

#[test]
fn a_command_cannot_stop_or_end_its_launcher_by_being_stopped() {
    let lab = Lab::new();
    let traced = lab.run(
        &json!({}),
        &["perl", "-e", &numbered("syscall(SYS_ptrace, 0, 0, 0, 0); kill 'ABRT', $$")],
    );
    assert!([134, 137].contains(&traced.status), "{traced:?}");
    if is_landlock() {
        assert_eq!(
            lab.script(&json!({}), "(kill -STOP $$; sleep 0.3; kill -CONT $$) & wait; echo on")
                .ok(),
            "on"
        );
    }
}
