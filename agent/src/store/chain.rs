//! Gives an entry its place in the chain, and signs the anchors.

use anyhow::Result;
use beadle_authority::audit::{ANCHOR_EVERY, Entry, FORMAT, Frontier, Genesis, Op, SignedAnchor};
use beadle_authority::canonical::{self, Hash};
use beadle_authority::id::Id;
use ed25519_dalek::SigningKey;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::schema::{LAYOUT, TABLES};
use crate::sys::clock;

/// Whose entry it is. The default is the broker's own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Author {
    pub agent_id: Id,
    pub run_id: Id,
}

/// An entry that has no place yet.
#[derive(Clone)]
pub struct Draft {
    author: Author,
    op: Op,
    request: String,
    response: String,
    anchored: bool,
}

impl Draft {
    pub fn new(
        author: Author,
        op: Op,
        request: &impl Serialize,
        response: &impl Serialize,
    ) -> Self {
        // Only a map with keys that are not strings can fail, and we have none.
        let text = |result: serde_json::Result<String>| {
            result.unwrap_or_else(|error| json!({"unserialisable": error.to_string()}).to_string())
        };
        Self::canonical(
            author,
            op,
            text(canonical::of_finite(request)),
            text(canonical::of_finite(response)),
        )
    }

    /// From JSON that is canonical already.
    pub fn canonical(author: Author, op: Op, request: String, response: String) -> Self {
        Self { author, op, request, response, anchored: false }
    }

    /// An anchor follows it.
    pub fn anchored(self) -> Self {
        Self { anchored: true, ..self }
    }
}

#[derive(Clone, Default)]
pub struct Head {
    pub frontier: Frontier,
    pub hash: Hash,
    /// How many entries the last anchor covers.
    pub anchored: u64,
}

impl Head {
    pub fn position(&self) -> Position {
        Position { entries: self.frontier.size(), anchored: self.anchored }
    }
}

/// A place between two lines of an export.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// How many entries lie before it, which is the next one's number.
    pub entries: u64,
    /// How many entries the last anchor before it covers.
    pub anchored: u64,
}

#[derive(Clone)]
pub struct Chain {
    pub key: SigningKey,
    pub log_id: Id,
    pub head: Head,
}

impl Chain {
    pub fn append(&mut self, database: &Connection, draft: &Draft) -> Result<()> {
        let mut entry = Entry {
            seq: self.head.frontier.size(),
            agent_id: draft.author.agent_id,
            run_id: draft.author.run_id,
            op: draft.op as u16,
            timestamp_ns: clock::unix_ns(),
            req_hash: Hash::default(),
            res_hash: Hash::default(),
            prev_hash: self.head.hash,
            this_hash: Hash::default(),
            request: draft.request.as_str().into(),
            response: draft.response.as_str().into(),
        };
        entry.seal();
        database
            .prepare_cached("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute((
                entry.seq as i64,
                entry.agent_id.0,
                entry.run_id.0,
                entry.op,
                entry.timestamp_ns as i64,
                entry.req_hash,
                entry.res_hash,
                entry.prev_hash,
                entry.this_hash,
                &draft.request,
                &draft.response,
            ))?;
        self.head.frontier.push(&entry.this_hash);
        self.head.hash = entry.this_hash;
        if draft.anchored || self.head.frontier.size().is_multiple_of(ANCHOR_EVERY) {
            self.anchor(database)
        } else {
            Ok(())
        }
    }

    pub fn anchor(&mut self, database: &Connection) -> Result<()> {
        let frontier = &self.head.frontier;
        if self.head.anchored < frontier.size() {
            let seq = frontier.size() - 1;
            let line = serde_json::to_string(&SignedAnchor::new(
                &self.key,
                self.log_id,
                seq,
                frontier.root(),
                clock::unix_ns(),
            )?)?;
            database.prepare_cached("INSERT INTO anchors VALUES (?, ?, ?)")?.execute((
                seq as i64,
                line,
                frontier.to_bytes(),
            ))?;
            self.head.anchored = frontier.size();
        }
        Ok(())
    }
}

/// Makes the tables and entry 0.
pub fn create(database: &mut Connection, key: &SigningKey) -> Result<()> {
    let genesis = Genesis {
        format: FORMAT,
        log_id: clock::random_id(),
        public_key: key.verifying_key().to_bytes(),
    };
    let transaction = database.transaction()?;
    transaction.execute_batch(TABLES)?;
    transaction.pragma_update(None, "user_version", LAYOUT)?;
    let mut chain = Chain { key: key.clone(), log_id: genesis.log_id, head: Head::default() };
    chain.append(
        &transaction,
        &Draft::new(Author::default(), Op::Genesis, &genesis, &json!({})).anchored(),
    )?;
    Ok(transaction.commit()?)
}
