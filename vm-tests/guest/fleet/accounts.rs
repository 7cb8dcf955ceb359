//! What each credential can do, TLS, and shutting a host out.

use serde_json::{Value, json};

use super::support::{ACCOUNTS, Fleet, TLS, certify};
use super::wire::Wire;
use crate::support::{eventually, sh};

fn bus_of(fleet: &Fleet, file: &str) -> Value {
    serde_json::from_str::<Value>(&fleet.lab.sh(&format!("cat {file}"))).unwrap()["bus"].take()
}

#[test]
fn a_host_writes_only_its_own_subjects_and_reads_no_others_log() {
    let fleet = Fleet::with(ACCOUNTS, &[]);
    let [mut a, b] = ["a", "b"].map(|name| fleet.join(name));
    assert_eq!(b.status_of_a_run(), 0);
    a.stop();
    assert!(Wire::connect(&fleet, &Value::Null).is_err());
    let [own, other] =
        [&a, &b].map(|host| host.settings()["bus"]["member"].as_str().unwrap().to_owned());
    let mut wire = Wire::connect(&fleet, &a.settings()["bus"]).unwrap();
    let last_of = |id: &str| {
        format!("$JS.API.DIRECT.GET.beadle_{}_log.{}", fleet.id(), fleet.subject("log", id))
    };
    let news = fleet.subject("news", &own);

    wire.publish(&last_of(&own), "", b"").unwrap();
    let mut closed =
        vec![last_of(&other), last_of("*"), news.clone(), "$SYS.REQ.CLAIMS.UPDATE".into()];
    closed.extend(["log", "status"].map(|kind| fleet.subject(kind, &other)));
    closed.extend(["orders", "roster"].map(|kind| fleet.subject(kind, "1")));
    closed.extend(["log", "status", "roster"].map(|kind| fleet.api("MSG.GET", kind)));
    closed.extend(["INFO", "DELETE", "PURGE", "UPDATE"].map(|verb| fleet.api(verb, "log")));
    closed.push(format!("$JS.API.CONSUMER.CREATE.beadle_{}_log", fleet.id()));
    for subject in closed {
        assert!(wire.publish(&subject, "", b"{}").is_err(), "{subject}");
    }
    wire.say(format!("SUB {news} 2\r\n").as_bytes()).unwrap();
    for subject in [
        ">",
        "_INBOX.>",
        &fleet.subject("news", "*"),
        &format!("_INBOX.{other}.>"),
        &fleet.subject("log", "*"),
        &fleet.subject("status", &other),
    ] {
        assert!(wire.say(format!("SUB {subject} 3\r\n").as_bytes()).is_err(), "{subject}");
    }

    // Nor does the server write an order for it, as the answer to a request.
    wire.publish(&fleet.api("MSG.GET", "orders"), &fleet.subject("orders", "1"), br#"{"seq": 1}"#)
        .unwrap();
    assert_eq!(wire.last(&fleet, "orders", "1"), None);
    fleet.has_all_of(&b);
    Wire::connect(&fleet, &bus_of(&fleet, &fleet.config)).unwrap().expect_whole_blocks(&fleet);
    assert_eq!(wire.last(&fleet, "orders", "1"), None);
}

#[test]
fn a_reader_sees_all_and_changes_nothing() {
    let fleet = Fleet::with(ACCOUNTS, &[]);
    let a = fleet.join("a");
    assert_eq!(a.status_of_a_run(), 0);
    fleet.has_all_of(&a);
    let reader = fleet.lab.file("elsewhere/reader.json", fleet.ok(&["reader", "audit"]));
    for command in
        [&["hosts"][..], &["ps"], &["approvals"], &["orders"], &["verify", "--silent-after", "1h"]]
    {
        fleet.under(&reader, command).ok();
    }
    assert!(fleet.under(&reader, &["show"]).ok().contains("true"));
    for command in
        [&["halt"][..], &["enroll", "b"], &["remove", "a"], &["reader", "b"], &["rotate"]]
    {
        fleet.under(&reader, command).fails(1, &["read-only"]);
    }
    let mut wire = Wire::connect(&fleet, &bus_of(&fleet, &reader)).unwrap();
    let log = fleet.subject("log", a.settings()["bus"]["member"].as_str().unwrap());
    for subject in [
        &log,
        &fleet.subject("orders", "1"),
        &fleet.api("DELETE", "log"),
        &fleet.api("UPDATE", "log"),
    ] {
        assert!(wire.publish(subject, "", b"").is_err(), "{subject}");
    }
    wire.publish(&fleet.api("INFO", "log"), &log, b"").unwrap();
    assert!(wire.last(&fleet, "roster", "1").is_some());
    fleet.has_all_of(&a);

    assert_eq!(fleet.rows(&["readers"])[0]["name"], "audit");
    fleet.ok(&["remove", "audit"]);
    fleet.under(&reader, &["hosts"]).fails(1, &["refuses this credential"]);
}

#[test]
fn a_host_that_is_removed_is_shut_out_and_its_log_stays() {
    for settings in [ACCOUNTS, ""] {
        let mut fleet = Fleet::with(settings, &[]);
        let [a, b] = ["a", "b"].map(|name| fleet.join(name));
        b.script(&json!({}), "cat /etc/shadow");
        fleet.has_all_of(&b);
        let before = fleet.ok(&["export", "--host", "b"]);
        fleet.ok(&["remove", "b"]);
        if settings == ACCOUNTS {
            eventually("it was refused", || {
                b.messages().contains("refuses this credential").then_some(())
            });
            fleet.server.stop();
            fleet.server.start();
            assert!(Wire::connect(&fleet, &b.settings()["bus"]).is_err());
        }
        assert_eq!([b.status_of_a_run(), a.status_of_a_run()], [0, 0]);
        fleet.has_all_of(&a);
        assert_eq!(fleet.ok(&["export", "--host", "b"]), before);
        assert!(fleet.ok(&["show", "--denied"]).contains("/etc/shadow"));
        assert_eq!(
            (fleet.rows(&["hosts"]).len(), &fleet.host("b")["state"]),
            (1, &json!("removed"))
        );
        assert!(fleet.order(&["halt"]).ok().contains("1 of 1"));
        fleet.order(&["halt", "--host", "b"]).fails(1, &["removed"]);

        // The name is free again, for another key.
        fleet.beadle(&["enroll", "a"]).fails(1, &["enrolled already"]);
        let old = fleet.host("b")["id"].take();
        fleet.ok(&["enroll", "b"]);
        assert_ne!(fleet.host("b")["id"], old);
    }
}

#[test]
fn away_from_loopback_the_bus_needs_tls_and_accounts() {
    const ADDRESS: &str = "10.77.0.1";
    sh(&format!("ip address replace {ADDRESS}/32 dev lo"));
    let mut fleet = Fleet::plan(ADDRESS, ACCOUNTS);
    let url = format!("nats://{ADDRESS}:{}", fleet.server.port);
    certify(&fleet.lab, "other.pem", &[ADDRESS]);
    certify(&fleet.lab, "cert.pem", &[ADDRESS]);
    fleet.init_at(&url, &["--offline"]).ok();
    fleet.server.start();
    fleet.init_at(&url, &[]).fails(1, &["must speak TLS"]);
    fleet.server.configure(ADDRESS, TLS);
    fleet.server.start();
    fleet.init_at(&url, &["--ca", "cert.pem"]).fails(1, &["no accounts"]);
    fleet.server.configure(ADDRESS, &format!("{TLS}\n{ACCOUNTS}"));
    fleet.server.start();
    fleet.init_at(&url, &["--ca", "other.pem"]).fails(1, &["certificate"]);
    fleet.init_at(&url, &["--ca", "key.pem"]).fails(1, &["private key"]);
    fleet.init_at(&url, &["--ca", "cert.pem"]).ok();
    let a = fleet.join("a");
    fleet.order(&["halt"]).ok();
    fleet.has_all_of(&a);

    // A host holds a server to the same.
    fleet.server.configure(ADDRESS, TLS);
    fleet.server.start();
    eventually("the host refused it", || a.messages().contains("no accounts").then_some(()));
    sh(&format!("ip address del {ADDRESS}/32 dev lo"));
}

#[test]
fn bad_settings_get_a_clear_error_that_quotes_no_key() {
    let fleet = Fleet::new();
    let a = fleet.enroll("a", &[]);
    let (settings, key) = (a.settings(), a.settings()["key"].as_str().unwrap().to_owned());
    let changed = |field: &str, value: Value| {
        let mut settings = settings.clone();
        *settings.pointer_mut(field).unwrap() = value;
        settings.to_string()
    };
    for (text, words) in [
        (String::new(), "fleet enroll"),
        (fleet.lab.sh("cat operator/operator.json"), "fleet enroll"),
        (changed("/heartbeat_ms", json!(key)), "damaged"),
        (changed("/version", json!(2)), "newer Beadle"),
        (changed("/bus/urls", json!([])), "no server"),
        (changed("/bus/urls", json!([format!("nats://me:{key}@127.0.0.1")])), "no login"),
        (changed("/bus/ca", json!("x")), "no certificate"),
        (" ".repeat(5 << 20), "4 MiB"),
    ] {
        let output = a.beadle(&["daemon", "--fleet", &a.file("bad.json", text)]);
        output.fails(125, &["bad.json", words]);
        assert!(!output.stderr.contains(&key[..16]), "{output:?}");
    }
    fleet.under(&a.file, &["hosts"]).fails(1, &["fleet init"]);
    fleet.lab.beadle(&["fleet", "hosts"]).fails(1, &["--config"]);
    for name in ["", "a b", "a/b", "*", ">"] {
        fleet.beadle(&["enroll", name]).fails(1, &["letters, digits"]);
    }
    // Making the fleet again keeps its keys.
    let before = fleet.lab.sh("cat operator/operator.json");
    fleet.init(&[]).ok();
    assert_eq!(fleet.lab.sh("cat operator/operator.json"), before);
    assert_eq!(fleet.lab.sh("stat -c %a operator operator/operator.json"), "700\n600");
}
