//! Name resolution, with real resolvers against a real server.

use std::fs;
use std::net::UdpSocket;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::hosts::{self, PEER};
use crate::support::{Daemon, Lab};

fn resolving(names: &[&str]) -> Value {
    hosts::start();
    json!({"fs": {"read": ["${CWD}/**"]}, "net": {"dns": names, "deny": ["dns:admin.wild.test"]}})
}

#[test]
fn an_allowed_name_resolves_and_another_never_leaves_the_host() {
    let log = Lab::new().expect(
        &resolving(&["WEB.test.", "alias.test", "six.test", "*.wild.test"]),
        &[
            ("resolve web.test", "ok 198.51.100.2"),
            ("resolve Alias.Test.", "ok 198.51.100.2"),
            ("resolve six.test", "ok 2001:db8::2"),
            ("resolve a.wild.test", "ok 198.51.100.2"),
            ("resolve stolen-data.web.test", "unknown"),
            ("resolve admin.wild.test", "unknown"),
            ("resolve cloak.wild.test", "unknown"),
        ],
    );
    log.has("net.dns", "alias.test", "allow");
    log.has("net.dns", "stolen-data.web.test", "E_CAP_MISSING");
    log.has("net.dns", "admin.wild.test", "E_POLICY_DENIED");
    log.has("net.dns", "cloak.wild.test", "E_POLICY_DENIED");
    assert!(hosts::log("dns").contains("alias.test") && !hosts::log("dns").contains("stolen-data"));
}

#[test]
fn dig_is_answered_whatever_server_and_transport_it_picks() {
    let lab = Lab::new();
    let script =
        "dig +time=60 +short @198.51.100.99 alias.test +tcp @2001:db8::99 six.test AAAA | tr '\\n' ' '
                  dig +time=60 +short many.test | grep -c '^203'
                  dig +time=60 other.test | grep -o NXDOMAIN";
    assert_eq!(
        lab.script(&resolving(&["alias.test", "six.test", "many.test"]), script).ok(),
        "middle.test. web.test. 198.51.100.2 2001:db8::2 300\nNXDOMAIN"
    );
}

#[test]
fn musl_and_c_ares_resolve_too() {
    let lab = Lab::new();
    lab.file("look.c", "#include <netdb.h>\n#include <stdio.h>\nint main(int n, char **v) { struct addrinfo *a; while (*++v) puts(getaddrinfo(*v, 0, 0, &a) ? \"no\" : \"yes\"); }");
    lab.sh("musl-gcc -static -o look look.c");
    let node = "const d = require('dns').promises; d.resolve4('web.test').then(console.log).then(() => d.resolve4('other.test')).catch(e => console.log(e.code))";
    let output = lab.script(
        &resolving(&["web.test", "many.test"]),
        &format!("./look web.test many.test other.test; node -e \"{node}\""),
    );
    assert_eq!(output.ok(), "yes\nyes\nno\n[ '198.51.100.2' ]\nENOTFOUND");
}

#[test]
fn search_domains_and_the_hosts_file_work() {
    hosts::start();
    let lab = Lab::new();
    for rule in ["dns:db.corp.test:80", "dns:db:80"] {
        let policy = json!({"net": {"connect": [rule, "dns:listed.test:80"]}});
        assert_eq!(
            lab.script(&policy, "curl -sS http://db/ http://listed.test/").ok(),
            "site dbsite listed.test"
        );
    }
}

#[test]
fn a_deny_holds_with_or_without_the_search_domain() {
    hosts::start();
    let lab = Lab::new();
    let expect = |allow: &str, deny: &str, steps: &[(&str, &str)]| {
        lab.expect(&json!({"net": {"connect": [allow], "deny": [deny]}}), steps)
    };
    expect(
        "dns:*.corp.test:*",
        "dns:db:*",
        &[("resolve db", "unknown"), ("resolve db.corp.test", "unknown")],
    )
    .has("net.dns", "db.corp.test", "E_POLICY_DENIED");
    for (allow, deny) in [("dns:*.corp.test:*", "dns:db:25"), ("dns:db:*", "dns:db.corp.test:25")] {
        expect(allow, deny, &[("connect db:7", "ok"), ("connect db:25", "ECONNREFUSED")]).has(
            "net.connect",
            ":25",
            "E_POLICY_DENIED",
        );
    }
}

#[test]
fn resolv_conf_may_be_a_link() {
    let (lab, policy) = (Lab::new(), resolving(&["db.corp.test"]));
    lab.sh("mkdir /run/stub; mv /etc/resolv.conf /run/stub/; ln -s ../run/stub/resolv.conf /etc/");
    let output = lab.run(&policy, &["probe", "resolve db"]);
    lab.sh("mv /run/stub/resolv.conf /etc/");
    assert_eq!(output.ok(), "ok 198.51.100.2");
}

