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
mod directory_user;
mod environment;
mod git;
mod proxy;
pub mod servers;
mod signals;
pub mod state;
mod supervise;
mod surroundings;
mod trust;
mod user;
mod wrappers;

use crate::enforce::landlock::Monitor;
use crate::events::enforcer::Kind;
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use beadle_authority::budget::Budget;
use beadle_authority::id::Id;
use beadle_authority::policy::{self, Effective};

use self::agents::Agents;
pub use self::broker::{
    ENFORCER_VARIABLE, connect_to_broker, may_start_broker, own_socket, stands_in_for_system,
    usual_state,
};
use self::child::Child;
use self::signals::Signals;
use self::state::Project;
use self::supervise::BrokerLink;
pub use self::surroundings::Setting;
use self::surroundings::{Tmpdir, resolve};
pub use self::user::Account;
use crate::events::requests::{Finished, Start, Started};
use crate::sys::{os, text};

/// A time budget ended the command.
const TIMED_OUT: u8 = 124;
/// Beadle itself failed.
pub const FAILED: u8 = 125;

#[derive(Default, clap::Args)]
pub struct Options {
    /// The policy [default: the current directory, the usual toolchains, no network]
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// Add a built-in profile to the policy, such as npm or ssh-agent. It can be repeated
    #[arg(long, value_name = "NAME")]
    pub profile: Vec<String>,
    /// A name by which other commands can refer to the run
    #[arg(long)]
    pub name: Option<String>,
    /// Run as this user [default: the one who called, or who called sudo]
    #[arg(long, value_name = "USER")]
    pub user: Option<String>,
    /// Pass a variable on, or set it
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    /// Have each file access outside `base` on disk before the call returns
    #[arg(long)]
    pub strict: bool,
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
    /// run that has no process yet.
    fn can_start_inside(&self) -> bool {
        let policy = &self.start.policy;
        let is_timed = [Budget::WallTimeMs, Budget::CpuNs]
            .iter()
            .any(|budget| policy.budgets.contains_key(budget));
        os::is_root() && own_socket().is_none() && !policy.is_mediated() && !is_timed
    }

    fn launch(mut self, state: &Path, asked: Option<Kind>, quiet: bool) -> Result<RunResult> {
        let mut line = BrokerLink::open(state, asked, self.start.serves.is_some())?;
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
        let mut waiting = (line.kind == Kind::Landlock || !self.can_start_inside())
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
        line.attach(id, None).context("cannot start the run")?;
        let child = match waiting {
            Some(mut child) => child.release(&started).map(|()| child)?,
            None => Child::spawn(&self, started, &signals)?,
        };
        if self.start.serves.is_some() {
            servers::let_go_of_streams()?;
        }

        let wall_time_ms = self.start.policy.budgets.get(&Budget::WallTimeMs).copied();
        let (status, finished) =
            line.supervise(&child, id, listener.as_ref(), &signals, wall_time_ms)?;
        Ok(RunResult { id, status: report(&finished, status, quiet) })
    }
}

/// The policy as a run would get it. This makes and starts nothing.
pub fn preview(setting: &Setting, account: &Account) -> Result<Effective> {
    let (written, around) = (setting.written()?, &setting.surroundings);
    let Agents { ssh_agent, gpg_agent } = Agents::find(&written, account);
    let state = Project::at(&around.cwd, account).ok().map(|project| project.folder);
    resolve(&written, &policy::Context { state, ssh_agent, gpg_agent, ..setting.context() })
}

/// The policy with `profiles` added, and with the folders that it names in `${STATE}` made.
fn prepare(setting: &Setting, account: &Account, profiles: &[String]) -> Result<Effective> {
    let mut written = setting.written()?;
    for name in profiles {
        written.add_profile(name).map_err(|cause| anyhow!("--profile: {cause}"))?;
    }
    let agents = Agents::find(&written, account);
    agents.warn_of_missing(&written);
    let Agents { ssh_agent, gpg_agent } = agents;
    let context = policy::Context { ssh_agent, gpg_agent, ..setting.context() };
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
    run_under(state, options, |setting, account| prepare(setting, account, &options.profile))
        .map(|ran| ran.status)
}

pub fn run_under(
    state: &Path,
    options: &Options,
    policy: impl FnOnce(&Setting, &Account) -> Result<Effective>,
) -> Result<RunResult> {
    let account = Account::choose(options.user.as_deref())?;
    let tmpdir = Tmpdir::choose()?;
    let setting = Setting::new(&account, tmpdir.path(), options.policy.as_deref())?;
    let mut policy = policy(&setting, &account)?;
    directory_user::allow_look_up(&mut policy, &account, &setting)?;
    // A sub-run has its parent's servers.
    if own_socket().is_none() {
        setting.resolve_servers(&mut policy)?;
    }
    if options.strict {
        policy.mediate_all();
    }
    let outer = std::env::vars_os().collect();
    let mut environment = environment::build(
        &outer,
        &policy.environment,
        &options.env,
        &account,
        &setting.surroundings,
    )?;
    let mut company = proxy::choose(&outer, policy.proxy.as_ref());
    company.authorities = trust::take_authorities(&outer, &mut environment);
    let start = Start {
        company,
        name: options.name.clone(),
        strict: options.strict,
        ..Start::new(setting.surroundings, policy)
    };
    Job { account, tmpdir, command: options.command.clone(), environment, start }.launch(
        state,
        options.enforcer,
        options.quiet,
    )
}
