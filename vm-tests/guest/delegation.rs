//! Sub-runs and `cap.delegate`: never wider, charged upwards, revoked downwards.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::is_landlock;
use crate::support::{Background, Lab, Session, eventually};

/// A probe in a sub-run under `child`, inside a run under `parent`. Also gives the outer run's id.
fn nested<'a>(lab: &'a Lab, parent: &Value, child: &Value) -> (Session<'a>, String) {
    let file = lab.file("child.json", child.to_string());
    let session = Session::start(
        lab,
        &mut lab.confined(parent, &[], &["beadle", "run", "--policy", &file, "--", "probe"]),
    );
    let outer = lab.beadle(&["status", &session.id, "--json"]).rows()[0]["parent_run"]
        .as_str()
        .unwrap()
        .into();
    (session, outer)
}

#[test]
fn a_sub_run_gets_what_it_asks_for_less_its_parents_denies() {
    let lab = Lab::new();
    lab.sh("mkdir a b; touch a/f a/key b/f");
    let parent =
        json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"], "deny": ["${CWD}/a/key"]}});
    let (mut child, outer) = nested(
        &lab,
        &parent,
        &json!({"profiles": ["base", "python"], "fs": {"read": ["${CWD}/a/**"]}}),
    );
    child.expect(&[
        ("read a/f", "ok"),
        ("read b/f", "EACCES"),
        ("write a/f", "EACCES"),
        ("read a/key", "EPERM"),
        ("list /usr/include", "EACCES"),
    ]);
    lab.beadle(&["cap", "grant", &child.id, "fs.read", "/etc/shadow"]).fails(1, &["E_CAP_SCOPE"]);
    let id = child.id.clone();
    child.end();
    assert_eq!(lab.log(&outer).has("fs.read", "b/f", "E_CAP_MISSING")["run_id"], id);
}

#[test]
fn a_wider_sub_run_does_not_start() {
    let lab = Lab::new();
    let parent = json!({"fs": {"read": ["${CWD}/**", {"pattern": "/etc/shadow", "rate_limit": 1}]}, "net": {"connect": ["ip:10.0.0.0/8:80"]}});
    for (child, named) in [
        (json!({"fs": {"read": ["/run/**"]}}), "/run/**"),
        (json!({"fs": {"write": ["${CWD}/f"]}}), "fs.write"),
        (json!({"fs": {"read": [{"pattern": "/etc/shadow", "rate_limit": 2}]}}), "rate"),
        (json!({"net": {"connect": ["ip:10.0.0.0/7:80"]}}), "10.0.0.0/7"),
    ] {
        let output = lab.run(
            &parent,
            &[
                "beadle",
                "run",
                "--policy",
                &lab.file("child.json", child.to_string()),
                "--",
                "echo",
                "ran",
            ],
        );
        output.fails(125, &["E_CAP_SCOPE", named]);
        assert_eq!(output.stdout, "");
    }
}

#[test]
fn use_is_charged_to_every_ancestor_and_revocation_cascades() {
    let lab = Lab::new();
    lab.sh("head -c 100 /dev/zero > f");
    let parent = json!({"fs": {"read": ["${CWD}/*"]}, "budgets": {"file_bytes": 1000}});
    let (mut child, outer) = nested(&lab, &parent, &json!({"fs": {"read": ["${CWD}/f"]}}));
    let policy_bytes = std::fs::metadata(lab.path("child.json")).unwrap().len();
    child.expect(&[
        ("hold f f r", "ok"),
        ("times 20 io pread 100 f", &format!("ok {}", (1000 - policy_bytes) / 100)),
    ]);

    let above = lab.beadle(&["cap", "list", &outer, "--json"]).rows();
    let id =
        above.iter().find(|row| row["resource"] == lab.path("*")).unwrap()["id"].as_str().unwrap();
    assert!(lab.beadle(&["cap", "revoke", id]).ok().contains(&child.capability("fs.read", "/f")));
    child.expect(&[("read f", "EACCES"), ("io pread 1 f", "EACCES")]);
    child.end().has("fs.read open", "/f", "E_CAP_REVOKED");
}

#[test]
fn a_sub_run_is_held_to_its_parents_rates_and_budgets() {
    let lab = Lab::new();
    lab.sh("touch rated");
    let reads = json!(["${CWD}/*", {"pattern": "${CWD}/rated", "rate_limit": 2, "rate_window_ms": 3_600_000}]);
    let parent = json!({"fs": {"read": reads}, "budgets": {"heap_objects": 1}});
    let (mut child, _) = nested(&lab, &parent, &json!({"fs": {"read": ["${CWD}/rated"]}}));
    child.expect(&[("times 5 read rated", "ok 2")]);
    child.call("heap.alloc", json!({"value": 1})).unwrap();
    assert_eq!(child.call("heap.alloc", json!({"value": 2})), Err("E_BUDGET_EXCEEDED".into()));
    child.end().has("fs.read", "/rated", "E_CAP_RATE");
}

