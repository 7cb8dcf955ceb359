//! Shipping, and what `fleet verify` finds.

use std::fs;

use serde_json::{Value, json};

use super::support::{Fleet, Host};
use super::wire::Wire;
use crate::files::workspace;
use crate::support::{eventually, sh};

/// Logs at least `count` decisions.
fn work(host: &Host, count: u32) {
    let call = r##"{"jsonrpc":"2.0","id":1#,"method":"tool.authorize","params":{"server":"s","tool":"t#"}}"##;
    host.run(&workspace(), &["probe", &format!("times {count} call {call}")]).ok();
}

fn edit(host: &Host, statements: &str) {
    let database = rusqlite::Connection::open(format!("{}/audit.db", host.state)).unwrap();
    database.execute_batch(statements).unwrap();
}

#[test]
fn verify_names_each_host_that_rewrote_forked_or_cut_its_log_or_went_silent() {
    let fleet = Fleet::new();
    let names = ["sound", "edited", "restored", "cut", "replaced", "forged", "silent"];
    let mut all = names.map(|name| fleet.enroll(name, &["--heartbeat", "1s"]));
    for host in &mut all {
        host.start();
        host.stop();
        sh(&format!("cp -a {0} {0}.early", host.state));
        host.start();
        work(host, 5);
        fleet.has_all_of(host);
    }
    fleet.ok(&["verify", "--silent-after", "1m"]);

    let [_, edited, restored, cut, replaced, forged, silent] = &mut all;
    [&mut *edited, restored, cut, replaced].into_iter().for_each(Host::stop);
    edit(edited, "UPDATE entries SET response = '{\"verdict\":\"allow\"}' WHERE op = 31");
    sh(&format!("rm {0}/audit.db*; cp -a {0}.early/audit.db* {0}", restored.state));
    edit(
        cut,
        "DELETE FROM entries WHERE seq > 0; DELETE FROM anchors WHERE seq > 0; DELETE FROM runs",
    );
    fs::remove_dir_all(&replaced.state).unwrap();
    [edited, restored, cut, replaced].into_iter().for_each(Host::start);
    let (mut wire, id) =
        (Wire::connect(&fleet, &Value::Null).unwrap(), forged.settings()["bus"]["member"].take());
    let last = String::from_utf8(wire.last(&fleet, "log", id.as_str().unwrap()).unwrap()).unwrap();
    wire.store(&fleet, "log", id.as_str().unwrap(), last.replace("seq", "Seq").as_bytes());
    silent.broker = None;

    let faults = ["rewritten", "forked", "forked", "forked", "forged"];
    for (name, fault) in names[1..].iter().zip(faults) {
        eventually(&format!("{name} was named"), || {
            (fleet.finding(name)["fault"] == fault).then_some(())
        });
    }
    let output = eventually("the silent host was named, and not the sound one", || {
        let output = fleet.beadle(&["verify"]);
        (output.stdout.contains("silent: silent") && !output.stdout.contains("sound"))
            .then_some(output)
    });
    output.fails(
        1,
        &["edited: rewritten", "restored: forked", "cut: forked", "replaced: forked", "1 of 7"],
    );
    // What they had shipped is still there.
    let shown = fleet.beadle(&["show", "--denied", "--host", "replaced"]);
    shown.fails(1, &["s/t4", "may lack something"]);
    assert_eq!(fleet.host("silent")["state"], "silent");
}

#[test]
fn nothing_is_lost_or_doubled_when_brokers_and_the_server_are_killed() {
    let mut fleet = Fleet::new();
    let mut a = fleet.join("a");
    for round in 0..6 {
        work(&a, 150);
        match round % 3 {
            0 => a.start(),
            1 => fleet.server.process = None,
            _ => (fleet.server.start(), a.start()).1,
        }
    }
    // An anchor can come long after its entry.
    fleet.has_all_of(&a);
    a.beadle(&["audit", "anchor"]).ok();
    fleet.has_all_of(&a);
    a.stop();
    fleet.has_all_of(&a);

    // The stream alone is enough, also for the verifier of one host's log.
    let key = a.beadle(&["key"]).ok();
    fs::remove_dir_all(&a.state).unwrap();
    let export = fleet.lab.file("a.jsonl", fleet.ok(&["export", "--host", "a"]) + "\n");
    fleet.lab.beadle(&["audit", "verify", "--file", &export, "--key", &key]).ok();
    let finding = fleet.finding("a");
    assert!(finding["ok"] == true && finding["entries"].as_u64() > Some(900), "{finding}");
}

