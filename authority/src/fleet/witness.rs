//! Checks one host's chain from its messages alone.

use std::mem::take;

use serde::Serialize;

use super::shipment::{Shipment, Start};
use super::signed::{PublicKey, Sealed, Signed};
use super::status::Status;
use crate::audit::{
    Break, Entry, Frontier, MAX_FIELDS_BYTES, Op, SignedAnchor, Verifier, is_mostly_content,
};

/// All parts of a shipment together. An export's longest line fits.
const MAX_SHIPMENT_BYTES: usize = 129 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FaultKind {
    /// An entry or an anchor contradicts the chain.
    Rewritten,
    /// The host has two histories.
    Forked,
    /// Entries are missing.
    Cut,
    /// A message on its subject is not its own.
    Forged,
    /// It has entries, and cannot ship them.
    Stuck,
    Silent,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Fault {
    #[serde(rename = "fault")]
    pub kind: FaultKind,
    pub cause: String,
}

impl FaultKind {
    pub fn because(self, cause: impl std::fmt::Display) -> Fault {
        Fault { kind: self, cause: format!("{:.600}", cause.to_string()) }
    }
}

impl From<Break> for Fault {
    fn from(found: Break) -> Self {
        FaultKind::Rewritten.because(found)
    }
}

pub struct Witness {
    key: PublicKey,
    verifier: Verifier,
    /// The entries before this one were archived before the host shipped any.
    pub first: u64,
    /// The start of each entry's hash, to tell an entry that comes again from a fork.
    seen: Vec<[u8; 4]>,
    /// Whether the entry about this enrolment has come. Only what is older may be in an archive.
    has_joined: bool,
    /// How many entries the last anchor covers.
    pub anchored: u64,
    /// Entries that came again, unchanged.
    pub doubled: u64,
    /// The parts so far of an unfinished shipment, and their count.
    unfinished: (Vec<u8>, u32),
    /// Nothing is taken after this.
    broken: Option<Fault>,
    forged: Option<Fault>,
}

impl Witness {
    pub fn new(key: PublicKey) -> Self {
        Self {
            key,
            verifier: Verifier::new(),
            first: 0,
            seen: Vec::new(),
            has_joined: false,
            anchored: 0,
            doubled: 0,
            unfinished: Default::default(),
            broken: None,
            forged: None,
        }
    }

    /// The number of the next entry.
    pub fn entries(&self) -> u64 {
        self.first.saturating_add(self.seen.len() as u64)
    }

    /// Takes the next message on the host's subject. `visit` gets each line that is new and sound,
    /// with its entry unless it is an anchor.
    pub fn take(&mut self, message: &[u8], visit: impl FnMut(&str, Option<&Entry>)) {
        match Shipment::open(&self.key, message) {
            Ok(sealed) if self.broken.is_none() => self.broken = self.unpack(sealed, visit).err(),
            Ok(_) => {}
            Err(rejected) => {
                let cause = format!("a message before entry {}: {rejected}", self.entries());
                self.forged.get_or_insert(FaultKind::Forged.because(cause));
            }
        }
    }

    fn unpack(
        &mut self,
        Sealed { value: shipment, attachment, .. }: Sealed<Shipment>,
        mut visit: impl FnMut(&str, Option<&Entry>),
    ) -> Result<(), Fault> {
        if let Some(seq) = shipment.disowns {
            return Err(FaultKind::Forked.because(format!(
                "its log no longer has entry {seq} as it was shipped: the log was cut, rewritten or \
                 replaced, or two brokers share one enrolment"
            )));
        }
        // A host that is interrupted begins the shipment again.
        let (mut text, parts) =
            Some(take(&mut self.unfinished)).filter(|_| shipment.part > 0).unwrap_or_default();
        if shipment.part != parts || text.len() + attachment.len() > MAX_SHIPMENT_BYTES {
            let cause = format!("entry {} lacks a part, or is too long", self.entries());
            return Err(FaultKind::Cut.because(cause));
        }
        text.extend(attachment);
        if shipment.has_more {
            self.unfinished = (text, parts.saturating_add(1));
            return Ok(());
        }
        if let Some(start) = shipment.start.filter(|_| self.entries() == 0) {
            self.begin(&start)?;
        }
        let text = str::from_utf8(&text).map_err(|error| self.verifier.unreadable(error))?;
        for line in text.lines() {
            if line.len() > MAX_FIELDS_BYTES && !is_mostly_content(line) {
                return Err(self
                    .verifier
                    .unreadable("it is neither an entry nor an anchor")
                    .into());
            }
            match serde_json::from_str(line) {
                Ok(entry) => self.entry(&entry)?.then(|| visit(line, Some(&entry))),
                Err(error) => {
                    let anchor = serde_json::from_str(line);
                    let anchor = anchor.map_err(|_| self.verifier.unreadable(error))?;
                    self.anchor(&anchor)?.then(|| visit(line, None))
                }
            };
        }
        Ok(())
    }

    fn begin(&mut self, start: &Start) -> Result<(), Break> {
        let parse = || {
            let anchor: SignedAnchor = serde_json::from_str(&start.anchor).ok()?;
            // No log is nearly this long, and so no count can overflow.
            let size = anchor.anchor.seq.checked_add(1).filter(|size| *size < 1 << 62)?;
            let genesis = serde_json::from_str::<Entry>(&start.genesis).ok()?;
            Some((genesis, anchor, Frontier::from_bytes(size, &start.frontier)?))
        };
        let (genesis, anchor, frontier) =
            parse().ok_or_else(|| Break::new(0, "what stands in for its archive is unreadable"))?;
        self.first = frontier.size();
        self.anchored = self.first;
        self.verifier.skip(&genesis, &anchor, frontier, start.head.0)
    }

    fn lacks(&self, next: u64) -> Fault {
        let (first, last) = (self.entries(), next - 1);
        FaultKind::Cut.because(format!("the stream lacks its entries {first} to {last}"))
    }

    /// Gives whether it is new.
    fn entry(&mut self, entry: &Entry) -> Result<bool, Fault> {
        let brief = std::array::from_fn(|at| entry.this_hash[at]);
        if entry.seq > self.entries() {
            return Err(self.lacks(entry.seq));
        } else if entry.seq == self.entries() {
            self.verifier.entry(entry)?;
            self.seen.push(brief);
            self.has_joined |= entry.op == Op::FleetEnrolment as u16
                && entry.request.contains(&self.key.id().to_string());
            return Ok(true);
        }
        let earlier = entry.seq.checked_sub(self.first).map(|at| self.seen[at as usize]);
        if earlier != Some(brief) || entry.flaw().is_some() {
            let cause = format!("it has shipped two different entries {}", entry.seq);
            return Err(FaultKind::Forked.because(cause));
        }
        self.doubled += 1;
        Ok(false)
    }

    /// Gives whether it is new.
    fn anchor(&mut self, signed: &SignedAnchor) -> Result<bool, Fault> {
        let covered = signed.anchor.seq.saturating_add(1);
        if covered > self.entries() {
            return Err(self.lacks(covered));
        } else if covered < self.entries() || covered == self.anchored {
            return Ok(false);
        }
        self.verifier.anchor(signed)?;
        self.anchored = covered;
        Ok(true)
    }

    /// What is wrong with the messages so far.
    pub fn fault(&self) -> Option<Fault> {
        self.broken.clone().or_else(|| self.forged.clone())
    }

    /// The same, or with what the host said of itself before those messages were read.
    pub fn judge(&self, status: Option<&Status>) -> Option<Fault> {
        self.fault().or_else(|| match status? {
            Status { broken: Some(cause), .. } => Some(FaultKind::Rewritten.because(cause)),
            Status { shipped, .. } if *shipped > self.entries() => Some(self.lacks(*shipped)),
            Status { stuck: Some(cause), entries, .. } if *entries > self.entries() => {
                let left = entries - self.entries();
                Some(FaultKind::Stuck.because(format!("{left} entries are not shipped: {cause}")))
            }
            Status { entries, .. }
                if self.first > 0 && !self.has_joined && *entries <= self.entries() =>
            {
                let cause = format!("the stream lacks what it shipped before entry {}", self.first);
                Some(FaultKind::Cut.because(cause))
            }
            _ => None,
        })
    }
}
