//! The table of runs, past and present.

use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use rusqlite::{Connection, OptionalExtension};
use serde_json::json;

use super::writer::{Log, SideEffect};
use crate::events::run::{Ending, RunSpec};
use crate::events::status::{BudgetStatus, Exit, RunState, RunStatus};

/// What is kept of a run outside the chain.
pub struct RunListing {
    pub id: Id,
    pub name: Option<String>,
    pub uid: u32,
    pub parent: Option<Id>,
    pub command: Vec<String>,
    /// `None` while it is live.
    pub ending: Option<Ending>,
}

pub fn add(run: RunListing, salt: [u8; 16]) -> SideEffect {
    Box::new(move |database, seq| {
        let command = json!(run.command).to_string();
        let values =
            (seq as i64, run.id.0, run.name, run.uid, run.parent.map(|id| id.0), command, salt);
        database
            .prepare_cached("INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, NULL)")?
            .execute(values)
            .map(drop)
    })
}

/// A run's heap and nonces go with it.
pub fn end(id: Id, ending: &Ending) -> SideEffect {
    let ending = json!(ending).to_string();
    Box::new(move |database, _| {
        database
            .prepare_cached("UPDATE runs SET ending = ? WHERE id = ?")?
            .execute((ending, id.0))?;
        database.prepare_cached("DELETE FROM nonces WHERE run = ?")?.execute([id.0])?;
        database.prepare_cached("DELETE FROM heap WHERE family = ?")?.execute([id.0]).map(drop)
    })
}

/// How long `beadle audit erase` waits for those who read the log.
pub const ERASE_PATIENCE: Duration = Duration::from_secs(10);

/// Erases a run's command line. Succeeds only once no file of the log holds it.
pub async fn erase(log: &Log, id: Id, patience: Duration) -> Result<(), Refusal> {
    let erase: SideEffect = Box::new(move |database, _| {
        database
            .execute("UPDATE runs SET command = NULL, salt = NULL WHERE id = ?", [id.0])
            .map(drop)
    });
    log.commit_with(Vec::new(), Some(erase)).await?;
    log.checkpoint().await?;
    log.checkpoint_finished(patience).await.map_err(|Refusal { reason, detail }| {
        reason.because(format!(
            "the command line of run {} is no longer shown, but is still on disk: {detail}, then erase it again",
            id.short()
        ))
    })
}

/// A run and all of its sub-runs, or `None` if they are more than `most`.
pub(super) fn family(database: &Connection, run: Id, most: usize) -> Result<Option<Vec<Id>>> {
    let mut children = database.prepare_cached("SELECT id FROM runs WHERE parent = ?")?;
    let (mut family, mut next) = (vec![run], 0);
    while let Some(&parent) = family.get(next) {
        for child in children.query_map([parent.0], |row| row.get(0).map(Id))? {
            if family.len() >= most {
                return Ok(None);
            }
            family.push(child?);
        }
        next += 1;
    }
    Ok(Some(family))
}

pub fn get(database: &Connection, id: Id) -> Result<Option<RunListing>> {
    fn json<T: serde::de::DeserializeOwned>(text: Option<String>) -> Option<T> {
        serde_json::from_str(&text?).ok()
    }
    let mut statement = database
        .prepare_cached("SELECT name, uid, parent, command, ending FROM runs WHERE id = ?")?;
    let listed = statement.query_one([id.0], |row| {
        let (parent, command) =
            (row.get::<_, Option<_>>(2)?.map(Id), json(row.get(3)?).unwrap_or_default());
        Ok(RunListing {
            id,
            name: row.get(0)?,
            uid: row.get(1)?,
            parent,
            command,
            ending: json(row.get(4)?),
        })
    });
    Ok(listed.optional()?)
}

/// The request of a run's first entry.
pub fn spec(database: &Connection, id: Id) -> Result<RunSpec> {
    spec_as(database, id)
}

/// The same, for a reader that wants only a part of it.
pub fn spec_as<T: serde::de::DeserializeOwned>(database: &Connection, id: Id) -> Result<T> {
    let query = "SELECT request FROM entries WHERE seq = (SELECT seq FROM runs WHERE id = ?)";
    let request: Option<String> = database.query_one(query, [id.0], |row| row.get(0)).optional()?;
    let request = request.with_context(|| {
        format!("run {} began before the log's first entry; it is in an archive", id.short())
    })?;
    serde_json::from_str(&request).with_context(|| {
        format!("the first entry of run {id} is damaged; run `beadle audit verify`")
    })
}

