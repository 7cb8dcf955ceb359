//! The kernel skips a tracing program while another thread is preempted inside it. No verdict may
//! change.

use serde_json::json;

use crate::budgets::within;
use crate::support::arch::{IS_X86, build_narrow};
use crate::support::{Lab, Session, sh};

/// Eight processes read and set times while a ninth keeps waking up. Each prints how many calls
/// failed.
const BUSY: &str = "
    $waker = fork or do { select(undef, undef, undef, 0.0005) while 1 };
    for $n (1..8) { fork or do {
        open(F, 'f'); open(O, \">out$n\");
        for (1..1000) {
            sysseek(F, 0, 0); $failed++ if sysread(F, $b, 4096) != 100;
            $failed++ if $_ % 10 == 0 && !utime(1, 1, \"out$n\");
        }
        print 0 + $failed; exit } }
    wait for 1..8; kill 9, $waker";

#[test]
fn busy_processes_are_refused_nothing_and_charged_exactly() {
    let lab = Lab::new();
    lab.file("f", [0; 100]);
    assert!(sh("cat /proc/cmdline").contains("preempt=full"), "this guest is not preempted");
    assert_eq!(lab.perl(Some(&within(json!({"file_bytes": 1 << 30}))), BUSY), "00000000");
    assert_eq!(
        lab.beadle(&["status", "last", "--json"]).rows()[0]["budgets"]["file_bytes"]["used"],
        800_000
    );
}

/// The same with copies of a large file's last ten bytes, each into a file that is mapped. Each call
/// fits the budget only if its offsets are known.
const BUSY_COPIES: &str = "
    $waker = fork or do { select(undef, undef, undef, 0.0005) while 1 };
    for $n (1..8) { fork or do {
        open(F, 'f'); open(O, '+>', \"out$n\"); syswrite(O, 'x' x 10);
        syscall(SYS_mmap, 0, 4096, 3, 1, fileno(O), 0);
        for (1..300) {
            sysseek(O, 0, 0); $at = pack('q', 999_990);
            $failed++ if syscall(SYS_sendfile, fileno(O), fileno(F), $at, 1 << 30) != 10;
            sysseek(O, 0, 0); $at = pack('q', 999_990);
            $failed++ if syscall(SYS_copy_file_range, fileno(F), $at, fileno(O), 0, 1 << 30, 0) != 10;
        }
        print 0 + $failed; exit } }
    wait for 1..8; kill 9, $waker";

#[test]
fn busy_copies_near_the_limit_are_refused_nothing() {
    let lab = Lab::new();
    lab.file("f", vec![0; 1_000_000]);
    assert_eq!(lab.perl(Some(&within(json!({"file_bytes": 200_000}))), BUSY_COPIES), "00000000");
}

/// Detaches both tracing programs. That is as if the kernel skipped `settle` every time, and had
/// inlined the function of `sized`.
struct Skipping;

impl Skipping {
    fn begin() -> Self {
        sh("cd /sys/fs/bpf/beadle-*/links-Count-*; rm sized settle; sleep 1");
        Self
    }
}

impl Drop for Skipping {
    /// The broker then attaches the whole group anew.
    fn drop(&mut self) {
        sh("rm -rf /sys/fs/bpf/beadle-*/links-Count-*");
    }
}

fn used(session: &mut Session) -> u64 {
    // Any read settles the thread's last one, and the probe reads its next command.
    session.call("budget.status", json!({})).unwrap()["file_bytes"]["used"].as_u64().unwrap()
}

#[test]
fn with_every_tracing_program_skipped_each_call_is_judged_and_charged_the_same() {
    let lab = Lab::new();
    lab.sh("head -c 100 /dev/zero > small; head -c 5000 /dev/zero > large");
    let mut session = lab.session(&within(json!({"file_bytes": 1000})), &[]);
    let (_skipping, mut total) = (Skipping::begin(), 0);
    for (call, moved, charged) in [
        ("read 1000000 in", 100, 100),
        ("pread 10 in", 10, 10),
        ("readv 60 in", 60, 60),
        ("write 30 out", 30, 30),
        ("writev 20 out", 20, 20),
        ("splice 65536 in", 100, 100),
        ("sendfile 1000000000 in out", 100, 200),
        ("copy 1000000000 in out", 100, 200),
    ] {
        let (command, outcome) = (format!("io {call}"), format!("ok {moved}"));
        session.expect(&[
            ("hold in small r", "ok"),
            ("hold out copy w", "ok"),
            (&command, &outcome),
        ]);
        total += charged;
        assert_eq!(used(&mut session), total, "{call}");
    }
    session.expect(&[
        ("hold big large r", "ok"),
        ("io read 5000 big", "ENOSPC"),
        ("io readv 281 big", "ENOSPC"),
        ("io sendfile 200 big out", "ENOSPC"),
        ("io fallocate 5000 out", "EOPNOTSUPP"),
        ("io writev 281 out", "ENOSPC"),
        ("io write 280 out", "ok 280"),
        ("io write 1 out", "ENOSPC"),
        ("io read 10 in", "ok 0"),
    ]);
    assert_eq!(used(&mut session), 1000);
}

#[test]
fn a_reservation_that_was_not_settled_keeps_nothing_from_other_processes() {
    let lab = Lab::new();
    let _writer = std::fs::File::options().append(true).open(lab.file("f", [0; 100])).unwrap();
    let mut session = lab.session(&within(json!({"file_bytes": 2000})), &[]);
    let _skipping = Skipping::begin();
    // The child reserves 1500 bytes, gets 100, and stops. Its parent then needs all the rest.
    let script = "open(F,'f');$c=fork||do{sysread(F,$b,1500);kill(19,$$)};waitpid($c,2);\
                  open(O,'>out');print(syswrite(O,'x'x1900));kill(9,$c)";
    assert_eq!(session.value(&format!("exec perl -e {script}")), "1900");
}

/// Prints what each 32-bit call gave: write, writev, pread, preadv and pwrite, and then x32's writev.
const OTHER_ABIS: &str = r#"
    static char bytes[200000];
    static unsigned vector[4];
    int out = native(NATIVE_OPEN, (long)"out", 0101, 0600), in = native(NATIVE_OPEN, (long)"in", 0, 0);
    vector[0] = vector[2] = (long)bytes, vector[1] = vector[3] = 10;
    say(narrow(WRITE, out, (long)bytes, 30, 0, 0, 0));
    say(narrow(WRITEV, out, (long)vector, 2, 0, 0, 0));
    say(narrow(PREAD, in, (long)bytes, 200000, OFFSET(199990)));
    vector[3] = 200000;
    say(narrow(PREADV, in, (long)vector, 2, 199985, 0, 0));
    say(narrow(PWRITE, out, (long)bytes, 200000, OFFSET(0)));
    #ifdef x32
    say(x32(516, out, (long)vector, 2));
    #endif
"#;

#[test]
fn the_32_bit_and_x32_calls_are_sized_with_no_tracing_program() {
    let lab = Lab::new();
    build_narrow(&lab, OTHER_ABIS);
    lab.sh("head -c 200000 /dev/zero > in");
    let mut session = lab.session(&within(json!({"file_bytes": 100_000})), &[]);
    let _skipping = Skipping::begin();
    let outcomes = if IS_X86 { "30 20 10 15 -28 -28" } else { "30 20 10 15 -28" };
    assert_eq!(session.value("exec ./abi").trim_end(), outcomes);
}
