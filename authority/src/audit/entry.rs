//! One link of the chain.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::canonical::{self, Hash};
use crate::id::Id;
use crate::spelled::{decimal, digits};

/// The version of the chain's format, which entry 0 states.
pub const FORMAT: u32 = 1;

/// What an entry is about. The numbers are published, and never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Op {
    Genesis = 0,
    BrokerStart = 1,
    BrokerStop = 2,
    KeyRotate = 3,
    Halt = 4,
    Resume = 5,
    Archive = 6,
    CursorDrop = 7,
    FleetOrder = 8,
    FleetEnrolment = 9,
    RunStart = 10,
    RunEnd = 11,
    RunAdopt = 12,
    CapGrant = 20,
    CapRevoke = 21,
    CapDelegate = 22,
    KernelRecords = 30,
    Decision = 31,
    Outcome = 32,
    ApprovalAsked = 33,
}

/// The request of entry 0.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Genesis {
    pub format: u32,
    pub log_id: Id,
    #[serde(with = "digits")]
    pub public_key: [u8; 32],
}

pub fn agent_id(public_key: &[u8; 32]) -> Id {
    let digest = Sha256::digest(public_key);
    Id(std::array::from_fn(|index| digest[index]))
}

/// An entry, as `audit export` prints it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry<'a> {
    pub seq: u64,
    pub agent_id: Id,
    pub run_id: Id,
    pub op: u16,
    #[serde(with = "decimal")]
    pub timestamp_ns: u64,
    #[serde(with = "digits")]
    pub req_hash: Hash,
    #[serde(with = "digits")]
    pub res_hash: Hash,
    #[serde(with = "digits")]
    pub prev_hash: Hash,
    #[serde(with = "digits")]
    pub this_hash: Hash,
    #[serde(borrow, with = "verbatim")]
    pub request: Cow<'a, str>,
    #[serde(borrow, with = "verbatim")]
    pub response: Cow<'a, str>,
}

/// Whether `json` can be parsed into a tree within about 300 MB.
fn fits_as_tree(json: &str) -> bool {
    // What each of these adds to the tree, at most.
    let bytes = |byte| match byte {
        b'{' => 750,
        b'[' => 150,
        b',' => 100,
        _ => 8,
    };
    json.bytes().map(bytes).sum::<u64>() <= 300_000_000
}

/// Text that is already canonical is hashed as it stands; an export may have been reformatted.
fn check_hash(json: &str, expected: &Hash, mismatch: &'static str) -> Result<(), &'static str> {
    if Sha256::digest(json)[..] == expected[..] {
        return Ok(());
    }
    if !fits_as_tree(json) {
        return Err(
            "it does not match its hash as it stands, and is too large to put in canonical form; \
                    check the export as Beadle wrote it",
        );
    }
    let hash = canonical::parse_exact(json).and_then(|value| canonical::hash(&value));
    if hash.is_ok_and(|hash| hash == *expected) { Ok(()) } else { Err(mismatch) }
}

impl Entry<'_> {
    fn link_hash(&self) -> Hash {
        let hash = Sha256::new()
            .chain_update(self.prev_hash)
            .chain_update(self.seq.to_be_bytes())
            .chain_update(self.agent_id.0)
            .chain_update(self.run_id.0)
            .chain_update(self.op.to_be_bytes())
            .chain_update(self.timestamp_ns.to_be_bytes())
            .chain_update(self.req_hash)
            .chain_update(self.res_hash);
        hash.finalize().into()
    }

    /// Fills in the hashes of an entry whose request and response are canonical.
    pub fn seal(&mut self) {
        self.req_hash = Sha256::digest(self.request.as_bytes()).into();
        self.res_hash = Sha256::digest(self.response.as_bytes()).into();
        self.this_hash = self.link_hash();
    }

    /// How the entry contradicts its own hashes, if it does.
    pub fn flaw(&self) -> Option<&'static str> {
        check_hash(&self.request, &self.req_hash, "its request does not match req_hash")
            .and_then(|()| {
                check_hash(&self.response, &self.res_hash, "its response does not match res_hash")
            })
            .err()
            .or_else(|| {
                (self.link_hash() != self.this_hash).then_some("its fields do not match this_hash")
            })
    }
}

/// JSON kept as its text.
mod verbatim {
    use serde::{Deserializer, Serializer, ser};

    use super::{Cow, Deserialize, RawValue, Serialize};

    pub fn serialize<S: Serializer>(json: &str, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::from_str::<&RawValue>(json).map_err(ser::Error::custom)?.serialize(serializer)
    }

    pub fn deserialize<'de: 'a, 'a, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Cow<'a, str>, D::Error> {
        <&RawValue>::deserialize(deserializer).map(|json| json.get().into())
    }
}
