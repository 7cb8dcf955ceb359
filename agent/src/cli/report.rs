//! `beadle report`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use super::destination::Destination;
use super::log::Source;
use super::verify;
use crate::events::params::{Empty, OfRun};
use crate::events::status::BrokerStatus;
use crate::inspect::report::{self, Overview};
use crate::ipc::client::Client;
use crate::launch::connect_to_broker;
use crate::store::rows::Filter;
use crate::store::runs;

#[derive(clap::Args)]
pub struct Options {
    /// An id, a prefix of one, a name, or `last`
    run: String,
    /// Where to write the page, which needs no other file and no network
    #[arg(long, value_name = "FILE")]
    html: PathBuf,
}

/// Only root can read the whole chain. Others get the word of the broker, which keeps checking it.
fn chain(state: &Path, source: &mut Source) -> Result<(bool, String)> {
    let Source::Broker(broker) = source else {
        return verify::verdict(state, &verify::Options::default())
            .map(|(line, verdict)| (verdict.ok, line));
    };
    let is_sound = broker.call::<BrokerStatus>("broker.status", Empty {})?.log_is_sound;
    Ok((
        is_sound,
        format!(
            "the broker reports it as {}; root can verify it whole",
            if is_sound { "sound" } else { "broken or failing" }
        ),
    ))
}

pub fn run(state: &Path, options: &Options) -> Result<()> {
    let (destination, mut source) = (Destination::new(&options.html, true)?, Source::open(state)?);
    let id = source.find(&options.run)?;
    let status = match (Client::running(state)?, &source) {
        (None, Source::File(database)) => runs::status(database, id)?,
        _ => connect_to_broker(state)?.call("run.status", OfRun::new(id))?,
    };
    let facts = Overview {
        status: json!(status),
        denials: super::runs::denials(state, &id.to_string())?,
        chain: chain(state, &mut source)?,
    };
    let mut filter = Filter { run: Some(id), ..Filter::default() };
    destination.write(|page| report::write(page, &facts, || source.next(&mut filter)))
}
