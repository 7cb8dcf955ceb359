//! Reaching the log: through the broker, or with none running through its file.

use std::fs;
use std::path::Path;

use anyhow::Result;
use beadle_authority::id::Id;
use rusqlite::Connection;
use serde::Serialize;
use serde_json::Value;

use crate::events::params::{Empty, OfRun};
use crate::events::row::Row;
use crate::events::run::RunSpec;
use crate::ipc::client::Client;
use crate::launch::connect_to_broker;
use crate::store::keys::{Keys, public_key_file};
use crate::store::rows::{self, Filter};
use crate::store::{Log, reader, runs};

use crate::sys::places::Places;

/// The log, with whatever a running broker still had in hand.
pub fn open(state: &Path) -> Result<Connection> {
    if let Some(mut client) = Client::running(state)? {
        // A log that cannot be written can still be read.
        let _ = client.call::<Value>("audit.flush", Empty {});
    }
    reader::open(&Places::existing(state)?.log())
}

/// Their owner makes the keys if there are none yet.
pub fn public_key(state: &Path) -> Result<String> {
    let read = |places: &Places| {
        fs::read_to_string(public_key_file(places)).map(|key| key.trim().to_owned())
    };
    if let Some(key) = Places::find(state)?.and_then(|places| read(&places).ok()) {
        return Ok(key);
    }
    let places = Places::create(state)?;
    let _lock = places.lock()?;
    Keys::open(&places)?;
    Ok(read(&places)?)
}

/// Where rows come from: the file for its owner, and the broker for everyone else.
pub enum Source {
    File(Connection),
    Broker(Client),
}

impl Source {
    pub fn open(state: &Path) -> Result<Self> {
        open(state)
            .map(Self::File)
            .or_else(|error| Client::running(state)?.map(Self::Broker).ok_or(error))
    }

    pub fn find(&mut self, run: &str) -> Result<Id> {
        match self {
            Self::File(database) => Ok(runs::find(database, run, None)?),
            Self::Broker(client) => client.call("run.find", OfRun::new(run)),
        }
    }

    pub fn spec(&mut self, run: Id) -> Result<RunSpec> {
        match self {
            Self::File(database) => runs::spec(database, run),
            Self::Broker(client) => client.call("run.spec", OfRun::new(run)),
        }
    }

    /// Gives `note` each row of a run and its sub-runs.
    pub fn each_row(&mut self, run: Id, mut note: impl FnMut(&Row)) -> Result<()> {
        let mut filter = Filter { run: Some(run), ..Filter::default() };
        while let rows = self.next(&mut filter)?
            && !rows.is_empty()
        {
            rows.iter().for_each(&mut note);
        }
        Ok(())
    }

    /// Empty at the end.
    pub fn next(&mut self, filter: &mut Filter) -> Result<Vec<Row>> {
        match self {
            Self::File(database) => rows::next(database, filter, 1000),
            Self::Broker(client) => client.call("audit.rows", &*filter).map(|(rows, from)| {
                filter.from = from;
                rows
            }),
        }
    }
}

/// Has the broker do `method`. With none running, does `work` on the log itself, and so needs no
/// hooks.
pub fn change_log(
    state: &Path,
    method: &str,
    params: impl Serialize,
    work: impl AsyncFnOnce(&Log) -> Result<Value>,
) -> Result<Value> {
    let places = Places::existing(state)?;
    let lock = if reader::open(&places.log()).is_ok() && places.are_ours() {
        places.lock()?
    } else {
        None
    };
    if lock.is_none() {
        return connect_to_broker(state)?.call(method, params);
    }
    let log = Log::open(&places.log(), &Keys::open(&places)?.signing)?;
    tokio::runtime::Builder::new_current_thread().build()?.block_on(work(&log))
}
