//! Orders: whom they reach, what they cannot lift, and what the bus cannot do with them.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::support::{Fleet, Host, signal};
use super::wire::Wire;
use crate::ceiling::Ceiling;
use crate::files::workspace;
use crate::support::{Output, Session, eventually};

/// Has the run ask for approval, and gives the request's id as the fleet lists it.
fn ask(fleet: &Fleet, session: &mut Session, file: &str) -> String {
    session.tell(&format!("put prod/{file} x"));
    let is_it = |row: &Value| row["target"].as_str().unwrap().ends_with(file);
    let row =
        eventually("the request was listed", || fleet.rows(&["approvals"]).into_iter().find(is_it));
    row["id"].as_str().unwrap().into()
}

fn asking(host: &Host) -> Session<'_> {
    host.sh("mkdir prod");
    host.session(&json!({"fs": {"write": [{"pattern": "${CWD}/prod/**", "approve": true}]}}), &[])
}

#[test]
fn halt_kill_and_revoke_reach_all_hosts_or_the_chosen_one() {
    let fleet = Fleet::new();
    let [a, b] = ["a", "b"].map(|name| fleet.join(name));
    let [mut on_a, mut on_b] = [&a, &b].map(|host| host.session(&workspace(), &["--name", "job"]));
    let capability = on_b.capability("fs.write", &b.path("**"));
    let rows = fleet.order(&["revoke", &capability, "--json"]).rows();
    assert_eq!([&rows[0]["outcome"], &rows[1]["outcome"]], ["no-match", "done"]);
    assert_eq!([on_a.ask("put f x"), on_b.ask("put f x")], ["ok", "EACCES"]);
    b.log(&on_b.id).has("fs.write", "/f", "E_CAP_REVOKED");

    fleet.order(&["kill", "other"]).fails(1, &["no host has"]);
    fleet.order(&["kill", "job", "--host", "c"]).fails(1, &["no host \"c\""]);
    fleet.order(&["kill", "job", "--host", "b"]).ok();
    assert_ne!(on_b.wait(), Some(0));
    let ended = b.beadle(&["status", "job", "--json"]).rows().remove(0);
    assert!(ended["ended_by"].as_str().unwrap().contains("fleet order 3"), "{ended}");
    assert_eq!(on_a.ask("ready"), "ok");
    on_a.end();

    fleet.order(&["halt", "--host", "a"]).ok();
    assert_eq!([a.status_of_a_run(), b.status_of_a_run()], [125, 0]);
    assert!(fleet.order(&["halt"]).ok().contains("confirmed by 2 of 2"));
    fleet.order(&["resume", "--host", "a"]).ok();
    assert_eq!([a.status_of_a_run(), b.status_of_a_run()], [0, 125]);
    assert_eq!(a.obeyed(), ["revoke", "kill", "halt", "halt", "resume"]);
    assert_eq!(b.obeyed(), ["revoke", "kill", "kill", "halt"]);
}

#[test]
fn an_answer_is_for_one_host_and_one_request_and_an_approval_expires() {
    let fleet = Fleet::new();
    let [a, b] = ["a", "b"].map(|name| fleet.join(name));
    let mut session = asking(&a);
    let id = ask(&fleet, &mut session, "yes");
    fleet.order(&["approve", &id, "--host", "b"]).fails(1, &["no request"]);
    fleet.order(&["approve", &id]).ok();
    assert_eq!(session.hear(), "ok");
    let id = ask(&fleet, &mut session, "no");
    fleet.order(&["reject", &id]).ok();
    assert_eq!(session.hear(), "EACCES");

    // The order is held up for longer than it lasts.
    let id = ask(&fleet, &mut session, "late");
    signal(&a.broker, Signal::STOP);
    fleet.order_without("a", &["approve", &id, "--expires", "1s"]);
    signal(&a.broker, Signal::CONT);
    fleet.await_confirmations("a");
    assert!(fleet.host("a")["trouble"].as_str().unwrap().contains("expired"));
    assert!(session.is_silent());
    fleet.order(&["reject", &id]).ok();
    assert_eq!(session.hear(), "EACCES");

    let log = session.end();
    let by = log.has("fs.write", "prod/yes", "allow")["decided_by"]["user"].clone();
    assert!(by.as_str().unwrap().starts_with("fleet order 1 of "), "{by}");
    log.has("fs.write", "prod/no", "E_APPROVAL_DENIED");
    let order = a.entries(&"0".repeat(32), 8).remove(0);
    assert_eq!(fleet.rows(&["orders"])[0]["host"], "a");
    // Every host reads it, so it must not give away this one's subjects.
    assert!(order["host"].is_string() && order["host"] != fleet.host("a")["id"]);
    assert_eq!(fleet.rows(&["orders"])[2]["failed"], json!(["a"]));
    assert!(
        order["request"].as_str().unwrap().len() == 64 && order["expires_ms"].is_u64(),
        "{order}"
    );
    assert_eq!((a.sh("ls prod"), b.obeyed().len()), ("yes".into(), 0));
}

