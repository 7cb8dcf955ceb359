//! A program on the released items of `beadle-authority`. It names each with its signature, so a
//! change that would break another program stops it from compiling. Add to it, and change nothing.

use std::error::Error;
use std::fmt::Debug;
use std::fs;
use std::ops::RangeInclusive;

use beadle_authority::audit::{Break, SignedAnchor, Summary, Verifier, verify_inclusion};
use beadle_authority::canonical::{self, Hash};
use beadle_authority::nonce::{Binding, Nonce, NonceError, Receipt, SignedNonce, SignedReceipt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, from_value, json};

use super::pinned::releases;

type Key = [u8; 32];

const _: fn() -> Verifier = Verifier::new;
const _: fn() -> Verifier = Verifier::default;
const _: fn(Verifier, Key) -> Verifier = Verifier::with_key;
const _: fn(Verifier, SignedAnchor) -> Verifier = Verifier::with_anchor;
const _: fn(Verifier, RangeInclusive<u64>) -> Verifier = Verifier::with_range;
const _: fn(&mut Verifier, &str) -> Result<(), Break> = Verifier::line;
const _: fn(Verifier) -> Result<Summary, Break> = Verifier::finish;
const _: fn(Break) -> (u64, String) = |Break { seq, cause, .. }| (seq, cause);
const _: fn(Summary) -> ([u64; 3], bool) =
    |Summary { entries, anchors, unanchored, authenticated, .. }| {
        ([entries, anchors, unanchored], authenticated)
    };
const _: fn(&SignedAnchor, &Key) -> bool = SignedAnchor::is_signed_by;
const _: fn(&Hash, u64, u64, &[Hash], &Hash) -> bool = verify_inclusion;

const _: Hash = [0_u8; 32];
const _: fn(&Binding) -> serde_json::Result<String> = canonical::to_string;
const _: fn(&Binding) -> serde_json::Result<Hash> = canonical::hash;
const _: fn(&str) -> serde_json::Result<Value> = canonical::parse_exact;

