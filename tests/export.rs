//! `audit verify --file`, on logs that this file builds from the format's description alone.

use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::{Desk, Output};

const LOG_ID: &str = "0102030405060708090a0b0c0d0e0f10";

fn key() -> SigningKey {
    SigningKey::from_bytes(&[7; 32])
}

/// With ASCII keys and small integers, `serde_json` writes the canonical form.
fn digest(value: &Value) -> Vec<u8> {
    Sha256::digest(value.to_string()).to_vec()
}

fn root(leaves: &[Vec<u8>]) -> Vec<u8> {
    if let [leaf] = leaves {
        return Sha256::digest([&[0], &leaf[..]].concat()).to_vec();
    }
    let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
    Sha256::digest([vec![1], root(left), root(right)].concat()).to_vec()
}

/// Ten entries whose targets are `word`, with anchors after entries 4 and 8.
fn log(word: &str, key: &SigningKey) -> Vec<Value> {
    log_of(10, word, key)
}

fn log_of(entries: u64, word: &str, key: &SigningKey) -> Vec<Value> {
    let (mut lines, mut hashes) = (Vec::new(), Vec::<Vec<u8>>::new());
    for seq in 0..entries {
        let genesis =
            json!({"format": 1, "log_id": LOG_ID, "public_key": hex::encode(key.verifying_key())});
        let (op, request) = if seq == 0 {
            (0_u16, genesis)
        } else {
            (31, json!({"target": format!("{word}{seq}")}))
        };
        let (response, previous, time) = (
            json!({"verdict": "deny"}),
            hashes.last().cloned().unwrap_or(vec![0; 32]),
            1_700_000_000_000_000_001 + seq,
        );
        let parts = [
            &previous[..],
            &seq.to_be_bytes(),
            &[1; 16],
            &[2; 16],
            &op.to_be_bytes(),
            &time.to_be_bytes(),
            &digest(&request),
            &digest(&response),
        ];
        hashes.push(Sha256::digest(parts.concat()).to_vec());
        lines.push(json!({
            "seq": seq, "agent_id": hex::encode([1; 16]), "run_id": hex::encode([2; 16]), "op": op, "timestamp_ns": time.to_string(),
            "req_hash": hex::encode(digest(&request)), "res_hash": hex::encode(digest(&response)),
            "prev_hash": hex::encode(previous), "this_hash": hex::encode(&hashes[seq as usize]), "request": request, "response": response,
        }));
        if seq == 4 || seq == 8 {
            let anchor = json!({"schema": "beadle.anchor.v1", "log_id": LOG_ID, "seq": seq, "merkle_root": hex::encode(root(&hashes)), "timestamp_ns": "1"});
            lines.push(json!({"signature": hex::encode(key.sign(anchor.to_string().as_bytes()).to_bytes()), "anchor": anchor}));
        }
    }
    lines
}

/// The file `saved` holds the true log's last anchor.
fn verify(lines: &[Value], options: &[&str]) -> Output {
    let desk = Desk::new();
    desk.file("saved", format!("{:#}", log("true", &key())[10]));
    desk.file("export", lines.iter().map(|line| format!("{line}\r\n")).collect::<String>());
    desk.beadle(&[&["audit", "verify", "--file", "export"], options].concat())
}

fn changed(change: impl FnOnce(&mut Vec<Value>)) -> Vec<Value> {
    let mut lines = log("true", &key());
    change(&mut lines);
    lines
}

#[test]
fn a_sound_log_verifies_and_says_how_far_it_is_vouched_for() {
    let lines = changed(|_| ());
    verify(&lines, &[])
        .is(0, &["consistent, not authenticated", "10 entries", "1 entries after the last anchor"]);
    verify(&lines, &["--key", &hex::encode(key().verifying_key())]).is(0, &["verified"]);
    verify(&lines, &["--anchor", "saved"]).is(0, &["verified"]);
    verify(&lines, &["--key", "abc"]).is(2, &["64 hex digits"]);
}

#[test]
fn a_change_to_any_field_names_its_entry() {
    let other = changed(|_| ()).remove(7);
    for (field, value) in other.as_object().unwrap() {
        let value = match field.as_str() {
            "agent_id" | "run_id" => json!(hex::encode([9; 16])),
            "op" => json!(30),
            "response" => json!({"verdict": "allow"}),
            "res_hash" => other["req_hash"].clone(),
            _ => value.clone(),
        };
        verify(&changed(|lines| lines[3][field] = value), &[]).is(1, &["entry 3 is bad"]);
    }
    verify(&changed(|lines| lines[3]["note"] = json!("unhashed")), &[]).is(1, &["entry 3 is bad"]);
}

#[test]
fn the_first_break_is_named_whatever_follows_it() {
    let (desk, mut lines) = (Desk::new(), log(&"long".repeat(50_000), &key()));
    let verify = |lines: &[Value], end: &[u8]| {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        desk.file("export", [text.as_bytes(), end].concat());
        desk.beadle(&["audit", "verify", "--file", "export"])
    };
    verify(&lines, b"").is(0, &["10 entries"]);
    verify(&lines, b"\xff\n").is(1, &["entry 10 is bad", "not UTF-8"]);
    for seq in (1..5).rev() {
        lines[seq]["op"] = json!(30);
        verify(&lines, b"\xff\n").is(1, &[&format!("entry {seq} is bad")]);
    }
}

