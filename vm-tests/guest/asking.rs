//! `net.ask` and `run --ask`: hosts that wait for a person.

use std::fs;

use serde_json::{Value, json};

use crate::approvals::{answered, waiting};
use crate::support::{Daemon, Lab, Output, Session, Terminal, eventually, hosts, whoami};

fn lab() -> Lab {
    hosts::start();
    Lab::new()
}

fn questions(lab: &Lab) -> Vec<Value> {
    lab.beadle(&["approvals", "--json"]).rows()
}

/// Waits for a question about `target`, and gives its id.
pub fn question(lab: &Lab, target: &str) -> String {
    let find = || questions(lab).into_iter().find(|row| row["target"] == target);
    eventually(&format!("{target} was asked about"), find)["id"].as_str().unwrap().into()
}

/// The probe under the policy in `file`, after `script`.
fn session<'a>(lab: &'a Lab, file: &str, options: &[&str], script: &str) -> Session<'a> {
    let mut command = lab.command(&["run", "--policy", file]);
    Session::start(lab, command.args(options).args(["sh", "-c", &format!("{script}\nexec probe")]))
}

#[test]
fn a_name_stays_here_until_a_person_allows_it_and_the_answer_holds() {
    let lab = lab();
    let policy = json!({"net": {
        "ask": ["*.wild.test", "other.test", "dns:web.test:25", "db"],
        "connect": ["dns:web.test:7"],
        "deny": ["dns:admin.wild.test"],
    }});
    let mut session = lab.session(&policy, &[]);
    session.expect(&[("connect web.test:7", "ok"), ("resolve admin.wild.test", "unknown")]);
    session.expect(&[("resolve six.test", "unknown")]);

    let queries = || hosts::log("dns").matches("] a.wild.test").count();
    let before = queries();
    session.tell("dial s a.wild.test:7");
    let asked = waiting(&lab, &session);
    assert_eq!((&asked["target"], queries()), (&json!("a.wild.test:7"), before));
    lab.beadle(&["approve", asked["id"].as_str().unwrap()]).ok();
    assert!(session.hear().starts_with("ok 198.1"));
    session.expect(&[("send s hi\\n", "ok"), ("receive s", "ok hi")]);
    assert!(queries() > before);

    assert_eq!(answered(&lab, &mut session, "connect kept.wild.test:7", "reject"), "ECONNREFUSED");
    assert_eq!(answered(&lab, &mut session, "connect web.test:25", "reject"), "ECONNREFUSED");
    assert_eq!(answered(&lab, &mut session, "connect db:7", "approve"), "ok");
    // A yes does not make a wildcard lead to this host.
    assert_eq!(answered(&lab, &mut session, "connect loop.wild.test:7", "approve"), "ECONNREFUSED");
    // A second name on an allowed connection is asked about too.
    session.tell("exec curl -sk --connect-to ::a.wild.test: https://other.test");
    for target in ["a.wild.test:443", "other.test:443"] {
        lab.beadle(&["approve", &question(&lab, target)]).ok();
    }
    assert_eq!(session.hear(), "ok site other.test");

    Daemon::shared().restart(&[]);
    eventually("the run was adopted", || (session.ask("connect web.test:7") == "ok").then_some(()));
    session.expect(&[
        ("connect a.wild.test:7", "ok"),
        ("connect kept.wild.test:7", "ECONNREFUSED"),
        ("connect web.test:25", "ECONNREFUSED"),
    ]);
    assert!(!hosts::log("dns").contains("kept.wild.test"));
    let id = session.id.clone();
    let log = session.end();
    for op in ["net.ask", "net.connect"] {
        assert_eq!(log.has(op, "a.wild.test:7", "allow")["decided_by"]["user"], whoami());
        log.has(op, "kept.wild.test:7", "E_APPROVAL_DENIED");
    }
    log.has("net.connect", "loop.wild.test:7", "E_CAP_MISSING");
    assert!(lab.beadle(&["why", &id]).ok().contains("web.test:25 (E_APPROVAL_DENIED"));

    lab.file("learned.json", "{}");
    lab.beadle(&["learn", "--from", &id, "--output", "learned.json"]).ok();
    let learned = lab.sh("cat learned.json");
    assert!(learned.contains("dns:a.wild.test:7") && !learned.contains("kept"), "{learned}");
}

