//! Budgets for bytes, time, memory and processes.

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::files::{on_disk, workspace};
use crate::support::hosts::local_echo;
use crate::support::{Daemon, Lab, Session, eventually, sh};

pub fn within(budgets: Value) -> Value {
    let mut policy = workspace();
    policy["budgets"] = budgets;
    policy
}

#[test]
fn file_bytes_charges_what_each_call_moves() {
    let lab = Lab::new();
    lab.sh("head -c 100 /dev/zero > small; head -c 5000 /dev/zero > large");
    let mut session = lab.session(&within(json!({"file_bytes": 1000})), &[]);
    let mut total = 0;
    for (call, moved, charged) in [
        ("read 1000000 in", 100, 100),
        ("readv 60 in", 60, 60),
        ("write 30 out", 30, 30),
        ("writev 20 out", 20, 20),
        ("splice 65536 in", 100, 100),
        ("sendfile 1000000000 in out", 100, 200),
        ("copy 1000000000 in out", 100, 200),
    ] {
        session.expect(&[
            ("hold in small r", "ok"),
            ("hold out copy w", "ok"),
            (&format!("io {call}"), &format!("ok {moved}")),
        ]);
        total += charged;
        assert_eq!(
            session.call("budget.status", json!({})).unwrap()["file_bytes"]["used"],
            total,
            "{call}"
        );
    }
    session.expect(&[
        ("hold big large r", "ok"),
        ("io read 5000 big", "ENOSPC"),
        ("io sendfile 200 big out", "ENOSPC"),
        ("hold itself copy r", "ok"),
        ("io sendfile 1000000000 itself out", "ENOSPC"),
        ("io fallocate 5000 out", "EOPNOTSUPP"),
        ("io write 291 out", "ENOSPC"),
        ("io write 290 out", "ok 290"),
        ("io read 1 big", "ENOSPC"),
        ("io read 10 in", "ok 0"),
        ("exec ls /usr/bin/true", "ok /usr/bin/true"),
    ]);
    assert_eq!(session.used("file_bytes"), 1000);
    session.end().has("fs.read read", "large", "E_BUDGET_EXCEEDED");
}

#[test]
fn a_copy_that_fails_after_it_has_moved_its_bytes_is_charged() {
    let lab = Lab::new();
    lab.sh("head -c 400 /dev/zero > in");
    // The kernel cannot write the new offset back to a page that is only readable.
    let script = "open(I, 'in'); open(O, '>out'); $page = syscall(SYS_mmap, 0, 4096, 1, 0x22, -1, 0);
                  syscall(SYS_sendfile, fileno(O), fileno(I), $page, 400), print 0 + $!, ' ' for 1..2; print -s O";
    assert_eq!(lab.perl(Some(&within(json!({"file_bytes": 1000}))), script), "14 14 400");
    assert_eq!(
        lab.beadle(&["status", "last", "--json"]).rows()[0]["budgets"]["file_bytes"]["used"],
        800
    );
    lab.log("last").has("fs.read read", "/in", "E_BUDGET_EXCEEDED");
}

#[test]
fn splice_is_charged_what_it_asks_for_and_a_large_one_is_sent_to_read_and_write() {
    let lab = Lab::new();
    let script = "pipe(R, W); open(O, '>out'); syswrite(W, 'x' x 9000);
        print join ' ', map { $r = syscall(SYS_splice, fileno(R), 0, fileno(O), 0, $_, 0); $r < 0 ? -$! : $r } (1 << 20) + 1, 20001, 9000";
    assert_eq!(lab.perl(Some(&within(json!({"file_bytes": 20_000}))), script), "-22 -28 9000");
    assert_eq!(
        lab.beadle(&["status", "last", "--json"]).rows()[0]["budgets"]["file_bytes"]["used"],
        9000
    );
}

#[test]
fn a_file_that_may_grow_is_read_only_with_a_buffer_that_fits() {
    let lab = Lab::new();
    let writer = File::options().append(true).open(lab.file("log", [0; 100])).unwrap();
    let mut session = lab.session(&within(json!({"file_bytes": 1000})), &[]);
    session.expect(&[
        ("hold f log r", "ok"),
        ("io pread 5000 f", "ENOSPC"),
        ("io pread 900 f", "ok 100"),
    ]);
    session.expect(&[
        ("hold out copy w", "ok"),
        ("io sendfile 1000000000 f out", "Invalid argument (os error 22)"),
    ]);
    drop(writer);
    session.expect(&[("io pread 5000 f", "ok 100")]);
    assert_eq!(session.used("file_bytes"), 200);
}

#[test]
fn a_direct_read_that_fails_after_it_has_moved_bytes_is_charged() {
    let lab = on_disk("direct");
    lab.sh("head -c 100000 /dev/zero | tr '\\0' x > f; sync");
    // The buffer's second half is unmapped, whatever size pages have.
    let script = "sysopen(F, 'f', O_DIRECT); $b = syscall(SYS_mmap, 0, 1 << 17, 3, 0x22, -1, 0) + (1 << 16); syscall(SYS_munmap, $b, 1 << 16); $b -= 4096;
        syscall(SYS_pread64, fileno(F), $b, 8192, 0), print 0 + $!, ' ' for 1..3; open(G, 'f'); print fcntl(G, 4, O_DIRECT) ? 'ok' : 0 + $!";
    assert!(lab.perl(None, script).ends_with(" ok"));
    let outcome = lab.perl(Some(&within(json!({"file_bytes": 20_000}))), script);
    assert!(outcome.ends_with(" 28 22"), "{outcome}");
}