#[test]
fn a_dropped_reordered_or_inserted_entry_is_caught() {
    verify(&changed(|lines| drop(lines.remove(2))), &[]).is(1, &["entry 2 is bad"]);
    verify(&changed(|lines| drop(lines.remove(0))), &[]).is(1, &["entry 0 is bad"]);
    verify(&changed(|lines| drop(lines.remove(4))), &[]).is(1, &["entry 4 is bad"]);
    verify(&changed(|lines| lines.swap(2, 3)), &[]).is(1, &["entry 2 is bad"]);
    verify(&changed(|lines| lines.insert(3, lines[2].clone())), &[]).is(1, &["entry 3 is bad"]);
    verify(&changed(|lines| lines.insert(3, json!("junk"))), &[]).is(1, &["entry 3 is bad"]);
    verify(&[], &[]).is(1, &["entry 0 is bad"]);
}

#[test]
fn a_cut_tail_shows_only_against_a_saved_anchor() {
    let cut = changed(|lines| lines.truncate(8));
    verify(&cut, &[]).is(0, &["2 entries after the last anchor"]);
    verify(&cut, &["--anchor", "saved"]).is(1, &["entry 7 is bad", "cut short"]);
}

#[test]
fn a_log_rewritten_whole_shows_against_the_key_or_a_saved_anchor() {
    let public = hex::encode(key().verifying_key());
    verify(&log("forged", &SigningKey::from_bytes(&[8; 32])), &["--key", &public])
        .is(1, &["another key"]);
    verify(&log("forged", &key()), &["--anchor", "saved"]).is(1, &["another root"]);
    let mut forged = log("forged", &key());
    forged[5] = log("true", &key()).remove(5);
    verify(&forged, &["--key", &public]).is(1, &["another root"]);
    forged.retain(|line| line["anchor"].is_null());
    verify(&forged, &["--key", &public]).is(1, &["no anchor"]);
    verify(&changed(|lines| lines[5]["anchor"]["timestamp_ns"] = json!("2")), &[])
        .is(1, &["wrong signature"]);
}

#[test]
fn a_range_checks_its_own_entries() {
    let lines = changed(|lines| lines[2]["request"] = json!({}));
    verify(&lines, &["--from", "3", "--to", "7"]).is(0, &["5 entries"]);
    verify(&lines, &["--from", "1", "--to", "2"]).is(1, &["entry 2 is bad"]);
    verify(&lines, &["--from", "3", "--to", "70"]).is(1, &["missing"]);
}

#[test]
fn a_key_does_not_vouch_for_a_longer_tail_than_a_broker_leaves_unanchored() {
    let public = hex::encode(key().verifying_key());
    verify(&log_of(1009, "true", &key()), &["--key", &public])
        .is(0, &["1000 entries after the last anchor"]);
    verify(&log_of(1010, "true", &key()), &["--key", &public])
        .is(1, &["entry 9 is bad", "no anchor covers it"]);
}

const VERIFY: [&str; 4] = ["audit", "verify", "--file", "export"];

#[test]
fn a_line_over_the_limit_is_refused_within_a_memory_cap() {
    let desk = Desk::new();
    let export = desk.file("export", format!("{}\n", log("true", &key())[0]));
    std::fs::File::options().write(true).open(export).unwrap().set_len(400_000_000).unwrap();
    desk.beadle_within(300, &VERIFY).is(1, &["entry 1 is bad", "longer than 128 MiB"]);
}

#[test]
fn a_long_line_does_not_multiply_in_memory() {
    let entry = changed(|lines| lines[0]["request"] = json!("here")).remove(0).to_string();
    // As a tree this takes a hundred times its length, and as an error message the next takes six.
    let objects = entry.replace("\"here\"", &format!("[{}0]", r#"{"":0},"#.repeat(1 << 20)));
    let string = format!("\"{}\"", "\x7f".repeat(16 << 20));
    let field = format!("{{\"seq\":{string}}}");
    for (line, cause) in [(objects, "too large"), (string, "neither"), (field, "neither")] {
        let desk = Desk::new();
        desk.file("export", line);
        desk.beadle_within(100, &VERIFY).is(1, &["entry 0 is bad", cause]);
    }
}

#[test]
fn long_entries_verify_one_at_a_time() {
    let desk = Desk::new();
    let lines = log(&"long".repeat(2 << 20), &key());
    // Reformatted, so that checking an entry is slower than reading the next.
    let reformatted = |line| format!("{line}\n").replace("\"request\":{", "\"request\":{ ");
    desk.file("export", lines.iter().map(reformatted).collect::<String>());
    desk.beadle_within(110, &VERIFY).is(0, &["10 entries"]);
}

#[test]
fn a_file_of_anchors_has_a_size_limit() {
    let arguments = ["audit", "verify", "--file", "/dev/null", "--anchor", "/dev/zero"];
    Desk::new().beadle_within(300, &arguments).is(2, &["larger than 64 MiB"]);
}
