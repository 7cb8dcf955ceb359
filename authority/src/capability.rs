//! Capabilities: what a policy grants, and the signed tokens that the broker mints for it.

use std::collections::BTreeMap;

use beadle_common::rate;
use beadle_common::rights::{self, Rights};
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::id::Id;
use crate::operation;
use crate::pattern::Pattern;

pub const DEFAULT_RATE_WINDOW_MS: u32 = 1000;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What a rule may say besides its pattern.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    #[serde(skip_serializing_if = "is_default")]
    pub ttl_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub rate_limit: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub rate_window_ms: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub mediate: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub approve: bool,
}

impl Limits {
    pub fn window_ms(&self) -> u32 {
        self.rate_window_ms.unwrap_or(DEFAULT_RATE_WINDOW_MS)
    }

    /// For limits that did not come through a policy's parser.
    pub fn check(&self) -> Result<(), String> {
        if self.rate_limit.is_some_and(|limit| limit > rate::MAX_LIMIT) {
            Err(format!("rate_limit may be {} at most", rate::MAX_LIMIT))
        } else if self.rate_window_ms.is_some_and(|window| window == 0 || self.rate_limit.is_none())
        {
            Err("rate_window_ms must be above 0, and needs a rate_limit".into())
        } else if self.ttl_ms.is_some_and(|ttl| ttl >= 1 << 53) {
            Err("ttl_ms is too large; leave it out for no end".into())
        } else {
            Ok(())
        }
    }

    pub fn is_mediated(&self) -> bool {
        self.mediate || self.approve
    }
}

/// Patterns that share their rights.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    #[serde(with = "named_rights")]
    pub rights: Rights,
    pub patterns: Vec<Pattern>,
    /// Covers only what the run made itself.
    #[serde(default, skip_serializing_if = "is_default")]
    pub own: bool,
}

/// Where a rule was written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// Which of the policy's files and flags. 0 is the first file.
    #[serde(default, skip_serializing_if = "is_default")]
    pub source: usize,
    pub line: usize,
}

/// A grant that counts only where no other rule covers a request. The stricter comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fallback {
    /// It is allowed, and logged as `would_deny`.
    Audit,
    /// It waits for a person, whose answer holds for the rest of the run.
    Ask,
}

/// One allow rule or one profile: the content of a capability.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// The policy key, or `profile`.
    pub key: String,
    pub resource: String,
    pub rules: Vec<Rule>,
    #[serde(flatten)]
    pub limits: Limits,
    /// Part of `base`: its reads are free, and `--strict` leaves it alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub base: bool,
    /// See [`Pattern::is_broad`]. A delegated grant has it if its parent does.
    #[serde(default, skip_serializing_if = "is_default")]
    pub broad: bool,
    /// Only for `policy show` and `explain`.
    #[serde(skip)]
    pub origin: Option<Origin>,
    /// A delegated grant has its parent's, unless its own is stricter.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fallback: Option<Fallback>,
}

impl Grant {
    pub fn rights(&self) -> Rights {
        self.rules.iter().fold(Rights::empty(), |all, rule| all | rule.rights)
    }

    pub fn is_profile(&self) -> bool {
        self.key == "profile"
    }
}

/// A `deny` or `readonly` rule, or one of Beadle's own guards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Restriction {
    /// The policy key, or what the guard protects.
    pub key: String,
    #[serde(flatten)]
    pub rule: Rule,
    #[serde(default, skip_serializing_if = "is_default")]
    pub except: Option<Pattern>,
    /// `None` for a profile's, and for a guard.
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Option<Origin>,
}

/// Rights as a list of names, so that the log can be read without a table of bits.
mod named_rights {
    use serde::{Deserialize, Deserializer, Serializer, de};

    use super::{Rights, operation, rights};

    const INNER: [(&str, Rights); 2] = [("fs.symlink", rights::LINK), ("fs.claim", rights::CLAIM)];

