//! What arrives from a fleet's bus. Each input is tried as it is, as the bus could send it, and then
//! signed, as an operator or a host could.

use beadle_authority::audit::Verifier;
use beadle_authority::fleet::{
    Order, PublicKey, Rejected, RosterEntry, Sequence, Shipment, Signed, Status, Witness, members,
    request_hash, seal_text,
};
use ed25519_dalek::SigningKey;

fn key() -> SigningKey {
    SigningKey::from_bytes(&[7; 32])
}

/// Zero bytes part the messages.
fn signed<T: Signed>(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    assert!(matches!(T::open(&PublicKey::of(&key()), bytes), Err(Rejected::Unsigned)));
    bytes.split(|byte| *byte == 0).take(8).map(|body| seal_text(T::SCHEMA, &key(), body))
}

/// What is refused changes nothing, and what is taken is never taken again.
pub fn order(bytes: &[u8]) {
    let mut orders = Sequence::new(PublicKey::of(&key()));
    for message in signed::<Order>(bytes) {
        let before = orders;
        if orders.accept::<Order>(&message).is_ok() {
            assert_eq!(orders.number, before.number + 1);
            assert!(orders.accept::<Order>(&message).is_err());
        } else {
            assert_eq!(orders, before);
        }
    }
}

pub fn roster(bytes: &[u8]) {
    let mut roster = Sequence::new(PublicKey::of(&key()));
    let accept = |message: Vec<u8>| Some(roster.accept::<RosterEntry>(&message).ok()?.value);
    let entries = Vec::from_iter(signed::<RosterEntry>(bytes).filter_map(accept));
    assert!(members(entries.iter()).iter().all(|member| member.id == member.key.id()));
}

/// What a witness passes on is an export that verifies, with each entry once.
pub fn log(bytes: &[u8]) {
    let (mut witness, mut lines, mut entries) =
        (Witness::new(PublicKey::of(&key())), Vec::new(), 0);
    for message in signed::<Shipment>(bytes) {
        witness.take(&message, |line, entry| {
            lines.push(line.to_owned());
            entries += u64::from(entry.is_some());
        });
    }
    assert_eq!(witness.entries(), witness.first + entries);
    assert!(witness.anchored <= witness.entries());
    let mut verifier = Verifier::new();
    assert!(witness.first > 0 || lines.iter().all(|line| verifier.line(line).is_ok()));
}

/// A host that says it has shipped more than there is, is named.
pub fn status(bytes: &[u8]) {
    let public = PublicKey::of(&key());
    for message in signed::<Status>(bytes) {
        let Ok(status) = Status::open(&public, &message).map(|sealed| sealed.value) else {
            continue;
        };
        assert!(status.shipped == 0 || Witness::new(public).judge(Some(&status)).is_some());
        assert!(status.approvals.iter().all(|question| request_hash(question).is_ok()));
    }
}
