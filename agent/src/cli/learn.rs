//! `beadle learn` and `beadle policy init`, which write a policy for the user.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use beadle_authority::policy::{self, Policy};
use serde_json::json;

use super::destination::Destination;
use super::log::Source;
use super::output;
use crate::events::enforcer::Kind;
use crate::inspect::learn::{self, LearnedPolicy, Observations};
use crate::inspect::sensitive::credential_warnings;
use crate::launch::{self, Account, Setting, own_socket};
use crate::sys::text;

/// Each toolchain's profile, the files of a project that needs it, and its registry's profile.
const PROJECTS: [(&str, &[&str], Option<&str>); 12] = [
    ("git", &[".git"], None),
    ("python", &["pyproject.toml", "requirements.txt", "setup.py", "Pipfile"], Some("pypi")),
    ("node", &["package.json"], Some("npm")),
    ("rust", &["Cargo.toml"], Some("crates")),
    ("c", &["Makefile", "CMakeLists.txt", "meson.build", "configure"], None),
    ("go", &["go.mod", "go.work"], Some("goproxy")),
    ("java", &["pom.xml"], Some("maven")),
    (
        "java",
        &["build.gradle", "build.gradle.kts", "settings.gradle", "settings.gradle.kts"],
        Some("gradle"),
    ),
    ("ruby", &["Gemfile"], Some("rubygems")),
    ("pnpm", &["pnpm-lock.yaml", "pnpm-workspace.yaml"], None),
    ("yarn", &["yarn.lock"], None),
    ("bun", &["bun.lock", "bun.lockb"], None),
];

/// What follows `.env.` in the names of files that hold secrets. Not `example` or `sample`.
const ENV_KIN: &str = "{local,*.local,dev,development,test,staging,prod,production,keys,secret*}";

#[derive(clap::Args)]
pub struct Options {
    /// Where to write the policy. With --from, a policy to add to [default: that run's own]
    #[arg(long, short, value_name = "FILE", required_unless_present = "from")]
    output: Option<PathBuf>,
    /// In place of a command: add what --audit or a person allowed in this run
    #[arg(long, value_name = "RUN", conflicts_with_all = ["command", "user", "env", "http"])]
    from: Option<String>,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
    /// Run as this user [default: the one who called, or who called sudo]
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Pass a variable on, or set it. The policy gets its name only
    #[arg(long, value_name = "NAME[=VALUE]")]
    env: Vec<OsString>,
    /// Also learn the methods and paths of the requests to this host. It can be repeated
    #[arg(long, value_name = "HOST")]
    http: Vec<String>,
    /// A command that you trust: it may use all that its user can
    #[arg(required_unless_present = "from", trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

fn save(policy: &LearnedPolicy, to: &Destination) -> Result<String> {
    let text = serde_json::to_string_pretty(policy)? + "\n";
    to.write(|file| output::written(file.write_all(text.as_bytes())))
        .with_context(|| format!("the policy would have been {text}"))?;
    Ok(text)
}

/// Gives the command's exit status.
pub fn run(state: &Path, enforcer: Option<Kind>, options: Options) -> Result<u8> {
    ensure!(
        own_socket().is_none(),
        "`beadle learn` cannot be used inside a run; use it from outside"
    );
    let Options { output, from, force, user, env, http, command } = options;
    if let Some(run) = from {
        return super::learn_from::run(state, &run, output).map(|()| 0);
    }
    let output = output.context("give --output FILE")?;
    let destination = Destination::new(&output, force)?;
    let flags = launch::PolicyFlags { user, env, ..Default::default() };
    let (options, mut place) =
        (launch::Options { flags, command, enforcer, ..Default::default() }, None);
    let ran = launch::run_under(state, &options, |setting, _| {
        learn::permissive(&place.insert(setting.clone()).context(), &http)
    })?;
    let setting: Setting = place.context("the run had no policy")?;

    let (mut source, mut observed) = (Source::open(state)?, Observations::default());
    source.each_row(ran.id, |row| observed.note(row))?;
    let (context, program) = (setting.context(), options.command[0].to_string_lossy());
    let mut policy = observed.conclude(
        format!("Learned from a run of {program}"),
        &setting.surroundings,
        &context,
    )?;
    let names = Vec::from_iter(
        options.flags.env.iter().filter_map(|option| option.to_str()?.split('=').next()),
    );
    policy.env = if names.is_empty() { json!(null) } else { json!({"pass": names}) };
    let text = save(&policy, &destination)?;

    let rules = policy.fs.values().chain(policy.net.lists.values()).flatten();
    let mut warnings =
        policy::warnings(&Policy::parse("", text.as_bytes())?.resolve(&context)?, &context)?;
    // A directory that was only listed is meant as it stands.
    warnings.retain(|warning| !warning.contains("the directory alone"));
    warnings.extend(credential_warnings(policy.fs.get("read").into_iter().flatten()));
    warnings.extend((ran.status != 0).then(|| {
        format!(
            "the command exited with {}, so it may not have done all that it needs to",
            ran.status
        )
    }));
    warnings.iter().for_each(|warning| eprintln!("beadle: warning: {}", text::safe(warning)));
    eprintln!(
        "beadle: wrote {}, with {} rules; read it before you rely on it",
        output.display(),
        rules.count() + policy.net.http.len()
    );
    Ok(ran.status)
}

pub fn init(file: &Path, force: bool) -> Result<()> {
    let destination = Destination::new(file, force)?;
    let setting = Setting::new(&Account::choose(None)?, "", None)?;
    let (workspace, context) = (setting.written()?, setting.context());
    let is_there =
        |sign: &&str| Path::new(sign).exists() || *sign == ".git" && context.repository.is_some();
    let found = Vec::from_iter(PROJECTS.iter().filter(|(_, signs, _)| signs.iter().any(is_there)));
    let mut policy = LearnedPolicy {
        version: "1.0",
        description: "This project's directory and toolchains, and no network".into(),
        profiles: ["base"].into_iter().chain(found.iter().map(|project| project.0)).collect(),
        ..LearnedPolicy::default()
    };
    policy.profiles.dedup();
    for rule in workspace.rules {
        let list = policy.fs.entry(rule.list.key().trim_start_matches("fs.")).or_default();
        let kin = rule.text.ends_with("/.env").then(|| format!("{}.{ENV_KIN}", rule.text));
        list.extend([rule.text].into_iter().chain(kin));
    }
    save(&policy, &destination)?;
    if file != Path::new("-") {
        eprintln!(
            "beadle: wrote {0}; use it with `beadle run --policy {0} -- CMD`",
            file.display()
        );
    }
    for registry in found.iter().filter_map(|project| project.2) {
        eprintln!("beadle: to let a run download packages, add \"{registry}\" to its profiles");
    }
    Ok(())
}
