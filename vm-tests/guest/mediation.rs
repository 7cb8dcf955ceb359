//! Mediated files: the entry is on disk before the call returns.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::approvals::{answered, waiting};
use crate::files::{on_disk, try_every_change, workspace};
use crate::support::either;
use crate::support::{Daemon, Lab, Output};

fn mediated(extra: &str) -> Value {
    json!({"fs": {"read": ["${CWD}/**", {"pattern": "${CWD}/m/**", extra: true}], "write": ["${CWD}/**"]}})
}

#[test]
fn strict_judges_every_change_as_the_lease_would() {
    try_every_change(&on_disk("strict"), &["--strict"]);
}

#[test]
fn unmodified_programs_work_under_strict() {
    let lab = Lab::new();
    lab.sh("cp /bin/sh shell; mkdir d; ln -s d link");
    lab.file(
        "script",
        format!(
            "#!{}\necho one > link/f; cp -p d/f d/g; mv d/g h; cat h /proc/self/fd/0 < d/f\n",
            lab.path("shell")
        ),
    );
    lab.file("child.json", workspace().to_string());
    let script = "export HOME=$PWD; ./script; git init -q r; git -C r status -s; beadle run --policy child.json -- cat h; probe 'unix-listen s sock' 'open . tmpfile'";
    let output = Output::of(&mut lab.confined(&workspace(), &["--strict"], &["sh", "-ec", script]));
    assert_eq!(
        (output.stdout.as_str(), output.stderr.as_str()),
        ("one\none\none\nok\nEOPNOTSUPP", "")
    );
    let log = lab.log("last");
    assert!(
        log.0
            .iter()
            .filter(|row| row["target"].as_str().unwrap().starts_with(&lab.dir))
            .all(|row| row["mediated"] == true)
    );
    assert_eq!(log.has("fs.read", "libc.so.6", "allow")["mediated"], Value::Null);
}

#[test]
fn the_entry_survives_a_broker_killed_as_the_call_returns() {
    let lab = Lab::new();
    lab.sh("mkdir m; touch m/one m/two m/three leased");
    let mut session = lab.session(&mediated("mediate"), &[]);
    session.expect(&[("read m/one", "ok")]);
    Daemon::shared().kill();
    assert_eq!(lab.entries(&session.id, 31)[0]["target"], lab.path("m/one"));

    // With no broker the call cannot return, and the next broker answers it.
    session.tell("read m/two");
    assert!(session.is_silent());
    let daemon = Daemon::shared();
    assert_eq!(session.hear(), "ok");
    daemon.signal(Signal::STOP);
    session.tell("read m/three");
    assert!(session.is_silent());
    daemon.signal(Signal::CONT);
    assert_eq!(session.hear(), "ok");
}

#[test]
fn a_call_that_a_dead_broker_had_taken_is_refused() {
    let lab = Lab::new();
    lab.file("m/f", "");
    let mut session = lab.session(&mediated("approve"), &[]);
    session.tell("read m/f");
    waiting(&lab, &session);
    Daemon::shared().restart(&[]);
    assert_eq!(session.hear(), "EACCES");
}

#[test]
fn a_path_swapped_between_check_and_use_is_not_followed() {
    let lab = Lab::new();
    lab.sh("mkdir m; echo dull > m/dull; echo secret > m/secret; ln -s m/dull link");
    let mut session = lab.session(&mediated("approve"), &[]);
    session.tell("cat link");
    let request = waiting(&lab, &session);
    assert_eq!(request["target"], lab.path("m/dull"));
    lab.sh("ln -sf m/secret link");
    lab.beadle(&["approve", request["id"].as_str().unwrap()]).ok();
    // The hooks see the other file and refuse it. The monitor opens the one that was approved.
    assert_eq!(session.hear(), either("EACCES", "ok dull"));
    // Nor can the file be moved to a name that needs no approval.
    session.expect(&[("rename m/secret plain", "EACCES"), ("rename m free", "EACCES")]);
    let log = session.end();
    let reads =
        Vec::from_iter(log.find("fs.read", "m/secret").iter().map(|row| row["reason"].clone()));
    assert_eq!(reads, either(vec!["E_UNRESOLVED"], vec![]));
}

#[test]
fn a_script_does_not_get_round_the_approval_of_its_interpreter() {
    let lab = Lab::new();
    lab.file("script", "#!/usr/bin/echo\n");
    let programs =
        json!(["/usr/local/bin/probe", "${CWD}/*", {"pattern": "/usr/bin/echo", "approve": true}]);
    let mut session = lab.session(&json!({"fs": {"read": ["${CWD}/*"], "exec": programs}}), &[]);
    assert_eq!(answered(&lab, &mut session, "exec ./script", "reject"), "EACCES");
    assert_eq!(answered(&lab, &mut session, "exec ./script", "approve"), "ok ./script");
}

#[test]
fn a_run_with_no_mediated_rule_has_no_filter_that_parks_calls() {
    let lab = Lab::new();
    let filters =
        |policy: &Value| lab.run(policy, &["grep", "Seccomp_filters:", "/proc/self/status"]).ok();
    assert_eq!(
        [&workspace(), &mediated("mediate")].map(filters),
        ["Seccomp_filters:\t1", "Seccomp_filters:\t2"]
    );
}
