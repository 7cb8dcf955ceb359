//! System calls of newer kernels, and ioctls that change a file through a read-only descriptor.

use serde_json::{Value, json};

use crate::files::{formatted, on_disk};
use crate::support::arch::IS_X86;
use crate::support::{Lab, Output, either, is_landlock, kernel_is_at_least};

fn policy() -> Value {
    json!({"fs": {"read": ["${CWD}/{rw,ro}"], "write": ["${CWD}/rw"]}})
}

const SHOW: &str = "sub show { print $_[0] < 0 ? 0 + $! : 'ok', ' ' }";

#[test]
fn the_at_calls_for_attributes_are_judged_and_mediated() {
    let lab = on_disk("at-calls");
    lab.sh("touch rw ro shut");
    // setxattrat, getxattrat, removexattrat and file_setattr.
    let script = format!(
        "{SHOW} ($n, $v, $a) = ('user.test', '1', pack('Qx16', 0x80)); $x = pack('PLL', $v, 1, 0);
         for $f ('rw', 'ro', 'shut') {{ $p = $f; show syscall($_, -100, $p, 0, $n, $x, 16) for 463, 464;
             show syscall(466, -100, $p, 0, $n); show syscall(469, -100, $p, $a, 24, 0) }}"
    );
    let has_them = kernel_is_at_least([6, 17]);
    let unless_old = |text: &str| if has_them { text.into() } else { ["38"; 12].join(" ") };
    assert_eq!(lab.perl(None, &script), unless_old(&["ok"; 12].join(" ")));
    for options in [&[][..], &["--strict"]] {
        let output =
            Output::of(&mut lab.confined(&policy(), options, &["perl", "-e", &script])).ok();
        // Under Landlock they do not exist, and programs use the older calls.
        if has_them && !is_landlock() {
            assert_eq!(output, "ok ok ok ok 13 61 13 13 13 13 13 13", "{options:?}");
            let log = lab.log("last");
            assert_eq!(
                log.has("fs.write flags", "/rw", "allow")["mediated"] == true,
                !options.is_empty()
            );
            log.has("fs.write xattr", "/ro", "E_CAP_MISSING");
            log.has("fs.read getxattr", "/shut", "E_CAP_MISSING");
        } else {
            assert!(output.starts_with("38 38 38 38"), "{output}");
        }
    }
}

#[test]
fn asking_whether_a_file_may_be_executed_gets_the_policys_answer() {
    let lab = Lab::new();
    lab.file("listed", "");
    lab.file("other", "");
    let script = format!(
        "{SHOW} $v = pack('pQ', 'x', 0); for ('listed', 'other') {{ $p = $_; show syscall(SYS_execveat, -100, $p, $v, 0, 0x10000) }}"
    );
    let policy = json!({"fs": {"read": ["${CWD}/*"], "exec": ["/usr/bin/perl", "${CWD}/listed"]}});
    let outcomes = [lab.perl(None, &script), lab.perl(Some(&policy), &script)];
    if kernel_is_at_least([6, 14]) {
        assert_eq!(outcomes, ["ok ok", "ok 13"]);
        lab.log("last").has("fs.exec", "/other", "E_CAP_MISSING");
    } else {
        // The monitor judges the file before the kernel can turn the flag down.
        assert_eq!(outcomes, ["22 22", either("22 22", "22 13")]);
    }
}

#[test]
fn a_call_that_is_newer_than_the_table_does_not_exist() {
    let lab = Lab::new();
    // Linux 6.19's `listns`, given no request. On x86_64 it has a second number.
    let second = if IS_X86 { 470 + (1 << 30) } else { 470 };
    let script = format!("{SHOW} show syscall($_, 0, 0, 0, 0) for 470, {second}");
    assert_eq!(lab.perl(Some(&json!({})), &script), "38 38");
    assert_eq!(lab.perl(None, &script).contains("38"), !kernel_is_at_least([6, 19]));
}

#[test]
fn setting_fat_attributes_is_a_write() {
    let lab = formatted(
        "fat",
        "modprobe vfat; modprobe nls_cp437; modprobe nls_ascii; /run/busybox mkdosfs",
    );
    lab.sh("touch rw ro");
    let script = format!(
        "{SHOW} $hidden = pack('L', 0x22); for ('rw', 'ro') {{ open(F, $_); show syscall(SYS_ioctl, fileno(F), 0x40047211, $hidden) }}"
    );
    assert_eq!(lab.perl(Some(&policy()), &script), "ok 13");
    lab.log("last").has("fs.write flags", "/ro", "E_CAP_MISSING");
    assert_eq!(lab.perl(None, &script), "ok ok");
}

#[test]
fn an_unknown_ioctl_that_hands_data_to_a_read_only_file_is_a_write() {
    let lab = Lab::new();
    lab.sh("touch rw ro");
    let script = format!(
        "{SHOW} $b = 'x' x 8; for ('rw', 'ro') {{ open(F, $_); show syscall(SYS_ioctl, fileno(F), $_, $b) for 0x4004fefe, 0x8004fefe }}"
    );
    // ENOTTY comes from the file system, which has no such command.
    assert_eq!(lab.perl(Some(&policy()), &script), "25 25 13 25");
    let remove_key = format!(
        "{SHOW} open(F, 'rw'); $b = chr(0) x 64; show syscall(SYS_ioctl, fileno(F), 0xc0406618, $b)"
    );
    assert_eq!([None, Some(&policy())].map(|policy| lab.perl(policy, &remove_key)), ["25", "1"]);
}
