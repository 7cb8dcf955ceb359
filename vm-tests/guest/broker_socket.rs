//! The socket inside a run: requests, tokens, `fs.open` and the heap.

use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::Lab;
use crate::support::either;

fn refused(reason: &str) -> Result<Value, String> {
    Err(reason.into())
}

#[test]
fn beadle_call_prints_the_result_or_the_reason() {
    let lab = Lab::new();
    let output =
        lab.script(&json!({}), "! cat /etc/shadow 2>/dev/null; beadle call last_denial").rows();
    assert_eq!(
        (&output[0]["target"], &output[0]["fix"].as_str().unwrap().contains("credential")),
        (&json!("/etc/shadow"), &true)
    );
    lab.run(&json!({}), &["beadle", "call", "fs.open", r#"{"path": "/etc/shadow"}"#])
        .fails(1, &["E_CAP_MISSING"]);
    lab.beadle(&["call", "cap.list"]).fails(1, &["inside a run"]);
}

#[test]
fn bad_requests_get_their_reason_and_change_nothing() {
    let lab = Lab::new();
    let mut session = lab.session(&json!({}), &[]);
    let alloc = |id: &str, value: &str| {
        format!(
            r#"{{"jsonrpc":"2.0","id":{id},"method":"heap.alloc","params":{{"value":{value}}}}}"#
        )
    };
    session.raw_call(&alloc("5", "1")).unwrap();
    for (line, reason) in [
        (alloc("5", "1"), "E_REPLAY"),
        (alloc("4", "1"), "E_REPLAY"),
        (alloc("\"six\"", "1"), "E_MALFORMED"),
        (alloc("6", r#"{"a":1,"a":2}"#), "E_MALFORMED"),
        (alloc("7", "9007199254740993"), "E_MALFORMED"),
        (alloc("8", &"[".repeat(5000)), "E_MALFORMED"),
        (alloc("9", "\"HUGE\""), "E_LIMIT"),
        ("not json".into(), "E_MALFORMED"),
        (r#"["2.0",10,"cap.list"]"#.into(), "E_MALFORMED"),
        (r#"{"jsonrpc":"2.0","id":10,"method":"halt"}"#.into(), "E_UNKNOWN_METHOD"),
        (r#"{"jsonrpc":"2.0","id":11,"method":"heap.alloc"}"#.into(), "E_MALFORMED"),
    ] {
        assert_eq!(session.raw_call(&line).unwrap_err()["reason"], reason, "{line:.100}");
    }
    session.raw_call(&alloc("12", "2")).unwrap();
    assert_eq!(session.used("heap_objects"), 2);
    session.end().has("broker.call", "request", "E_REPLAY");
}

#[test]
fn a_forged_token_or_another_runs_is_useless() {
    let lab = Lab::new();
    lab.file("f", "");
    let (mut owner, mut thief) = (lab.session(&workspace(), &[]), lab.session(&json!({}), &[]));
    let tokens = owner.call("cap.list", json!({})).unwrap();
    let token = tokens
        .as_array()
        .unwrap()
        .iter()
        .find(|token| token["resource"] == lab.path("**"))
        .unwrap();
    assert_eq!(token["type"], "FS");
    let changed = |field: &str, value: Value| {
        Value::from_iter(
            token.as_object().unwrap().clone().into_iter().chain([(field.into(), value)]),
        )
    };
    let open = |capability: &Value| json!({"path": "f", "capability": capability});
    owner.call("fs.open", open(token)).unwrap();
    assert_eq!(
        owner.call("fs.open", open(&changed("resource", json!("/**")))),
        refused("E_CAP_INVALID")
    );
    assert_eq!(
        owner.call("fs.open", json!({"path": "/etc/passwd", "capability": token})),
        refused("E_CAP_SCOPE")
    );
    assert_eq!(thief.call("fs.open", open(token)), refused("E_CAP_RUN_ID"));
    assert_eq!(thief.call("fs.open", open(&token["id"])), refused("E_CAP_RUN_ID"));
    assert_eq!(
        thief.call("fs.open", open(&changed("run_id", json!(thief.id.clone())))),
        refused("E_CAP_INVALID")
    );
    let socket = owner.value("env BEADLE_SOCKET");
    thief.expect(&[(&format!("unix {socket}"), "EPERM")]);
    crate::support::Output::of(lab.command(&["call", "cap.list"]).env("BEADLE_SOCKET", socket))
        .fails(1, &[]);
    thief.end().has("fs.read", "/f", "E_CAP_RUN_ID");
}

#[test]
fn fs_open_passes_a_descriptor_and_lends_no_privilege() {
    let lab = Lab::new();
    lab.sh("chmod 777 .; echo data > f; touch roots; chmod 600 roots; ln -s /etc/shadow link");
    let mut policy = workspace();
    policy["budgets"] = either(json!({"file_bytes": 100}), json!({}));
    let mut session = lab.session(&policy, &["--user", "nobody"]);
    session.call("fs.open", json!({"path": "f"})).unwrap();
    session.expect(&[("io read 50 passed", "ok 5")]);
    session.call("fs.open", json!({"path": "new", "mode": "write"})).unwrap();
    session.expect(&[
        ("io write 96 passed", either("ENOSPC", "ok 96")),
        ("io write 95 passed", "ok 95"),
    ]);
    assert_eq!(lab.sh("stat -c %U new"), "nobody");
    assert_eq!(session.call("fs.open", json!({"path": "roots"})), refused("E_FAILED"));
    lab.sh("mkdir -m 700 private; ln -s /etc/passwd private/link");
    assert_eq!(session.call("fs.open", json!({"path": "private/link"})), refused("E_UNRESOLVED"));
    assert_eq!(session.call("fs.open", json!({"path": "link"})), refused("E_CAP_MISSING"));
    assert_eq!(
        session.call("fs.open", json!({"path": "/proc/self/environ"})),
        refused("E_UNRESOLVED")
    );
    session.end().has("fs.write fs.open", "/new", "allow");
}

#[test]
fn heap_objects_are_versioned_budgeted_and_private_to_a_family() {
    let lab = Lab::new();
    lab.file("child.json", "{}");
    let mut session = lab.session(
        &json!({"fs": {"read": ["${CWD}/*"]}, "budgets": {"heap_objects": 2, "heap_bytes": 20}}),
        &[],
    );
    let id = session.call("heap.alloc", json!({"value": {"a": 1}})).unwrap()["id"].take();
    assert_eq!(
        session
            .call("heap.write", json!({"id": id, "version": 1, "value": "x".repeat(18)}))
            .unwrap()["version"],
        2
    );
    assert_eq!(
        session.call("heap.write", json!({"id": id, "version": 1, "value": 0})),
        refused("E_CONFLICT")
    );
    assert_eq!(
        session.call("heap.write", json!({"id": id, "value": "x".repeat(19)})),
        refused("E_BUDGET_EXCEEDED")
    );
    assert_eq!(session.call("heap.alloc", json!({"value": 1})), refused("E_BUDGET_EXCEEDED"));
    session.value(&format!(
        "exec beadle run --policy child.json -- beadle call heap.write {}",
        json!({"id": id, "value": [7]})
    ));
    assert_eq!(
        session.call("heap.read", json!({"id": id})).unwrap(),
        json!({"id": id, "version": 3, "value": [7]})
    );
    assert_eq!(
        lab.session(&json!({}), &[]).call("heap.read", json!({"id": id})),
        refused("E_NOT_FOUND")
    );
    session.call("heap.alloc", json!({"value": null})).unwrap();
    assert_eq!(session.call("heap.alloc", json!({"value": 1})), refused("E_BUDGET_EXCEEDED"));
    session.call("heap.delete", json!({"id": id})).unwrap();
    assert_eq!((session.used("heap_objects"), session.used("heap_bytes")), (1, 4));
}
