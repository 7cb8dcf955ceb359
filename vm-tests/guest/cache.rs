//! A verdict that the hooks have cached stays right, whatever changes under it.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::files::on_disk;
use crate::support::{Background, Lab, Session, eventually};

fn policy() -> Value {
    json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"], "deny": ["${CWD}/shut/**", "${CWD}/**/key"]}})
}

#[test]
fn it_ends_with_a_rename_of_the_file_or_of_a_directory_above() {
    let lab = Lab::new();
    lab.sh("mkdir -p open/deep shut; touch f open/deep/seen open/deep/unseen");
    let mut session = lab.session(&policy(), &[]);
    session.expect(&[("times 3 read f", "ok 3"), ("times 3 read open/deep/seen", "ok 3")]);
    lab.sh("mv open shut/");
    session.expect(&[
        ("read shut/open/deep/unseen", "EPERM"),
        ("read shut/open/deep/seen", "EPERM"),
        ("times 3 read f", "ok 3"),
    ]);
    lab.sh("mv f key");
    session.expect(&[("read key", "EPERM")]);
    lab.sh("mv key renamed");
    session.expect(&[("read renamed", "ok")]);
    session.end().has("fs.read", "/renamed", "allow");
}

#[test]
fn it_holds_for_one_name_on_one_mount() {
    let lab = Lab::new();
    lab.sh("mkdir -p base shut; mount -t tmpfs none base; cd base; mkdir -p open view; touch open/f open/g one ../shut/one; ln open/f open/key
mount --bind open view; mount --bind open/g ../shut/one");
    let mut session = lab.session(&policy(), &[]);
    session.expect(&[
        ("times 3 read base/open/f", "ok 3"),
        ("read base/open/key", "EPERM"),
        ("read base/open/g", "ok"),
        ("read shut/one", "EPERM"),
        ("times 3 read base/view/f", "ok 3"),
    ]);
    lab.sh("mkdir shut/view; mount --move base/view shut/view");
    session.expect(&[("read shut/view/g", "EPERM"), ("read shut/view/f", "EPERM")]);
}

#[test]
fn it_does_not_pass_to_a_new_file_in_an_old_ones_memory() {
    let lab = on_disk("reuse");
    let mut session = lab.session(&policy(), &[]);
    for _ in 0..5 {
        lab.sh("rm -rf shut; sleep 0.1; mkdir open; touch open/f");
        session.expect(&[("times 2 read open/f", "ok 2")]);
        lab.sh("rm -r open; sleep 0.1; mkdir shut; touch shut/f");
        session.expect(&[("read shut/f", "EPERM")]);
    }
}

#[test]
fn it_ends_with_a_revocation_and_is_no_other_runs() {
    let lab = Lab::new();
    lab.sh("touch seen unseen");
    let mut session = lab.session(&policy(), &[]);
    session.expect(&[("times 3 read seen", "ok 3")]);
    lab.expect(&json!({}), &[("read unseen", "EACCES"), ("read seen", "EACCES")]);
    session.expect(&[("read seen", "ok")]);
    session.revoke("fs.read", "/**");
    session.expect(&[("read unseen", "EACCES"), ("read seen", "EACCES")]);
}

#[test]
fn it_ends_with_an_expiry_and_skips_no_rate() {
    let lab = Lab::new();
    lab.sh("touch timed rated");
    let rated = json!({"pattern": "${CWD}/rated", "rate_limit": 2, "rate_window_ms": 600_000});
    let policy =
        |ttl_ms| json!({"fs": {"read": [{"pattern": "${CWD}/timed", "ttl_ms": ttl_ms}, rated]}});
    let mut session = Session::before_expiry(
        &lab,
        policy,
        &[("times 3 read timed", "ok 3"), ("times 5 read rated", "ok 2")],
    );
    eventually("the rule expired", || (session.ask("read timed") == "EACCES").then_some(()));
    session.end().has("fs.read", "/timed", "E_CAP_EXPIRED");
}

#[test]
fn the_root_of_a_chroot_keeps_its_name() {
    let lab = Lab::new();
    lab.file("policy", json!({"fs": {"read": [{"pattern": "/", "ttl_ms": 600_000}]}}).to_string());
    lab.file("enter", format!(
        "mkdir jail; for top in bin dev etc lib lib64 proc run sys tmp usr var; do mkdir jail/$top; mount --rbind /$top jail/$top; done
         exec chroot jail beadle run --policy {} -- probe 'times 3 read /'", lab.path("policy")));
    assert_eq!(lab.sh("unshare --mount sh -e enter"), "ok 3");
}

#[test]
fn a_series_of_reads_is_a_row_for_each() {
    let lab = Lab::new();
    lab.sh("mkdir d; for n in $(seq 0 299); do touch d/é$n; done");
    let log = lab
        .expect(&policy(), &[("times 300 read d/é#", "ok 300"), ("times 300 read d/é#", "ok 300")]);
    let times =
        Vec::from_iter((0..300).map(|n| {
            log.has("fs.read open", &lab.path(&format!("d/é{n}")), "allow")["time"].as_str()
        }));
    assert!(times.is_sorted() && times[0] < times[299]);
    lab.beadle(&["audit", "verify"]).ok();
}

#[test]
fn no_race_with_an_exchange_reaches_a_denied_file() {
    let lab = Lab::new();
    lab.sh("mkdir one two; printf public > one/f; printf public > two/f; printf secret > two/key; ln -s one/f near; ln -s two/key far");
    let flip = "while :; do probe 'times 100 exchange near far' 'times 101 exchange one two' 'times 101 exchange near far'; done";
    let flipper = |mut command: Command| {
        Background(
            command
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .current_dir(&lab.dir)
                .spawn()
                .unwrap(),
        )
    };
    let attempts = ["times 500 is near secret", "times 500 is one/key secret"];
    {
        let mut free = Command::new("sh");
        free.args(["-c", flip]);
        let (_flipper, mut session) = (flipper(free), lab.free_session());
        for attempt in attempts {
            eventually("an unconfined race was won", || {
                (session.value(attempt) != "0").then_some(())
            });
        }
    }
    let (_flipper, mut session) =
        (flipper(lab.confined(&policy(), &[], &["sh", "-c", flip])), lab.session(&policy(), &[]));
    for _ in 0..6 {
        session.expect(&attempts.map(|attempt| (attempt, "ok 0")));
        session.expect(&[("times 200 is one/f public", "ok 200")]);
    }
}
