//! Answering a question, and saving the answer.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use beadle_authority::policy::List;

use crate::cli::output::say;
use crate::cli::policy_file;
use crate::cli::runs::list_live;
use crate::events::params::OfId;
use crate::events::question::{Question, rule_for};
use crate::launch::{Account, connect_to_broker};
use crate::sys::text;

#[derive(clap::Args)]
pub struct Answer {
    pub id: String,
    /// For a host: add the answer to the run's policy file
    #[arg(long)]
    pub save: bool,
}

pub fn waiting(state: &Path) -> Result<Vec<Question>> {
    list_live(state, "approval.list")
}

/// `name` gives the words for the question that was answered.
pub fn answer(
    state: &Path,
    Answer { id, save }: Answer,
    yes: bool,
    name: fn(&Question) -> String,
) -> Result<()> {
    ensure!(
        !save || !waiting(state)?.iter().any(|one| one.id == id && one.policy_file.is_none()),
        "cannot save the answer to {id}: that takes a question about a host, and a run with a policy file; leave out --save"
    );
    let (method, done, list) = match yes {
        true => ("approval.approve", "approved", List::Connect),
        false => ("approval.reject", "rejected", List::NetDeny),
    };
    let question = connect_to_broker(state)?.call(method, OfId { id })?;
    say(format!("{done} {}", name(&question)))?;
    let Question { access, policy_file, uid, .. } = question;
    let Some(file) = policy_file.filter(|_| save) else { return Ok(()) };
    let addition = [(list, rule_for(access.target()))];
    policy_file::add(&file, &addition, &Account::choose(Some(&uid.to_string()))?.user()?)
        .context("the answer holds for this run, but is not saved")?;
    let file = text::plain(&file.to_string_lossy());
    say(format!("added {} in {file}", policy_file::describe(&addition[0])))
}
