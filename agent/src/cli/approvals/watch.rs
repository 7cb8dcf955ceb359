//! `approvals --watch`: one question at a time. A key answers only the question that was shown
//! before it was pressed.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use beadle_authority::id::Id;

use super::answer::{Answer, answer, waiting};
use super::prompt;
use super::terminal::{ENTER, QUIT, Terminal};
use crate::cli::output::say;
use crate::cli::runs::list_live;
use crate::events::question::Question;
use crate::events::status::{RunState, RunStatus};

const POLL: Duration = Duration::from_millis(250);
/// For this long after a question has gone, a key may still be meant for it.
const REACTION: Duration = Duration::from_secs(3);
const CHANGED: &str = "This is another question. Press Enter to answer it.";

struct Watcher<'a> {
    state: &'a Path,
    terminal: Terminal,
    /// When each run last had its turn, and when a question was last skipped.
    served: HashMap<Id, Instant>,
    skipped: HashMap<String, Instant>,
    withdrawn: Option<Instant>,
    is_cut_off: bool,
}

impl Watcher<'_> {
    /// A run could draw a question there, and make the terminal type an answer.
    fn require_own_terminal(&self) -> Result<()> {
        for run in list_live::<RunStatus>(self.state, "run.list")? {
            if let RunState::Running(live) | RunState::Frozen(live) = run.state
                && run.parent_run.is_none()
                && self.terminal.is_shared_with(live.launcher)
            {
                bail!(
                    "--watch: run {} uses this terminal too, and could forge a question; use another",
                    run.run_id.short()
                );
            }
        }
        Ok(())
    }

    /// A broker that restarts does not end the watch.
    fn waiting(&mut self) -> Result<Vec<Question>> {
        let all = waiting(self.state);
        if let (false, Err(error)) = (std::mem::replace(&mut self.is_cut_off, all.is_err()), &all) {
            say(format!("{error:#}"))?;
        }
        Ok(all.unwrap_or_default())
    }

    /// Runs take turns, each with its oldest question. Gives the number of others too.
    fn next(&mut self) -> Result<Option<(Question, usize)>> {
        let all = self.waiting()?;
        self.skipped.retain(|id, _| all.iter().any(|one| one.id == *id));
        let others = all.len().saturating_sub(1);
        let turn = |one: &Question| (self.skipped.get(&one.id), self.served.get(&one.top_run_id));
        Ok(all.into_iter().min_by_key(turn).map(|question| (question, others)))
    }

    /// False to quit.
    fn ask(&mut self, question: &Question, others: usize) -> Result<bool> {
        self.require_own_terminal()?;
        let mut is_held = self.withdrawn.take().is_some_and(|at| at.elapsed() < REACTION);
        if !self.terminal.settle()? {
            return Ok(false);
        }
        self.served.insert(question.top_run_id, Instant::now());
        prompt::lines(question, others, self.terminal.columns()).iter().try_for_each(say)?;
        say(if is_held { CHANGED } else { prompt::keys(question) })?;
        let (yes, save) = loop {
            match self.terminal.key(POLL)? {
                Some(QUIT) => return Ok(false),
                Some(ENTER) if is_held => {
                    is_held = false;
                    say(prompt::keys(question))?
                }
                Some(_) if is_held => say(CHANGED)?,
                Some(key @ (b'y' | b'n')) => break (key == b'y', false),
                Some(key @ (b'a' | b'd')) if question.policy_file.is_some() => {
                    break (key == b'a', true);
                }
                Some(b's') => {
                    self.skipped.insert(question.id.clone(), Instant::now());
                    return Ok(true);
                }
                _ if self.waiting()?.iter().any(|one| one.id == question.id) => {}
                _ => {
                    self.withdrawn = Some(Instant::now());
                    return say(format!("Question {} no longer waits.", question.id))
                        .map(|()| true);
                }
            }
        };
        self.require_own_terminal()?;
        // The run's text appears only behind the margin of a prompt.
        let name = |question: &Question| format!("question {}", question.id);
        answer(self.state, Answer { id: question.id.clone(), save }, yes, name)
            .or_else(|error| say(format!("{error:#}")))
            .map(|()| true)
    }
}

pub fn run(state: &Path) -> Result<()> {
    // Inside a run, this fails before the terminal is touched.
    waiting(state)?;
    let mut watcher = Watcher {
        state,
        terminal: Terminal::open()?,
        served: HashMap::new(),
        skipped: HashMap::new(),
        withdrawn: None,
        is_cut_off: false,
    };
    watcher.require_own_terminal()?;
    say("Waiting for questions. [q] quit")?;
    while match watcher.next()? {
        Some((question, others)) => watcher.ask(&question, others)?,
        None => watcher.terminal.key(POLL)? != Some(QUIT),
    } {}
    Ok(())
}
