//! `beadle run`. The steps, in order:
//!
//! 1. Work out the user and the surroundings, and resolve the policy in them.
//! 2. Reach the broker, starting one if need be.
//! 3. The broker commits the run, makes room for it in the kernel, and leases its capabilities.
//! 4. A child drops its privileges. Root starts it in the run; anyone else starts it before
//!    step 3, and the broker moves it there.
//! 5. The child executes the command. This process stays its parent, and passes signals on. Under
//!    Landlock, threads of it answer the run's calls.
//! 6. When the command ends, the broker kills what is left of the run and commits the last records.

mod agents;
mod broker;
mod child;
mod clients;
mod directory_user;
mod environment;
mod fallbacks;
mod flags;
mod git;
mod key_store;
mod notify;
pub mod proxy;
pub mod servers;
mod signals;
pub mod state;
mod supervise;
mod surroundings;
pub mod trust;
mod user;
mod wrappers;

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use beadle_authority::budget::Budget;
use beadle_authority::capability::Fallback;
use beadle_authority::id::Id;
use beadle_authority::operation::CEILING;
use beadle_authority::policy::{self, Effective, Policy};

use self::agents::Agents;
pub use self::broker::{
    ENFORCER_VARIABLE, connect_to_broker, may_start_broker, own_socket, stands_in_for_system,
    usual_state,
};
use self::child::Child;
use self::clients::Loans;
pub use self::clients::add_providers;
pub use self::fallbacks::{Fallbacks, draft_of};
pub use self::flags::PolicyFlags;
use self::signals::Signals;
use self::state::Project;
use self::supervise::BrokerLink;
pub use self::surroundings::Setting;
use self::surroundings::{Tmpdir, resolve};
pub use self::user::Account;
use crate::enforce::landlock::Monitor;
use crate::events::enforcer::Kind;
use crate::events::requests::{Finished, Start, Started};
use crate::runs::ceiling;
use crate::sys::places::FLEET_CEILING;
use crate::sys::{os, text};

/// A time budget ended the command.
const TIMED_OUT: u8 = 124;
/// Beadle itself failed.
pub const FAILED: u8 = 125;

#[derive(Default, clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub flags: PolicyFlags,
    /// A name by which other commands can refer to the run
    #[arg(long)]
    pub name: Option<String>,
    /// From the global `--enforcer`.
    #[arg(skip)]
    pub enforcer: Option<Kind>,
    /// Print no summary of denials
    #[arg(long, short)]
    pub quiet: bool,
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

fn report(finished: &Finished, status: u8, quiet: bool) -> u8 {
    for line in finished.summary.iter().filter(|_| !quiet) {
        eprintln!("beadle: {}", text::safe(line));
    }
    let Some(cause) = &finished.ending.ended_by else { return status };
    eprintln!("beadle: the run was ended by {}", text::safe(cause));
    if [Budget::WallTimeMs, Budget::CpuNs].iter().any(|budget| budget.name() == cause) {
        TIMED_OUT
    } else {
        status
    }
}

/// A command with everything worked out, ready for steps 2 to 6.
struct Job {
    account: Account,
    tmpdir: Tmpdir,
    command: Vec<OsString>,
    environment: environment::Variables,
    /// The variables that keep their values, whatever the broker offers.
    chosen: Vec<OsString>,
    /// Those of its variables that have the caller's values.
    passed: Vec<OsString>,
    loans: Loans,
    /// Without its `pid`, `user_name` and `command`.
    start: Start,
}

/// What came of a run.
pub struct RunResult {
    pub id: Id,
    pub status: u8,
}

impl Job {
    /// Mediation needs the child's listener before the run starts, and a time budget could end a
    /// run that has no process yet. A ceiling may bring one.
    fn can_start_inside(&self, state: &Path) -> bool {
        let policy = &self.start.policy;
        let is_timed = [Budget::WallTimeMs, Budget::CpuNs]
            .iter()
            .any(|budget| policy.budgets.contains_key(budget));
        os::is_root()
            && own_socket().is_none()
            && !policy.is_mediated()
            && !is_timed
            && !ceiling::exists()
            && !state.join(FLEET_CEILING).exists()
    }

