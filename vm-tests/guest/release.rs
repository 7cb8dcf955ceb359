//! Today's broker against each release. See DEVELOPERS.md.

#[path = "../../tests/release/pinned.rs"]
mod pinned;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::process::{Child, Command};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use self::pinned::{FOLDER, Release, keeps, releases};
use crate::support::{Lab, Output, eventually, sh};

/// A lab with a state directory of its own, in place of the shared one.
fn lab_for(purpose: &str, release: &Release) -> Lab {
    let dir = format!("/run/{purpose}-{}", release.name);
    fs::create_dir(&dir).unwrap();
    Lab { state: format!("{dir}/state"), dir }
}

/// The broker of such a lab. It is stopped as systemd stops it, and with no live run unloads its hooks.
struct Broker(Child);

impl Broker {
    fn start(lab: &Lab, binary: &str) -> Self {
        let output = lab.path("broker.out");
        let mut daemon = Command::new(binary);
        daemon.args(["--state-dir", &lab.state, "daemon"]).stderr(File::create(&output).unwrap());
        let mut broker = Self(daemon.spawn().unwrap());
        eventually("the broker was ready", || {
            let (status, said) = (broker.0.try_wait().unwrap(), fs::read_to_string(&output).unwrap());
            assert!(status.is_none(), "the broker stopped: {said}");
            said.contains("ready: serving").then_some(())
        });
        broker
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            let _ = self.0.wait();
        }
    }
}

/// The facts of each step, from the output of `tour.py`.
fn steps(text: &str) -> HashMap<&str, HashSet<&str>> {
    let lines = text.lines().map(|line| line.split_once('\t').unwrap());
    lines.map(|(step, facts)| (step, facts.split(' ').collect())).collect()
}

/// A field that was null may have a value now, and one that was empty may have members.
fn holds(fact: &str, today: &HashSet<&str>) -> bool {
    let (field, next) = match fact.rsplit_once(':') {
        Some((field, "object")) => (field, "."),
        Some((field, "array")) => (field, "["),
        _ => (fact, ":=.["),
    };
    let grew =
        |now: &&str| now.strip_prefix(field).is_some_and(|rest| rest.starts_with(|c| next.contains(c)));
    today.contains(fact) || today.iter().any(grew)
}

#[test]
fn every_released_exit_status_field_method_and_metric_is_there() {
    let tour = Output::of(Command::new("python3").args(["-BS", &format!("{FOLDER}/tour.py")])).ok();
    let (today, mut lost) = (steps(&tour), Vec::new());
    for release in releases() {
        for (step, facts) in steps(&release.read("interface.txt")) {
            let missing = facts.iter().filter(|fact| !today.get(step).is_some_and(|now| holds(fact, now)));
            lost.extend(missing.map(|fact| format!("{}, {step}: {fact}", release.name)));
        }
    }
    lost.sort();
    assert!(lost.is_empty(), "today's build lacks:\n{}", lost.join("\n"));
}

/// Redeems a nonce with the clock set back to when it was issued, so that its age is not the reason.
fn redeem_in_time(lab: &Lab, call: &Value) -> Output {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
    let age = now - call["execution_nonce"]["nonce"]["issued_at"].as_i64().unwrap();
    sh(&format!("date -s '{:+} seconds'", -age));
    let outcome = lab.beadle(&["call", "nonce.redeem", &call.to_string()]);
    sh(&format!("date -s '{age:+} seconds'"));
    outcome
}

/// A run whose tool server writes the secret `token` to the file `seen`.
fn secret_reader(lab: &Lab) -> Value {
    let server = json!({"fs": {"write": ["${CWD}/seen"]}, "secrets": {"token": {"env": "TOKEN"}}});
    let command = ["sh", "-c", "printf %s \"$TOKEN\" > seen; exec probe mcp"];
    let server = json!({"command": command, "policy": lab.file("server.json", server.to_string())});
    json!({"tools": {"allow": ["say"], "servers": {"echo": server}}})
}

#[test]
fn a_released_state_directory_opens_whole() {
    for release in releases() {
        let (lab, notes) = (lab_for("stored", &release), release.notes());
        release.unpack(lab.dir.as_ref());
        let _broker = Broker::start(&lab, "beadle");
        let status = |run| lab.beadle(&["status", run, "--json"]).rows().remove(0);
        assert!(keeps(&status("ended"), &notes["ended_run"]), "{}", status("ended"));
        // Any other cause would mean that its first entry, with every policy key, was not understood.
        assert_eq!(status("live")["ended_by"], "a restart of the host");

        lab.run(&json!({}), &["true"]).fails(125, &["halted", "`beadle halt` by root"]);
        lab.beadle(&["resume"]).ok();
        // What was revoked, by name or by the halt, does not come back, and a nonce goes with it. This
        // is the last of a nonce's checks.
        lab.log("live").has("fs.read", "/revoked", "E_CAP_REVOKED");
        redeem_in_time(&lab, &notes["unused_nonce"]).fails(1, &["E_CAP_REVOKED"]);

        let mut session = lab.session(&secret_reader(&lab), &[]);
        session.call("tool.call", json!({"server": "echo", "tool": "say"})).unwrap();
        assert_eq!(fs::read_to_string(lab.path("seen")).unwrap(), notes["secret"]);
        assert_eq!(session.call("cap.list", json!({})).unwrap()[0]["key_id"], notes["mac_key_id"]);
        session.end();

        // One chain, from before the rotation of the key to what today's broker added.
        let key = notes["public_key"].as_str().unwrap();
        let verify = format!("audit verify --archive archive.jsonl --anchor anchor.json --key {key} --json");
        assert_eq!(lab.beadle(&Vec::from_iter(verify.split(' '))).rows()[0]["unanchored"], 0);
        let export = lab.beadle(&["audit", "export"]).ok();
        assert!(export.starts_with(&fs::read_to_string(lab.path("export.jsonl")).unwrap()));
    }
}
