//! A desktop notification when a run has a new question. It is best effort, and holds none of the
//! run's text.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use beadle_authority::id::Id;

use super::Account;
use crate::events::params::Empty;
use crate::events::question::Question;
use crate::ipc::client::Client;

/// Not the caller's `PATH`, which often has a folder that the run can write.
const FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/run/current-system/sw/bin"];
const BUS_VARIABLE: &str = "DBUS_SESSION_BUS_ADDRESS";
const POLL: Duration = Duration::from_secs(1);
/// So that a flood of questions is not one of notifications.
const PAUSE: Duration = Duration::from_secs(10);

fn command(program: PathBuf, run: Id, account: &Account) -> Command {
    let mut command = Command::new(program);
    let usual_bus = format!("unix:path=/run/user/{}/bus", account.uid);
    let bus = env::var(BUS_VARIABLE).ok().filter(|_| account.groups.is_none());
    if account.groups.is_some() {
        command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
    }
    command.env_clear().env(BUS_VARIABLE, bus.unwrap_or(usual_bus)).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.arg("--app-name=Beadle").arg(format!("Run {} waits for you", run.short()));
    command.arg("Answer with: beadle approvals --watch");
    command
}

/// Keeps looking, for as long as this process lives.
pub(super) fn start(state: &Path, run: Id, account: &Account) {
    let mut programs = FOLDERS.iter().map(|folder| Path::new(folder).join("notify-send"));
    let Some(program) = programs.find(|program| program.is_file()) else { return };
    let (state, mut command) = (state.to_owned(), command(program, run, account));
    let oldest = move || {
        let mut broker = Client::running(&state).ok()??;
        let all: Vec<Question> = broker.call("approval.list", Empty {}).ok()?;
        all.into_iter().find(|one| one.top_run_id == run).map(|one| one.id)
    };
    let _ = thread::Builder::new().name("notify".into()).spawn(move || {
        let mut announced = None;
        loop {
            thread::sleep(POLL);
            if let Some(id) = oldest().filter(|id| announced.as_ref() != Some(id)) {
                announced = Some(id);
                // The main thread waits for every child.
                drop(command.spawn());
                thread::sleep(PAUSE);
            }
        }
    });
}