/// Holds a read of a small file at its first page fault, tries to grow the file, and lets the read
/// go on. Prints the error of that try, and what the read gave. With an argument it is a session
/// that leaves the growing to another, and goes on when it is told to. The file must end where a
/// page does.
const GROW_DURING_A_READ: &str = r#"
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>
enum { SIZE = 1 << 20 };
static void *reader(void *buffer) { return (void *)read(open("f", O_RDONLY), buffer, SIZE); }
int main(int words, char **word) {
    int faults = syscall(SYS_userfaultfd, 0);
    void *buffer = mmap(0, SIZE, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), *count;
    struct uffdio_register range = {{(long)buffer, SIZE}, UFFDIO_REGISTER_MODE_MISSING};
    struct uffd_msg fault;
    pthread_t thread;
    if (ioctl(faults, UFFDIO_API, &(struct uffdio_api){UFFD_API}) || ioctl(faults, UFFDIO_REGISTER, &range)) return 1;
    pthread_create(&thread, 0, reader, buffer);
    read(faults, &fault, sizeof fault);
    if (words > 1) while (getchar() != '!') dprintf(1, "ok held\n"), scanf("%*[^\n]"), getchar();
    int error = words > 1 ? 0 : truncate("f", SIZE) ? errno : 0;
    close(faults);
    pthread_join(thread, &count);
    printf("%d %ld\n", error, (long)count);
}"#;

#[test]
fn a_file_cannot_be_grown_under_a_read_to_pass_the_budget() {
    let lab = Lab::new();
    lab.file("grow.c", GROW_DURING_A_READ);
    lab.sh("cc -o grow grow.c; echo 1 > /proc/sys/vm/unprivileged_userfaultfd");
    let (fill, command) = ("head -c 65536 /dev/zero > f", ["./grow"]);
    assert_eq!(lab.sh(&format!("{fill}; ./grow; {fill}")), "0 1048576");
    assert_eq!(lab.run(&within(json!({"file_bytes": 100_000})), &command).ok(), "28 65536");
    lab.log("last").has("fs.write truncate", "", "E_BUDGET_EXCEEDED");
}

#[test]
fn a_process_outside_waits_for_a_read_before_it_grows_the_file() {
    let lab = Lab::new();
    lab.file("grow.c", GROW_DURING_A_READ);
    lab.sh("cc -o grow grow.c; echo 1 > /proc/sys/vm/unprivileged_userfaultfd");
    let append = |path: &str| {
        File::options().append(true).open(path).unwrap().write_all(&[0; 200_000]).unwrap()
    };
    let extend = |path: &str| nix::unistd::truncate(path, 265_536).unwrap();
    for grow in [append, extend] {
        let file = lab.file("f", [0; 65536]);
        let mut free =
            Session::start(&lab, Command::new("./grow").arg("wait").current_dir(&lab.dir));
        grow(&file);
        assert_eq!(free.ask("!"), "0 265536");

        lab.file("f", [0; 65536]);
        let policy = within(json!({"file_bytes": 100_000}));
        let mut run = Session::start(&lab, &mut lab.confined(&policy, &[], &["./grow", "wait"]));
        std::thread::scope(|scope| {
            scope.spawn(|| grow(&file));
            std::thread::sleep(Duration::from_millis(200));
            assert_eq!(run.ask("!"), "0 65536");
        });
        assert_eq!(lab.sh("wc -c < f"), "265536");
    }
}

#[test]
fn a_run_whose_time_cannot_be_read_is_ended_though_the_first_kill_fails() {
    let lab = Lab::new();
    let pid = Daemon::shared().pid();
    let mut session = lab.session(&within(json!({"cpu_ns": 600_000_000_000_u64})), &[]);
    let most = sh(&format!("prlimit --pid {pid} --nofile --output SOFT --noheadings"));
    // With no descriptor to spare the broker can neither read the run's time, which ends the run,
    // nor kill it.
    sh(&format!("prlimit --pid {pid} --nofile=0:"));
    eventually("a kill failed", || Daemon::output().contains("cannot kill").then_some(()));
    sh(&format!("prlimit --pid {pid} --nofile={}:", most.trim()));
    eventually("the run ended", || session.launcher.0.try_wait().unwrap());
    assert_eq!(session.wait(), Some(137));
    assert!(session.errors().contains("a failure to read its CPU time"));
    assert!(lab.log(&session.id).find("budget", "").is_empty());
}

