//! `audit export --format ocsf`, judged by OCSF's published schema.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::{Background, Lab, Output, hosts, whoami};

/// Python with the packages that judge an export, about to run one of our scripts.
pub fn python(script: &str) -> Command {
    let mut python = Command::new("python3");
    python
        .arg(format!("{}/guest/support/{script}", env!("CARGO_MANIFEST_DIR")))
        .env("PYTHONPATH", format!("{}/python", std::env::var("BEADLE_TEST_EXPORT").unwrap()));
    python
}

pub fn events(lab: &Lab, from: u64) -> Vec<Value> {
    lab.beadle(&["audit", "export", "--format", "ocsf", "--from", &from.to_string()]).rows()
}

fn validate(lab: &Lab, events: &[&Value]) -> Output {
    let file =
        lab.file("events", String::from_iter(events.iter().map(|event| format!("{event}\n"))));
    Output::of(python("ocsf.py").arg(file))
}

/// The number that the next entry will have, or a little less.
fn end_of_log(lab: &Lab) -> u64 {
    lab.beadle(&["audit", "anchor"]).rows()[0]["anchor"]["seq"].as_u64().unwrap() + 1
}

#[track_caller]
fn find<'a>(events: &'a [Value], op: &str, target: &str) -> &'a Value {
    let fits = |event: &&Value| {
        event["metadata"]["event_code"] == op
            && event["unmapped"]["target"].as_str().unwrap_or_default().ends_with(target)
    };
    events.iter().find(fits).unwrap_or_else(|| panic!("no event is about {op} {target}"))
}

#[test]
fn each_row_of_a_run_is_a_valid_event_with_its_place_in_the_chain() {
    let lab = Lab::new();
    hosts::start();
    let from = end_of_log(&lab);
    let mut policy = workspace();
    policy["net"] = json!({"connect": ["dns:web.test:7"]});
    let mut session = lab.session(&policy, &[]);
    for step in [
        "put f x",
        "rename f g",
        "mkdir d",
        "chmod g",
        "unlink g",
        "read /etc/shadow",
        "exec /bin/true",
        "connect web.test:7",
        "connect 198.51.100.3:7",
        "socket 16 3 9",
    ] {
        session.ask(step);
    }
    session.call("tool.authorize", json!({"server": "s", "tool": "t"})).unwrap_err();
    let run = session.id.clone();
    let rows = session.end().0;
    let mut events = events(&lab, from);
    events.retain(|event| event["metadata"]["correlation_uid"] == run);

    let decided = Vec::from_iter(events.iter().filter(|event| event.get("action_id").is_some()));
    assert_eq!(decided.len(), rows.len());
    for (event, row) in decided.iter().zip(&rows) {
        let fields = row.as_object().unwrap();
        assert!(
            fields.iter().all(|(name, value)| event["unmapped"][name] == *value),
            "{event} {row}"
        );
        assert_eq!(event["action_id"], if row["verdict"] == "allow" { 1 } else { 2 });
        assert_eq!(
            [&event["metadata"]["sequence"], &event["status_code"]],
            [&row["seq"], &row["reason"]]
        );
        assert_eq!(event["actor"]["user"]["name"], whoami());
    }
    let database = rusqlite::Connection::open_with_flags(
        format!("{}/audit.db", lab.state),
        rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY,
    )
    .unwrap();
    for chain in events.iter().map(|event| &event["unmapped"]["chain"]) {
        let query = "SELECT lower(hex(prev_hash) || hex(this_hash)) FROM entries WHERE seq = ?";
        let stored: String =
            database.query_one(query, [chain["seq"].as_i64()], |row| row.get(0)).unwrap();
        assert_eq!([&chain["prev_hash"], &chain["this_hash"]], [&stored[..64], &stored[64..]]);
    }
    let ids = BTreeSet::from_iter(events.iter().map(|event| event["metadata"]["uid"].as_str()));
    assert_eq!(ids.len(), events.len());

    for (op, target, type_uid, pointer, value) in [
        ("run.start", "", 100701, "/process/uid", json!(run)),
        ("run.end", "", 100702, "/exit_code", json!(0)),
        ("fs.read", "/etc/shadow", 100102, "/disposition", json!("Blocked")),
        ("fs.write", "/g", 100105, "/file/name", json!("f")),
        ("fs.exec", "/true", 100701, "/process/file/name", json!("true")),
        ("net.answer", "web.test", 400302, "/query/hostname", json!("web.test")),
        ("net.connect", "web.test:7", 400101, "/dst_endpoint/ip", json!(hosts::PEER)),
        ("net.connect", "100.3:7", 400101, "/dst_endpoint/port", json!(7)),
        ("tool.call", "s/t", 600399, "/resources/0/name", json!("s/t")),
    ] {
        let event = find(&events, op, target);
        assert!(event["type_uid"] == type_uid && event.pointer(pointer) == Some(&value), "{event}");
    }
    // Validating is slow under emulation, so one of each kind will do.
    let mut kinds = BTreeSet::new();
    let kind = |event: &Value| {
        format!("{} {} {}", event["type_uid"], event["action_id"], event["unmapped"]["op"])
    };
    let sample = Vec::from_iter(events.iter().filter(|event| kinds.insert(kind(event))));
    assert_eq!(validate(&lab, &sample).ok(), sample.len().to_string());
}

