//! Connections by address, and how the relay behaves.

use std::io::Read;
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::Lab;
use crate::support::hosts::{self, HERE, PEER};

fn allowing(rules: &[&str]) -> Value {
    hosts::start();
    json!({"net": {"connect": rules}})
}

#[test]
fn everything_is_closed_by_default() {
    let lab = Lab::new();
    lab.expect(
        &allowing(&[]),
        &[("connect 198.51.100.2:7", "EACCES"), ("connect [2001:db8::2]:7", "EACCES")],
    )
    .has("net.connect", "[2001:db8::2]:7", "E_CAP_MISSING");
    lab.expect_unconfined(&["connect 198.51.100.2:7", "connect [2001:db8::2]:7"]);
}

#[test]
fn address_rules_take_cidrs_any_port_and_both_families() {
    let mut policy = allowing(&["ip:198.51.100.0/24:*", "ip:[2001:db8::]/32:7"]);
    policy["net"]["deny"] = json!(["ip:198.51.100.3:*"]);
    let log = Lab::new().expect(
        &policy,
        &[
            ("dial a 198.51.100.2:7", "ok 198.51.100.2:7"),
            ("dial b [2001:db8::2]:7", "ok [2001:db8::2]:7"),
            ("dial c [::ffff:198.51.100.2]:7", "ok [::ffff:198.51.100.2]:7"),
            ("send b six", "ok"),
            ("receive b", "ok six"),
            ("connect [2001:db8::2]:25", "EACCES"),
            ("connect 10.77.0.2:7", "EACCES"),
            ("connect 198.51.100.3:7", "EPERM"),
            ("connect [::ffff:198.51.100.3]:25", "EPERM"),
        ],
    );
    assert_eq!(log.has("net.connect", ":25", "E_POLICY_DENIED")["target"], "198.51.100.3:25");
}

#[test]
fn any_address_leaves_out_this_host() {
    let policy = allowing(&["ip:*:*"]);
    let own = hosts::local_echo(HERE);
    let log = Lab::new().expect(
        &policy,
        &[("connect 10.77.0.2:7", "ok"), (&format!("connect {own}"), "ECONNREFUSED")],
    );
    log.has("net.connect", &own, "E_CAP_MISSING");
    Lab::new().expect(&allowing(&[&format!("ip:{HERE}:*")]), &[(&format!("connect {own}"), "ok")]);
}

#[test]
fn a_closed_upstream_port_fails_in_connect() {
    let steps =
        [("connect 198.51.100.2:1", "ECONNREFUSED"), ("connect [2001:db8::2]:1", "ECONNREFUSED")];
    let log = Lab::new().expect(&allowing(&["ip:*:1"]), &steps);
    assert!(
        log.has("net.close", "198.51.100.2:1", "allow")["error"]
            .as_str()
            .unwrap()
            .contains("refused")
    );
}

#[test]
fn half_close_reset_and_idleness_pass_through() {
    let lab = Lab::new();
    let mut session = lab.session(&allowing(&["ip:198.51.100.2:*"]), &[]);
    ["idle 198.51.100.2:7", "half 198.51.100.2:9", "reset 198.51.100.2:13"]
        .iter()
        .for_each(|to| drop(session.value(&format!("dial {to}"))));
    session.expect(&[
        ("fill half 3000000", "ok"),
        ("shutdown half", "ok"),
        ("receive half", "ok 3000000"),
        ("receive half", "ok EOF"),
    ]);
    session.expect(&[
        ("send reset x", "ok"),
        ("receive reset", "ECONNRESET"),
        ("send idle still", "ok"),
        ("receive idle", "ok still"),
    ]);
    let log = session.end();
    let close = log.has("net.close", ":9", "allow");
    assert_eq!((&close["bytes_out"], &close["bytes_in"]), (&json!(3_000_000), &json!(8)));
}

#[test]
fn the_entry_is_on_disk_before_the_server_sees_the_connection() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let at = server.local_addr().unwrap();
    let mut session = lab.session(&json!({"net": {"connect": [format!("ip:{at}")]}}), &[]);
    session.tell(&format!("dial c {at}"));
    let mut stream = server.accept().unwrap().0;
    assert_eq!(lab.entries(&session.id, 31)[0]["target"], at.to_string());
    // What a program writes just before it ends still arrives.
    session.hear();
    session.expect(&[("fill c 50000", "ok")]);
    session.end();
    assert_eq!(stream.read_to_end(&mut Vec::new()).unwrap(), 50_000);
}

#[test]
fn network_bytes_is_exact_over_concurrent_connections() {
    let (lab, mut policy) = (Lab::new(), allowing(&["ip:198.51.100.2:*"]));
    policy["budgets"] = json!({"network_bytes": 1_000_003});
    let mut session = lab.session(&policy, &[]);
    let received: u64 = session.value(&format!("download {PEER}:19 8")).parse().unwrap();
    session.expect(&[("connect 198.51.100.2:7", "ECONNREFUSED")]);
    assert_eq!(session.used("network_bytes"), 1_000_003);
    let log = session.end();
    let total = |field: &str| {
        log.find("net.close", ":19").iter().map(|row| row[field].as_u64().unwrap()).sum::<u64>()
    };
    assert_eq!((total("bytes_in"), total("bytes_in") + total("bytes_out")), (received, 1_000_003));
    log.has("net.connect", ":7", "E_BUDGET_EXCEEDED");
}
