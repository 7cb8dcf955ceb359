//! Who belongs to the fleet. Hosts cannot read this, and so cannot name each other's subjects.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::sequence::Numbered;
use super::signed::{PublicKey, Signed};
use crate::id::Id;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Host,
    Reader,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "change", rename_all = "lowercase")]
pub enum Change {
    Enroll {
        name: String,
        role: Role,
        key: PublicKey,
        heartbeat_ms: u64,
        /// The last order that its settings take account of.
        order: u64,
    },
    Remove {
        id: Id,
        /// The log stream's last message at the time.
        log_end: u64,
        /// How many entries its last heartbeat said that it had shipped.
        #[serde(default)]
        shipped: u64,
    },
    Rotate {
        key: PublicKey,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RosterEntry {
    pub number: u64,
    pub time_ms: u64,
    pub by: String,
    #[serde(flatten)]
    pub change: Change,
}

impl Signed for RosterEntry {
    const SCHEMA: &str = "beadle.fleet.roster.v1";
}

impl Numbered for RosterEntry {
    fn number(&self) -> u64 {
        self.number
    }

    fn time_ms(&self) -> u64 {
        self.time_ms
    }

    fn next_key(&self) -> Option<PublicKey> {
        if let Change::Rotate { key } = self.change { Some(key) } else { None }
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub id: Id,
    pub name: String,
    pub role: Role,
    pub key: PublicKey,
    pub heartbeat_ms: u64,
    /// It was enrolled after this order.
    pub joined_after: u64,
    /// If it was removed: the last message of the log stream that counts for it.
    pub removed_at: Option<u64>,
    /// If it was removed: how many entries the stream must have of it.
    pub shipped: u64,
}

/// All who were ever enrolled, the earliest first.
pub fn members<'a>(roster: impl Iterator<Item = &'a RosterEntry>) -> Vec<Member> {
    let (mut all, mut places) = (Vec::<Member>::new(), HashMap::new());
    for entry in roster {
        match entry.change.clone() {
            Change::Enroll { name, role, key, heartbeat_ms, order: joined_after } => {
                let id = key.id();
                places.insert(id, all.len());
                all.push(Member {
                    id,
                    name,
                    role,
                    key,
                    heartbeat_ms,
                    joined_after,
                    removed_at: None,
                    shipped: 0,
                });
            }
            Change::Remove { id, log_end, shipped } => {
                if let Some(&at) = places.get(&id) {
                    all[at].removed_at.get_or_insert(log_end);
                    all[at].shipped = shipped;
                }
            }
            Change::Rotate { .. } => {}
        }
    }
    all
}
