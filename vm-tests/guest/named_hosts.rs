//! `dns:HOST:PORT` rules, with real clients and no proxy setting.

use serde_json::{Value, json};

use crate::support::Lab;
use crate::support::hosts::{self, DIR};

fn allowing(rules: &[&str]) -> Value {
    hosts::start();
    json!({"profiles": ["base", "git"], "fs": {"read": ["${CWD}/**", format!("{DIR}/{{cert.pem,user}}")], "write": ["${CWD}/**"]}, "net": {"connect": rules}})
}

#[test]
fn curl_node_and_python_reach_an_allowed_name() {
    let lab = Lab::new();
    let script = format!(
        "export NODE_EXTRA_CA_CERTS={DIR}/cert.pem SSL_CERT_FILE={DIR}/cert.pem
         curl -sS --cacert {DIR}/cert.pem -w '\\n' https://alias.test/ https://six.test/
         node -e \"fetch('https://web.test/').then(r => r.text()).then(console.log)\"
         python3 -c \"import urllib.request as u; print(u.urlopen('https://web.test/').read().decode())\""
    );
    let output = lab.script(
        &allowing(&["dns:web.test:443", "dns:alias.test:443", "dns:six.test:443"]),
        &script,
    );
    assert_eq!(
        (output.stdout.as_str(), output.stderr.as_str()),
        ("site alias.test\nsite six.test\nsite web.test\nsite web.test", "")
    );
    assert_eq!(
        lab.log("last").has("net.connect", "web.test:443", "allow")["address"],
        "198.51.100.2:443"
    );
}

#[test]
fn git_clones_over_ssh() {
    let (lab, policy) = (Lab::new(), allowing(&["dns:web.test:22"]));
    lab.sh("git init -q ../origin; cd ../origin; echo content > f; git add f; git -c user.name=A -c user.email=a@example.com commit -qm one; chown -R 0 .");
    let ssh = format!(
        "ssh -i {DIR}/user -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o KexAlgorithms=curve25519-sha256"
    );
    assert_eq!(
        lab.script(
            &policy,
            &format!("GIT_SSH_COMMAND='{ssh}' git clone -q root@web.test:/run/lab/origin copy; cat copy/f")
        )
        .ok(),
        "content"
    );
}

#[test]
fn a_name_opens_only_its_own_addresses_and_ports() {
    let log = Lab::new().expect(
        &allowing(&["dns:web.test:25", "dns:dual.test:25", "dns:six.test"]),
        &[
            ("connect 198.51.100.2:25", "EACCES"),
            ("dial mail web.test:25", "ok 198.51.100.2:25"),
            ("receive mail", "ok 220 hello"),
            ("send mail no newline", "ok"),
            ("receive mail", "ok no newline"),
            ("connect web.test:7", "EACCES"),
            ("connect six.test:25", "EACCES"),
            // Its IPv6 address has nothing on that port, so the client goes on to the next.
            ("dial next dual.test:25", "ok 198.51.100.2:25"),
        ],
    );
    assert_eq!(log.has("net.connect", "198.51.100.2:7", "E_CAP_MISSING")["name"], "web.test");
}

#[test]
fn a_shared_address_does_not_open_its_neighbours() {
    let (lab, policy) = (Lab::new(), allowing(&["dns:web.test:*"]));
    let attempts = [
        "-k --connect-to other.test:443:web.test:443 https://other.test/by-sni",
        "-H Host:other.test http://web.test/by-host",
    ];
    for attempt in attempts {
        assert_ne!(lab.script(&policy, &format!("curl -sS {attempt}")).status, 0);
        lab.log("last").has(
            "net.connect",
            if attempt.contains("sni") { "other.test:443" } else { "other.test:80" },
            "E_CAP_MISSING",
        );
    }
    assert!(!hosts::log("web").contains("/by-"));
    attempts
        .iter()
        .for_each(|attempt| assert_eq!(lab.sh(&format!("curl -sS {attempt}")), "site other.test"));
}

