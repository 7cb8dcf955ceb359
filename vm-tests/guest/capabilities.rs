//! Revoking, granting, expiry and rates, on a live run.

use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};

use serde_json::json;

use crate::support::hosts::local_echo;
use crate::support::{Lab, Session, eventually};

#[test]
fn revoking_closes_new_opens_and_files_already_open() {
    let lab = Lab::new();
    lab.sh("mkdir a b; echo 0123456789 > a/f; touch b/f");
    let mut session = lab.session(
        &json!({"fs": {"read": ["${CWD}/a/**", "${CWD}/b/**"], "write": ["${CWD}/a/**"]}}),
        &[],
    );
    session.expect(&[("hold f a/f rw", "ok"), ("hold other b/f r", "ok"), ("io read 2 f", "ok 2")]);
    session.revoke("fs.read", "a/**");
    session.expect(&[
        ("read a/f", "EACCES"),
        ("io read 2 f", "EACCES"),
        ("io splice 2 f", "EACCES"),
        ("io write 2 f", "ok 2"),
        ("io read 2 other", "ok 0"),
    ]);
    session.revoke("fs.write", "a/**");
    session.expect(&[
        ("io write 2 f", "EACCES"),
        ("io truncate 0 f", "EACCES"),
        ("write a/new", "EACCES"),
    ]);
    let log = session.end();
    log.has("fs.read open", "a/f", "E_CAP_REVOKED");
    log.has("fs.write write", "a/f", "E_CAP_REVOKED");
}

#[test]
fn revoking_cuts_a_connection_already_made() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    let mut session = lab.session(&json!({"net": {"connect": [format!("ip:{echo}")]}}), &[]);
    session.value(&format!("dial c {echo}"));
    session.expect(&[("send c one", "ok"), ("receive c", "ok one")]);
    session.revoke("net.connect", &echo);
    session.expect(&[("send c two", "ECONNRESET"), (&format!("connect {echo}"), "EACCES")]);
    let log = session.end();
    assert_eq!(log.has("net.close", &echo, "E_CAP_REVOKED")["bytes_out"], 3);
    log.has("net.connect", &echo, "E_CAP_REVOKED");
}

#[test]
fn revoking_cuts_a_unix_connection_already_made() {
    let lab = Lab::new();
    let _server = UnixListener::bind(lab.path("sock")).unwrap();
    let mut session = lab.session(&json!({"net": {"unix": ["${CWD}/sock"]}}), &[]);
    session.expect(&[("unix-dial u sock", "ok"), ("io write 1 u", "ok 1")]);
    session.revoke("net.unix", "sock");
    session.expect(&[("io write 1 u", "EACCES"), ("io read 1 u", "EACCES")]);
}

#[test]
fn revoking_cuts_accepted_and_spliced_unix_connections_but_not_the_runs_own() {
    let lab = Lab::new();
    let server = UnixListener::bind(lab.path("theirs")).unwrap();
    let policy = json!({"fs": {"write": ["${CWD}/*"]}, "net": {"unix": ["${CWD}/{ours,theirs}"]}});
    let mut session = lab.session(&policy, &[]);
    session.expect(&[
        ("unix-listen l ours", "ok"),
        ("unix-dial dialled theirs", "ok"),
        ("unix-listen own @own", "ok"),
    ]);
    let peers = [UnixStream::connect(lab.path("ours")).unwrap(), server.accept().unwrap().0];
    peers.iter().for_each(|mut peer| peer.write_all(b"data").unwrap());
    session.expect(&[
        ("unix-accept accepted l", "ok"),
        ("unix-dial near @own", "ok"),
        ("unix-accept far own", "ok"),
        ("io read 1 accepted", "ok 1"),
        ("io splice 1 dialled", "ok 1"),
    ]);
    session.revoke("net.unix", "theirs");
    session.expect(&[
        ("io read 1 accepted", "EACCES"),
        ("io write 1 accepted", "EACCES"),
        ("io splice 1 dialled", "EACCES"),
        ("io write 1 near", "ok 1"),
        ("io splice 1 far", "ok 1"),
    ]);
    session.end().has("net.unix read", "/ours", "E_CAP_REVOKED");
}

#[test]
fn an_open_file_that_has_lost_its_path_escapes_no_revocation() {
    let lab = Lab::new();
    lab.sh("mkdir disk; mount -t tmpfs none disk; echo data > disk/f");
    let mut session = lab.session(&json!({"fs": {"read": ["${CWD}/disk/*"]}}), &[]);
    session.expect(&[("hold f disk/f r", "ok")]);
    lab.sh("umount --lazy disk");
    session.revoke("fs.read", "disk/*");
    session.expect(&[("io read 2 f", "EACCES")]);
    session.end().has("fs.read read", "/f", "E_UNRESOLVED");
}

#[test]
fn revoking_names_a_rule_that_still_covers() {
    let lab = Lab::new();
    lab.file("a/f", "");
    let mut session = lab.session(&json!({"fs": {"read": ["${CWD}/a/*", "${CWD}/**"]}}), &[]);
    assert!(session.revoke("fs.read", "a/*").contains(&format!(
        "still covered, in whole or part, by {}",
        session.capability("fs.read", "/**")
    )));
    session.expect(&[("read a/f", "ok")]);
}

