//! Verifies a log as it streams past, in constant memory.

use std::ops::RangeInclusive;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::anchor::{ANCHOR_EVERY, SignedAnchor};
use super::entry::{Entry, FORMAT, Genesis, Op};
use super::merkle::Frontier;
use crate::canonical::Hash;

/// Only an entry's request and response may be longer than this. The parser's errors quote the text
/// that is wrong, at up to six times its length, so no longer text may be given to it as another
/// type.
pub const MAX_FIELDS_BYTES: usize = 1 << 20;

/// Whether all of a long line, but for `MAX_FIELDS_BYTES`, is an entry's request and response.
pub(crate) fn is_mostly_content(line: &str) -> bool {
    #[derive(Deserialize)]
    struct Content<'a> {
        #[serde(borrow)]
        request: &'a RawValue,
        response: &'a RawValue,
    }
    line.trim_start().starts_with('{')
        && serde_json::from_str(line).is_ok_and(|Content { request, response }| {
            line.len() - request.get().len() - response.get().len() <= MAX_FIELDS_BYTES
        })
}

/// The first place where a log is wrong.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("entry {seq} is bad: {cause}")]
#[non_exhaustive]
pub struct Break {
    pub seq: u64,
    pub cause: String,
}

impl Break {
    #[doc(hidden)]
    pub fn new(seq: u64, cause: &str) -> Self {
        Self { seq, cause: cause.into() }
    }
}

/// What a log that verified holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    pub entries: u64,
    pub anchors: u64,
    /// Entries after the last anchor. Nothing signed covers them.
    pub unanchored: u64,
    /// Whether a key or an anchor from outside the log vouched for it.
    pub authenticated: bool,
}

/// Feed it each line of `beadle audit export`, then call [`Verifier::finish`].
pub struct Verifier {
    key: Option<[u8; 32]>,
    /// Saved anchors that have not been reached, the latest first.
    saved: Vec<SignedAnchor>,
    range: RangeInclusive<u64>,
    genesis: Option<Genesis>,
    frontier: Frontier,
    head: Hash,
    /// How many entries an anchor covers.
    anchored: u64,
    summary: Summary,
}

impl Default for Verifier {
    fn default() -> Self {
        Self::new()
    }
}

impl Verifier {
    pub fn new() -> Self {
        let summary = Summary { entries: 0, anchors: 0, unanchored: 0, authenticated: false };
        let (frontier, range) = (Frontier::default(), 0..=u64::MAX);
        Self {
            key: None,
            saved: Vec::new(),
            range,
            genesis: None,
            frontier,
            head: [0; 32],
            anchored: 0,
            summary,
        }
    }

    /// Requires the log to be signed with this Ed25519 public key.
    pub fn with_key(mut self, public_key: [u8; 32]) -> Self {
        self.key = Some(public_key);
        self.summary.authenticated = true;
        self
    }

    /// Requires the log to reach, and agree with, an anchor that was kept elsewhere.
    pub fn with_anchor(mut self, saved: SignedAnchor) -> Self {
        let place = self.saved.partition_point(|other| other.anchor.seq > saved.anchor.seq);
        self.saved.insert(place, saved);
        self.summary.authenticated = true;
        self
    }

    /// Checks the content of these entries only. The others just supply their hashes.
    pub fn with_range(mut self, range: RangeInclusive<u64>) -> Self {
        self.range = range;
        self
    }

    /// Starts after an anchor, given the tree as it was there and the hash of that entry.
    #[doc(hidden)]
    pub fn resume(
        genesis: Genesis,
        anchor: &SignedAnchor,
        frontier: Frontier,
        head: Hash,
    ) -> Result<Self, Break> {
        let mut verifier = Self { genesis: Some(genesis), frontier, head, ..Self::new() };
        verifier.anchor(anchor)?;
        Ok(verifier)
    }

    /// Goes on from an anchor, without the entries between `first` and it.
    #[doc(hidden)]
    pub fn skip(
        &mut self,
        first: &Entry,
        anchor: &SignedAnchor,
        frontier: Frontier,
        head: Hash,
    ) -> Result<(), Break> {
        self.begin(first)?;
        (self.frontier, self.head) = (frontier, head);
        self.check(anchor, "the anchor")?;
        self.check_saved(anchor.anchor.seq)
    }

    fn check_saved(&mut self, seq: u64) -> Result<(), Break> {
        while let Some(saved) = self.saved.pop_if(|saved| saved.anchor.seq == seq) {
            self.check(&saved, "the saved anchor")?;
        }
        Ok(())
    }

    /// Does it have to see an entry up to `seq`, for a range or a saved anchor?
    #[doc(hidden)]
    pub fn needs_entries_to(&self, seq: u64) -> bool {
        (1..=seq).contains(self.range.start())
            || *self.range.end() <= seq
            || self.saved.last().is_some_and(|saved| saved.anchor.seq < seq)
    }

    /// The tree and the last hash so far.
    #[doc(hidden)]
    pub fn position(&self) -> (Frontier, Hash) {
        (self.frontier.clone(), self.head)
    }