#[test]
fn like_requests_share_a_question_and_a_flood_buries_none() {
    let lab = lab();
    let mut session = lab.session(&json!({}), &["--ask"]);
    // A private address is a question of its own, and so is one with no name.
    session.tell("connect private.wild.test:7");
    for target in ["private.wild.test:7", "10.77.0.2:7"] {
        lab.beadle(&["approve", &question(&lab, target)]).ok();
    }
    assert_eq!(session.hear(), "ok");
    assert_eq!(answered(&lab, &mut session, "connect 198.51.100.3:7", "approve"), "ok");
    session.end();

    lab.file("p.json", r#"{"fs": {"read": ["${CWD}/**"]}}"#);
    let script = "for n in 1 2 3; do probe 'connect web.test:7' & done; read go
        for n in $(seq 20); do probe \"connect h$n.test:7\" & done; wait";
    let mut flood = lab.command(&["run", "--policy", "p.json", "--ask", "sh", "-c", script]);
    let (reader, mut writer) = std::io::pipe().unwrap();
    flood.stdin(reader);
    let flood = std::thread::spawn(move || Output::of(&mut flood));
    eventually("three shared", || {
        questions(&lab).first().filter(|one| one["waiting"] == 3).map(drop)
    });
    std::io::Write::write_all(&mut writer, b"\n").unwrap();
    eventually("five were turned away", || {
        let rows = lab.beadle(&["audit", "show", "--json", "--denied", "--run", "last"]).rows();
        (rows.iter().filter(|row| row["reason"] == "E_APPROVAL_DENIED").count() == 5).then_some(())
    });
    let all = questions(&lab);
    assert_eq!((all.len(), &all[0]["target"]), (16, &json!("web.test:7")));
    for (at, one) in all.iter().enumerate() {
        lab.beadle(&[if at == 0 { "approve" } else { "reject" }, one["id"].as_str().unwrap()]).ok();
    }
    assert_eq!(flood.join().unwrap().ok().matches("ok").count(), 3);
}

#[test]
fn one_key_answers_the_question_that_was_shown_and_can_save_it() {
    let lab = lab();
    let text = "// Ours.\n{\"fs\": {\"read\": [\"${CWD}/**\"], \"write\": [\"${CWD}/**\"]}, \"net\": {\"ask\": [\"*.test\"]}}";
    lab.file("p.json", text);
    let explained = lab.beadle(&["policy", "explain", "p.json", "net.connect", "web.test:7"]);
    explained.fails(1, &["ask net.connect web.test:7: net.ask"]);
    let notifier = "/usr/local/bin/notify-send";
    fs::copy(
        lab.file("n", format!("#!/bin/sh\necho $(id -un) \"$@\" > {}", lab.path("note"))),
        notifier,
    )
    .unwrap();
    lab.sh("cp /usr/local/bin/probe \"$(printf '\\033[2Jx')\"");
    let script = "(./*2Jx 'connect six.test:7' & echo $! > pid) > /dev/null";
    let mut run = session(&lab, "p.json", &[], script);
    let note = eventually("there was a notification", || {
        fs::read_to_string(lab.path("note")).ok().filter(|note| note.ends_with('\n'))
    });
    fs::remove_file(notifier).unwrap();
    assert!(note.starts_with(&whoami()) && note.contains("beadle approvals --watch"), "{note}");

    let watch = Terminal::start(&lab, "exec beadle approvals --watch");
    let shown = watch.see("six.test:7");
    assert!(shown.contains(r"\u{1b}[2Jx") && !shown.contains('\x1b'), "{shown}");
    // The run withdraws the question that is shown, with another behind it.
    run.tell("connect web.test:7");
    question(&lab, "web.test:7");
    lab.sh("kill -9 $(cat pid)");
    watch.see("Press Enter");
    watch.press("y");
    watch.see("Press Enter");
    watch.press("\n");
    watch.see("[q] quit");
    assert_eq!(questions(&lab).len(), 1);
    watch.press("a");
    assert_eq!(run.hear(), "ok");
    for (port, key, outcome) in
        [(25, "y", "ok"), (9, "n", "ECONNREFUSED"), (13, "d", "ECONNREFUSED")]
    {
        run.tell(&format!("connect web.test:{port}"));
        watch.see(&format!("web.test:{port}"));
        watch.press(key);
        assert_eq!(run.hear(), outcome);
    }
    watch.see("to net.deny in");
    watch.press("q");
    run.expect(&[("put p.json x", "EPERM"), ("put p.json.beadle-draft x", "EPERM")]);
    run.end();
    let saved = lab.sh("cat p.json");
    assert!(saved.starts_with("// Ours.") && saved.matches("dns:").count() == 2, "{saved}");
    let mut next = session(&lab, "p.json", &[], "");
    next.expect(&[("connect web.test:7", "ok"), ("connect web.test:13", "ECONNREFUSED")]);
    next.end().has("net.connect", "web.test:13", "E_POLICY_DENIED");

    // Neither in a run, nor on a terminal that a run has.
    lab.run(&json!({}), &["beadle", "approvals", "--watch"]).fails(1, &["inside a run"]);
    let shared = "beadle run -- sh -c 'touch up; exec sleep 999' &
        until [ -e up ]; do sleep .1; done; beadle approvals --watch; kill $!; wait; echo over";
    assert!(Terminal::start(&lab, shared).see("over").contains("uses this terminal too"));
}

#[test]
fn a_sub_run_asks_within_its_parent_and_shares_its_answers() {
    let lab = lab();
    let reading = json!({"read": ["${CWD}/**", "/usr/local/bin/probe"]});
    lab.file("none.json", "{}");
    lab.file("web.json", r#"{"net": {"connect": ["dns:web.test:7"]}}"#);
    lab.file("six.json", r#"{"net": {"ask": ["six.test"]}}"#);
    lab.file("dial", "#!/bin/sh\nexec beadle run -q --policy $1.json $3 probe \"connect $2\"");
    let mut session = lab.session(&json!({"fs": reading, "net": {"ask": ["web.test"]}}), &[]);
    // A rule of its own does not spare it the parent's question.
    assert_eq!(answered(&lab, &mut session, "exec ./dial web web.test:7", "approve"), "ok ok");
    let flag = "exec ./dial none web.test:25 --ask";
    assert_eq!(answered(&lab, &mut session, flag, "reject"), "ok ECONNREFUSED");
    session.expect(&[
        ("connect web.test:7", "ok"),
        ("connect web.test:25", "ECONNREFUSED"),
        ("exec ./dial none web.test:25 --audit", "ok ECONNREFUSED"),
        ("exec ./dial none 198.51.100.3:7 --ask", "ok EACCES"),
        ("exec ./dial six six.test:7", "exit status: 125"),
    ]);
    session.end().has("run.start", "probe", "E_CAP_SCOPE");

    // Nor does the parent's --audit, which alone covers this wider rule.
    lab.file("wide.json", r#"{"net": {"connect": ["dns:*.test:7"]}}"#);
    let policy = json!({"fs": reading, "net": {"ask": ["web.test"]}});
    let mut session = lab.session(&policy, &["--audit"]);
    let dial = "exec ./dial wide web.test:7";
    assert_eq!(answered(&lab, &mut session, dial, "reject"), "ok ECONNREFUSED");
    session.expect(&[("exec ./dial wide other.test:7", "ok ok")]);
}
