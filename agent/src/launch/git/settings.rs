//! Adds to the `git` profile what only git's settings can tell.
//!
//! The files that the system's and the user's settings name become readable. Settings and hooks
//! that lie in the project become read-only, and grant nothing: a run may have written them.

use beadle_authority::git::config::{self, Entry};
use std::collections::BTreeSet;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::{env, fs};

use anyhow::{Result, ensure};
use beadle_authority::capability::Rule;
use beadle_authority::pattern::{Pattern, path};
use beadle_authority::policy::{Context, Effective};
use beadle_common::rights::{EXEC, READ};

use super::file;
use crate::inspect::folders::is_shared;
use crate::inspect::sensitive::{is_credential, is_credential_store};

/// Files and folders that all settings together may name.
const MAX_NAMED: usize = 1024;
/// As git allows.
const MAX_DEPTH: usize = 10;
/// The source of the read-only rules, in messages.
const KEY: &str = "profile git: fs.readonly";

/// The hooks that git runs in a work tree.
const HOOKS: &str = "applypatch-msg pre-applypatch post-applypatch pre-commit pre-merge-commit \
    prepare-commit-msg commit-msg post-commit pre-rebase post-checkout post-merge pre-push \
    pre-receive update proc-receive post-receive post-update reference-transaction \
    push-to-checkout pre-auto-gc post-rewrite sendemail-validate post-index-change";

/// What a setting names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Named {
    Settings,
    Hooks,
    Folder,
    File,
    /// Certificates or public keys, which often lie among credentials.
    Public,
}

impl Named {
    /// Not `http.sslKey`, `http.cookieFile` or a credential helper's store.
    fn by(entry: &Entry) -> Option<Self> {
        Some(match (entry.section.as_str(), entry.name.as_str()) {
            ("include" | "includeif", "path") => Self::Settings,
            ("core", "hookspath") => Self::Hooks,
            ("init", "templatedir") | ("http", "sslcapath") => Self::Folder,
            ("core", "excludesfile" | "attributesfile")
            | ("commit", "template")
            | ("blame", "ignorerevsfile")
            | ("mailmap", "file")
            | ("diff", "orderfile")
            | ("format", "signaturefile")
            | ("sendemail", "aliasesfile")
            | ("fsck" | "fetch" | "receive", "skiplist") => Self::File,
            ("gpg", "allowedsignersfile" | "revocationfile")
            | ("http", "sslcainfo" | "proxysslcainfo" | "pinnedpubkey")
            | ("user", "signingkey") => Self::Public,
            _ => return None,
        })
    }
}

struct Survey<'a> {
    context: &'a Context<'a>,
    /// `None` in a home or above one, which only an explicit policy opens.
    project: Option<&'a str>,
    /// Each path that was met, as what, and whether it was trusted then.
    seen: BTreeSet<(String, Named, bool)>,
    readable: BTreeSet<String>,
    /// Paths, and whether all below them is meant too.
    protected: BTreeSet<(String, bool)>,
}