#[test]
fn a_wildcard_does_not_lead_inwards_without_an_address_rule() {
    let (lab, echo) = (Lab::new(), hosts::local_echo("0.0.0.0"));
    let port = echo.rsplit(':').next().unwrap();
    let inwards = [
        "private.wild.test:7".into(),
        format!("loop.wild.test:{port}"),
        format!("self.wild.test:{port}"),
    ]
    .map(|to: String| format!("connect {to}"));
    let refused = inwards.each_ref().map(|command| (command.as_str(), "ECONNREFUSED"));
    lab.expect(
        &allowing(&["dns:*.wild.test:*"]),
        &[&refused[..], &[("connect a.wild.test:7", "ok")]].concat(),
    )
    .has("net.connect", "private.wild.test:7", "E_CAP_MISSING");
    lab.expect(
        &allowing(&["dns:*.wild.test:*", "ip:10.77.0.0/24:7", "dns:loop.test:*"]),
        &[(&inwards[0], "ok"), (&format!("connect loop.test:{port}"), "ok")],
    );
    lab.expect_unconfined(&inwards.each_ref().map(String::as_str));
}

#[test]
fn a_malformed_or_slow_opening_is_refused_and_disturbs_nobody() {
    let (lab, policy) = (Lab::new(), allowing(&["dns:web.test:7"]));
    let mut session = lab.session(&policy, &[]);
    ["idle", "slow", "tls", "http"]
        .iter()
        .for_each(|name| drop(session.value(&format!("dial {name} web.test:7"))));
    session.expect(&[
        ("sendhex slow 160301", "ok"),
        ("sendhex tls 16030100060100000203ff", "ok"),
        ("send http GET / HTTP/1.0\\r\\n\\r\\n", "ok"),
    ]);
    lab.expect(&policy, &[("connect web.test:7", "ok")]);
    session.expect(
        &["tls", "http", "slow"]
            .map(|name| format!("drain {name}"))
            .each_ref()
            .map(|command| (command.as_str(), "ok 0 ECONNRESET")),
    );
    // One that has begun no opening has no deadline.
    session.expect(&[("send idle still there\\n", "ok"), ("receive idle", "ok still there")]);
    let log = session.end();
    let is_refused = |row: &&&Value| row["reason"] == "E_MALFORMED" && row["bytes_out"] == 0;
    assert_eq!(log.find("net.close", "web.test:7").iter().filter(is_refused).count(), 3);
}

#[test]
fn a_connection_ends_with_any_rule_that_it_needed() {
    let lab = Lab::new();
    let rules =
        ["dns:*.wild.test:7", "dns:private.wild.test:7", "dns:web.test:7", "dns:other.test:7"];
    let mut session = lab.session(&allowing(&rules), &[]);
    session.expect(&[
        ("dial inner private.wild.test:7", "ok 10.77.0.2:7"),
        ("dial public a.wild.test:7", "ok 198.51.100.2:7"),
        ("dial shared web.test:7", "ok 198.51.100.2:7"),
        ("send shared GET / HTTP/1.1\\r\\nHost: other.test\\r\\n\\r\\n", "ok"),
        ("receive shared", "ok GET / HTTP/1.1"),
    ]);
    // The wildcard still covers the name, but does not lead to its address.
    session.revoke("net.connect", "dns:private.wild.test:7");
    session.revoke("net.connect", "dns:other.test:7");
    session.expect(&[
        ("receive inner", "ECONNRESET"),
        ("receive shared", "ECONNRESET"),
        ("send public still there\\n", "ok"),
        ("receive public", "ok still there"),
    ]);
    let log = session.end();
    log.has("net.close", "private.wild.test:7", "E_CAP_MISSING");
    log.has("net.close", "web.test:7", "E_CAP_REVOKED");
}
