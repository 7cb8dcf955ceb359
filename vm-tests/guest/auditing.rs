//! `run --audit`, and `learn --from`.

use std::collections::BTreeSet;
use std::os::unix::net::UnixListener;

use serde_json::{Value, json};

use crate::support::{Lab, Log, Output, hosts};

/// `op target` of each marked row, with no repeats.
pub fn marked(lab: &Lab, log: &Log) -> Vec<String> {
    let rows = log.0.iter().filter(|row| row["would_deny"] == true);
    let words = |row: &Value| format!("{} {}", row["op"], row["target"]).replace('"', "");
    Vec::from_iter(BTreeSet::from_iter(rows.map(|row| words(row).replace(&lab.path(""), ""))))
}

#[test]
fn it_opens_and_marks_what_no_rule_covers_and_nothing_else() {
    let lab = Lab::new();
    hosts::start();
    lab.sh("touch ruled other denied revoked /tmp/anothers; chmod 666 /tmp/anothers");
    let _socket = UnixListener::bind(lab.path("socket")).unwrap();
    let echo = hosts::local_echo("127.0.0.1");
    let policy = json!({
        "fs": {"read": ["${CWD}/ruled", "${CWD}/revoked"], "deny": ["${CWD}/denied"]},
        "net": {"connect": ["dns:web.test:7"], "deny": ["dns:admin.wild.test", "ip:198.51.100.3:*"]},
    });
    let mut session = lab.session(&policy, &["--audit"]);
    session.capability("fs.write", "/**");
    session.revoke("fs.read", "revoked");
    let by_address = "exec curl -s -H Host:admin.wild.test http://198.51.100.2";
    assert!(session.ask(by_address).starts_with("exit status"));
    session.expect(&[
        ("read ruled", "ok"),
        ("put ruled x", "ok"),
        ("read other", "ok"),
        ("read /tmp/anothers", "ok"),
        ("put /tmp/audited-own x", "ok"),
        ("read /tmp/audited-own", "ok"),
        ("read /proc/self/status", "ok"),
        ("read denied", "EPERM"),
        ("read revoked", "EACCES"),
        ("write /dev/random", "EACCES"),
        ("read /var/lib/beadle/keys.json", "EPERM"),
        ("unix socket", "EACCES"),
        ("connect web.test:7", "ok"),
        ("connect web.test:25", "ok"),
        ("connect private.wild.test:7", "ok"),
        (&format!("connect {echo}"), "ok"),
        ("resolve admin.wild.test", "unknown"),
        ("connect 198.51.100.3:7", "EPERM"),
    ]);
    assert_eq!(
        session.call("tool.authorize", json!({"server": "s", "tool": "t"})),
        Err("E_CAP_MISSING".into())
    );
    let log = session.end();
    let mut found = marked(&lab, &log);
    // The hosts file chooses the name of the loopback address.
    let port = echo.trim_start_matches("127.0.0.1");
    assert_eq!(found.extract_if(.., |row| row.ends_with(port)).count(), 1);
    let expected = [
        "fs.read /tmp/anothers",
        "fs.read other",
        "fs.write ruled",
        "net.connect 198.51.100.2:80",
        "net.connect private.wild.test:7",
        "net.connect web.test:25",
        "net.dns private.wild.test",
    ];
    assert_eq!(found, expected);
    log.has("net.connect", "admin.wild.test:80", "E_POLICY_DENIED");
    log.has("fs.read", "revoked", "E_CAP_REVOKED");

    lab.file("p.json", "{}");
    let explain = |op, target| lab.beadle(&["policy", "explain", "--audit", "p.json", op, target]);
    assert!(explain("fs.read", "other").ok().contains("would_deny"));
    explain("net.connect", "169.254.0.9:80").fails(1, &["E_CAP_MISSING"]);
}

const POLICY: &str = r#"// Ours.
{
  "net": {"deny": ["dns:admin.wild.test"]}, // first
  "fs": {
    "read": [
      "${CWD}/job" // why
    ],
    "exec": ["/usr/bin/{dash,sh,mkdir}", "${CWD}/job", "/usr/local/bin/probe"]
  }
}"#;

#[test]
fn learning_from_it_completes_the_policy_and_keeps_its_text() {
    let lab = Lab::new();
    hosts::start();
    lab.file("p.json", POLICY);
    lab.file("table", "data");
    let job =
        "#!/bin/sh -e\ncat table; mkdir -p out/$$; echo x > out/$$/f; probe 'connect web.test:7'";
    lab.file("job", job);
    let audited = lab.beadle(&["run", "--policy", "p.json", "--audit", "./job"]);
    audited.fails(
        0,
        &["trust", "would deny: ", "add \"${CWD}/table\"", "dns:web.test:7", "learn --from"],
    );
    let why = lab.beadle(&["why", "--json"]).rows();
    assert!(!why.is_empty() && why.iter().all(|row| row["would_deny"] == true), "{why:?}");
    lab.beadle(&["report", "last", "--html", "page.html"]).ok();
    assert!(lab.sh("cat page.html").contains(r#"{"would_deny":true}"#));

    lab.beadle(&["learn", "--from", "last", "--output", "copy.json"]).ok();
    assert_eq!(lab.sh("cat p.json"), POLICY);
    lab.beadle(&["learn", "--from", "last"]).fails(0, &["added \"dns:web.test:7\" to net.connect"]);
    let learned = lab.sh("cat p.json");
    let mut rest = learned.chars();
    assert!(POLICY.chars().all(|old| old == ' ' || rest.any(|new| new == old)), "{learned}");
    lab.beadle(&["learn", "--from", "last"]).fails(0, &["lacks nothing"]);
    assert_eq!([lab.sh("cat p.json"), lab.sh("cat copy.json")], [&*learned; 2]);

    assert_eq!(lab.beadle(&["run", "--policy", "p.json", "./job"]).ok(), "dataok");
    assert_eq!(lab.beadle(&["audit", "show", "--run", "last", "--denied"]).ok(), "", "{learned}");
}

#[test]
fn a_sub_runs_flag_stops_at_its_parent_and_a_parents_marks_its_sub_runs() {
    let lab = Lab::new();
    hosts::start();
    lab.sh("mkdir in; touch in/f out");
    lab.file("in/none.json", "{}");
    lab.file("in/out.json", r#"{"fs": {"read": ["${CWD}/out"]}}"#);
    let parent = json!({"fs": {"read": ["${CWD}/in/**"]}, "net": {"connect": ["dns:web.test:7"]}});
    let steps =
        ["read in/f", "read out", "write in/f", "connect web.test:7", "connect 198.51.100.3:7"];
    let run = |outer: &[&str], inner: &[&str]| {
        let command = [&["beadle", "run", "--policy"], inner, &["probe"], &steps].concat();
        let outcomes = Output::of(&mut lab.confined(&parent, outer, &command)).ok();
        let mut rows = lab.log("last");
        rows.0.retain(|row| row["program"] == "probe");
        (outcomes.replace('\n', " "), marked(&lab, &rows))
    };
    let (outcomes, marks) = run(&[], &["in/none.json", "--audit"]);
    assert_eq!(outcomes, "ok EACCES EACCES ok EACCES");
    assert_eq!(marks, ["fs.read in/f", "net.connect web.test:7", "net.dns web.test"]);
    let (outcomes, marks) = run(&["--audit"], &["in/out.json"]);
    assert!(outcomes.starts_with("EACCES ok EACCES"), "{outcomes}");
    assert_eq!(marks, ["fs.read out"]);
}