impl Survey<'_> {
    fn absolute(&self, value: &str, base: &str) -> Option<String> {
        match value.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => {
                Some(format!("{}{rest}", self.context.home.as_ref()?))
            }
            Some(rest) => {
                let (name, rest) = rest.split_once('/')?;
                let user = nix::unistd::User::from_name(name).ok()??;
                Some(format!("{}/{rest}", user.dir.to_str()?))
            }
            None if value.is_empty() => None,
            None => Path::new(base).join(value).to_str().map(String::from),
        }
        .filter(|path| path.len() < libc::PATH_MAX as usize && !path.contains('\0'))
    }

    /// `is_trusted` if no run can have written the setting that names `path`.
    fn visit(&mut self, path: &str, named: Named, is_trusted: bool, depth: usize) -> Result<()> {
        ensure!(
            self.seen.len() < MAX_NAMED,
            "git's settings name over {MAX_NAMED} files, such as {path:.200}; name fewer, or use a \
             policy without the `git` profile"
        );
        if !self.seen.insert((path.into(), named, is_trusted)) || is_device(path) {
            return Ok(());
        }
        let outside = self.context.locate_outside(path, self.project);
        match named {
            Named::Hooks => self.protect_hooks(path),
            Named::Settings if !is_trusted => drop(self.protected.insert((path.into(), false))),
            // Else a run could leave a setting or a link there, for a run in another project.
            _ if is_trusted && outside.is_none() => {
                self.protected.insert((path.into(), named == Named::Folder));
            }
            _ => {}
        }
        let trusted = outside.filter(|_| is_trusted);
        self.readable.extend(trusted.as_ref().and_then(|target| self.glob_for(target, named)));
        if named == Named::Settings && depth <= MAX_DEPTH {
            self.read_settings(path, trusted.is_some(), depth)?;
        }
        Ok(())
    }

    fn read_settings(&mut self, file: &str, is_trusted: bool, depth: usize) -> Result<()> {
        let folder = file.rsplit_once('/').map_or("/", |(folder, _)| folder);
        for entry in config::parse(&file::read(file).unwrap_or_default()) {
            let Some(named) = Named::by(&entry) else { continue };
            let base = if named == Named::Settings { folder } else { self.context.project() };
            let Some(mut path) = self.absolute(&entry.value, base) else { continue };
            // An agent signs with the private half, and ssh finds it there by the public one.
            if entry.name == "signingkey" && !path.ends_with(".pub") {
                path += ".pub";
            }
            // git runs or reads a relative name in the work tree, which is open anyway.
            let is_relative = named != Named::Settings && !entry.value.starts_with(['/', '~']);
            self.visit(&path, named, is_trusted && !is_relative, depth + 1)?;
        }
        Ok(())
    }

    /// `None` if `target` is missing, or may hold a credential.
    fn glob_for(&self, target: &str, named: Named) -> Option<String> {
        let (about, glob) = (fs::metadata(target).ok()?, path::escape(target));
        match named {
            Named::Hooks | Named::Folder => (about.is_dir()
                && !is_shared(target, self.context.home.as_deref())
                && !is_credential_store(target))
            .then(|| glob + "/**"),
            Named::Settings | Named::File => {
                (about.is_file() && !is_credential(target)).then_some(glob)
            }
            Named::Public => file::read(target)
                .is_some_and(|text| {
                    is_public(&text) || !is_credential(target) && !is_private(&text)
                })
                .then_some(glob),
        }
    }

    fn protect_hooks(&mut self, folder: &str) {
        // husky's hooks, in `_`, run the scripts of the same names one folder up.
        let folders = [Some(folder), folder.trim_end_matches('/').strip_suffix("/_")];
        for folder in folders.into_iter().flatten() {
            let holds_run = Path::new(&self.context.cwd).starts_with(self.context.locate(folder));
            if holds_run {
                let hooks = HOOKS.split(' ').map(|name| (format!("{folder}/{name}"), false));
                self.protected.extend(hooks);
            } else {
                self.protected.insert((folder.into(), true));
                self.protect_linked_hooks(folder);
            }
        }
    }

    /// A hook is often a link to a script in the work tree.
    fn protect_linked_hooks(&mut self, folder: &str) {
        let hooks = HOOKS.split(' ').map(|name| format!("{folder}/{name}"));
        let is_script = |hook: &String| Path::new(hook).is_symlink() && !is_device(hook);
        let linked = Vec::from_iter(hooks.filter(is_script));
        self.protected.extend(linked.into_iter().map(|hook| (hook, false)));
    }
}

/// `/dev/null` is the usual way to turn a setting off, and must stay writable.
fn is_device(path: &str) -> bool {
    fs::metadata(path).is_ok_and(|about| about.file_type().is_char_device())
}

fn is_private(text: &str) -> bool {
    text.contains("PRIVATE KEY")
}

fn is_public(text: &str) -> bool {
    let signs = ["BEGIN CERTIFICATE", "BEGIN PUBLIC KEY", "ssh-ed25519", "ssh-rsa", "ecdsa-sha2-"];
    !is_private(text) && signs.iter().any(|sign| text.contains(sign))
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|path| path.starts_with('/'))
}

/// Does nothing to a policy without the `git` profile.
pub fn apply_settings(policy: &mut Effective, context: &Context) -> Result<()> {
    let Some(at) = policy.grants.iter().position(|grant| grant.resource == "profile:git") else {
        return Ok(());
    };
    let home = context.home.as_deref();
    let mut survey = Survey {
        context,
        project: Some(context.project()).filter(|project| !is_shared(project, home)),
        seen: BTreeSet::new(),
        readable: BTreeSet::new(),
        protected: BTreeSet::new(),
    };
    let in_home = |name| home.map(|home| format!("{home}/{name}"));
    let moved = variable("XDG_CONFIG_HOME").filter(|folder| Path::new(folder).join("git").is_dir());
    policy.environment.pass.extend(moved.as_ref().map(|_| "XDG_CONFIG_HOME".into()));
    let own = moved.or(in_home(".config"));
    let in_own = |name| own.as_ref().map(|folder| format!("{folder}/git/{name}"));
    let usual = [
        (variable("GIT_CONFIG_SYSTEM").or(Some("/etc/gitconfig".into())), Named::Settings),
        (Some("/usr/local/etc/gitconfig".into()), Named::Settings),
        (variable("GIT_CONFIG_GLOBAL").or(in_home(".gitconfig")), Named::Settings),
        (in_own("config"), Named::Settings),
        (in_own("ignore"), Named::File),
        (in_own("attributes"), Named::File),
    ];
    for (file, named) in usual {
        if let Some(file) = file {
            survey.visit(&file, named, true, 0)?;
        }
    }
    if let Some(found) = &context.repository {
        survey.read_settings(&format!("{}/config", found.common), false, 0)?;
        survey.read_settings(&format!("{}/config.worktree", found.own), false, 0)?;
        survey.protect_linked_hooks(&format!("{}/hooks", found.common));
        policy.repository = Some(found.common.clone());
    }

    for (path, and_below) in &survey.protected {
        policy.protect(KEY, path, *and_below, context);
    }
    let rights = if policy.exec_listed { READ } else { READ | EXEC };
    let patterns = Vec::from_iter(survey.readable.into_iter().map(Pattern::Path));
    if !patterns.is_empty() {
        policy.grants[at].add(Rule { rights, patterns, own: false });
    }
    Ok(())
}