    pub fn serialize<S: Serializer>(rights: &Rights, serializer: S) -> Result<S::Ok, S::Error> {
        let inner =
            INNER.into_iter().filter(|(_, right)| rights.intersects(*right)).map(|(name, _)| name);
        serializer.collect_seq(operation::names(*rights).chain(inner))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Rights, D::Error> {
        Vec::<String>::deserialize(deserializer)?.iter().try_fold(Rights::empty(), |all, name| {
            let inner = INNER.into_iter().find(|(known, _)| known == name).map(|(_, right)| right);
            Ok(all | inner.map_or_else(|| operation::right(name), Ok).map_err(de::Error::custom)?)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
#[repr(u8)]
pub enum Kind {
    Net = 1,
    Fs = 2,
    Tool = 3,
    Secrets = 4,
    Inference = 5,
}

impl Kind {
    fn of(rights: Rights) -> Self {
        match rights {
            rights::TOOL => Self::Tool,
            rights::SECRET => Self::Secrets,
            rights::INFER => Self::Inference,
            _ if rights.intersects(rights::READ | rights::WRITE | rights::EXEC) => Self::Fs,
            _ => Self::Net,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub id: Id,
    pub parent_id: Option<Id>,
    pub key_id: u32,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub resource: String,
    pub methods: Vec<String>,
    pub issued_ms: u64,
    pub ttl_ms: Option<u64>,
    pub rate_limit: Option<u32>,
    pub rate_window_ms: Option<u32>,
    pub run_id: Id,
    /// Left out of the log, which others may read.
    #[serde(default, with = "hex", skip_serializing_if = "is_default")]
    pub mac: [u8; 32],
}

impl Token {
    pub fn new(id: Id, parent_id: Option<Id>, run_id: Id, issued_ms: u64, grant: &Grant) -> Self {
        let Limits { ttl_ms, rate_limit, .. } = grant.limits;
        Self {
            id,
            parent_id,
            key_id: 0,
            kind: Kind::of(grant.rights()),
            resource: grant.resource.clone(),
            methods: operation::names(grant.rights()).map(String::from).collect(),
            issued_ms,
            ttl_ms,
            rate_limit,
            rate_window_ms: rate_limit.map(|_| grant.limits.window_ms()),
            run_id,
            mac: [0; 32],
        }
    }

    pub fn without_mac(&self) -> Self {
        Self { mac: [0; 32], ..self.clone() }
    }

    /// Milliseconds on the clock of `issued_ms`.
    pub fn expires_ms(&self) -> u64 {
        self.ttl_ms.map_or(u64::MAX, |ttl| self.issued_ms.saturating_add(ttl))
    }

    /// Every field goes in behind its length, so that no two tokens have one encoding.
    fn digest(&self, key: &[u8; 32]) -> Option<Hmac<Sha256>> {
        let number =
            |value: Option<u64>| value.map_or(Vec::new(), |value| value.to_be_bytes().to_vec());
        let fields = [
            b"beadle.capability.v1".to_vec(),
            self.id.0.to_vec(),
            self.parent_id.map_or(Vec::new(), |id| id.0.to_vec()),
            number(Some(self.key_id.into())),
            vec![self.kind as u8],
            self.resource.clone().into_bytes(),
            number(Some(self.issued_ms)),
            number(self.ttl_ms),
            number(self.rate_limit.map(u64::from)),
            number(self.rate_window_ms.map(u64::from)),
            self.run_id.0.to_vec(),
        ];
        let mut mac = Hmac::new_from_slice(key).ok()?;
        for field in
            fields.iter().map(Vec::as_slice).chain(self.methods.iter().map(String::as_bytes))
        {
            mac.update(&(field.len() as u64).to_be_bytes());
            mac.update(field);
        }
        Some(mac)
    }
}

/// MAC keys by id. The newest signs; older ones verify until they are dropped.
#[derive(Clone, Default)]
pub struct Keyring(pub BTreeMap<u32, Zeroizing<[u8; 32]>>);

impl Keyring {
    /// Gives the new key's id.
    pub fn rotate(&mut self, key: [u8; 32]) -> u32 {
        let id = self.newest() + 1;
        self.0.insert(id, key.into());
        id
    }

    pub fn newest(&self) -> u32 {
        self.0.last_key_value().map_or(0, |(id, _)| *id)
    }

    /// Signs under the key that the token names. With no such key the token stays invalid.
    pub fn sign(&self, token: &mut Token) {
        let digest = self.0.get(&token.key_id).and_then(|key| token.digest(key));
        token.mac = digest.map_or([0; 32], |mac| mac.finalize().into_bytes().into());
    }

    /// Compares in constant time.
    pub fn verifies(&self, token: &Token) -> bool {
        self.0
            .get(&token.key_id)
            .and_then(|key| token.digest(key))
            .is_some_and(|mac| mac.verify_slice(&token.mac).is_ok())
    }
}

/// A token with the rules that it stands for.
#[derive(Clone, Debug)]
pub struct Capability {
    pub token: Token,
    pub grant: Grant,
    /// Its rate counter, if it has a rate.
    pub counter: u16,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::World;

    #[test]
    fn the_mac_covers_every_field() {
        let mut world = World::new();
        let token = world
            .mint(r#"{"fs": {"read": [{"pattern": "/a", "ttl_ms": 5, "rate_limit": 2}]}}"#)[0]
            .token
            .clone();
        assert!(world.keys.verifies(&token));
        world.keys.0.insert(2, world.keys.0[&1].clone());
        let changes: [fn(&mut Token); 13] = [
            |t| t.id.0[0] ^= 1,
            |t| t.parent_id = Some(Id::default()),
            |t| t.key_id = 2,
            |t| t.kind = Kind::Net,
            |t| t.resource.push('*'),
            |t| t.methods.push("fs.write".into()),
            |t| t.methods = vec![t.methods.concat()],
            |t| t.issued_ms += 1,
            |t| t.ttl_ms = None,
            |t| t.rate_limit = Some(3),
            |t| t.rate_window_ms = Some(1),
            |t| t.run_id.0[15] ^= 1,
            |t| t.mac[31] ^= 1,
        ];
        for (index, change) in changes.iter().enumerate() {
            let mut changed = token.clone();
            change(&mut changed);
            assert!(!world.keys.verifies(&changed), "change {index}");
        }
    }

    #[test]
    fn a_rotated_key_verifies_until_it_is_dropped() {
        let mut world = World::new();
        let old = world.mint(r#"{"fs": {"read": ["/a"]}}"#)[0].token.clone();
        assert_eq!(world.keys.rotate([9; 32]), 2);
        assert!(world.keys.verifies(&old));
        world.keys.0.remove(&1);
        assert!(!world.keys.verifies(&old));
    }
}
