//! Standard output: tables for people, JSON Lines for programs.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

use crate::sys::text;

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Format {
    /// Print JSON Lines
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

pub fn written(outcome: io::Result<()>) -> Result<()> {
    outcome.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// One line, in which nothing can act on the terminal.
pub fn say(line: impl Display) -> Result<()> {
    written(writeln!(io::stdout(), "{}", text::safe(&line.to_string())))
}

pub fn json(value: &impl Serialize) -> Result<()> {
    written(writeln!(io::stdout(), "{}", text::safe_json(&serde_json::to_string(value)?)))
}

/// As the broker sends it, with the keys in order.
pub fn sorted_json(value: &impl Serialize) -> Result<()> {
    json(&serde_json::to_value(value)?)
}

/// A value as a table shows it.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => Vec::from_iter(items.iter().map(cell)).join(" "),
        other => other.to_string(),
    }
}

impl Format {
    /// `columns` are the fields that a table shows.
    pub fn list(self, rows: &[impl Serialize], columns: &[&str]) -> Result<()> {
        let rows = rows.iter().map(serde_json::to_value).collect::<Result<Vec<_>, _>>()?;
        if self.json {
            return rows.iter().try_for_each(json);
        }
        let mut table = vec![Vec::from_iter(columns.iter().map(|column| column.to_uppercase()))];
        table.extend(rows.iter().map(|row| {
            columns.iter().map(|column| text::safe(&cell(&row[*column])).into_owned()).collect()
        }));
        let widths =
            Vec::from_iter((0..columns.len()).map(|at| {
                table.iter().map(|row| row[at].chars().count().min(80)).max().unwrap_or(0)
            }));
        table.iter().try_for_each(|row| {
            say(row
                .iter()
                .zip(&widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect::<String>()
                .trim_end())
        })
    }
}
