//! Requests that wait for a person.

use serde_json::{Value, json};

use crate::support::hosts::local_echo;
use crate::support::whoami;
use crate::support::{Daemon, Lab, Session, eventually};

/// The request of `session` that waits.
pub fn waiting(lab: &Lab, session: &Session) -> Value {
    eventually("a request waited", || {
        lab.beadle(&["approvals", "--json"])
            .rows()
            .into_iter()
            .find(|row| row["top_run_id"] == *session.id)
    })
}

/// Runs a command that waits, answers it, and gives its outcome.
pub fn answered(lab: &Lab, session: &mut Session, command: &str, answer: &str) -> String {
    session.tell(command);
    let request = waiting(lab, session);
    assert!(session.is_silent());
    lab.beadle(&[answer, request["id"].as_str().unwrap()]).ok();
    session.hear()
}

fn policy(echo: &str) -> Value {
    json!({
        "fs": {"write": ["${CWD}/**", {"pattern": "${CWD}/prod/**", "approve": true}]},
        "net": {"connect": [{"pattern": format!("ip:{echo}"), "approve": true}]},
    })
}

#[test]
fn files_and_connections_wait_and_the_log_says_who_decided() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    lab.sh("mkdir prod");
    let mut session = lab.session(&policy(&echo), &[]);
    session.expect(&[("put other x", "ok")]);
    assert_eq!(answered(&lab, &mut session, "put prod/yes x", "approve"), "ok");
    assert_eq!(answered(&lab, &mut session, "put prod/no x", "reject"), "EACCES");
    assert_eq!(answered(&lab, &mut session, &format!("connect {echo}"), "approve"), "ok");
    assert_eq!(answered(&lab, &mut session, &format!("connect {echo}"), "reject"), "ECONNREFUSED");
    assert_eq!(lab.sh("ls prod"), "yes");
    let log = session.end();
    for (op, target, outcome) in [
        ("fs.write", "prod/yes", "allow"),
        ("fs.write", "prod/no", "E_APPROVAL_DENIED"),
        ("net.connect", &echo, "allow"),
    ] {
        assert_eq!(log.has(op, target, outcome)["decided_by"]["user"], whoami());
    }
}

#[test]
fn neither_the_run_nor_another_user_can_approve() {
    let lab = Lab::new();
    lab.sh("mkdir prod");
    let mut session = lab.session(&policy("127.0.0.1:1"), &[]);
    session.tell("put prod/f x");
    let id = waiting(&lab, &session)["id"].as_str().unwrap().to_owned();
    lab.run(&json!({}), &["beadle", "approve", &id]).fails(1, &["inside a run"]);
    lab.run(&json!({}), &["env", "-u", "BEADLE_SOCKET", "beadle", "approve", &id]).fails(1, &[]);
    lab.run(&json!({}), &["beadle", "call", "approval.approve", &json!({"id": id}).to_string()])
        .fails(1, &["E_UNKNOWN_METHOD"]);
    let stranger = |arguments: &str| {
        lab.sh(&format!(
            "setpriv --reuid 1002 --regid 1002 --clear-groups beadle {arguments} 2>&1 || true"
        ))
    };
    assert!(!stranger("approvals --json").contains(&id));
    // A user's own broker is closed to others altogether.
    let refusal = if whoami() == "root" { "E_NOT_FOUND" } else { "Permission denied" };
    for answer in ["approve", "reject"] {
        assert!(stranger(&format!("{answer} {id}")).contains(refusal));
    }
    assert!(session.is_silent());
    lab.beadle(&["kill", &session.id]).ok();
    assert_eq!(lab.beadle(&["approvals", "--json"]).ok(), "");
}

#[test]
fn silence_is_a_no() {
    let lab = Lab::new();
    lab.sh("mkdir prod");
    Daemon::shared().restart(&["--approval-timeout", "1"]);
    let log = lab.expect(&policy("127.0.0.1:1"), &[("put prod/f x", "EACCES")]);
    Daemon::shared().restart(&[]);
    assert!(
        log.has("fs.write", "prod/f", "E_APPROVAL_DENIED")["detail"]
            .as_str()
            .unwrap()
            .contains("nobody answered")
    );
}

#[test]
fn a_request_ends_with_its_caller_whatever_its_kind() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    lab.sh("mkdir prod");
    let mut policy = policy(&echo);
    policy["fs"]["read"] = json!(["${CWD}/**", "/usr/local/bin/probe"]);
    let server = json!({"command": ["probe", "mcp"]});
    policy["tools"] =
        json!({"allow": [{"pattern": "deploy", "approve": true}], "servers": {"odd": server}});
    let call =
        json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "deploy"}});
    lab.file("call", format!("{call}\n"));
    let kinds = [
        ("fs.write", "exec probe 'put prod/f x'".into()),
        ("net.connect", format!("exec probe 'connect {echo}'")),
        ("tool.call", r#"exec beadle call tool.call '{"server": "odd", "tool": "deploy"}'"#.into()),
        // Here it is the reader of the gateway's answers that is killed.
        ("tool.call", "mkfifo out; beadle mcp odd < call > out & exec cat out".into()),
    ];
    for (op, command) in kinds {
        lab.file("ask", format!("#!/bin/sh\necho $$ > pid; {command}\n"));
        let script = "./ask > /dev/null 2>&1 & exec probe";
        let session = Session::start(&lab, &mut lab.confined(&policy, &[], &["sh", "-c", script]));
        let id = waiting(&lab, &session)["id"].take();
        lab.sh("kill -9 $(cat pid)");
        eventually("it was withdrawn", || {
            lab.beadle(&["approvals", "--json"]).ok().is_empty().then_some(())
        });
        lab.beadle(&["approve", id.as_str().unwrap()]).fails(1, &["E_NOT_FOUND"]);
        let log = session.end();
        assert_eq!(
            log.has(op, "", "E_APPROVAL_DENIED")["detail"],
            "its caller stopped waiting",
            "{command}"
        );
        assert!(log.find("tool.result", "").is_empty());
    }
}
