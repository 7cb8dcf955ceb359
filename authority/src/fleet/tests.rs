use ed25519_dalek::SigningKey;
use serde_json::json;

use super::*;
use crate::audit::{Entry, FORMAT, Frontier, Genesis, SignedAnchor};
use crate::id::Id;

fn key(seed: u8) -> SigningKey {
    SigningKey::from_bytes(&[seed; 32])
}

fn order(number: u64, action: Action, signer: u8) -> Vec<u8> {
    let order = Order { number, time_ms: 1, by: "a".into(), host: None, action };
    order.seal(&key(signer), &[]).unwrap()
}

fn accept(orders: &mut Sequence, message: &[u8]) -> Result<Action, Rejected> {
    orders.accept::<Order>(message).map(|sealed| sealed.value.action)
}

#[test]
fn orders_are_taken_once_in_turn_and_only_from_the_key_in_force() {
    let mut orders = Sequence::new(PublicKey::of(&key(1)));
    let (halt, resume) = (order(1, Action::Halt, 1), order(2, Action::Resume, 1));
    assert_eq!(accept(&mut orders, &resume), Err(Rejected::OutOfTurn(2)));
    assert_eq!(accept(&mut orders, &order(1, Action::Resume, 2)), Err(Rejected::Unsigned));
    assert_eq!(accept(&mut orders, &halt), Ok(Action::Halt));
    assert_eq!(accept(&mut orders, &halt), Err(Rejected::OutOfTurn(1)));
    assert_eq!(accept(&mut orders, &resume), Ok(Action::Resume));
    accept(&mut orders, &order(3, Action::Rotate { key: PublicKey::of(&key(2)) }, 1)).unwrap();
    assert_eq!(accept(&mut orders, &order(4, Action::Resume, 1)), Err(Rejected::Unsigned));
    assert_eq!(accept(&mut orders, &order(4, Action::Halt, 2)), Ok(Action::Halt));
}

#[test]
fn a_message_with_any_byte_changed_or_of_another_kind_is_refused() {
    let (public, sound) = (PublicKey::of(&key(1)), order(1, Action::Halt, 1));
    for at in 0..sound.len() {
        let mut changed = sound.clone();
        changed[at] ^= 1;
        assert_eq!(Order::open(&public, &changed).unwrap_err(), Rejected::Unsigned);
        assert_eq!(Order::open(&public, &sound[..at]).unwrap_err(), Rejected::Unsigned);
    }
    assert_eq!(Status::open(&public, &sound).unwrap_err(), Rejected::Unsigned);
}

#[test]
fn an_order_of_a_later_release_holds_up_no_other() {
    let mut orders = Sequence::new(PublicKey::of(&key(1)));
    let body = json!({"number": 1, "time_ms": 1, "by": "a", "action": "later", "with": [1]});
    let later = seal_text(Order::SCHEMA, &key(1), body.to_string().as_bytes());
    assert_eq!(accept(&mut orders, &later), Ok(Action::Unknown));
    assert_eq!(accept(&mut orders, &order(2, Action::Halt, 1)), Ok(Action::Halt));
}

#[test]
fn a_requests_hash_covers_all_but_the_count_of_those_who_wait() {
    let hash =
        |target, waiting| request_hash(&json!({"target": target, "waiting": waiting})).unwrap();
    assert_eq!(hash("a", 1), hash("a", 2));
    assert_ne!(hash("a", 1), hash("b", 1));
}

/// An entry for each letter, with its anchor.
fn log(letters: &str) -> Vec<String> {
    let public_key = key(9).verifying_key().to_bytes();
    let genesis = json!(Genesis { format: FORMAT, log_id: Id::default(), public_key });
    let (mut frontier, mut head) = (Frontier::default(), [0; 32]);
    let lines = |(letter, seq): (char, u64)| {
        let mut entry = Entry {
            seq,
            agent_id: Id::default(),
            run_id: Id::default(),
            op: seq.min(1) as u16,
            timestamp_ns: 0,
            req_hash: head,
            res_hash: head,
            prev_hash: head,
            this_hash: head,
            request: if seq == 0 { genesis.to_string() } else { json!(letter).to_string() }.into(),
            response: "{}".into(),
        };
        entry.seal();
        head = entry.this_hash;
        frontier.push(&head);
        let anchor = SignedAnchor::new(&key(9), Id::default(), seq, frontier.root(), 0).unwrap();
        format!("{}\n{}\n", serde_json::to_string(&entry).unwrap(), json!(anchor))
    };
    letters.chars().zip(0..).map(lines).collect()
}

fn shipped(lines: &[String]) -> Vec<u8> {
    Shipment::default().seal(&key(1), lines.concat().as_bytes()).unwrap()
}

/// The witness of these messages, and the lines that it passed on.
fn witness(messages: &[Vec<u8>]) -> (Witness, String) {
    let (mut witness, mut text) = (Witness::new(PublicKey::of(&key(1))), String::new());
    for message in messages {
        witness.take(message, |line, _| text.extend([line, "\n"]));
    }
    (witness, text)
}

#[test]
fn a_witness_tells_each_fault_from_the_others() {
    let (own, other) = (log("0abcd"), log("0aXcd"));
    let edited = [own[3].replace("\"c\"", "\"X\"")];
    let disowning = Shipment { disowns: Some(2), ..Shipment::default() };
    let cases = [
        (shipped(&own[4..]), FaultKind::Cut, "entries 3 to 3"),
        (shipped(&other[1..]), FaultKind::Forked, "two different entries 2"),
        (shipped(&other[3..]), FaultKind::Rewritten, "entry 3 is bad"),
        (shipped(&edited), FaultKind::Rewritten, "does not match req_hash"),
        (disowning.seal(&key(1), &[]).unwrap(), FaultKind::Forked, "no longer has entry 2"),
        (
            Shipment::default().seal(&key(2), own[3].as_bytes()).unwrap(),
            FaultKind::Forged,
            "signature",
        ),
    ];
    for (second, kind, words) in cases {
        let (witness, text) = witness(&[shipped(&own[..3]), second]);
        let fault = witness.judge(None).unwrap();
        assert!(fault.kind == kind && fault.cause.contains(words), "{fault:?}");
        assert_eq!(text, own[..3].concat());
    }
    let (witness, _) = witness(&[shipped(&own[..3])]);
    let judge = |shipped| witness.judge(Some(&Status { shipped, ..Status::default() }));
    assert_eq!((judge(3), judge(4).unwrap().kind), (None, FaultKind::Cut));
}

#[test]
fn what_comes_twice_or_in_parts_is_passed_on_once() {
    let own = log("0abcd");
    let rest = own[3..].concat();
    let part = |part, has_more, text: &str| {
        Shipment { part, has_more, ..Shipment::default() }.seal(&key(1), text.as_bytes()).unwrap()
    };
    let (first, last) = (part(0, true, &rest[..9]), part(1, false, &rest[9..]));
    let (sound, text) =
        witness(&[shipped(&own[..2]), shipped(&own[1..3]), first.clone(), first, last.clone()]);
    assert_eq!((sound.fault(), sound.doubled, text), (None, 1, own.concat()));
    assert_eq!(witness(&[shipped(&own[..3]), last]).0.fault().unwrap().kind, FaultKind::Cut);
}