    fn launch(mut self, state: &Path, asked: Option<Kind>, quiet: bool) -> Result<RunResult> {
        let mut line = BrokerLink::open(state, asked, self.start.serves.is_some())?;
        line.require_understood(&self.start.policy)?;
        // A sub-run's calls go to the monitor of the outermost run.
        let needs_monitor = line.kind == Kind::Landlock && own_socket().is_none();
        if needs_monitor {
            Monitor::prepare(&self.account.user()?)?;
        }
        let signals = Signals::block()?;
        let _tmpdir = self.tmpdir.create(&self.account)?;
        agents::furnish(&self.start.policy, self.tmpdir.path(), &self.account)?;
        wrappers::install(
            &self.start.policy,
            self.tmpdir.path(),
            &self.account,
            &mut self.environment,
        )?;
        let mut waiting = (line.kind == Kind::Landlock || !self.can_start_inside(state))
            .then(|| Child::fork(&self, line.kind, &signals))
            .transpose()?;
        match &waiting {
            Some(child) => self.start.pid = child.pid.as_raw_pid() as u32,
            None => self.start.user = Some(self.account.user()?),
        }
        self.start.user_name = self.account.name.clone();
        self.start.command =
            self.command.iter().map(|word| text::of_bytes(word.as_encoded_bytes()).0).collect();
        let mut listener = waiting.as_mut().and_then(|child| child.listener.take());
        if let Some(listener) = listener.take_if(|_| needs_monitor) {
            line.monitor =
                Some(Monitor::start(listener, self.start.pid, self.account.user()?, state)?);
        }
        let started: Started = line
            .start(&self.start, listener.as_ref().map(AsFd::as_fd))
            .context("cannot start the run")?;
        let id = started.run_id;
        let withheld = Vec::from_iter(
            environment::withheld(&self.passed, &started).map(|name| name.to_string_lossy()),
        );
        if !withheld.is_empty() && !quiet {
            eprintln!("beadle: {CEILING} does not pass on {}", text::safe(&withheld.join(", ")));
        }
        // A broker of an earlier release does not say.
        let wall_time_ms =
            started.wall_time_ms.or(self.start.policy.budgets.get(&Budget::WallTimeMs).copied());
        line.attach(id, None).context("cannot start the run")?;
        if self.start.serves.is_none() {
            fallbacks::announce(&self.start.policy, quiet);
        }
        let child = match waiting {
            Some(mut child) => child.release(&started).map(|()| child)?,
            None => Child::spawn(&self, started, &signals)?,
        };
        std::mem::take(&mut self.loans).start(state, id, &self.account)?;
        if self.start.serves.is_some() {
            servers::let_go_of_streams()?;
        } else if own_socket().is_none() && self.start.policy.has_fallback(Fallback::Ask) {
            notify::start(state, id, &self.account);
        }

        let (status, finished) =
            line.supervise(&child, id, listener.as_ref(), &signals, wall_time_ms)?;
        Ok(RunResult { id, status: report(&finished, status, quiet) })
    }
}

/// The policy as written, and as a run would get it. This makes and starts nothing.
pub fn preview(
    setting: &Setting,
    account: &Account,
    flags: &PolicyFlags,
) -> Result<(Policy, Effective)> {
    let (mut written, context) = (setting.written()?, setting.context());
    flags.add_to(&mut written, &context)?;
    let Agents { ssh_agent, gpg_agent } = Agents::find(&written, account);
    let state = Project::at(&context.cwd, account).ok().map(|project| project.folder);
    let mut policy =
        resolve(&written, &policy::Context { state, ssh_agent, gpg_agent, ..context })?;
    complete(&mut policy, setting, account, flags)?;
    Ok((written, policy))
}

/// What follows from the user and the flags, whatever the policy.
fn complete(
    policy: &mut Effective,
    setting: &Setting,
    account: &Account,
    flags: &PolicyFlags,
) -> Result<()> {
    if !flags.read.is_empty() || !flags.write.is_empty() {
        flags.require_effect(policy, &setting.context())?;
    }
    directory_user::allow_look_up(policy, account, setting)?;
    flags.fallbacks.add_to(policy, setting);
    if flags.strict {
        policy.mediate_all();
    }
    Ok(())
}

/// The policy with what `flags` add, and with the folders that it names in `${STATE}` made.
fn prepare(setting: &Setting, account: &Account, flags: &PolicyFlags) -> Result<Effective> {
    let context = setting.context();
    let mut written = setting.written_in(&context)?;
    flags.add_to(&mut written, &context)?;
    let agents = Agents::find(&written, account);
    agents.warn_of_missing(&written);
    let Agents { ssh_agent, gpg_agent } = agents;
    let context = policy::Context { ssh_agent, gpg_agent, ..context };
    // What a sub-run left there, its parent would later execute with more rights.
    if own_socket().is_some() {
        return resolve(&written, &context);
    }
    let lasting = Project::at(&context.cwd, account).and_then(|project| {
        let state = Some(project.folder.clone());
        let policy = resolve(&written, &policy::Context { state, ..context.clone() })?;
        policy.state.iter().try_for_each(|state| project.create(&state.parts, account))?;
        Ok(policy)
    });
    match lasting {
        // Profiles keep only caches there, which can do with the run's TMPDIR.
        Err(_) if !written.names_state() => resolve(&written, &context),
        outcome => outcome,
    }
}

/// Gives the exit status.
pub fn run(state: &Path, options: &Options) -> Result<u8> {
    run_under(state, options, |setting, account| prepare(setting, account, &options.flags))
        .map(|ran| ran.status)
}

pub fn run_under(
    state: &Path,
    options: &Options,
    policy: impl FnOnce(&Setting, &Account) -> Result<Effective>,
) -> Result<RunResult> {
    let flags = &options.flags;
    let account = Account::choose(flags.user.as_deref())?;
    let tmpdir = Tmpdir::choose()?;
    let setting = Setting::new(&account, tmpdir.path(), flags.policy.as_deref())?;
    let mut policy = policy(&setting, &account)?;
    complete(&mut policy, &setting, &account, flags)?;
    // A sub-run has its parent's servers.
    if own_socket().is_none() {
        setting.resolve_servers(&mut policy)?;
    }
    let loans =
        Loans::arrange(&mut policy, || setting.context(), (state, &account), options.quiet)?;
    let outer = std::env::vars_os().collect();
    let mut environment = environment::build(
        &outer,
        &policy.environment,
        &flags.env,
        &account,
        &setting.surroundings,
    )?;
    let passed = environment::passed(&outer, &policy.environment, &flags.env);
    let chosen = environment::chosen(&policy, &flags.env);
    let mut company = proxy::choose(&outer, policy.proxy.as_ref());
    company.authorities = trust::take_authorities(&outer, &mut environment);
    let start = Start {
        company,
        name: options.name.clone(),
        strict: flags.strict,
        ..Start::new(setting.surroundings, policy)
    };
    Job {
        account,
        tmpdir,
        command: options.command.clone(),
        environment,
        chosen,
        passed,
        loans,
        start,
    }
    .launch(state, options.enforcer, options.quiet)
}