const OPERATIONS: &str = "fs.read fs.write fs.exec fs.error net.dns net.answer net.connect net.listen net.unix \
    net.close net.ask net.http tool.call tool.serve tool.result nonce.redeem infer infer.count infer.result \
    secret.use heap.get cap.delegate run.start broker.call budget sys of.a.later.release";
const ACTIONS: &str = "open exec create mkdir mknod unlink rmdir rename link symlink truncate chmod chown times \
    xattr flags load getxattr watch configure read write mmap";

/// Rows of every operation with targets of every form, as a run could cause them.
fn odd_rows() -> Vec<Value> {
    let targets =
        ["", "/", "[fe80::1%2]:0", "a.test:99999", "GET a.test/x y", "\u{1b}[2J\n\u{202e} é/"];
    let extras = [
        json!({"verdict": "allow", "would_deny": true, "count": 3, "to": "/b", "name": "a.test", "type": "A"}),
        json!({"verdict": "deny", "reason": "E_LATER", "detail": "why", "from": "", "peer": "[::ffff:1.2.3.4]:5"}),
        json!({"verdict": "allow", "bytes_in": 1, "bytes_out": 2, "error": "reset", "addresses": ["::1"],
            "address": "10.0.0.1:1", "cost_usd": 0.25}),
    ];
    let mut rows = Vec::new();
    for op in OPERATIONS.split(' ') {
        for (number, target) in targets.iter().enumerate() {
            let mut row = extras[number % 3].clone();
            (row["op"], row["action"], row["target"]) = (json!(op), json!("some"), json!(target));
            (row["pid"], row["program"]) = (json!(number), json!(target));
            rows.push(row);
        }
    }
    for (op, action) in
        ACTIONS.split(' ').flat_map(|action| ["fs.write", "fs.exec"].map(|op| (op, action)))
    {
        rows.push(json!({"op": op, "action": action, "target": "/a", "verdict": "allow"}));
    }
    for method in "CONNECT DELETE GET HEAD OPTIONS POST PUT TRACE PATCH PURGE get".split(' ') {
        rows.push(
            json!({"op": "net.http", "target": format!("{method} a.test/"), "verdict": "deny"}),
        );
    }
    rows
}