#[test]
fn what_the_bus_loses_is_missed_and_then_sent_again() {
    let mut fleet = Fleet::new();
    let [mut a, mut b] = ["a", "b"].map(|name| fleet.join(name));
    let logs = format!("{}/store/jetstream/$G/streams/beadle_{}_log", fleet.server.dir, fleet.id());
    fleet.server.stop();
    sh(&format!("cp -a '{logs}' {}/early", fleet.server.dir));
    fleet.server.start();
    work(&a, 20);
    fleet.has_all_of(&a);
    a.stop();

    // The end is gone, as after a power cut.
    fleet.server.stop();
    sh(&format!("rm -r '{logs}'; mv {}/early '{logs}'", fleet.server.dir));
    fleet.server.start();
    assert_eq!(fleet.finding("a")["fault"], "cut");
    a.start();
    fleet.has_all_of(&a);

    // All is gone, with an order that one host has not had.
    b.stop();
    fleet.order_without("b", &["halt"]);
    fleet.server.stop();
    fs::remove_dir_all(format!("{}/store", fleet.server.dir)).unwrap();
    fleet.server.start();
    fleet.beadle(&["verify"]).fails(2, &["stream not found"]);
    assert!(fleet.init(&[]).ok().contains("has again: 3"));
    b.start();
    for host in [&a, &b] {
        fleet.await_confirmations(&host.name);
        assert_eq!(host.status_of_a_run(), 125);
        fleet.has_all_of(host);
    }
}

#[test]
fn a_full_stream_stops_neither_runs_nor_orders_and_nothing_unshipped_is_archived() {
    let fleet = Fleet::with("", &["--max-bytes", "30000"]);
    let a = fleet.join("a");
    work(&a, 200);
    eventually("the host was stuck", || (fleet.finding("a")["fault"] == "stuck").then_some(()));
    Wire::connect(&fleet, &Value::Null).unwrap().expect_whole_blocks(&fleet);
    assert!(fleet.host("a")["trouble"].as_str().unwrap().contains("maximum bytes"));
    fleet.order(&["halt"]).ok();
    fleet.order(&["resume"]).ok();
    let before = a.beadle(&["audit", "export"]).ok();
    a.beadle(&["audit", "archive", "early.jsonl"]);
    assert!(a.beadle(&["audit", "show", "--denied"]).ok().contains("s/t199"));

    fleet.init(&["--max-bytes", "30000000"]).ok();
    eventually("all was shipped", || {
        fleet.ok(&["export", "--host", "a"]).starts_with(&before).then_some(())
    });
    eventually("it could be archived", || {
        let _ = fs::remove_file(a.path("late.jsonl"));
        a.beadle(&["audit", "archive", "late.jsonl"]);
        (!a.beadle(&["audit", "show"]).ok().contains("s/t199")).then_some(())
    });
    fleet.init(&["--max-bytes", "30000"]).fails(1, &["could delete entries"]);
    work(&a, 201);
    eventually("it went on", || fleet.ok(&["show"]).contains("s/t200").then_some(()));
    let finding = fleet.finding("a");
    assert_eq!([&finding["ok"], &finding["doubled"]], [&json!(true), &json!(0)], "{finding}");
}

#[test]
fn long_entries_go_in_parts_and_an_archived_log_ships_from_where_it_starts() {
    let fleet = Fleet::with("max_payload: 8192", &[]);
    let a = fleet.join("a");
    let files = Vec::from_iter((0..300).map(|number| format!("/srv/file-{number}")));
    a.run(&json!({"fs": {"read": files}}), &["true"]).ok();
    assert!(a.beadle(&["audit", "export"]).ok().lines().any(|line| line.len() > 3 * 8192));
    fleet.has_all_of(&a);

    let mut b = fleet.enroll("b", &[]);
    b.start_with(&[]);
    work(&b, 5);
    b.beadle(&["audit", "archive", "old.jsonl"]).ok();
    b.start();
    work(&b, 7);
    eventually("it was shipped", || {
        fleet.ok(&["show", "--host", "b"]).contains("s/t6").then_some(())
    });
    let (finding, own) =
        (fleet.finding("b"), b.beadle(&["audit", "verify", "--json"]).rows().remove(0));
    assert!(finding["ok"] == true && finding["archived"].as_u64() > Some(5), "{finding}");
    assert_eq!(finding["archived"], own["archived"]);

    // An archive is no excuse for what was shipped, and then lost by the bus.
    eventually("what was shipped was archived", || {
        let _ = fs::remove_file(b.path("new.jsonl"));
        b.beadle(&["audit", "archive", "new.jsonl"]);
        (!b.beadle(&["audit", "show"]).ok().contains("s/t6")).then_some(())
    });
    b.stop();
    Wire::connect(&fleet, &Value::Null).unwrap().request(&fleet.api("DELETE", "log"), b"");
    fleet.init(&[]).ok();
    b.start();
    eventually("it was missed", || {
        fleet.finding("b")["cause"].as_str()?.contains("shipped before entry").then_some(())
    });
}
