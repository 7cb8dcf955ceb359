//! The log through kills, a full or failing disk, and archiving.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::{Daemon, Lab, STATE, Session, eventually, scatter, sh};

/// The id of the nonce that the broker answered with, if it answered.
pub fn authorize(session: &mut Session) -> Option<String> {
    session.expect(&[("close broker", "ok")]);
    let answer = session
        .ask(r#"call {"jsonrpc":"2.0","id":1,"method":"tool.authorize","params":{"server":"s","tool":"t"}}"#);
    let answer: Value = serde_json::from_str(answer.strip_prefix("ok ")?).unwrap();
    answer["result"]["execution_nonce"]["nonce"]["nonce_id"].as_str().map(String::from)
}

fn survive_kills(kills: u64) {
    let (lab, mut policy) = (Lab::new(), workspace());
    policy["tools"] = json!(["t"]);
    let (mut session, mut answered, mut made) = (lab.session(&policy, &[]), BTreeSet::new(), 0);
    for round in 0..kills {
        let mut daemon = Daemon::shared();
        let broker = &mut *daemon;
        answered.insert(eventually("the broker answered", || authorize(&mut session)));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_micros(scatter(round, 150_000)));
                broker.kill();
            });
            while let Some(id) = authorize(&mut session) {
                answered.insert(id);
                session.expect(&[(&format!("mkdir made{made}"), "ok")]);
                made += 1;
            }
        });
    }
    drop(Daemon::shared());
    let log = session.end();
    let logged = BTreeSet::from_iter(
        log.0.iter().filter_map(|row| row["nonce_id"].as_str().map(String::from)),
    );
    assert!(answered.is_subset(&logged), "lost: {:?}", answered.difference(&logged));
    // Kernel records are there once: neither lost nor repeated.
    assert_eq!(log.0.iter().filter(|row| row["action"] == "mkdir").count(), made);
    lab.beadle(&["audit", "verify"]).ok();
    println!("{kills} kills, {} answers, {made} kernel records", answered.len());
}

#[test]
fn every_answer_is_in_the_chain_after_kills_at_random_moments() {
    survive_kills(4);
}

#[test]
#[ignore = "slow"]
fn every_answer_is_in_the_chain_after_210_kills() {
    survive_kills(210);
}

#[test]
fn a_full_disk_refuses_effects_and_recovers() {
    let lab = Lab::new();
    let mut policy = workspace();
    policy["tools"] = json!({"allow": ["t"], "nonce_ttl_secs": 600});
    let (mut session, mut tool) = (lab.session(&policy, &[]), json!({"server": "s", "tool": "t"}));
    tool["execution_nonce"] =
        session.call("tool.authorize", tool.clone()).unwrap()["execution_nonce"].take();
    // Emptying the write-ahead log leaves it no room of its own to reuse.
    let database = rusqlite::Connection::open(format!("{STATE}/audit.db")).unwrap();
    lab.beadle(&["audit", "anchor"]).ok();
    eventually("the log was checkpointed", || {
        database
            .query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, i32>(0))
            .ok()
            .filter(|busy| *busy == 0)
    });
    sh(&format!(
        "mount -o remount,size=$(( $(du -sk {STATE} | cut -f1) + 64 ))k {STATE}; cat /dev/zero > {STATE}/filler 2>/dev/null || true"
    ));
    let (call, start) =
        (session.call("heap.alloc", json!({"value": 1})), lab.run(&workspace(), &["true"]));
    let redeemed = session.call("nonce.redeem", tool.clone());
    eventually("writes were refused", || (session.ask("write f") == "EACCES").then_some(()));
    sh(&format!("rm {STATE}/filler; mount -o remount,size=1G {STATE}"));
    assert_eq!(call, Err("E_AUDIT_UNAVAILABLE".into()));
    assert_eq!(redeemed, Err("E_NONCE_STORE".into()));
    session.call("nonce.redeem", tool).unwrap();
    start.fails(125, &["E_AUDIT_UNAVAILABLE", "free space"]);
    eventually("writes were allowed again", || (session.ask("write f") == "ok").then_some(()));
    session.end().has("fs.write create", "/f", "allow");
    lab.beadle(&["audit", "verify"]).ok();
}

#[test]
fn a_disk_that_fails_its_writes_refuses_effects_and_recovers() {
    let lab = Lab::new();
    let (mut session, pid) = (lab.session(&workspace(), &[]), Daemon::shared().pid());
    sh(&format!("prlimit --pid {pid} --fsize=1:"));
    let refused = session.try_call("heap.alloc", json!({"value": 1}));
    sh(&format!("prlimit --pid {pid} --fsize=unlimited:"));
    assert!(
        refused.as_ref().unwrap_err()["detail"].as_str().unwrap().contains("cannot be written"),
        "{refused:?}"
    );
    session.call("heap.alloc", json!({"value": 1})).unwrap();
    lab.beadle(&["audit", "verify"]).ok();
}

