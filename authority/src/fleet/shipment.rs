//! A message that carries part of a host's log. Its attachment is lines of an export.

use serde::{Deserialize, Serialize};

use super::signed::{Digest, Signed};

/// A place in a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// How many entries lie before it, and how many of them an anchor before it covers.
    pub entries: u64,
    pub anchored: u64,
    /// Of the last of those entries.
    pub hash: Digest,
}

/// Stands in for the entries that were archived before the host shipped any.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Start {
    /// The lines of entry 0, and of the anchor that the archive ends with.
    pub genesis: String,
    pub anchor: String,
    #[serde(with = "hex")]
    pub frontier: Vec<u8>,
    pub head: Digest,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shipment {
    /// Lines that are too long for one message are cut into parts, counted from 0.
    pub part: u32,
    pub has_more: bool,
    /// Where the host goes on, if this is the last message that the bus has of it.
    pub end: Mark,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<Start>,
    /// An entry that the host has shipped, and no longer has in that form.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disowns: Option<u64>,
}

impl Signed for Shipment {
    const SCHEMA: &str = "beadle.fleet.log.v1";
}