#[test]
fn a_mapped_file_is_charged_whole_and_as_it_grows() {
    let lab = Lab::new();
    lab.sh("head -c 4096 /dev/zero > small; head -c 20000 /dev/zero > large");
    let script = "sub map_file { open(F, '+<', shift); print syscall(SYS_mmap, 0, 4096, 3, 1, fileno(F), 0) == -1 ? 0 + $! : 'ok', ' ' }
                  map_file('large'); map_file('small'); map_file('small'); print truncate(F, $_) ? 'ok' : 0 + $!, ' ' for 20000, 8192";
    assert_eq!(lab.perl(Some(&within(json!({"file_bytes": 10000}))), script), "28 ok ok 28 ok");
    assert_eq!(
        lab.beadle(&["status", "last", "--json"]).rows()[0]["budgets"]["file_bytes"]["used"],
        8192
    );
}

#[test]
fn sixteen_processes_racing_for_the_last_bytes_never_pass_the_budget() {
    let lab = Lab::new();
    let script = "for n in $(seq 16); do probe \"hold f out$n w\" 'times 400 io write 7 f' 'times 8 io write 1 f' >/dev/null & done; wait
                  probe 'hold f last w' 'times 200 io write 1 f' >/dev/null";
    lab.script(&within(json!({"file_bytes": 20_003})), script).ok();
    assert_eq!(lab.sh("cat out* last | wc -c"), "20003");
}

#[test]
fn bytes_is_files_and_network_together() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    let mut policy = within(json!({"bytes": 100}));
    policy["net"] = json!({"connect": [format!("ip:{echo}")]});
    let mut session = lab.session(&policy, &[]);
    session.value(&format!("dial c {echo}"));
    session.expect(&[
        ("hold f f w", "ok"),
        ("io write 60 f", "ok 60"),
        ("send c 0123456789", "ok"),
        ("receive c", "ok 0123456789"),
    ]);
    session.expect(&[
        ("io write 21 f", "ENOSPC"),
        ("io write 20 f", "ok 20"),
        ("send c x", "ok"),
        ("receive c", "ECONNRESET"),
    ]);
}

#[test]
fn the_counting_hooks_are_attached_only_while_a_run_needs_them() {
    let lab = Lab::new();
    let optional = || sh("ls /sys/fs/bpf/beadle-* | grep -c -e Count -e Watch || true");
    let counted = lab.session(&within(json!({"file_bytes": 1})), &[]);
    let _plain = lab.session(&workspace(), &[]);
    assert_eq!(optional(), "2");
    counted.end();
    eventually("they were detached", || (optional() == "0").then_some(()));
}

#[test]
fn time_budgets_end_the_run_with_124() {
    let lab = Lab::new();
    lab.script(&within(json!({"wall_time_ms": 1500})), "trap '' TERM; sleep 1000 & sleep 1000")
        .fails(124, &["wall_time_ms"]);
    lab.log("last").has("budget", "wall_time_ms", "E_BUDGET_EXCEEDED");
    lab.script(&within(json!({"wall_time_ms": 0})), "sleep 1000").fails(124, &["wall_time_ms"]);
    lab.script(&within(json!({"cpu_ns": 1_000_000_000})), "while :; do :; done")
        .fails(124, &["cpu_ns"]);
    assert!(
        lab.beadle(&["status", "last", "--json"]).rows()[0]["budgets"]["cpu_ns"]["used"].as_u64()
            >= Some(1_000_000_000)
    );
    lab.script(&within(json!({"cpu_ns": 4_000_000_000_u64, "wall_time_ms": 600_000})), "sleep 4.2")
        .ok();
}

#[test]
fn the_child_that_passes_memory_bytes_dies_and_the_agent_lives() {
    let output = Lab::new().script(
        &within(json!({"memory_bytes": 40 << 20})),
        "perl -e '$x = q(x) x ($ARGV[0] << 20)' 200 || echo child-died; echo alive",
    );
    assert!(output.stderr.contains("memory_bytes"), "{output:?}");
    assert_eq!(output.ok(), "child-died\nalive");
}

#[test]
fn processes_bounds_the_whole_run() {
    let output = Lab::new().run(
        &within(json!({"processes": 4})),
        &["perl", "-e", "for (1..9) { $p = fork; sleep 99 if $p eq '0'; $n++ if $p } print $n"],
    );
    assert!(output.stderr.contains("processes"), "{output:?}");
    assert_eq!(output.ok(), "3");
}

#[test]
fn a_missing_controller_refuses_the_run_and_is_named() {
    let lab = Lab::new();
    // A version 1 hierarchy takes the controller away, as on hosts that mount both.
    eventually("no run used the controller", || {
        std::fs::write("/sys/fs/cgroup/cgroup.subtree_control", "-pids").ok()
    });
    sh("mkdir /run/pids");
    eventually("the controller was free", || {
        std::process::Command::new("mount")
            .args(["-t", "cgroup", "-o", "pids", "none", "/run/pids"])
            .output()
            .ok()
            .filter(|output| output.status.success())
    });
    let output = lab.run(&within(json!({"processes": 4})), &["touch", "ran"]);
    sh("umount /run/pids");
    eventually("the controller was back", || {
        sh("cat /sys/fs/cgroup/cgroup.controllers").contains("pids").then_some(())
    });
    output.fails(125, &["budgets.processes", "`pids`"]);
    assert_eq!(lab.sh("ls"), "");
}