/// `beadle status`, as far as the table of runs knows it.
pub fn outline(database: &Connection, id: Id) -> Result<RunStatus> {
    let RunListing { name, uid, parent, command, ending, .. } =
        get(database, id)?.ok_or_else(|| Reason::NotFound.because("the run is still starting"))?;
    let (state, used) = match ending {
        Some(Ending { status, ended_by, used }) => {
            (RunState::Ended(Exit { status, ended_by }), used)
        }
        None => (RunState::WithoutBroker(Exit::default()), Default::default()),
    };
    let budget =
        |(name, used)| (name, BudgetStatus { used: Some(Some(used)), ..BudgetStatus::default() });
    let budgets = used.into_iter().map(budget).collect();
    Ok(RunStatus {
        run_id: id,
        id,
        name,
        uid,
        parent_run: parent,
        command,
        user: None,
        started: None,
        enforcer: None,
        budgets,
        state,
    })
}

/// `beadle status` of a run that no broker holds.
pub fn status(database: &Connection, id: Id) -> Result<RunStatus> {
    let mut status = outline(database, id)?;
    if let Ok(spec) = spec(database, id) {
        status.enforcer = Some(spec.enforcer);
        (status.started, status.user) = (Some(spec.started()), Some(spec.user.name));
        for (budget, limit) in spec.policy.budgets {
            status.budgets.entry(budget.name().into()).or_default().limit =
                Some(budget.shown(limit));
        }
    }
    Ok(status)
}

/// Parents come before their sub-runs.
pub fn live(database: &Connection) -> Result<Vec<Id>> {
    let mut statement =
        database.prepare("SELECT id FROM runs WHERE ending IS NULL ORDER BY seq")?;
    Ok(statement.query_map([], |row| row.get(0).map(Id))?.collect::<Result<_, _>>()?)
}

/// Finds a run by `last`, its name (the latest of that name), its id, or a prefix of that.
/// With `uid`, among that user's only.
pub fn find(database: &Connection, reference: &str, uid: Option<u32>) -> Result<Id, Refusal> {
    let select = |condition: &str, values: &[&dyn rusqlite::ToSql]| {
        let query = format!(
            "SELECT id FROM runs WHERE (?1 IS NULL OR uid = ?1) AND {condition} ORDER BY seq DESC LIMIT 2"
        );
        let found = database.prepare(&query).and_then(|mut query| {
            query.query_map(values, |row| row.get(0).map(Id))?.collect::<Result<Vec<_>, _>>()
        });
        found.map_err(|error| {
            Reason::Failed.because(format!("cannot read the table of runs: {error}"))
        })
    };
    let bound = |fill: char| {
        format!(
            "{reference}{}",
            String::from(fill).repeat(32_usize.saturating_sub(reference.len()))
        )
        .parse::<Id>()
    };
    let by_id = match (bound('0'), bound('f')) {
        (Ok(low), Ok(high)) if !reference.is_empty() => {
            select("id BETWEEN ?2 AND ?3", &[&uid, &low.0, &high.0])?
        }
        _ => Vec::new(),
    };
    // Whoever starts a run chooses its name, so a name hides no id as Beadle prints it, and a
    // sub-run's hides nothing.
    let named = match by_id[..] {
        _ if reference == "last" => select("parent IS NULL", &[&uid])?,
        [_, ..] if reference.len() >= Id::default().short().len() => Vec::new(),
        _ => match select("name = ?2 AND parent IS NULL", &[&uid, &reference])? {
            outermost if outermost.is_empty() && by_id.is_empty() => {
                select("name = ?2", &[&uid, &reference])?
            }
            outermost => outermost,
        },
    };
    if let Some(id) = named.first() {
        return Ok(*id);
    }
    // A container's run is named after its id, which its engine shows cut short.
    let is_short_id = reference.len() >= 12 && reference.bytes().all(|it| it.is_ascii_hexdigit());
    if by_id.is_empty() && is_short_id {
        let condition = "length(name) = 64 AND name LIKE ?2 || '%' AND parent IS NULL";
        if let Some(id) = select(condition, &[&uid, &reference])?.first() {
            return Ok(*id);
        }
    }
    match by_id[..] {
        [id] => Ok(id),
        [] => Err(Reason::NotFound.because(format!(
            "there is no run {reference:?}; give an id, a prefix of one, a --name, or `last`"
        ))),
        _ => Err(Reason::Conflict
            .because(format!("several runs start with {reference:?}; give more of the id"))),
    }
}
