//! `beadle oci`: stands where an engine expects runc, and makes each container a run.
//!
//! It checks and edits what the engine asks for, and then becomes the real runtime:
//!
//! 1. For `create` and `run`, it resolves the policy, and the broker prepares a run. The container's
//!    settings gain that run's variables, a folder, and a hook.
//! 2. The runtime calls the hook, which has the broker begin the run in the container's cgroup.
//! 3. The kernel confines each process there from its `execve` of the container's code on. So
//!    `exec` needs only the same checks and variables.

mod choice;
mod create;
mod engine;
mod exec;
mod hook;
mod inheritance;
mod line;
mod passwd;
mod refusals;
mod share;
mod spec;
mod view;

use std::convert::Infallible;
use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::json;

use self::line::{Line, Verb};
pub use self::share::BINARY_INSIDE;
use crate::sys::places::DEFAULT_STATE_DIR;
use crate::sys::{clock, text};

/// Under this name the binary is `beadle oci`.
pub const LINK: &str = "beadle-runc";
/// An engine may give its runtime no `PATH`.
const USUAL_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// The same for every command of a container, whatever the engine's `PATH` is each time.
fn find_runtime() -> Result<PathBuf> {
    let search = |path: OsString| {
        let folders = Vec::from_iter(env::split_paths(&path).filter(|one| one.is_absolute()));
        let all =
            ["runc", "crun"].into_iter().flat_map(|it| folders.iter().map(move |at| at.join(it)));
        // Someone may have put a link to this binary in runc's place.
        let is_ours =
            |file: &Path| file.is_symlink() && file.canonicalize().ok() == env::current_exe().ok();
        all.into_iter().find(|file| file.is_file() && !is_ours(file))
    };
    let found = search(USUAL_PATH.into()).or_else(|| search(env::var_os("PATH")?));
    found.context("cannot find runc or crun; install one, or name it with --runtime PATH")
}

fn become_runtime(line: &mut Line) -> Result<Infallible> {
    let verb = line.verb()?;
    let runtime = line.runtime.clone().map_or_else(find_runtime, Ok)?;
    let state = line.state.clone().or_else(|| env::var_os("BEADLE_STATE_DIR").map(Into::into));
    let state = state.unwrap_or(DEFAULT_STATE_DIR.into());
    let mut command = Command::new(&runtime);
    match verb {
        Verb::Other => {}
        Verb::Create { id, bundle } => {
            let prepared = create::prepare(&state, &id, &bundle, line.policy.as_deref());
            prepared.with_context(|| format!("cannot start the container {id:.12}"))?;
            // The runtime would pass on the descriptors that these speak of.
            command.env_remove("LISTEN_FDS").env_remove("LISTEN_PID");
        }
        Verb::Exec { id, process, capabilities } => {
            let flags = exec::prepare(&state, &id, process.as_deref(), &capabilities);
            line.add_flags(flags.with_context(|| format!("cannot enter the container {id:.12}"))?);
            // The broker freezes a busy run for moments. Engines themselves refuse what they paused.
            if runtime.file_name().is_some_and(|name| name == "runc") {
                line.add_flags(vec!["--ignore-paused".into()]);
            }
        }
    }
    let error = command.args(&line.passed).exec();
    bail!("cannot execute the runtime {}: {error}; name it with --runtime PATH", runtime.display())
}

/// containerd shows its user the last error in the runtime's log, and nothing else.
fn log(line: &Line, message: &str) -> std::io::Result<()> {
    let Some(path) = &line.log else { return Ok(()) };
    let time = clock::format(clock::unix_ns());
    let entry = match line.logs_json {
        true => json!({"level": "error", "msg": message, "time": time}).to_string(),
        false => format!("time={time:?} level=error msg={message:?}"),
    };
    File::options().create(true).append(true).open(path)?.write_all((entry + "\n").as_bytes())
}

fn describe(error: &anyhow::Error) -> String {
    format!("beadle: {}", text::safe_lines(&format!("{error:#}")))
}

/// Returns only if it has not become the runtime. Gives the exit status.
pub fn run(state: Option<&Path>, words: Vec<OsString>) -> u8 {
    if let [flag, socket, run] = &words[..]
        && flag == hook::FLAG
    {
        return hook::run(socket.as_ref(), run)
            .inspect_err(|it| hook::say(&describe(it)))
            .is_err()
            .into();
    }
    let mut line = Line::read(words);
    line.state = line.state.or(state.map(Path::to_owned));
    let Err(error) = become_runtime(&mut line);
    let message = describe(&error);
    eprintln!("{message}");
    let _ = log(&line, &message);
    1
}