/// Runs a command that must fail while the broker can write no file.
fn on_a_failing_disk(lab: &Lab, arguments: &[&str], meanwhile: impl FnOnce()) {
    let pid = Daemon::shared().pid();
    sh(&format!("prlimit --pid {pid} --fsize=1:"));
    let output = lab.beadle(arguments);
    meanwhile();
    sh(&format!("prlimit --pid {pid} --fsize=unlimited: || true"));
    assert_eq!(output.status, 1, "{output:?}");
}

#[test]
fn a_revocation_or_a_halt_that_could_not_be_written_is_written_later() {
    let lab = Lab::new();
    lab.file("f", "");
    let mut session = lab.session(&json!({"fs": {"read": ["${CWD}/f"]}}), &[]);
    on_a_failing_disk(&lab, &["cap", "revoke", &session.capability("fs.read", "/f")], || ());
    eventually("the revocation was logged", || lab.entries(&session.id, 21).pop());
    Daemon::shared().restart(&[]);
    session.expect(&[("read f", "EACCES")]);
    session.end();

    let halts = || lab.entries(&"0".repeat(32), 4).len();
    let before = halts();
    on_a_failing_disk(&lab, &["halt"], || ());
    eventually("the halt was logged", || (halts() > before).then_some(()));
    lab.sh(&format!("test -e {STATE}/halted"));
    eventually("Beadle resumed", || (lab.beadle(&["resume"]).status == 0).then_some(()));
}

#[test]
fn a_halt_that_could_not_be_written_outlasts_its_broker() {
    let lab = Lab::new();
    on_a_failing_disk(&lab, &["halt"], || Daemon::shared().kill());
    drop(Daemon::shared());
    let refused = lab.run(&workspace(), &["true"]);
    lab.beadle(&["resume"]).ok();
    refused.fails(125, &["halted"]);
}

#[test]
fn archives_verify_with_the_rest_and_hide_no_loss() {
    let lab = Lab::new();
    lab.run(&workspace(), &["true"]).ok();
    lab.sh("beadle audit anchor > early");
    lab.run(&workspace(), &["true"]).ok();
    let mut live = lab.session(&workspace(), &[]);
    lab.beadle(&["audit", "archive", "one", "--older-than", "1d"])
        .fails(1, &["nothing to archive"]);
    lab.beadle(&["audit", "archive", "early"]).fails(1, &["cannot create"]);
    lab.beadle(&["audit", "archive", "one"]).ok();
    // A live run keeps its entries, so the next broker can adopt it.
    Daemon::shared().restart(&[]);
    live.expect(&[("write f", "ok")]);
    let archived_run = live.id.clone();
    live.end().has("fs.write", "/f", "allow");
    let last =
        lab.beadle(&["audit", "archive", "two", "--json"]).rows()[0]["last"].as_u64().unwrap();
    lab.beadle(&["status", &archived_run]).fails(1, &["there is no run"]);
    lab.run(&workspace(), &["true"]).ok();
    lab.sh("beadle audit export > rest; sed 3s/seq/sek/ one > changed; touch empty");
    assert!(lab.sh("head -1 rest").starts_with(&format!("{{\"seq\":{},", last + 1)));

    let verify = |options: &str| {
        lab.beadle(&Vec::from_iter(
            ["audit", "verify"].into_iter().chain(options.split_whitespace()),
        ))
    };
    assert!(verify("").ok().contains(&format!("the {} before them are archived", last + 1)));
    verify("--archive one --archive two --anchor early").ok();
    verify("--archive one --archive two --file rest --anchor early").ok();
    verify("--anchor early").fails(2, &["--archive"]);
    for wrong in [
        "--archive empty",
        "--archive one",
        "--archive two",
        "--archive changed --archive two",
        "--file rest",
    ] {
        verify(wrong).fails(1, &["is bad"]);
    }
    lab.beadle(&["audit", "prove", &(last + 2).to_string()]).ok();
    lab.beadle(&["audit", "prove", "1"]).fails(1, &["archived"]);

    // A log whose start is gone, with no entry that says so, is broken.
    lab.sh(&format!("mkdir copy; cp {STATE}/audit.db* copy/"));
    let copy = rusqlite::Connection::open(lab.path("copy/audit.db")).unwrap();
    assert_eq!(
        copy.query_one("SELECT count(*) FROM entries WHERE seq <= ?", [last as i64], |row| row
            .get(0)),
        Ok(2)
    );
    copy.execute_batch("DELETE FROM notes").unwrap();
    verify("--state-dir copy").fails(1, &["entry 1 is bad"]);
    // `audit show` would now print whatever stood in place of the archived entries.
    verify("--state-dir copy --archive one --archive two").fails(1, &["entry 1 is bad"]);
}