#[test]
fn a_grant_widens_a_live_run_but_not_past_a_deny() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    lab.sh("touch f key");
    let mut session = lab.session(&json!({"fs": {"deny": ["${CWD}/key"]}}), &[]);
    session.expect(&[("read f", "EACCES")]);
    lab.beadle(&["cap", "grant", &session.id, "fs.read", "${CWD}/*"]).ok();
    lab.beadle(&["cap", "grant", &session.id, "net.connect", &format!("ip:{echo}")]).ok();
    session.expect(&[
        ("read f", "ok"),
        ("write f", "EACCES"),
        ("read key", "EPERM"),
        (&format!("connect {echo}"), "ok"),
    ]);
    lab.beadle(&["cap", "grant", &session.id, "fs.raed", "/x"]).fails(1, &["fs.read"]);
    lab.beadle(&["cap", "grant", &session.id, "net.connect", "ip:10.0.0.1:99999"])
        .fails(1, &["bad port"]);
    assert_eq!(lab.entries(&session.id, 20).len(), 2);
}

#[test]
fn a_grant_expires_for_opens_and_open_files() {
    let lab = Lab::new();
    lab.file("f", "data");
    let policy = |ttl_ms: u64| json!({"fs": {"read": [{"pattern": "${CWD}/f", "ttl_ms": ttl_ms}]}});
    let mut session =
        Session::before_expiry(&lab, policy, &[("hold f f r", "ok"), ("io pread 4 f", "ok 4")]);
    eventually("the file's rule expired", || (session.ask("read f") == "EACCES").then_some(()));
    session.expect(&[("io pread 4 f", "EACCES")]);
    assert_eq!(session.call("fs.open", json!({"path": "f"})), Err("E_CAP_EXPIRED".into()));
    session.end().has("fs.read read", "/f", "E_CAP_EXPIRED");
}

#[test]
fn a_rule_for_an_address_expires_for_old_and_new_connections() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    let policy = |ttl_ms: u64| json!({"net": {"connect": [{"pattern": format!("ip:{echo}"), "ttl_ms": ttl_ms}]}});
    let mut session =
        Session::before_expiry(&lab, policy, &[(&format!("dial c {echo}"), &format!("ok {echo}"))]);
    session.expect(&[("receive c", "ECONNRESET"), (&format!("connect {echo}"), "EACCES")]);
    session.end().has("net.connect", &echo, "E_CAP_EXPIRED");
}

#[test]
fn kernel_and_broker_share_one_rate() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    lab.file("f", "");
    let rated = |pattern: &str, limit: u32, window: u32| json!({"pattern": pattern, "rate_limit": limit, "rate_window_ms": window});
    let hour = 3_600_000;
    let policy = json!({
        "fs": {"read": ["${CWD}/**", rated("${CWD}/f", 5, hour), rated("${CWD}", 1, 500)], "write": [rated("${CWD}/new*", 3, hour)]},
        "net": {"connect": [rated(&format!("ip:{echo}"), 2, hour)]},
    });
    let mut session = lab.session(&policy, &[]);
    session.call("fs.open", json!({"path": "f"})).unwrap();
    session.expect(&[
        ("times 9 read f", "ok 4"),
        ("times 9 put new# x", "ok 3"),
        (&format!("times 9 connect {echo}"), "ok 2"),
        ("list .", "ok 4"),
    ]);
    assert_eq!(session.call("fs.open", json!({"path": "f"})), Err("E_CAP_RATE".into()));
    eventually("a new window opened", || (session.ask("list .") == "ok 4").then_some(()));
    let log = session.end();
    log.has("fs.read open", "/f", "E_CAP_RATE");
    log.has("net.connect", &echo, "E_CAP_RATE");
}

#[test]
fn old_tokens_outlive_a_rotation_of_the_mac_key() {
    let lab = Lab::new();
    let mut old = lab.session(&json!({}), &[]);
    let token = old.call("cap.list", json!({})).unwrap()[0].clone();
    let rotated = lab.beadle(&["key", "rotate"]).rows().remove(0);
    old.call("budget.status", json!({"capability": token})).unwrap();
    let mut new = lab.session(&json!({}), &[]);
    assert_eq!(new.call("cap.list", json!({})).unwrap()[0]["key_id"], rotated["key_id"]);
    assert_ne!(token["key_id"], rotated["key_id"]);
    old.end();
    lab.beadle(&["key", "rotate"]).ok();
    assert_eq!(
        new.call("budget.status", json!({"capability": token})),
        Err("E_CAP_INVALID".into())
    );
}

#[test]
fn each_rule_and_each_profile_is_a_capability_of_its_type() {
    let lab = Lab::new();
    lab.sh("echo x | beadle secret set listed");
    let policy = json!({"net": {"dns": ["a.test"]}, "tools": {"allow": ["t"]}, "infer": {"models": ["m"]}, "secrets": {"listed": {}}});
    let session = lab.session(&policy, &[]);
    let rows = lab.beadle(&["cap", "list", &session.id, "--json"]).rows();
    let mut listed = Vec::from_iter(
        rows.iter().map(|row| format!("{} {}", row["type"], row["resource"]).replace('"', "")),
    );
    listed.sort();
    assert_eq!(
        listed,
        ["FS profile:base", "INFERENCE m", "NET dns:a.test", "SECRETS listed", "TOOL t"]
    );
}