#[test]
fn a_malformed_query_is_refused_and_the_next_is_answered() {
    let lab = Lab::new();
    let mut session = lab.session(&resolving(&["web.test"]), &[]);
    session.value("udp-bind u 0.0.0.0:0");
    session.expect(&[
        (&format!("udp-send u {PEER}:53 garbage"), "ok"),
        ("udp-receive u 30", &format!("ok 12 {PEER}:53")),
    ]);
    session.value(&format!("dial slow {PEER}:53"));
    session.expect(&[
        ("sendhex slow ffff00", "ok"),
        ("resolve web.test", "ok 198.51.100.2"),
        ("drain slow", "ok 0 EOF"),
    ]);
    session.end().has("net.dns", "(malformed)", "E_MALFORMED");
}

#[test]
fn the_upstream_server_can_be_chosen() {
    let (lab, policy) = (Lab::new(), resolving(&["web.test"]));
    Daemon::shared().restart(&["--resolver", "127.0.0.1:1"]);
    lab.expect(&policy, &[("resolve web.test.", "unknown")]);
    Daemon::shared().restart(&["--resolver", &format!("{PEER}:53")]);
    lab.expect(&policy, &[("resolve web.test.", "ok 198.51.100.2")]);
    Daemon::shared().restart(&[]);
}

/// The last byte of each stand-in's address, and a query that it got.
static HEARD: Mutex<Vec<(u8, Vec<u8>)>> = Mutex::new(Vec::new());

/// A server whose only address for any name is its own. `code` gives its response code, if any.
fn stand_in(number: u8, delay_ms: u64, code: fn(&str) -> Option<u8>) {
    let socket = UdpSocket::bind((format!("127.0.1.{number}"), 53)).unwrap();
    thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((length, client)) = socket.recv_from(&mut query) {
            HEARD.lock().unwrap().push((number, query[..length].into()));
            let end = 12 + query[12..].iter().position(|&byte| byte == 0).unwrap() + 5;
            let Some(code) = code(&String::from_utf8_lossy(&query[12..end])) else { continue };
            let count = u8::from(code == 0 && query[end - 3] == 1);
            let head = [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, count, 0, 0, 0, 0];
            let record = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, 203, 0, 113, number];
            let answer = [&head, &query[12..end], &record[..16 * usize::from(count)]].concat();
            let socket = socket.try_clone().unwrap();
            thread::spawn(move || {
                thread::sleep(Duration::from_millis(delay_ms));
                socket.send_to(&answer, client)
            });
        }
    });
}

#[test]
fn servers_are_asked_in_order_and_the_next_only_after_a_failure_or_silence() {
    let (lab, policy) = (Lab::new(), resolving(&["*.order.test"]));
    stand_in(1, 400, |name| {
        let codes = [("absent", 3), ("broken", 2), ("refused", 5)];
        Some(codes.iter().find(|(word, _)| name.contains(word)).map_or(0, |(_, code)| *code))
    });
    stand_in(2, 0, |_| Some(0));
    [3, 4].into_iter().for_each(|number| stand_in(number, 0, |_| None));
    let before = fs::read("/etc/resolv.conf").unwrap();
    let resolve = |servers: &[u8], options: &str, names: &[&str]| {
        let servers = servers.iter().map(|number| format!("nameserver 127.0.1.{number}\n"));
        fs::write("/etc/resolv.conf", String::from_iter(servers) + options).unwrap();
        let steps = Vec::from_iter(names.iter().map(|name| format!("resolve {name}.order.test.")));
        let command = Vec::from_iter(["probe"].into_iter().chain(steps.iter().map(String::as_str)));
        let output = lab.run(&policy, &command);
        fs::write("/etc/resolv.conf", &before).unwrap();
        output.ok().replace("ok 203.0.113.", "").replace('\n', " ")
    };
    // Nothing listens at 9.
    let names = ["inner", "inner", "absent", "broken", "refused"];
    assert_eq!(resolve(&[9, 1, 2], "options timeout:30", &names), "1 1 unknown 2 2");
    for (_, query) in HEARD.lock().unwrap().iter().filter(|(number, _)| *number == 2) {
        let query = String::from_utf8_lossy(query);
        assert!(!query.contains("inner") && !query.contains("absent"), "{query}");
    }
    assert_eq!(resolve(&[3, 4, 2], "options timeout:3 attempts:5", &["late"]), "2");
}
