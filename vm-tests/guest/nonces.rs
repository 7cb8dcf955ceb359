//! `tool.authorize` and `nonce.redeem`.

use beadle_authority::canonical;
use beadle_authority::nonce::{Binding, SignedNonce, SignedReceipt};
use serde_json::{Value, from_value, json};

use crate::support::whoami;
use crate::support::{Daemon, Lab, Session, sh};

fn policy() -> Value {
    json!({"tools": {"allow": ["math/*"], "deny": ["divide"], "nonce_ttl_secs": 600}, "budgets": {"tool_calls": 3}})
}

/// The parameters that redeem a new nonce.
fn authorize(session: &mut Session) -> Value {
    let mut call = json!({"server": "math", "tool": "add", "arguments": {"b": 2.5, "a": "é"}});
    call["execution_nonce"] =
        session.call("tool.authorize", call.clone()).unwrap()["execution_nonce"].take();
    call
}

fn with(call: &Value, pointer: &str, value: Value) -> Value {
    let mut call = call.clone();
    *call.pointer_mut(pointer).unwrap() = value;
    call
}

#[test]
fn a_nonce_and_its_receipt_verify_offline_and_name_the_chain() {
    let lab = Lab::new();
    let mut session = lab.session(&policy(), &[]);
    let call = authorize(&mut session);
    let key = hex::FromHex::from_hex(lab.beadle(&["key"]).ok()).unwrap();
    let expected = Binding {
        subject_id: lab.beadle(&["status", &session.id, "--json"]).rows()[0]["subject_id"]
            .as_str()
            .unwrap()
            .into(),
        capability_id: session.capability("tool.call", "math/*"),
        tool_server: "math".into(),
        tool_name: "add".into(),
        parameter_hash: hex::encode(canonical::hash(&call["arguments"]).unwrap()),
        request_id: None,
    };
    let nonce: SignedNonce = from_value(call["execution_nonce"].clone()).unwrap();
    assert_eq!(
        (nonce.verify(&key, &expected, nonce.nonce.issued_at), &nonce.nonce.nonce_id[14..15]),
        (Ok(()), "7")
    );
    let receipt: SignedReceipt =
        from_value(session.call("nonce.redeem", call).unwrap()["receipt"].take()).unwrap();
    assert!(receipt.is_signed_by(&key));
    assert_eq!(
        lab.beadle(&["audit", "prove", &receipt.receipt.seq.to_string()]).rows()[0]["this_hash"],
        receipt.receipt.entry_hash
    );

    let mut ask = |server: &str, tool: &str| {
        session.call("tool.authorize", json!({"server": server, "tool": tool, "request_id": "r1"}))
    };
    assert_eq!(
        [ask("other", "add"), ask("math", "divide"), ask("math/x", "y")].map(Result::unwrap_err),
        ["E_CAP_MISSING", "E_POLICY_DENIED", "E_MALFORMED"]
    );
    assert_eq!(
        ask("math", "add").and(ask("math", "add")).unwrap()["execution_nonce"]["nonce"]["bound_to"]
            ["request_id"],
        "r1"
    );
    assert_eq!(ask("math", "add"), Err("E_BUDGET_EXCEEDED".into()));
    assert_eq!(
        session.end().has("tool.call", "math/add", "allow")["arguments_hash"],
        expected.parameter_hash
    );
}

#[test]
fn each_check_has_its_reason_and_a_failed_one_spends_nothing() {
    let lab = Lab::new();
    let mut session = lab.session(&policy(), &[]);
    let (call, later) = (authorize(&mut session), authorize(&mut session));
    for (pointer, value, reason) in [
        ("/execution_nonce/nonce/schema", json!("v2"), "E_NONCE_SCHEMA"),
        ("/execution_nonce", json!(7), "E_NONCE_SCHEMA"),
        ("/execution_nonce/nonce/expires_at", json!(1), "E_NONCE_EXPIRED"),
        ("/tool", json!("subtract"), "E_NONCE_BINDING"),
        ("/arguments/b", json!(3), "E_NONCE_BINDING"),
        ("/execution_nonce/nonce/issued_at", json!(1), "E_NONCE_SIGNATURE"),
    ] {
        assert_eq!(
            session.call("nonce.redeem", with(&call, pointer, value)),
            Err(reason.into()),
            "{pointer}"
        );
    }
    let tokens = session.call("cap.list", json!({})).unwrap();
    let other = &tokens.as_array().unwrap()[0]["id"];
    for (field, value, reason) in [
        ("capability_id", other.clone(), "E_NONCE_BINDING"),
        ("capability", other.clone(), "E_CAP_SCOPE"),
        ("capability", json!("0".repeat(32)), "E_CAP_INVALID"),
    ] {
        let mut call = call.clone();
        call[field] = value;
        assert_eq!(session.call("nonce.redeem", call), Err(reason.into()), "{field}");
    }
    assert_eq!(
        lab.session(&policy(), &[]).call("nonce.redeem", call.clone()),
        Err("E_NONCE_BINDING".into())
    );

    let mut outside = call.clone();
    lab.beadle(&["call", "nonce.redeem", &outside.to_string()]).fails(1, &["subject_id"]);
    outside["subject_id"] = call["execution_nonce"]["nonce"]["bound_to"]["subject_id"].clone();
    assert!(
        lab.sh(&format!("setpriv --reuid 65534 beadle call nonce.redeem '{outside}' 2>&1 || true"))
            .contains(if whoami() == "root" { "another user's" } else { "Permission denied" })
    );
    lab.beadle(&["call", "nonce.redeem", &outside.to_string()]).ok();
    assert_eq!(session.call("nonce.redeem", call), Err("E_NONCE_REPLAYED".into()));
    session.revoke("tool.call", "math/*");
    assert_eq!(session.call("nonce.redeem", later), Err("E_CAP_REVOKED".into()));
}

#[test]
fn one_redemption_with_64_racing_callers_after_a_restart_and_with_the_clock_set_back() {
    let lab = Lab::new();
    let mut session = lab.session(&policy(), &[]);
    let (raced, kept) = (authorize(&mut session), authorize(&mut session));
    let request = json!({"jsonrpc": "2.0", "id": 1, "method": "nonce.redeem", "params": raced});
    assert_eq!(session.value(&format!("race 64 {request}")), "1");

    Daemon::shared().restart(&[]);
    session.expect(&[("close broker", "ok")]);
    sh("date -s '-1 hour'");
    let outcomes =
        [&raced, &kept, &kept].map(|call| session.call("nonce.redeem", call.clone()).err());
    sh("date -s '+1 hour'");
    assert_eq!(outcomes, [Some("E_NONCE_REPLAYED".into()), None, Some("E_NONCE_REPLAYED".into())]);
}

#[test]
fn setting_the_clock_back_does_not_revive_an_expired_nonce() {
    let lab = Lab::new();
    let mut session = lab.session(&with(&policy(), "/tools/nonce_ttl_secs", json!(1)), &[]);
    let call = authorize(&mut session);
    sh("sleep 1.1; date -s '-1 hour'");
    let outcome = session.call("nonce.redeem", call);
    sh("date -s '+1 hour'");
    assert_eq!(outcome, Err("E_NONCE_EXPIRED".into()));
}
