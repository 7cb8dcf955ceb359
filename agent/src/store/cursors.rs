//! How far the chain has been sent to each place that gets a copy. Archiving stops at the slowest.

use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use beadle_authority::audit::Op;
use beadle_authority::operation::{Reason, Refusal};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

pub use super::chain::Position;
use super::chain::{Author, Draft};
use super::checker::Line;
use super::reader;
use super::writer::{Log, SideEffect};
use crate::events::entries::CursorDrop;
use crate::events::params::Empty;

const VERSION: u32 = 1;
/// A cursor is the note whose name is this and its own.
const PREFIX: &str = "cursor ";

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(flatten)]
    position: Option<Position>,
}

#[derive(Debug, PartialEq)]
pub struct Cursor {
    pub name: String,
    pub position: Position,
}

fn parse(name: &str, value: &str) -> Result<Position> {
    let damaged = || format!("the cursor {name} is damaged; see `beadle audit cursors --drop`");
    let Stored { version, position } = serde_json::from_str(value).with_context(damaged)?;
    ensure!(
        version <= VERSION,
        "the cursor {name} has version {version}, which needs a newer Beadle"
    );
    position.with_context(damaged)
}

fn store(database: &Connection, name: &str, position: Position) -> rusqlite::Result<()> {
    let value = serde_json::json!(Stored { version: VERSION, position: Some(position) });
    database
        .prepare_cached("REPLACE INTO notes VALUES (?, ?)")?
        .execute(([PREFIX, name].concat(), value.to_string()))
        .map(drop)
}

pub fn list(database: &Connection) -> Result<Vec<Cursor>> {
    let query = "SELECT substr(name, length(?1) + 1), value FROM notes WHERE name GLOB ?1 || '*' ORDER BY name";
    let mut statement = database.prepare_cached(query)?;
    let notes = statement.query_and_then([PREFIX], |row| {
        let (name, value): (String, String) = row.try_into()?;
        Ok(Cursor { position: parse(&name, &value)?, name })
    })?;
    notes.collect()
}

pub fn slowest(database: &Connection) -> Result<Option<Cursor>> {
    Ok(list(database)?.into_iter().min_by_key(|cursor| cursor.position.entries))
}

impl Cursor {
    /// Why an archive cannot go further, and what to do.
    pub fn obstacle(&self) -> String {
        let Self { name, position: Position { entries, .. } } = self;
        format!(
            "entries from {entries} on have not been sent to `{name}`; let the broker catch up, or give \
             that copy up with `beadle audit cursors --drop {name}`"
        )
    }
}

/// Forgets a cursor, and logs that. What it had not sent may then be archived.
pub async fn remove(log: &Log, request: CursorDrop) -> Result<(), Refusal> {
    let (name, note) = (&request.name, [PREFIX, &request.name].concat());
    if log.followers.lock().contains(name.as_str()) {
        return Err(Reason::Conflict.because(format!(
            "the broker is sending the log to `{name}`; restart it without that, then drop the cursor"
        )));
    }
    let wanted = note.clone();
    if log.ask(move |database| Ok(reader::note(database, &wanted))).await?.is_none() {
        return Err(Reason::NotFound
            .because(format!("there is no cursor {name}; `beadle audit cursors` lists them")));
    }
    let entry = Draft::new(Author::default(), Op::CursorDrop, &request, &Empty {}).anchored();
    let forget: SideEffect = Box::new(move |database, _| {
        database.execute("DELETE FROM notes WHERE name = ?", [note]).map(drop)
    });
    log.commit_with(vec![entry], Some(forget)).await.map(drop)
}

/// Visits the lines after `position` as an export lists them, each with the position after it, and
/// moves `position` past each that was visited without an error.
pub fn read(
    database: &Connection,
    position: &mut Position,
    mut visit: impl FnMut(Line, Position) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let _moment = database.is_autocommit().then(|| database.unchecked_transaction()).transpose()?;
    let end = reader::length(database)?;
    let mut anchors = database.prepare_cached("SELECT line FROM anchors WHERE seq = ?")?;
    let mut entries = database.prepare_cached("SELECT * FROM entries WHERE seq = ?")?;
    loop {
        // The last entry's anchor may have been written long after it.
        let seq = position.entries;
        let anchor: Option<String> = if position.anchored < seq {
            anchors.query_one([seq as i64 - 1], |row| row.get(0)).optional()?
        } else {
            None
        };
        let (after, flow);
        if let Some(anchor) = anchor {
            after = Position { anchored: seq, ..*position };
            flow = visit(Line::Text(&anchor), after)?;
        } else if seq < end {
            let mut rows = entries.query([seq as i64])?;
            let row = rows.next()?.with_context(|| {
                format!("entry {seq} left the log before it was read; see `beadle audit verify`")
            })?;
            after = Position { entries: seq + 1, ..*position };
            flow = visit(Line::Entry(&reader::entry(row)?), after)?;
        } else {
            return Ok(());
        }
        *position = after;
        if flow.is_break() {
            return Ok(());
        }
    }
}

/// Reads the chain from a stored cursor, as it grows. It is for a thread other than the main one.
pub struct Follower {
    /// What has been read, which may be more than has been saved.
    pub position: Position,
    name: &'static str,
    log: Log,
    database: Connection,
}

impl Follower {
    /// A new cursor starts at the first entry that is not archived.
    pub async fn open(log: &Log, path: &Path, name: &'static str) -> Result<Self> {
        let database = reader::open(path)?;
        let position = log.ask(move |database| {
            if let Some(value) = reader::note(database, &[PREFIX, name].concat()) {
                return parse(name, &value);
            }
            let position = Position { entries: reader::first_kept(database)?, anchored: 0 };
            store(database, name, position)?;
            Ok(position)
        });
        let position = position.await?;
        log.followers.lock().insert(name);
        Ok(Self { position, name, log: log.clone(), database })
    }

    /// Returns once there is a line to read.
    pub fn wait(&self) -> impl Future<Output = ()> + use<> {
        let (mut end, read) = (self.log.end.subscribe(), self.position);
        // A position does not know of the anchors that lie before its own start.
        let is_ahead = move |end: &Position| {
            end.entries > read.entries
                || end.anchored > read.anchored && end.anchored >= read.entries
        };
        async move { drop(end.wait_for(is_ahead).await) }
    }

    /// See [`read`]. It blocks.
    pub fn read(
        &mut self,
        mut visit: impl FnMut(&Connection, Line, Position) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        read(&self.database, &mut self.position, |line, after| visit(&self.database, line, after))
    }

    /// Notes that all up to `done` has arrived. It costs the log a commit.
    pub fn save(&self, done: Position) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let name = self.name;
        let save: SideEffect = Box::new(move |database, _| store(database, name, done));
        let saved = self.log.commit_with(Vec::new(), Some(save));
        async { saved.await.map(drop) }
    }

    pub fn database(&self) -> &Connection {
        &self.database
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.log.followers.lock().remove(self.name);
    }
}
