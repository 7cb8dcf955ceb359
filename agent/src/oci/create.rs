//! `create` and `run`: from a container's settings to a prepared run.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use beadle_authority::pattern::path;
use beadle_authority::policy::{Context, Effective, Policy};
use rustix::fs::Mode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::exec::{NOTE, Note};
use super::spec::{self, Spec, field, list};
use super::view::View;
use super::{choice, engine, hook, inheritance, passwd, refusals, share};
use crate::enforce::guards;
use crate::events::container::{Container, PREPARE, Prepared};
use crate::events::requests::{Prepare, Start};
use crate::events::run::Surroundings;
use crate::ipc::client::Client;
use crate::launch::{self, Setting, proxy, trust};
use crate::sys::clock;
use crate::sys::places::{Places, SHARE, TMPDIR_PREFIX};

fn surroundings_of(spec: &Spec, view: &View) -> Surroundings {
    let named = spec.process.variables().filter(|(name, _)| *name == "HOME").last();
    let home =
        named.map(|(_, home)| home.to_owned()).filter(|home| !home.is_empty()).or_else(|| {
            let uid = spec.process.user.as_ref().map_or(0, |user| user.uid);
            passwd::home_of(uid, &view.read("/etc/passwd")?).map(String::from)
        });
    let home = home.filter(|home| home.starts_with('/')).map(|home| view.locate(&home));
    Surroundings {
        cwd: view.locate(spec.process.cwd.as_deref().unwrap_or_default()),
        // That is what a user with no home gets, and would make `~/**` everything.
        home: home.filter(|home| home != "/"),
        tmpdir: format!("{TMPDIR_PREFIX}{}", hex::encode(clock::random::<8>())),
    }
}

/// A pod's sandbox may execute its own program, which then only waits.
fn sandbox_policy(spec: &Spec, view: &View) -> Result<Policy> {
    let program = spec.process.args.iter().flatten().next().filter(|it| it.starts_with('/'));
    let read = Vec::from_iter(program.map(|program| path::escape(&view.locate(program))));
    let rules = json!({"fs": {"read": read}}).to_string();
    Ok(Policy::parse("the policy of a pod's sandbox", rules.as_bytes())?)
}

fn resolve(
    written: &Policy,
    file: Option<String>,
    around: &Surroundings,
    view: &View,
) -> Result<Effective> {
    let Surroundings { cwd, home, tmpdir } = around.clone();
    let (binary, files) = (Some(share::COMMAND.into()), Some(view as _));
    let context =
        Context { cwd, home, tmpdir, binary, files, is_image: true, ..Context::default() };
    let mut policy = written.resolve(&context)?;
    view.require_clear()?;
    ensure!(
        !policy.has_profile("git"),
        "the profile `git` cannot protect a repository in a container; leave it out, and put \
         .git/config and .git/hooks/** in fs.readonly"
    );
    launch::add_providers(&mut policy);
    let on_host = Setting::of_run(Surroundings::of_containers_servers(), file.map(Into::into));
    on_host.resolve_servers(&mut policy).map(|()| policy)
}

/// The host's file that the engine mounts at `destination`. The broker decides names by it, so the
/// container gets it read-only.
fn take_names(
    config: &mut Value,
    spec: &Spec,
    bundle: &Path,
    destination: &str,
) -> Result<Option<PathBuf>> {
    let Some((at, source)) = spec.source_of(destination) else { return Ok(None) };
    let source = bundle.join(source);
    // A pod's own volume could lie on a server that never answers the broker.
    let is_pods = source.iter().any(|part| part == "volumes" || part == "volume-subpaths");
    ensure!(
        !is_pods && source.is_file(),
        "{destination} is a volume, or no regular file; set it with dnsConfig and hostAliases, or \
         --dns and --add-host"
    );
    let added = share::read_only(&source, spec.namespace("user").is_some());
    let options = list(&mut list(config, "mounts")?[at], "options")?;
    options.retain(|option| option != "rw" && !added.iter().any(|one| option == one));
    options.extend(added.into_iter().map(Value::from));
    Ok(Some(source))
}

