//! `extends`, and the flags that add to a policy.

use serde_json::{Value, json};

use crate::support::{Lab, Session, hosts};

#[test]
fn extended_rules_hold_and_no_way_to_their_files_can_be_changed() {
    let lab = Lab::new();
    let everything =
        json!({"read": ["${CWD}/**"], "write": ["${CWD}/**"], "deny": ["${CWD}/theirs"]});
    let server = json!({"command": ["probe", "mcp"], "policy": "server.json"});
    let base = json!({"fs": everything, "budgets": {"tool_calls": 1}, "tools": {"allow": ["probe"], "servers": {"s": server}}});
    lab.file("team/real/base.json", base.to_string());
    lab.file("team/real/server.json", json!({"extends": ["../../tools.json"]}).to_string());
    lab.file("tools.json", json!({"fs": {"write": ["${CWD}/**"]}}).to_string());
    let own = json!({"extends": ["by/../linked/base.json"], "fs": {"deny": ["${CWD}/ours"]}, "budgets": {"tool_calls": 5}});
    lab.file("p.json", own.to_string());
    lab.sh("mkdir by fake; ln -s team/real linked; touch ours theirs open");

    let mut session =
        Session::start(&lab, &mut lab.command(&["run", "--policy", "p.json", "probe"]));
    session.expect(&[
        ("read open", "ok"),
        ("read ours", "EPERM"),
        ("read theirs", "EPERM"),
        ("write team/real/other", "ok"),
        ("write by/other", "ok"),
        ("write p.json", "EPERM"),
        ("write team/real/base.json", "EPERM"),
        ("unlink team/real/base.json", "EPERM"),
        ("write team/real/server.json", "EPERM"),
        ("write tools.json", "EPERM"),
        ("unlink linked", "EPERM"),
        ("rename open linked", "EPERM"),
        ("rename team moved", "EXDEV"),
        ("rename by moved", "EXDEV"),
        ("unlink by/other", "ok"),
        ("rmdir by", "ok"),
        ("symlink fake by", "EPERM"),
    ]);
    let call = json!({"server": "s", "tool": "probe", "arguments": {"command": "write team/real/base.json"}});
    assert_eq!(crate::mcp::text(&session.call("tool.call", call.clone()).unwrap()), "EPERM");
    assert_eq!(session.call("tool.call", call).unwrap_err(), "E_BUDGET_EXCEEDED");
    let id = session.id.clone();
    let log = session.end();
    log.has("fs.read", "/open", "allow");
    log.has("fs.read", "/theirs", "E_POLICY_DENIED");
    let why = lab.beadle(&["why", &id]).ok();
    assert!(
        why.contains(&format!("theirs\" in {} covers", lab.path("team/real/base.json"))),
        "{why}"
    );
    assert!(why.contains("ours\" in p.json covers"), "{why}");
}

#[test]
fn flags_add_to_the_policy_and_pass_no_deny_or_parent() {
    let (lab, other) = (Lab::new(), Lab::new());
    other.sh("mkdir in out; touch in/a one two; ln -s ../in out/planted");
    let (open, closed) = (hosts::local_echo("127.0.0.1"), hosts::local_echo("127.0.0.1"));
    let [inward, outward, one] = ["in", "out", "one"].map(|name| other.path(name));
    lab.file(".env", "");
    let flags = [
        "--read",
        &inward,
        "--read",
        &one,
        "--read",
        ".env",
        "--write",
        &outward,
        "--connect",
        &open,
    ];
    let mut session = lab.session(&Value::Null, &flags);
    let at = |step: &str| step.replace('@', &other.dir);
    session.expect(&[
        (&at("read @/in/a"), "ok"),
        (&at("write @/in/a"), "EACCES"),
        (&at("read @/one"), "ok"),
        (&at("read @/two"), "EACCES"),
        (&at("put @/out/new text"), "ok"),
        (&at("cat @/out/new"), "ok text"),
        ("read .env", "EPERM"),
        (&format!("connect {open}"), "ok"),
        (&format!("connect {closed}"), "EACCES"),
        (&at("exec beadle run --read @/in -- probe ready"), "ok ok"),
        (&at("exec beadle run --read @/two -- probe ready"), "exit status: 125"),
    ]);
    let log = session.end();
    log.has("net.connect", &open, "allow");
    log.has("fs.read", "/two", "E_CAP_MISSING");

    let planted = other.path("out/planted");
    lab.beadle(&["run", "--write", &outward, "--read", &planted, "true"])
        .fails(125, &["a link", &inward]);
    lab.beadle(&["run", "--connect", "web.test", "true"]).fails(125, &["--connect", "HOST:PORT"]);
}
