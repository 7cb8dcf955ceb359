//! The model gateway, on the wire.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::provider::Provider;
use crate::support::{Lab, Session, hosts};

const MESSAGES: &str = "$ANTHROPIC_BASE_URL/v1/messages";

/// Gives the status and the body.
fn post(session: &mut Session, url: &str, body: &Value) -> (u16, String) {
    let (variable, path) = url[1..].split_once('/').unwrap();
    let url = format!("{}/{path}", session.value(&format!("env {variable}")));
    let answer = session.value(&format!("post {url} {body}"));
    (answer[9..12].parse().unwrap(), answer)
}

#[test]
fn the_key_is_added_and_usage_is_settled_for_each_format() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens": 100_000})), &[]);
    assert!(!session.value("env ANTHROPIC_API_KEY").contains("sk-real"));
    for url in [MESSAGES, "$OPENAI_BASE_URL/chat/completions", "$OPENAI_BASE_URL/responses"] {
        for stream in [false, true] {
            let (status, body) =
                post(&mut session, url, &json!({"model": "good-1", "stream": stream}));
            assert!(
                status == 200 && body.contains("hello") && !body.contains(r#""choices":[]"#),
                "{body}"
            );
        }
    }
    assert_eq!(
        (session.used("tokens_in"), session.used("tokens_out"), session.used("tokens")),
        (6 * 15, 6 * 500, 6 * 515)
    );
    assert!(provider.seen.lock().unwrap().iter().all(|(head, _)| head.contains("sk-real-key")));
    let (status, body) = post(&mut session, MESSAGES, &json!({"model": "good-invalid"}));
    assert!(status == 401 && body.contains("[secret]") && !body.contains("sk-real"), "{body}");
    assert_eq!(session.used("tokens"), 6 * 515);
    assert_eq!(session.end().has("infer.result", "good-1", "allow")["tokens_in"], 15);
    assert_eq!(lab.sh("beadle audit export | grep -c sk-real || true"), "0");
}

#[test]
fn refusals_have_the_providers_shape_and_reach_no_provider() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = provider.policy(json!({"tokens_in": 2000, "tokens_out": 2000}));
    policy["net"] = json!({"connect": [format!("ip:{}", provider.address)]});
    let (searching, direct) = (
        json!({"model": "good-1", "tools": [{"type": "web_search_1"}]}),
        format!("connect {}", provider.address),
    );
    let mut session = lab.session(&policy, &[]);
    for (url, body, status, words) in [
        (MESSAGES, &json!({"model": "bad"}), 403, r#""type":"permission_error"},"type":"error""#),
        ("$OPENAI_BASE_URL/responses", &json!({"model": "bad"}), 403, r#""code":"E_CAP_MISSING""#),
        (MESSAGES, &json!({"model": "good-1", "system": "x".repeat(2000)}), 403, "tokens_in"),
        (MESSAGES, &searching, 403, "infer.allow_unbounded"),
        (MESSAGES, &json!([1]), 400, "names no model"),
        ("$OPENAI_BASE_URL/files", &json!({"model": "good-1"}), 404, "not served"),
    ] {
        let answer = post(&mut session, url, body);
        assert!(
            answer.0 == status
                && answer.1.contains(words)
                && answer.1.contains("x-should-retry: false"),
            "{answer:?}"
        );
    }
    session.expect(&[(&direct, "ECONNREFUSED")]);
    assert_eq!((session.used("tokens"), provider.seen.lock().unwrap().len()), (0, 0));
    session.end().has("infer", "bad", "E_CAP_MISSING");

    policy["infer"]["allow_unbounded"] = true.into();
    let mut session = lab.session(&policy, &[]);
    assert_eq!(post(&mut session, MESSAGES, &searching).0, 200);
    session.expect(&[(&direct, "ok")]);
}

#[test]
fn a_broken_stream_keeps_its_reservation_and_the_rest_is_clamped() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut session = lab.session(&provider.policy(json!({"tokens_out": 130})), &[]);
    post(
        &mut session,
        MESSAGES,
        &json!({"model": "good-broken", "stream": true, "max_tokens": 100}),
    );
    assert_eq!(session.used("tokens_out"), 100);
    let statuses = [(); 2]
        .map(|()| post(&mut session, MESSAGES, &json!({"model": "good-1", "max_tokens": 100})).0);
    assert_eq!(
        (statuses, provider.seen.lock().unwrap()[1].1["max_tokens"].as_u64()),
        ([200, 403], Some(30))
    );
    assert_eq!(session.used("tokens_out"), 130);
}

#[test]
fn a_stream_is_not_buffered() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let script = format!(r#"curl -sN {MESSAGES} -d '{{"model": "good-held", "stream": true}}'"#);
    let mut run = lab
        .confined(&provider.policy(json!({})), &[], &["sh", "-c", &script])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(run.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "event: message_start");
    provider.release();
    assert!(lines.any(|line| line == "event: message_stop") && run.wait().unwrap().success());
}

#[test]
fn a_provider_with_a_name_is_reached_over_tls_and_only_through_the_gateway() {
    hosts::start();
    let (lab, mut policy) = (Lab::new(), Provider::start().policy(json!({"tokens": 100_000})));
    policy["infer"]["providers"]["anthropic"]["url"] = "https://web.test".into();
    policy["net"] = json!({"connect": ["dns:web.test:443", "dns:other.test:443"]});
    let mut session = lab.session(&policy, &[]);
    let (status, body) = post(&mut session, MESSAGES, &json!({"model": "good-1"}));
    assert!(status == 200 && body.contains("site web.test"), "{body}");
    session.expect(&[("connect web.test:443", "ECONNREFUSED")]);
    session.end().has("net.connect connect", "web.test:443", "E_POLICY_DENIED");
    // Through a neighbour's name for the same address.
    let script = "curl -k --connect-to web.test:443:other.test:443 https://web.test/";
    assert_ne!(lab.script(&policy, script).status, 0);
    lab.log("last").has("net.connect tls", "web.test:443", "E_POLICY_DENIED");
}
