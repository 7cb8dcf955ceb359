//! Checks Beadle's execution nonces against the chio-kernel crate, in both directions.
//! `cargo xtask compat` builds this once for 0.1.0, and once for 0.1.2 with `request_id`.

use beadle_authority::nonce::{Binding, NonceError, SignedNonce};
use chio_core::crypto::Keypair;
use chio_kernel::{
    ExecutionNonceConfig, InMemoryExecutionNonceStore, NonceBinding, SignedExecutionNonce,
    mint_execution_nonce, verify_execution_nonce,
};
use ed25519_dalek::SigningKey;
use serde_json::{Value, from_value, json};

const SEED: [u8; 32] = [5; 32];
const NOW: i64 = 1_800_000_000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (our_key, their_key) = (SigningKey::from_bytes(&SEED), Keypair::from_seed(&SEED));
    let public = our_key.verifying_key().to_bytes();
    let ours = Binding {
        subject_id: their_key.public_key().to_hex(),
        capability_id: "0123456789abcdef0123456789abcdef".into(),
        tool_server: "files".into(),
        tool_name: "read \"é\"".into(),
        parameter_hash: "ab".repeat(32),
        request_id: std::env::args().nth(1),
    };
    let theirs: NonceBinding = from_value(json!(ours))?;
    let tampered = |mut nonce: Value| {
        nonce["nonce"]["expires_at"] = json!(NOW + 31);
        nonce
    };

    let minted = json!(SignedNonce::new(
        &our_key,
        "0190c3a0-0000-7000-8000-000000000000".into(),
        NOW,
        30,
        ours.clone()
    )?);
    let store = InMemoryExecutionNonceStore::default();
    let they_accept = |nonce: &Value, now| {
        let nonce: SignedExecutionNonce =
            from_value(nonce.clone()).expect("they can read our nonce");
        verify_execution_nonce(&nonce, &their_key.public_key(), &theirs, now, &store).is_ok()
    };
    assert!(!they_accept(&tampered(minted.clone()), NOW) && !they_accept(&minted, NOW + 30));
    assert!(they_accept(&minted, NOW + 29) && !they_accept(&minted, NOW + 29));

    let minted = json!(mint_execution_nonce(
        &their_key,
        theirs.clone(),
        &ExecutionNonceConfig::default(),
        NOW
    )?);
    assert_eq!(from_value::<SignedNonce>(minted.clone())?.verify(&public, &ours, NOW + 29), Ok(()));
    assert_eq!(
        from_value::<SignedNonce>(tampered(minted))?.verify(&public, &ours, NOW),
        Err(NonceError::Signature)
    );
    println!("each accepts the other's nonce, and refuses it when it is changed");
    Ok(())
}
