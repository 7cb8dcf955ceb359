//! Secrets that a run uses but never sees.

use serde_json::{Value, json};

use crate::support::hosts::{self, DIR};
use crate::support::{Daemon, Lab, Output, STATE, eventually, sh};

const VALUE: &str = "ghp-real-value";

fn policy() -> Value {
    hosts::start();
    sh(&format!("echo {VALUE} | beadle secret set github"));
    json!({
        "profiles": ["base", "git"],
        "fs": {"read": [format!("{DIR}/cert.pem")]},
        "net": {"connect": ["dns:web.test:*", "dns:other.test:443", "dns:a.wild.test:80"]},
        "secrets": {"github": {"env": "TOKEN", "hosts": ["web.test"]}},
    })
}

fn served(path: &str) -> String {
    hosts::log("web").lines().find(|line| line.contains(path)).unwrap_or_default().into()
}

#[test]
fn real_clients_send_the_value_to_its_hosts_without_seeing_it() {
    let lab = Lab::new();
    let script = r#"
        curl -sS -H "Authorization: Bearer $TOKEN" https://web.test/s-curl https://web.test/s-again http://web.test/s-plain
        curl -sS -u "me:$TOKEN" https://web.test/s-basic
        git -c "http.extraHeader=X-Token: $TOKEN" ls-remote https://web.test/s-git
        python3 -c "import urllib.request as u; u.urlopen(u.Request('https://web.test/s-python', headers={'X-Token': '$TOKEN'}))"
        node -e "fetch('https://web.test/s-node', {headers: {'X-Token': '$TOKEN'}}).then(r => r.text())"
        env; cat /proc/self/environ"#;
    let output = lab.run(&policy(), &["sh", "-c", script]);
    for path in ["/s-curl", "/s-again", "/s-plain", "/s-git", "/s-python", "/s-node"] {
        assert!(served(path).contains(VALUE), "{path}: {}\n{output:?}", hosts::log("web"));
    }
    assert!(served("/s-basic").contains(&sh(&format!("printf me:{VALUE} | base64"))));
    assert!(
        output.stdout.contains("TOKEN=beadle-secret-") && !format!("{output:?}").contains(VALUE)
    );
    assert_eq!(lab.log("last").has("secret.use", "github", "allow")["to"], "web.test");
    assert_eq!(sh(&format!("cat {STATE}/audit.db* | grep -c {VALUE} || true")), "0");
}

#[test]
fn other_hosts_get_the_placeholder_over_their_own_tls() {
    let lab = Lab::new();
    let script = format!(
        r#"curl -sS --cacert {DIR}/cert.pem -H "X-Token: $TOKEN" https://other.test/t-other http://a.wild.test/t-wild
           curl -sS -H "X-Token: $TOKEN" -H 'Host: other.test' https://web.test/t-fronted"#
    );
    assert!(lab.script(&policy(), &script).ok().ends_with("only plain requests to web.test"));
    assert!(
        served("/t-other").contains("beadle-secret-")
            && served("/t-wild").contains("beadle-secret-")
            && served("/t-fronted").is_empty()
    );
}

#[test]
fn plain_http_to_a_tls_port_gets_the_placeholder() {
    let lab = Lab::new();
    // The server logs what it refuses.
    lab.script(&policy(), r#"curl -sS -H "X-Token: $TOKEN" http://web.test:443/c-clear"#).ok();
    let line = eventually("the server logged it", || {
        Some(served("/c-clear")).filter(|line| !line.is_empty())
    });
    assert!(line.contains("beadle-secret-"), "{line}");
    assert!(lab.log("last").find("secret.use", "").is_empty());
}

#[test]
fn a_secret_outlasts_a_restart_but_not_its_revocation() {
    let (lab, policy) = (Lab::new(), policy());
    let mut session = lab.session(&policy, &[]);
    let fetch = format!("exec curl -sS -HX-Token:{} https://web.test/", session.value("env TOKEN"));
    Daemon::shared().restart(&[]);
    assert_eq!(session.value(&format!("{fetch}r-before")), "site web.test");
    session.revoke("secret.use", "github");
    assert!(session.value(&format!("{fetch}r-after")).contains("E_CAP_REVOKED"));
    assert!(served("/r-before").contains(VALUE) && served("/r-after").is_empty());
}

#[test]
fn a_secret_is_its_owners_alone() {
    let (lab, policy) = (Lab::new(), policy());
    assert!(lab.beadle(&["secret", "list"]).ok().lines().any(|name| name == "github"));
    assert_eq!(sh("setpriv --reuid 1003 beadle secret list"), "");
    Output::of(&mut lab.confined(&policy, &["--user", "daemon"], &["true"]))
        .fails(125, &["beadle secret set github"]);
    lab.run(&json!({}), &["beadle", "secret", "list"]).fails(1, &["inside a run"]);
    lab.beadle(&["secret", "set", "../x"]).fails(1, &["no name for a secret"]);
    lab.beadle(&["secret", "remove", "github"]).ok();
    lab.run(&policy, &["true"]).fails(125, &["no secret"]);
}

#[test]
fn a_host_that_only_an_audit_opens_gets_no_secret() {
    let (lab, mut policy) = (Lab::new(), policy());
    policy["net"]["connect"] = json!(["dns:web.test:443"]);
    let script =
        r#"curl -sS -H "X-Token: $TOKEN" https://web.test/u-ruled http://web.test/u-audited"#;
    Output::of(&mut lab.confined(&policy, &["--audit"], &["sh", "-c", script])).ok();
    assert!(served("/u-ruled").contains(VALUE));
    assert!(served("/u-audited").contains("beadle-secret-"));
}