    fn fail<T>(&self, cause: impl Into<String>) -> Result<T, Break> {
        Err(Break { seq: self.frontier.size(), cause: cause.into() })
    }

    /// A row that could not even be read.
    #[doc(hidden)]
    pub fn unreadable(&self, cause: impl std::fmt::Display) -> Break {
        Break { seq: self.frontier.size(), cause: format!("it cannot be read: {cause}") }
    }

    /// Takes one line of an export: an entry or an anchor.
    pub fn line(&mut self, line: &str) -> Result<(), Break> {
        if line.len() > MAX_FIELDS_BYTES && !is_mostly_content(line) {
            return Err(self.unreadable("its line is neither an entry nor an anchor"));
        }
        match serde_json::from_str(line) {
            Ok(entry) => self.entry(&entry),
            Err(_) if line.trim().is_empty() => Ok(()),
            Err(error) => {
                self.anchor(&serde_json::from_str(line).map_err(|_| self.unreadable(error))?)
            }
        }
    }

    fn begin(&mut self, entry: &Entry) -> Result<(), Break> {
        let request = Some(&entry.request).filter(|request| request.len() <= MAX_FIELDS_BYTES);
        let genesis =
            match request.and_then(|request| serde_json::from_str::<Genesis>(request).ok()) {
                Some(genesis) if entry.op == Op::Genesis as u16 => genesis,
                _ => return self.fail("it does not open a log"),
            };
        if genesis.format > FORMAT {
            return self.fail(format!(
                "the log has format {}, which needs a newer Beadle",
                genesis.format
            ));
        }
        if self.key.is_some_and(|key| key != genesis.public_key) {
            return self.fail("the log is signed with another key");
        }
        self.genesis = Some(genesis);
        Ok(())
    }

    #[doc(hidden)]
    pub fn entry(&mut self, entry: &Entry) -> Result<(), Break> {
        let seq = self.frontier.size();
        if self.is_past_range() {
            return Ok(());
        }
        if entry.seq != seq {
            return self.fail(format!(
                "entry {} stands in its place: one was dropped, moved or inserted, or is in an archive that was not given",
                entry.seq
            ));
        }
        if self.range.contains(&seq) {
            if entry.prev_hash != self.head {
                return self.fail("its prev_hash is not the hash of the entry before it");
            }
            if let Some(flaw) = entry.flaw() {
                return self.fail(flaw);
            }
            self.summary.entries += 1;
        }
        if seq == 0 {
            self.begin(entry)?;
        }
        self.frontier.push(&entry.this_hash);
        self.head = entry.this_hash;
        self.check_saved(seq)
    }

    /// Has the range ended, with an anchor that covers it?
    fn is_past_range(&self) -> bool {
        self.anchored > *self.range.end() && self.saved.is_empty()
    }

    fn check(&mut self, signed: &SignedAnchor, which: &str) -> Result<(), Break> {
        let (anchor, size) = (&signed.anchor, self.frontier.size());
        let fail = |seq: u64, cause: &str| {
            Err(Break { seq, cause: format!("{which} of entry {} {cause}", anchor.seq) })
        };
        let Some(genesis) = self.genesis.as_ref().filter(|_| anchor.seq < size) else {
            return fail(size, "covers it, but it is missing");
        };
        if anchor.log_id != genesis.log_id {
            return fail(anchor.seq, "belongs to another log");
        }
        if !signed.is_signed_by(&genesis.public_key) {
            return fail(anchor.seq, "has a wrong signature");
        }
        if anchor.seq + 1 != size {
            return fail(anchor.seq + 1, "should come before it");
        }
        if anchor.merkle_root != self.frontier.root() {
            return fail(
                self.anchored.min(anchor.seq),
                "has another root, so this entry or one up to there was rewritten",
            );
        }
        self.anchored = size;
        Ok(())
    }

    #[doc(hidden)]
    pub fn anchor(&mut self, anchor: &SignedAnchor) -> Result<(), Break> {
        if self.is_past_range() || anchor.anchor.seq < *self.range.start() {
            return Ok(());
        }
        self.summary.anchors += 1;
        self.check(anchor, "the anchor")
    }

    /// Call it after the last line.
    pub fn finish(mut self) -> Result<Summary, Break> {
        let size = self.frontier.size();
        if let Some(saved) = self.saved.first() {
            return self.fail(format!(
                "it is missing: the log was cut short of the saved anchor of entry {}",
                saved.anchor.seq
            ));
        }
        let end = *self.range.end();
        if size <= *self.range.start() || end != u64::MAX && size <= end {
            return self.fail("it is missing");
        }
        if self.summary.authenticated && self.anchored == 0 {
            return Err(Break {
                seq: 0,
                cause: "the log has no anchor, so the key vouches for nothing".into(),
            });
        }
        self.summary.unanchored =
            size.min(end.saturating_add(1)).saturating_sub(self.anchored.max(*self.range.start()));
        if self.summary.authenticated && self.summary.unanchored > ANCHOR_EVERY {
            return Err(Break::new(
                self.anchored,
                "no anchor covers it, though more entries follow than a broker leaves without one",
            ));
        }
        Ok(self.summary)
    }
}