#[test]
fn every_kind_of_entry_and_any_text_gives_a_valid_event() {
    let shared = Lab::new();
    // It starts from the log that a release stored.
    let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/release/895dcc3/stored.tar.gz");
    shared.sh(&format!("tar xzf {stored} --no-same-owner"));
    let lab = Lab { state: shared.path("state"), ..shared };
    let database = rusqlite::Connection::open(lab.path("state/audit.db")).unwrap();
    let append = |op: u16, request: Value| {
        let copy = "INSERT INTO entries SELECT seq + 1, agent_id, zeroblob(16), ?, timestamp_ns, req_hash, res_hash, \
            this_hash, this_hash, ?, '{}' FROM entries ORDER BY seq DESC LIMIT 1";
        database.execute(copy, (op, request.to_string())).unwrap();
    };
    append(30, json!({"records": odd_rows()}));
    append(30, json!({"records": []}));
    for (container, image) in [("plain", None), ("in-pod", Some("a.test/agent:1"))] {
        let pod = image.map(|_| "agent-0");
        append(
            31,
            json!({"op": "fs.exec", "action": "exec", "target": container, "verdict": "allow",
            "container": container, "image": image, "pod": pod, "namespace": pod.map(|_| "team")}),
        );
    }
    for op in (1..=40).filter(|op| *op != 30) {
        append(op, json!({"by": {"uid": 0, "user": "root"}}));
        append(op, json!({}));
    }
    let deep = (0..100).fold(json!(1), |inner, _| json!([inner]));
    append(
        31,
        json!({"op": "tool.call", "target": "é".repeat(500_000), "keys": deep, "verdict": "deny"}),
    );

    let export = lab.beadle(&["audit", "export", "--format", "ocsf"]);
    assert!(!export.stdout.contains(['\u{1b}', '\u{202e}']));
    let events = export.rows();
    let mut numbers =
        Vec::from_iter(events.iter().map(|event| event["metadata"]["sequence"].as_u64().unwrap()));
    numbers.dedup();
    let chain = lab.beadle(&["audit", "export"]).rows();
    assert_eq!(numbers, Vec::from_iter(chain.iter().filter_map(|line| line["seq"].as_u64())));
    let container = |name| &find(&events, "fs.exec", name)["actor"]["process"]["container"];
    assert_eq!(*container("plain"), json!({"uid": "plain"}));
    assert_eq!(container("in-pod")["image"]["name"], "a.test/agent:1");
    assert_eq!(
        container("in-pod")["tags"],
        json!([{"name": "k8s.namespace.name", "value": "team"}, {"name": "k8s.pod.name", "value": "agent-0"}])
    );
    let long = events.last().unwrap();
    assert!(long["metadata"]["is_truncated"] == true && long.to_string().len() < 40_000);
    assert!(long["unmapped"]["keys"].is_string());
    assert_eq!(validate(&lab, &Vec::from_iter(&events)).ok(), events.len().to_string());

    // The judge can refuse.
    let mut wrong = find(&events, "net.connect", ":0").clone();
    wrong["dst_endpoint"]["ip"] = json!("a.test");
    validate(&lab, &[&wrong]).fails(1, &["dst_endpoint.ip"]);

    let export = |options: &[&str]| lab.beadle(&[&["audit", "export"], options].concat());
    export(&["--format", "ocsf", "--from", "0"]).fails(1, &["entry 0 is archived"]);
    export(&["--format", "ocsf", "--from", "99999"]).fails(1, &["there is no entry 99999"]);
    export(&["--follow"]).fails(1, &["need --format ocsf"]);
}

#[test]
fn following_prints_new_events_and_no_command_line() {
    let lab = Lab::new();
    let from = end_of_log(&lab);
    let arguments =
        ["audit", "export", "--format", "ocsf", "--follow", "--from", &from.to_string()];
    let mut follower = Background(lab.command(&arguments).stdout(Stdio::piped()).spawn().unwrap());
    lab.run(&json!({}), &["true", "my-password"]).ok();
    let expected = events(&lab, from);
    assert_eq!(find(&expected, "run.end", "")["exit_code"], 0);
    let lines = BufReader::new(follower.0.stdout.take().unwrap()).lines().take(expected.len());
    let lines = Vec::from_iter(lines.map(Result::unwrap));
    assert_eq!(Vec::from_iter(lines.iter().map(|line| line.parse::<Value>().unwrap())), expected);
    assert!(!lines.concat().contains("my-password"));
}