const _: fn() -> Binding = Binding::default;
const _: fn(Nonce) -> [String; 2] = |Nonce { schema, nonce_id, .. }| [schema, nonce_id];
const _: fn(Nonce) -> [i64; 2] = |Nonce { issued_at, expires_at, .. }| [issued_at, expires_at];
const _: fn(Nonce) -> Binding = |nonce| nonce.bound_to;
const _: fn(SignedNonce) -> Nonce = |signed| signed.nonce;
const _: fn(&SignedNonce, &Key, &Binding, i64) -> Result<(), NonceError> = SignedNonce::verify;
const _: fn(&'static str) -> NonceError = NonceError::Binding;
const _: [NonceError; 4] =
    [NonceError::Schema, NonceError::Expired, NonceError::Signature, NonceError::Replayed];
const _: fn(Receipt) -> ([String; 3], Binding, u64) =
    |Receipt { schema, nonce_id, bound_to, seq, entry_hash, .. }| {
        ([schema, nonce_id, entry_hash], bound_to, seq)
    };
const _: fn(SignedReceipt) -> Receipt = |signed| signed.receipt;
const _: fn(&SignedReceipt, &Key) -> bool = SignedReceipt::is_signed_by;

const fn is_shareable<T: Send + Sync + 'static>() {}
const fn is_value<T: Clone + Debug + PartialEq + Send + Sync>() {}
const fn is_error<T: Clone + PartialEq + Error + Send + Sync>() {}
const fn is_json<T: Clone + Debug + PartialEq + Send + Sync + Serialize + DeserializeOwned>() {}

const _: () = {
    is_shareable::<Verifier>();
    is_value::<Summary>();
    is_error::<Break>();
    is_error::<NonceError>();
    is_json::<SignedAnchor>();
    is_json::<Binding>();
    is_json::<Nonce>();
    is_json::<SignedNonce>();
    is_json::<Receipt>();
    is_json::<SignedReceipt>();
};

fn text(value: &Value) -> String {
    value.as_str().unwrap().into()
}

fn bytes(digits: &Value) -> [u8; 32] {
    hex::FromHex::from_hex(text(digits)).unwrap()
}

fn verify(mut verifier: Verifier, log: &str) -> Result<Summary, Break> {
    log.lines().try_for_each(|line| verifier.line(line))?;
    verifier.finish()
}

#[test]
fn a_program_verifies_a_released_log_anchor_and_proof() {
    for release in releases() {
        let (folder, notes) = (tempfile::tempdir().unwrap(), release.notes());
        release.unpack(folder.path());
        let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
        let (key, log) =
            (bytes(&notes["public_key"]), read("archive.jsonl") + &read("export.jsonl"));
        let anchor: SignedAnchor = serde_json::from_str(&read("anchor.json")).unwrap();
        assert!(anchor.is_signed_by(&key) && !anchor.is_signed_by(&[1; 32]));

        let summary = verify(Verifier::new().with_key(key).with_anchor(anchor), &log).unwrap();
        assert_eq!(summary.entries + summary.anchors, log.lines().count() as u64);
        assert!(summary.authenticated && summary.unanchored == 0);
        assert_eq!(verify(Verifier::new().with_range(1..=2), &log).unwrap().entries, 2);
        let changed = log.replace(r#""seq":1,"#, r#""seq":2,"#);
        assert_eq!(verify(Verifier::new(), &changed).unwrap_err().seq, 1);

        let proof = &notes["proof"];
        let path = Vec::from_iter(proof["proof"].as_array().unwrap().iter().map(bytes));
        let [leaf, root] = ["leaf_hash", "merkle_root"].map(|field| bytes(&proof[field]));
        let [seq, size] = ["seq", "tree_size"].map(|field| proof[field].as_u64().unwrap());
        assert!(verify_inclusion(&leaf, seq, size, &path, &root));
        assert!(!verify_inclusion(&leaf, seq - 1, size, &path, &root));
    }
}

#[test]
fn a_program_verifies_a_released_nonce_and_receipt() {
    for release in releases() {
        let notes = release.notes();
        let (key, call) = (bytes(&notes["public_key"]), &notes["unused_nonce"]);
        let signed: SignedNonce = from_value(call["execution_nonce"].clone()).unwrap();
        // With no `..`, as a program may write it: a new field would be a break.
        let binding = Binding {
            subject_id: text(&call["subject_id"]),
            capability_id: signed.nonce.bound_to.capability_id.clone(),
            tool_server: text(&call["server"]),
            tool_name: text(&call["tool"]),
            parameter_hash: hex::encode(canonical::hash(&call["arguments"]).unwrap()),
            request_id: None::<String>,
        };
        let Nonce { issued_at, expires_at, .. } = signed.nonce;
        assert_eq!(signed.verify(&key, &binding, issued_at), Ok(()));
        assert_eq!(signed.verify(&key, &binding, expires_at), Err(NonceError::Expired));
        assert_eq!(signed.verify(&[1; 32], &binding, issued_at), Err(NonceError::Signature));
        assert_eq!(json!(signed), call["execution_nonce"]);

        let receipt: SignedReceipt = from_value(notes["receipt"].clone()).unwrap();
        assert!(receipt.is_signed_by(&key) && !receipt.is_signed_by(&[1; 32]));
        assert_eq!(receipt.receipt.bound_to, binding);
        assert_eq!(receipt.receipt.entry_hash, notes["proof"]["this_hash"]);
    }
}

#[test]
fn a_program_gets_the_released_canonical_form() {
    let value = canonical::parse_exact(r#"{"b": 2.50, "a": ["\u00e9", 1e21]}"#).unwrap();
    assert_eq!(canonical::to_string(&value).unwrap(), r#"{"a":["é",1e+21],"b":2.5}"#);
    assert!(canonical::parse_exact(r#"{"a": 1, "a": 2}"#).is_err());
}
