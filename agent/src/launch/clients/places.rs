//! What a client's profile cannot name, since it differs from host to host: the program, a folder
//! that a variable has moved, and settings further down in the project.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::{env, fs};

use beadle_authority::capability::{Restriction, Rule};
use beadle_authority::pattern::{Pattern, Subject, path};
use beadle_authority::policy::{Context, Effective};
use beadle_common::rights::{EXEC, READ, WRITE};

use super::{Client, clients_of};
use crate::launch::broker::own_socket;

/// How far a project is searched for settings.
const MAX_DEPTH: usize = 4;
const MAX_NAMES: usize = 20_000;
const MAX_FOUND: usize = 256;
/// Builds replace these whole, and nobody starts an agent there.
const GENERATED: [&str; 5] = ["node_modules", "target", "build", "dist", "vendor"];

/// Where `path` leads, unless a run could have put something there.
fn beyond_runs(path: &Path, policy: &Effective, context: &Context) -> Option<String> {
    let text = path.to_str().filter(|text| text.starts_with('/'))?;
    let target = context.locate_outside(text, Some(context.project()))?;
    let rules = policy.grants.iter().flat_map(|grant| &grant.rules);
    let mut writing = rules.filter(|rule| rule.rights.intersects(WRITE) && !rule.own);
    let subjects = [text, &target].map(|name| Subject::path(name.as_bytes()));
    (!writing.any(|rule| subjects.iter().any(|it| rule.matching(it).is_some()))).then_some(target)
}

fn search_path() -> Vec<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&folders).filter(|folder| folder.is_absolute()).collect()
}

/// A client that may be started outside the run, and the `PATH` for that.
pub fn trusted_program(
    client: &Client,
    policy: &Effective,
    context: &Context,
) -> Option<(PathBuf, Vec<PathBuf>)> {
    let is_safe = |path: &PathBuf| beyond_runs(path, policy, context).is_some();
    let mut folders = search_path();
    // A script finds its interpreter there.
    folders.retain(|folder| is_safe(&folder.join("node")));
    let mut files = folders.iter().map(|folder| folder.join(client.name));
    Some((files.find(|file| file.is_file() && is_safe(file))?, folders))
}

/// The folder above `node_modules`, if the program lies in one of the client's packages.
fn prefix_of<'a>(client: &Client, program: &'a str) -> Option<&'a str> {
    let above = |package| Some(program.split_once(&format!("/node_modules/{package}/"))?.0);
    client.packages.iter().find_map(above)
}

/// Opens the copy that is on the `PATH`, and keeps it as it is.
fn open_program(client: &Client, policy: &mut Effective, context: &Context) {
    let mut files = search_path().into_iter().map(|folder| folder.join(client.name));
    let Some(file) = files.find(|file| file.is_file()) else { return };
    let Some(file) = file.to_str() else { return };
    // A link that a run has planted must open nothing.
    let Some(program) = context.locate_outside(file, Some(context.project())) else { return };
    let prefix = prefix_of(client, &program);
    let within =
        |prefix| client.packages.iter().map(move |it| format!("{prefix}/node_modules/{it}"));
    let packages = Vec::from_iter(prefix.into_iter().flat_map(within));
    let key = format!("the program {}", client.name);
    policy.protect(&key, file, false, context);
    packages.iter().for_each(|package| policy.protect(&key, package, true, context));

    // Nor may a link in a folder that the policy lets runs write: it could lead to any file.
    let is_clients = !packages.is_empty()
        || program == file
        || beyond_runs(Path::new(file), policy, context).is_some()
            && Path::new(&program).file_name().is_some_and(|name| name == client.name);
    let globs = packages.iter().map(|package| path::escape(package) + "/**");
    // Gemini CLI lists the prefix, in search of a `package.json`.
    let listed = prefix.filter(|it| !it.is_empty() && Some(*it) != context.home.as_deref());
    let exact =
        listed.into_iter().flat_map(|it| ["", "/package.json"].map(|name| path::escape(it) + name));
    let exact = exact.chain([path::escape(&program)]);
    let patterns = Vec::from_iter(globs.chain(exact).map(Pattern::Path));
    let rights = if policy.exec_listed { READ } else { READ | EXEC };
    let resource = format!("profile:{}", client.name);
    let grant = policy.grants.iter_mut().find(|grant| grant.resource == resource);
    if let Some(grant) = grant.filter(|_| is_clients) {
        grant.add(Rule { rights, patterns, own: false });
    }
}

/// The settings that the project has now, nearest first, and the links directly within them.
fn settings_in(project: &str, names: &[&str]) -> Vec<PathBuf> {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let (mut waiting, mut found) = (VecDeque::from([(PathBuf::from(project), 0)]), Vec::new());
    let mut left = MAX_NAMES;
    while let Some((folder, depth)) = waiting.pop_front() {
        for entry in entries(&folder).take(left) {
            left -= 1;
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
            if names.contains(&&*name) {
                let within = entries(&path).take(MAX_FOUND).map(|entry| entry.path());
                found.push(path.clone());
                found.extend(within.filter(|path| path.is_symlink()));
            } else if depth < MAX_DEPTH
                && !name.starts_with('.')
                && !GENERATED.contains(&&*name)
                && entry.file_type().is_ok_and(|kind| kind.is_dir())
            {
                waiting.push_back((path, depth + 1));
            }
        }
    }
    found.truncate(MAX_FOUND);
    found
}

/// Does nothing to a policy without a client's profile.
pub fn apply_places(policy: &mut Effective, context: &Context) {
    for client in clients_of(policy) {
        open_program(client, policy, context);
        // A sub-run has its parent's denies, and its variables name the folders in `${STATE}`.
        if own_socket().is_some() {
            continue;
        }
        let key = format!("the settings that {} obeys outside any run", client.name);
        let moved = client.moved_folder();
        for path in settings_in(context.project(), client.obeys).iter().chain(&moved) {
            policy.protect(&key, &path.to_string_lossy(), true, context);
        }
        if let Some(folder) = moved {
            let file = context.locate(&folder.join(client.login_file).to_string_lossy());
            let patterns = vec![Pattern::Path(path::escape(&file))];
            policy.restrictions.push(Restriction {
                key: format!("the login of {}", client.name),
                rule: Rule { rights: READ | EXEC, patterns, own: false },
                except: None,
                origin: None,
            });
        }
    }
}