#[test]
fn a_sub_run_cannot_reach_up_into_its_parent() {
    let lab = Lab::new();
    let script = "echo x > /tmp/parents; export P=$$ S=$BEADLE_SOCKET T=$TMPDIR; touch $T/f
                  beadle run -q --policy child.json --env P --env S --env T -- sh -c '
                      kill -0 $P 2>/dev/null || echo no-signal
                      probe \"unix $S\" \"read /tmp/parents\" \"read $T/f\" \"put /tmp/childs y\"'
                  cat /tmp/childs";
    lab.file("child.json", "{}");
    assert_eq!(
        lab.script(&json!({"fs": {"read": ["${CWD}/*"]}}), script).ok(),
        "no-signal\nEPERM\nEACCES\nEACCES\nok\ny"
    );
}

#[test]
fn a_delegated_token_is_narrower_and_falls_with_its_parent() {
    let lab = Lab::new();
    lab.sh("mkdir a; touch a/f other");
    let mut session = lab.session(&json!({"fs": {"read": ["${CWD}/**"]}}), &[]);
    let parent = session.capability("fs.read", "/**");
    let child = session.call("cap.delegate", json!({"capability": parent, "pattern": lab.path("a/*"), "methods": ["fs.read"], "rate_limit": 2, "rate_window_ms": 3_600_000})).unwrap();
    let grandchild = session.call("cap.delegate", json!({"capability": child})).unwrap();
    assert_eq!(child["parent_id"], parent);
    for wider in [
        json!({"capability": child, "pattern": lab.path("**")}),
        json!({"capability": child, "methods": ["fs.write"]}),
        json!({"capability": child, "rate_limit": 3}),
    ] {
        assert_eq!(session.call("cap.delegate", wider), Err("E_CAP_SCOPE".into()));
    }
    let mut open = |path: &str, token: &Value| {
        session.call("fs.open", json!({"path": path, "capability": token})).err()
    };
    assert_eq!(
        [open("other", &child), open("a/f", &grandchild), open("a/f", &child), open("a/f", &child)],
        [Some("E_CAP_SCOPE".into()), None, None, Some("E_CAP_RATE".into())]
    );
    lab.beadle(&["cap", "revoke", &parent]).ok();
    if is_landlock() {
        return assert_eq!(session.wait(), Some(137), "it had opened a file by it");
    }
    assert_eq!(open("a/f", &grandchild), Some("E_CAP_REVOKED".into()));
}

#[test]
fn a_grandchild_is_held_to_the_budget_of_the_outermost_run() {
    let lab = Lab::new();
    let write = json!(["${CWD}/out"]);
    let inner =
        lab.file("inner.json", json!({"fs": {"read": ["${CWD}/*"], "write": write}}).to_string());
    let outer =
        json!({"fs": {"read": ["${CWD}/*"], "write": write}, "budgets": {"file_bytes": 10_000}});
    let sub_run = ["beadle", "run", "--policy", &inner, "--"];
    let mut session = Session::start(
        &lab,
        &mut lab.confined(&outer, &[], &[&sub_run[..], &sub_run, &["probe"]].concat()),
    );
    session.expect(&[("hold f out w", "ok"), ("times 9 io write 3000 f", "ok 3")]);
    session.end().has("fs.write write", "/out", "E_BUDGET_EXCEEDED");
}

#[test]
fn a_sub_run_cannot_have_the_broker_remove_another_runs_tmpdir() {
    let lab = Lab::new();
    let mut other = lab.session(&json!({}), &[]);
    let tmpdir = other.value("env TMPDIR");
    let start = json!({"pid": "PID", "user_name": "root", "command": ["sleep"], "strict": false, "policy": {},
        "surroundings": {"cwd": "/", "tmpdir": tmpdir}});
    // The caller leaves without finishing the run, which the broker then tidies up after.
    let script = format!(
        "sh -c 'sleep 1000 >/dev/null & exec beadle call run.start \"$(echo \"$1\" | sed s/.PID./$!/)\"' sh '{start}'
         until beadle call budget.status >/dev/null && [ -e ended ]; do sleep 0.1; done"
    );
    let mut run =
        lab.confined(&crate::files::workspace(), &["--name", "tidier"], &["sh", "-ec", &script]);
    let mut run = Background(run.stdout(Stdio::piped()).spawn().unwrap());
    let answer = BufReader::new(run.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let answer: Value = serde_json::from_str(&answer).unwrap();
    eventually("the sub-run was closed", || {
        lab.entries(answer["run_id"].as_str().unwrap(), 11).pop()
    });
    lab.sh("touch ended");
    assert!(run.0.wait().unwrap().success());
    other.expect(&[(&format!("write {tmpdir}/f"), "ok")]);
    other.end();
}

#[test]
fn a_sub_runs_name_hides_neither_the_id_nor_the_name_of_another_run() {
    let lab = Lab::new();
    lab.file("child.json", "{}");
    let mut session = lab.session(&json!({"fs": {"read": ["${CWD}/*"]}}), &["--name", "original"]);
    let id = session.id.clone();
    let find = |reference: &str| lab.beadle(&["status", reference, "--json"]).rows().remove(0);
    for name in [&id, &id[..8], &id[..7], "original", "its-own"] {
        session.value(&format!("exec beadle run --policy child.json --name {name} -- true"));
        assert_eq!(find(name)[if name == "its-own" { "parent_run" } else { "run_id" }], id);
    }
}
