//! Today's broker against each release. See DEVELOPERS.md.

#[path = "../../tests/release/pinned.rs"]
mod pinned;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::net::TcpListener;
use std::process::{Child, Command};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use self::pinned::{FOLDER, Release, keeps, releases};
use crate::support::{Lab, Output, Session, eventually, sh};

/// A lab with a state directory of its own, in place of the shared one.
fn lab_for(purpose: &str, release: &Release) -> Lab {
    let dir = format!("/run/{purpose}-{}", release.name);
    fs::create_dir(&dir).unwrap();
    Lab { state: format!("{dir}/state"), dir }
}

/// The broker of such a lab. It is stopped as systemd stops it, and with no live run unloads its
/// hooks.
struct Broker(Child);

impl Broker {
    fn start(lab: &Lab, binary: &str) -> Self {
        let output = lab.path("broker.out");
        let mut daemon = Command::new(binary);
        daemon.args(["--state-dir", &lab.state, "daemon"]).stderr(File::create(&output).unwrap());
        let mut broker = Self(daemon.spawn().unwrap());
        eventually("the broker was ready", || {
            let (status, said) =
                (broker.0.try_wait().unwrap(), fs::read_to_string(&output).unwrap());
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
    let grew = |now: &&str| {
        now.strip_prefix(field).is_some_and(|rest| rest.starts_with(|c| next.contains(c)))
    };
    today.contains(fact) || today.iter().any(grew)
}

#[test]
fn every_released_exit_status_field_method_and_metric_is_there() {
    let tour = Output::of(Command::new("python3").args(["-BS", &format!("{FOLDER}/tour.py")])).ok();
    let (today, mut lost) = (steps(&tour), Vec::new());
    for release in releases() {
        for (step, facts) in steps(&release.read("interface.txt")) {
            let missing =
                facts.iter().filter(|fact| !today.get(step).is_some_and(|now| holds(fact, now)));
            lost.extend(missing.map(|fact| format!("{}, {step}: {fact}", release.name)));
        }
    }
    lost.sort();
    assert!(lost.is_empty(), "today's build lacks:\n{}", lost.join("\n"));
}

/// Redeems a nonce with the clock set back to when it was issued, so that its age is not the
/// reason.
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
        // Any other cause would mean that its first entry, with every policy key, was not
        // understood.
        assert_eq!(status("live")["ended_by"], "a restart of the host");

        lab.run(&json!({}), &["true"]).fails(125, &["halted", "`beadle halt` by root"]);
        lab.beadle(&["resume"]).ok();
        // What was revoked, by name or by the halt, does not come back, and a nonce goes with it.
        // This is the last of a nonce's checks. The upgrade test redeems one, since that needs a
        // live run.
        lab.log("live").has("fs.read", "/revoked", "E_CAP_REVOKED");
        redeem_in_time(&lab, &notes["unused_nonce"]).fails(1, &["E_CAP_REVOKED"]);

        let mut session = lab.session(&secret_reader(&lab), &[]);
        session.call("tool.call", json!({"server": "echo", "tool": "say"})).unwrap();
        assert_eq!(fs::read_to_string(lab.path("seen")).unwrap(), notes["secret"]);
        assert_eq!(session.call("cap.list", json!({})).unwrap()[0]["key_id"], notes["mac_key_id"]);
        session.end();

        // One chain, from before the rotation of the key to what today's broker added.
        let key = notes["public_key"].as_str().unwrap();
        let verify =
            format!("audit verify --archive archive.jsonl --anchor anchor.json --key {key} --json");
        assert_eq!(lab.beadle(&Vec::from_iter(verify.split(' '))).rows()[0]["unanchored"], 0);
        let export = lab.beadle(&["audit", "export"]).ok();
        assert!(export.starts_with(&fs::read_to_string(lab.path("export.jsonl")).unwrap()));
    }
}

/// The parameters that redeem a new nonce.
fn authorize(session: &mut Session) -> Value {
    let mut call = json!({"server": "math", "tool": "add"});
    call["execution_nonce"] =
        session.call("tool.authorize", call.clone()).unwrap()["execution_nonce"].take();
    call
}

#[test]
#[ignore = "builds each release"]
fn an_upgrade_from_a_release_keeps_a_live_run_confined_and_served() {
    for release in releases() {
        let lab = lab_for("upgrade", &release);
        let old = format!(
            "{}/release-{}/beadle",
            std::env::var("BEADLE_TEST_RELEASES").unwrap(),
            release.name
        );
        let as_old = |arguments: &[&str]| {
            let mut command = Command::new(&old);
            command.args(arguments).current_dir(&lab.dir).env("BEADLE_STATE_DIR", &lab.state);
            command
        };
        lab.sh("mkdir open mediated; touch open/early open/late open/denied mediated/early mediated/late revoked other");
        let services = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [open, closed] =
            services.each_ref().map(|service| service.local_addr().unwrap().to_string());
        let [reach_open, reach_closed] =
            [&open, &closed].map(|address| format!("connect {address}"));
        let policy = json!({
            "net": {"connect": [format!("ip:{open}")]},
            "fs": {
                "read": ["${CWD}/open/**", "${CWD}/revoked", {"pattern": "${CWD}/mediated/**", "mediate": true}],
                "write": ["${CWD}/open/**"],
                "deny": ["${CWD}/open/denied"],
            },
            "tools": {"allow": ["math/add"], "nonce_ttl_secs": 3600},
            "budgets": {"file_bytes": 100},
        });
        let policy = lab.file("policy.json", policy.to_string());

        let old_broker = Broker::start(&lab, &old);
        let mut session =
            Session::start(&lab, &mut as_old(&["run", "--policy", &policy, "--", "probe"]));
        session.expect(&[
            ("read open/early", "ok"),
            ("read mediated/early", "ok"),
            ("hold kept revoked r", "ok"),
            ("hold out open/out w", "ok"),
            ("io write 60 out", "ok 60"),
            (&reach_open, "ok"),
        ]);
        let (used, unused) = (authorize(&mut session), authorize(&mut session));
        session.call("nonce.redeem", used.clone()).unwrap();
        let object = session.call("heap.alloc", json!({"value": "kept"})).unwrap();
        Output::of(&mut as_old(&["cap", "revoke", &session.capability("fs.read", "revoked")])).ok();
        Output::of(&mut as_old(&["key", "rotate"])).ok();
        session.expect(&[("close broker", "ok")]);

        drop(old_broker);
        let _broker = std::thread::scope(|scope| {
            let starting = scope.spawn(|| Broker::start(&lab, "beadle"));
            while !starting.is_finished() {
                session.expect(&[
                    ("times 5 read /etc/shadow", "ok 0"),
                    ("read /etc/passwd", "ok"),
                    (&reach_closed, "EACCES"),
                ]);
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
            starting.join().unwrap()
        });

        session.expect(&[
            ("read open/late", "ok"),
            ("mkdir open/made", "ok"),
            ("read mediated/late", "ok"),
            ("read other", "EACCES"),
            ("read open/denied", "EPERM"),
            ("read revoked", "EACCES"),
            ("io read 1 kept", "EACCES"),
            ("io write 41 out", "ENOSPC"),
            ("io write 30 out", "ok 30"),
            (&reach_open, "ok"),
            (&reach_closed, "EACCES"),
        ]);
        assert_eq!(session.used("file_bytes"), 90);
        let redeemed =
            [&used, &unused, &unused].map(|call| session.call("nonce.redeem", call.clone()).err());
        assert_eq!(
            redeemed,
            [Some("E_NONCE_REPLAYED".into()), None, Some("E_NONCE_REPLAYED".into())]
        );
        assert_eq!(
            session.call("heap.read", json!({"id": object["id"]})).unwrap()["value"],
            "kept"
        );
        session.revoke("fs.read", "open/**");
        session.expect(&[("read open/late", "EACCES")]);

        let log = session.end();
        log.has("fs.read", "open/early", "allow");
        log.has("fs.write mkdir", "open/made", "allow");
        assert_eq!(log.has("fs.read", "mediated/late", "allow")["mediated"], true);
        log.has("fs.read", "/etc/shadow", "E_CAP_MISSING");
        log.has("fs.read", "/other", "E_CAP_MISSING");
        log.has("fs.read", "open/denied", "E_POLICY_DENIED");
        log.has("fs.read", "/revoked", "E_CAP_REVOKED");
        log.has("fs.write", "open/out", "E_BUDGET_EXCEEDED");
        log.has("net.connect", &closed, "E_CAP_MISSING");
        let allowed =
            log.find("net.connect", &open).into_iter().filter(|row| row["verdict"] == "allow");
        assert_eq!(allowed.count(), 2, "each broker decides one connection");
        let ended = lab.beadle(&["status", "last", "--json"]).rows().remove(0);
        assert!(
            keeps(&ended, &json!({"state": "ended", "status": 0, "ended_by": null})),
            "{ended}"
        );
        assert_eq!(lab.beadle(&["audit", "verify", "--json"]).rows()[0]["unanchored"], 0);
        lab.run(&json!({}), &["true"]).ok();
    }
}
