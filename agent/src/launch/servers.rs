//! Tool servers: their policies are read when their run starts, and each later gets a run of its
//! own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use beadle_authority::id::Id;
use beadle_authority::pattern::path;
use beadle_authority::policy::{Effective, Policy, Server, Wasm};
use serde_json::json;

use super::surroundings::Tmpdir;
use super::{Account, Job, Setting, environment};
use crate::events::params::OfServer;
use crate::events::requests::{ServerPlan, Start};
use crate::events::run::Surroundings;
use crate::ipc::client::Client;
use crate::sys::os;
use crate::sys::places::TMPDIR_PREFIX;

const OOM_SCORE: &str = "/proc/self/oom_score_adj";

/// Stands in a server's policy for the `TMPDIR` that each start of it gets.
fn stand_in_tmpdir() -> String {
    format!("{TMPDIR_PREFIX}of-a-server")
}

/// A WASM server with no policy of its own gets its modules, and what its host calls speak of.
fn wasm_policy(directory: &str, wasm: &Wasm) -> Result<Policy> {
    let workspace =
        |call: &str| wasm.hostcalls.iter().any(|name| name == call).then(|| "${CWD}/**".to_owned());
    let read =
        Vec::from_iter([path::escape(directory) + "/**"].into_iter().chain(workspace("fs_read")));
    let rules = json!({"fs": {"read": read, "write": Vec::from_iter(workspace("fs_write"))}});
    Ok(Policy::parse("the policy of a WASM server", rules.to_string().as_bytes())?)
}

impl Setting {
    /// A server's policy file, and its directory of modules.
    fn files_of(&self, server: &Server) -> (Option<String>, Option<String>) {
        let here = Path::new(&self.surroundings.cwd)
            .join(self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")));
        let beside = |name: &String| here.join(name).to_string_lossy().into_owned();
        (server.policy.as_ref().map(beside), server.wasm.as_ref().map(beside))
    }

    fn resolve_server(&self, server: &Server, policy: &Effective) -> Result<Server> {
        if server.url.is_some() {
            return Ok(server.clone());
        }
        let (file, modules) = self.files_of(server);
        let own = Self {
            surroundings: Surroundings { tmpdir: stand_in_tmpdir(), ..self.surroundings.clone() },
            file: file.clone().map(Into::into),
        };
        let mut effective = match (&modules, &file) {
            (Some(modules), None) => {
                wasm_policy(modules, &policy.services.wasm)?.resolve(&own.context())?
            }
            _ => own.policy()?,
        };
        ensure!(
            effective.services.servers.is_empty(),
            "a server's policy cannot have servers of its own"
        );

        let context = self.context();
        for path in &policy.paths {
            effective.protect("its run's policy", path, false, &context);
        }
        effective.hide_passwords_of(policy);
        let mut command = server.command.clone();
        if let Some(modules) = modules {
            ensure!(Path::new(&modules).is_dir(), "{modules} is not a directory of WASM modules");
            if !policy.services.wasm.hostcalls.iter().any(|name| name == "fs_write") {
                effective.protect("wasm.hostcalls without fs_write", &context.cwd, true, &context);
            }
            command = vec![
                context.binary.context("cannot find the beadle binary")?,
                "wasm-server".into(),
                modules,
                json!(policy.services.wasm).to_string(),
            ];
        }
        ensure!(!command.is_empty(), "it has no command");
        Ok(Server { resolved: Some(Box::new((command, effective))), ..server.clone() })
    }

    /// Reads each server's policy into `policy`, which then cannot change those files.
    pub fn resolve_servers(&self, policy: &mut Effective) -> Result<()> {
        let (mut servers, mut guarded) = (policy.services.servers.clone(), Vec::new());
        for (name, server) in &mut servers {
            *server = self
                .resolve_server(server, policy)
                .with_context(|| format!("{}: tools.servers.{name}", policy.file))?;
            let paths = server.resolved.iter().flat_map(|resolved| resolved.1.paths.clone());
            guarded.extend(paths.map(|path| ("a tool server's policy", path, false)));
            guarded.extend(self.files_of(server).1.map(|modules| ("WASM tools", modules, true)));
        }
        // A server acts for the agent, so none may change what any of them is.
        let own = servers.values_mut().flat_map(|server| &mut server.resolved);
        let context = if guarded.is_empty() { Default::default() } else { self.context() };
        for one in own.map(|resolved| &mut resolved.1).chain([&mut *policy]) {
            for (key, path, and_below) in &guarded {
                one.protect(key, path, *and_below, &context);
            }
        }
        policy.services.servers = servers;
        Ok(())
    }
}

/// The broker must see the end of a server's output when the server ends, not when its launcher
/// does.
pub(super) fn let_go_of_streams() -> Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}

/// `beadle tool-server`: the launcher of one server, which the broker starts as its own user.
pub fn run(state: &Path, run: Id, server: String) -> Result<u8> {
    // The broker may be shielded from the out-of-memory killer, and a server must not be.
    if fs::read(OOM_SCORE)?.starts_with(b"-") {
        fs::write(OOM_SCORE, "0").context("cannot reset oom_score_adj")?;
    }
    let mut broker = Client::running(state)?.context("the broker is gone")?;
    let plan: ServerPlan =
        broker.call("server.plan", OfServer { run_id: Some(run), server: server.clone() })?;
    let tmpdir = Tmpdir::choose()?;
    let policy: Effective = serde_json::from_str(
        &serde_json::to_string(&plan.policy)?.replace(&stand_in_tmpdir(), tmpdir.path()),
    )?;
    let surroundings = Surroundings { tmpdir: tmpdir.path().into(), ..plan.surroundings };
    let (user, home) = (plan.user, surroundings.home.clone());
    let groups = os::is_root().then(|| user.groups.into_iter().map(Into::into).collect());
    let account =
        Account { uid: user.uid.into(), gid: user.gid.into(), groups, name: user.name, home };

    // The values stay out of the log, so they come from the process that still has them.
    let listed = fs::read(format!("/proc/{}/environ", plan.launcher))
        .context("cannot read the launcher's environment")?;
    let variable = |entry: &[u8]| {
        let at = entry.iter().position(|&byte| byte == b'=')?;
        Some((
            OsStr::from_bytes(&entry[..at]).to_owned(),
            OsStr::from_bytes(&entry[at + 1..]).to_owned(),
        ))
    };
    let outer = listed.split(|&byte| byte == 0).filter_map(variable).collect();
    let environment =
        environment::build(&outer, &policy.environment, &[], &account, &surroundings)?;
    let passed = environment::passed(&outer, &policy.environment, &[]);
    let chosen = environment::chosen(&policy, &[]);
    let start = Start { serves: Some((run, server)), ..Start::new(surroundings, policy) };
    Job {
        account,
        tmpdir,
        command: plan.command.into_iter().map(OsString::from).collect(),
        environment,
        chosen,
        passed,
        loans: Default::default(),
        start,
    }
    .launch(state, None, false)
    .map(|ran| ran.status)
}