/// The variables that make its programs trust the run's authority.
fn trust(
    certificate: &str,
    folder: &Path,
    spec: &Spec,
    view: &View,
) -> Result<BTreeMap<String, String>> {
    let own = spec.process.variables().map(|(name, value)| (name.into(), value.into()));
    let own = BTreeMap::<OsString, OsString>::from_iter(own);
    let mut all = own.clone();
    trust::install_for_container(certificate, (folder, SHARE), &|file| view.read(file), &mut all)?;
    let text = |word: OsString| word.to_string_lossy().into_owned();
    let changed = all.into_iter().filter(|(name, value)| own.get(name) != Some(value));
    Ok(changed.map(|(name, value)| (text(name), text(value))).collect())
}

fn connect(state: &Path) -> Result<(Places, Client)> {
    let places = Places::find(state)?;
    let broker =
        places.as_ref().map(|places| Client::connect(&places.control_socket())).transpose()?;
    places.zip(broker.flatten()).with_context(|| {
        format!(
            "no broker serves {}; start `beadle daemon`, or the service `beadle`",
            state.display()
        )
    })
}

/// `flag` is the policy that the runtime's own flag names.
pub fn prepare(state: &Path, id: &str, bundle: &Path, flag: Option<&str>) -> Result<()> {
    let bundle = std::path::absolute(bundle)?;
    let config_file = bundle.join("config.json");
    let mut config: Value = spec::read_json(&config_file)?;
    let spec = hook::undo(&mut config).and_then(|()| Ok(Spec::deserialize(&config)?));
    let spec = spec.with_context(|| format!("cannot use {}", config_file.display()))?;
    refusals::require_confinable(&spec)?;

    let facts = engine::facts(id, &bundle, &spec)?;
    let (chosen, view) = (choice::choose(&facts, flag)?, View::of(&bundle, &spec)?);
    let (file, written) = match facts.is_sandbox {
        true => (None, sandbox_policy(&spec, &view)?),
        false => choice::load(&chosen.policy).map(|(file, written)| (Some(file), written))?,
    };
    let around = surroundings_of(&spec, &view);
    let policy = resolve(&written, file, &around, &view)?;
    let (mut variables, is_mediated) = (policy.environment.set.clone(), policy.is_mediated());
    let container = Container {
        labels: facts.labels,
        resolver: take_names(&mut config, &spec, &bundle, "/etc/resolv.conf")?,
        hosts: take_names(&mut config, &spec, &bundle, "/etc/hosts")?,
        secrets: chosen.secrets,
    };
    let start = Start {
        command: spec.process.args.clone().unwrap_or_default(),
        company: proxy::choose(&BTreeMap::new(), policy.proxy.as_ref()),
        ..Start::new(around, policy)
    };
    let (places, mut broker) = connect(state)?;
    let Prepared { run_id, environment, certificate } =
        broker.call(PREPARE, Prepare { container, start })?;
    drop(broker);

    variables.extend(environment);
    let (folder, binary) = (places.container_share(run_id), guards::binary());
    let binary = binary.context("cannot find the beadle binary")?;
    // Any user of the container must be able to read what it is given.
    let umask = rustix::process::umask(Mode::from(0o022));
    if let Some(certificate) = certificate {
        variables.extend(trust(&certificate, &folder, &spec, &view)?);
    }
    if !facts.is_sandbox {
        let mounts = share::furnish(&folder, &binary, spec.namespace("user").is_some())?;
        list(&mut config, "mounts")?.extend(mounts);
    }
    let process = field(&mut config, "process")?;
    spec::adapt(process, &variables)?;
    // Some runtimes would leave it all of their own.
    if spec.process.capabilities.is_none() {
        *field(process, "capabilities")? = json!({});
    }
    let (given, socket) =
        (Vec::from_iter(variables.keys().map(String::as_str)), places.control_socket());
    hook::add(&mut config, &binary, &socket, run_id, &given)?;
    rustix::process::umask(Mode::from(0o077));
    spec::replace_json(&config_file, &config)?;
    let note = serde_json::to_vec(&Note { run_id, variables, is_mediated })?;
    fs::write(places.container(id).join(NOTE), note).context("cannot note the run for `exec`")?;
    rustix::process::umask(umask);
    inheritance::pass_on(&socket, run_id, is_mediated)
}