#[test]
fn an_approval_of_another_request_under_the_same_id_is_refused() {
    use beadle_authority::fleet::{Signed, Status};

    let fleet = Fleet::new();
    let mut a = fleet.enroll("a", &["--heartbeat", "1h"]);
    a.start();
    let mut session = asking(&a);
    let id = ask(&fleet, &mut session, "real");
    let (mut wire, settings) = (Wire::connect(&fleet, &Value::Null).unwrap(), a.settings());
    let subject = settings["bus"]["member"].as_str().unwrap();
    let key: [u8; 32] = hex::FromHex::from_hex(settings["key"].as_str().unwrap()).unwrap();
    // The operator sees a request other than the one that waits.
    let mut status = Status::reopen(&wire.last(&fleet, "status", subject).unwrap()).unwrap().value;
    status.approvals[0]["target"] = "/harmless".into();
    wire.store(&fleet, "status", subject, &status.seal(&key.into(), &[]).unwrap());
    fleet.order(&["approve", &id]).fails(1, &["a: FAILED", "not the one"]);
    assert!(session.is_silent());
    a.beadle(&["kill", &session.id]).ok();
}

#[test]
fn a_host_that_was_away_catches_up_even_with_a_broker_on_demand() {
    let fleet = Fleet::new();
    let [a, mut b] = ["a", "b"].map(|name| fleet.join(name));
    b.stop();
    fleet.order_without("b", &["halt"]);
    fleet.await_confirmations("a");
    assert_eq!(
        [&fleet.host("b")["state"], &fleet.host("b")["unconfirmed"]],
        [&json!("stopped"), &json!([1])]
    );
    assert_eq!(fleet.rows(&["orders"])[0]["unconfirmed"], json!(["b"]));

    // This starts a broker with no flag.
    b.beadle(&["status", "last"]);
    fleet.await_confirmations("b");
    assert_eq!([a.status_of_a_run(), b.status_of_a_run()], [125, 125]);
    // The file from before the halt takes nothing back.
    b.start();
    assert_eq!((b.status_of_a_run(), b.obeyed()), (125, vec!["halt".into()]));

    // A new host starts halted, though it never gets that order.
    let c = fleet.join("c");
    assert_eq!((c.status_of_a_run(), c.obeyed().len()), (125, 0));
    fleet.order(&["resume"]).ok();
    assert_eq!([&a, &b, &c].map(|host| host.status_of_a_run()), [0; 3]);
}

#[test]
fn neither_kind_of_halt_is_lifted_by_the_others_resume() {
    let fleet = Fleet::new();
    let mut a = fleet.join("a");
    for restarts in [false, true] {
        a.beadle(&["halt"]).ok();
        fleet.order(&["halt"]).ok();
        if restarts {
            a.start();
        }
        a.beadle(&["resume"]).fails(1, &["fleet resume"]);
        assert!(fleet.order(&["resume"]).ok().contains("its own halt"));
        if restarts {
            a.start();
        }
        assert_eq!(a.status_of_a_run(), 125);
        a.beadle(&["resume"]).ok();
        assert_eq!(a.status_of_a_run(), 0);
    }

    fleet.order(&["halt"]).ok();
    a.stop();
    fs::remove_file(format!("{}/halted", a.state)).unwrap();
    a.start_with(&[]);
    a.beadle(&["resume"]).fails(1, &["fleet resume"]);

    // Root can leave, and the halt is then the host's own.
    let other = fleet.enroll("other", &[]);
    a.beadle(&["fleet", "leave"]).fails(1, &["stop it first"]);
    a.stop();
    a.beadle(&["daemon", "--fleet", &other.file]).fails(125, &["enrolled already", "fleet leave"]);
    a.beadle(&["fleet", "leave"]).ok();
    a.start_with(&[]);
    assert_eq!(a.status_of_a_run(), 125);
    a.beadle(&["resume"]).ok();
    assert_eq!(a.status_of_a_run(), 0);
    let enrolments = a.entries(&"0".repeat(32), 9);
    assert_eq!(Vec::from_iter(enrolments.iter().map(|entry| &entry["action"])), ["join", "leave"]);
}

