//! `beadle audit cursors`.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use super::log;
use super::output::Format;
use crate::events::entries::CursorDrop;
use crate::store::{cursors, reader};

#[derive(clap::Args)]
pub struct Options {
    /// Forget this one, so that what it has not sent can be archived
    #[arg(long, value_name = "NAME")]
    drop: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub fn run(state: &Path, options: Options) -> Result<()> {
    if let Some(name) = options.drop {
        let request = CursorDrop { name, by: None };
        let remove = async |log: &_| {
            Ok(cursors::remove(log, request.clone()).await.map(|()| Value::Null)?)
        };
        return log::change_log(state, "audit.drop_cursor", &request, remove).map(drop);
    }
    let database = log::open(state)?;
    let (cursors, length) = (cursors::list(&database)?, reader::length(&database)?);
    let rows = cursors.iter().map(|cursor| {
        let next = cursor.position.entries;
        json!({"name": cursor.name, "next": next, "behind": length.saturating_sub(next)})
    });
    options.format.list(&Vec::from_iter(rows), &["name", "next", "behind"])
}