#[test]
fn an_access_needs_the_fleets_ceiling_and_the_hosts_own() {
    let fleet = Fleet::new();
    let mut a = fleet.join("a");
    let wide = json!({"fs": {"read": ["/**"]}, "env": {"pass": ["BOTH", "OWN"]}});
    let outcomes = |host: &Host| {
        host.sh("touch both own fleets");
        let steps = ["probe", "read both", "read own", "read fleets", "env BOTH", "env OWN"];
        let output = Output::of(host.confined(&wide, &[], &steps).env("BOTH", "1").env("OWN", "2"));
        Vec::from_iter(output.ok().lines().map(|line| line.starts_with("ok")))
    };
    let ceiling = |name: &str, pass: Value| {
        let files = ["both", name].map(|file| fleet.lab.path(&format!("*/{file}")));
        json!({"fs": {"read": [files[0], files[1], "/usr/local/bin/**"]}, "env": {"pass": pass}})
    };
    let file = fleet.lab.file("ceiling.json", ceiling("fleets", json!(["BOTH"])).to_string());
    fleet.order(&["ceiling", &file]).ok();
    assert_eq!(outcomes(&a), [true, false, true, true, false]);
    assert!(a.beadle(&["why", "--all"]).ok().contains("fleet ceiling"));
    a.log("last").has("fs.read", "/own", "E_CAP_MISSING");
    let policy = a.file("wide.json", wide.to_string());
    a.beadle(&["policy", "explain", &policy, "fs.read", &a.path("own")]).fails(1, &["ceiling"]);

    let own = Ceiling::set(&ceiling("own", json!(["BOTH", "OWN"])));
    a.stop();
    fs::remove_file(format!("{}/fleet-ceiling.json", a.state)).unwrap();
    a.start();
    for host in [&a, &fleet.join("b")] {
        assert_eq!(outcomes(host), [true, false, false, true, false]);
    }
    fleet.order(&["ceiling", "--clear", "--host", "a"]).ok();
    assert_eq!(outcomes(&a), [true, true, false, true, true]);
    drop(own);
    assert_eq!(outcomes(&a), [true; 5]);

    for (text, words) in [
        (r#"{"fs": {"read": ["${CWD}/**"]}}"#, "${CWD}"),
        (r#"{"extends": ["/etc/other.json"]}"#, "one file"),
        (r#"{"fz": {}}"#, "fz"),
        (&" ".repeat(300_000), "256 KiB"),
    ] {
        fleet.order(&["ceiling", &fleet.lab.file("bad.json", text)]).fails(1, &["bad.json", words]);
    }
    assert_eq!(a.obeyed(), ["ceiling", "ceiling"]);
}

#[test]
fn the_bus_cannot_forge_replay_or_roll_back_an_order() {
    let fleet = Fleet::new();
    let mut a = fleet.enroll("a", &["--heartbeat", "1s"]);
    a.start();
    for order in ["halt", "resume", "halt"] {
        fleet.order(&[order]).ok();
    }
    let mut wire = Wire::connect(&fleet, &Value::Null).unwrap();
    let id = a.settings()["bus"]["member"].as_str().unwrap().to_owned();
    let resume = wire.last(&fleet, "orders", "2").unwrap();
    let renumbered =
        String::from_utf8(resume.clone()).unwrap().replace("\"number\":2", "\"number\":4");
    assert_ne!(renumbered.as_bytes(), resume);
    // Order 4 of another fleet on the same server.
    let url = format!("nats://127.0.0.1:{}", fleet.server.port);
    fleet.lab.beadle(&["fleet", "init", "other", "--url", &url]).ok();
    (0..4).for_each(|_| drop(fleet.under("other/operator.json", &["resume"]).ok()));
    let foreign = fleet.lab.sh("tail -n 1 other/*_orders") + "\n";
    assert!(foreign.contains("\"number\":4"));

    let attempts = [
        (&resume[..], "not the next"),
        (renumbered.as_bytes(), "signature"),
        (foreign.as_bytes(), "signature"),
        (b"x", "signature"),
    ];
    for (message, words) in attempts {
        wire.publish(&fleet.subject("news", &id), "", message).unwrap();
        wire.store(&fleet, "orders", "4", message);
        // A new broker has forgotten nothing, and says what it refuses.
        a.start();
        eventually("the order was refused", || a.messages().contains(words).then_some(()));
        assert_eq!(a.status_of_a_run(), 125);
    }
    assert_eq!(a.obeyed(), ["halt", "resume", "halt"]);

    // Nor can it confirm for a host, with a heartbeat of before.
    let heartbeat = wire.last(&fleet, "status", &id).unwrap();
    a.stop();
    fleet.order_without("a", &["resume"]);
    let changed =
        String::from_utf8(heartbeat.clone()).unwrap().replace("\"order\":3", "\"order\":4");
    for message in [&heartbeat[..], changed.as_bytes()] {
        wire.store(&fleet, "status", &id, message);
        assert!(fleet.host("a")["unconfirmed"].as_array().unwrap().contains(&json!(4)));
    }
    // The real order takes the place of all that.
    a.start();
    fleet.await_confirmations("a");
    assert_eq!(a.status_of_a_run(), 0);
}

#[test]
fn an_older_resume_from_another_machine_does_not_undo_a_halt() {
    let mut fleet = Fleet::new();
    let mut a = fleet.enroll("a", &[]);
    fleet.lab.sh("cp -r operator second");
    fleet.server.stop();
    fleet.lab.sh("cp -a server/store early");
    fleet.server.start();
    fleet.order_without("a", &["halt"]);
    fleet.order_without("a", &["resume"]);
    let resume = fleet.lab.sh("tail -n 1 operator/*_orders") + "\n";

    // The bus hides both from the second machine, whose halt is then order 1 too.
    fleet.server.stop();
    fleet.lab.sh("rm -r server/store; mv early server/store");
    fleet.server.start();
    a.start();
    fleet.under("second/operator.json", &["halt", "--timeout", "2m"]).ok();
    Wire::connect(&fleet, &Value::Null).unwrap().store(&fleet, "orders", "2", resume.as_bytes());
    eventually("it failed", || (fleet.host("a")["failed"] == json!([2])).then_some(()));
    assert_eq!(a.status_of_a_run(), 125);
    fleet.order(&["resume"]).ok();
    assert_eq!(a.status_of_a_run(), 0);
}

#[test]
fn a_ceiling_that_cannot_be_stored_holds_all_the_same() {
    let fleet = Fleet::new();
    let a = fleet.join("a");
    let draft = format!("{}/fleet-ceiling.json.new", a.state);
    fs::create_dir(&draft).unwrap();
    a.run(&workspace(), &["touch", "before"]).ok();
    let file = fleet.lab.file("ceiling.json", "{}");
    fleet.order(&["ceiling", &file]).fails(1, &["a: FAILED", "go on trying"]);
    a.run(&workspace(), &["touch", "after"]).fails(1, &["denied"]);
    fs::remove_dir(&draft).unwrap();
    eventually("it was stored", || fs::metadata(draft.trim_end_matches(".new")).ok());
}

#[test]
fn after_a_rotation_only_the_new_key_gives_orders() {
    let fleet = Fleet::new();
    let [a, mut b] = ["a", "b"].map(|name| fleet.join(name));
    fleet.lab.sh("cp -r operator old");
    let reader = fleet.lab.file("elsewhere/reader.json", fleet.ok(&["reader", "audit"]));
    b.stop();
    fleet.order_without("b", &["rotate"]);
    for command in [&["resume"][..], &["enroll", "c"]] {
        fleet.under("old/operator.json", command).fails(1, &["rotated"]);
    }
    fleet.order_without("b", &["halt"]);
    b.start();
    let c = fleet.join("c");
    for host in [&a, &b, &c] {
        fleet.await_confirmations(&host.name);
        assert_eq!(host.status_of_a_run(), 125);
    }
    fleet.order(&["resume"]).ok();
    assert_eq!(b.obeyed(), ["rotate", "halt", "resume"]);
    assert_eq!(fleet.under(&reader, &["hosts", "--json"]).rows().len(), 3);
}

#[test]
fn a_host_halts_itself_without_contact_only_if_told_to() {
    let mut fleet = Fleet::new();
    let mut enrolled = fleet.enroll("enrolled", &["--halt-after", "8s"]);
    enrolled.start();
    let [told, mut away, free] = ["told", "away", "free"].map(|name| fleet.join(name));
    for name in ["told", "away"] {
        fleet.order(&["halt-after", "8s", "--host", name]).ok();
    }
    let session = told.session(&workspace(), &[]);
    // In contact, longer than the limit passes with no halt.
    std::thread::sleep(std::time::Duration::from_secs(10));
    assert_eq!([&enrolled, &told, &away].map(|host| host.status_of_a_run()), [0; 3]);

    // A server that hangs keeps its connections. It holds up no run meanwhile.
    away.broker = None;
    signal(&fleet.server.process, Signal::STOP);
    assert_eq!(free.status_of_a_run(), 0);
    for host in [&enrolled, &told] {
        eventually("it halted", || host.messages().contains("halting").then_some(()));
        host.run(&workspace(), &["true"]).fails(125, &["no contact with the fleet for 8s"]);
    }
    assert_eq!(told.beadle(&["status", &session.id, "--json"]).rows()[0]["state"], "frozen");
    // A restart does not begin the count again.
    fleet.server.process = None;
    away.start();
    assert_eq!([away.status_of_a_run(), free.status_of_a_run()], [125, 0]);

    // Contact alone ends no halt.
    fleet.server.start();
    fleet.order(&["halt-after", "--never"]).ok();
    assert_eq!(told.status_of_a_run(), 125);
    fleet.order(&["resume"]).ok();
    assert_eq!([&enrolled, &told, &away].map(|host| host.status_of_a_run()), [0; 3]);
}
