//! The few changes that a run may make to a repository's config. git obeys that file outside any
//! run, so none of them names a program, or leads an existing remote or branch elsewhere.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::config::{Entry, parse_whole};

/// Settings that one change may add. git itself adds one at a time.
const MAX_ADDED: usize = 64;

/// A section and its subsection.
pub type Section = (String, String);

/// The file that is to change.
pub struct File<'a> {
    pub text: &'a str,
    /// For a submodule's: whether a value of `core.worktree` stays in the project.
    pub submodule: Option<&'a dyn Fn(&str) -> bool>,
    /// The remotes and the tracking that this run has begun there.
    pub begun: &'a BTreeSet<Section>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Accepted {
    pub keys: Vec<String>,
    pub begun: Vec<Section>,
    /// It is one half of setting a branch's `merge` again, so the old text is to stay.
    pub keeps_old: bool,
}

#[derive(Debug, PartialEq)]
pub enum Refused {
    /// The text is not as git writes it.
    Form,
    Key(String),
}

fn is_made_of(text: &str, others: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
}

/// git takes any other for an option or an address.
fn is_remote_name(name: &str) -> bool {
    is_made_of(name, "._-") && !name.starts_with(['-', '.'])
}

fn is_ref(name: &str) -> bool {
    let is_odd = |c: char| c.is_ascii_control() || " ~^:?[\\".contains(c);
    name.starts_with("refs/") && !name.contains("..") && !name.contains(is_odd)
}

/// `[user@]host[:port]`. ssh would take a part that starts with a dash for an option.
fn is_server(server: &str) -> bool {
    let (user, host) = server.rsplit_once('@').unwrap_or(("-", server));
    (!server.contains('@') || is_made_of(user, "._-+:%") && !user.starts_with(['-', '%']))
        && is_made_of(host, "._-:[]")
        && !host.starts_with(':')
        && !host.trim_start_matches('[').starts_with('-')
}

fn is_url(url: &str, schemes: &[&str]) -> bool {
    let is_path = |path: &str| is_made_of(path, "._-+~/@%=,") && !path.starts_with('-');
    match url.split_once("://") {
        Some((scheme, rest)) => {
            let (server, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            schemes.contains(&scheme) && is_server(server) && (path.is_empty() || is_path(path))
        }
        None => {
            url.split_once(':').is_some_and(|(server, path)| is_server(server) && is_path(path))
        }
    }
}

fn is_remote_url(url: &str) -> bool {
    is_url(url, &["https", "ssh"])
}

/// `.gitmodules` can name any of these anyway, and git's own `protocol.allow` decides on them.
fn is_submodule_url(url: &str) -> bool {
    let path = url.strip_prefix("file://").unwrap_or(url);
    is_url(url, &["https", "ssh", "http", "git"])
        || path.starts_with('/') && !path.contains(char::is_control)
}

fn is_flag(value: &str) -> bool {
    matches!(value, "true" | "false")
}

/// It may write only that remote's own branches.
fn is_fetch(value: &str, remote: &str) -> bool {
    value.trim_start_matches('+').split_once(':').is_some_and(|(from, to)| {
        from.starts_with("refs/heads/")
            && to.starts_with(&format!("refs/remotes/{remote}/"))
            && is_ref(from)
            && is_ref(to)
    })
}

/// A line as git writes it: nothing in it runs on into the next, or hides from our reader.
fn is_plain(line: &str) -> bool {
    // The last bracket must be the one that closes it, and not part of a comment.
    let is_header = line.starts_with('[')
        && line.strip_suffix(']').is_some_and(|open| parse_whole(open).is_none());
    let is_setting = line.starts_with('\t') && line.contains(" = ");
    (is_header || is_setting)
        && !line[1..].contains(|c: char| c.is_ascii_control() || c == '\\')
        && parse_whole(line).is_some_and(|entries| entries.len() == usize::from(is_setting))
}

fn parts(entry: &Entry) -> (&str, Option<&str>, &str) {
    (&entry.section, entry.subsection.as_deref(), &entry.name)
}

struct Judge<'a> {
    file: &'a File<'a>,
    /// The settings as they stand, with those accepted so far.
    now: Vec<&'a Entry>,
    /// A submodule's config that git has not finished: it sets the work tree last.
    is_first: bool,
    accepted: Accepted,
}

impl Judge<'_> {
    fn has(&self, section: &str, subsection: &str, names: &[&str]) -> bool {
        self.now.iter().map(|entry| parts(entry)).any(|(one, middle, name)| {
            (one, middle) == (section, Some(subsection))
                && (names.is_empty() || names.contains(&name))
        })
    }

    /// Was there none of `names` before the run?
    fn is_new(&mut self, section: &str, subsection: &str, names: &[&str]) -> bool {
        let this = (section.to_owned(), subsection.to_owned());
        if !self.has(section, subsection, names) {
            self.accepted.begun.push(this.clone());
        }
        self.file.begun.contains(&this) || self.accepted.begun.contains(&this)
    }

    fn may_remove(&self, entry: &Entry) -> bool {
        match parts(entry) {
            ("submodule", Some(_), "url" | "active") => true,
            ("core", None, "repositoryformatversion" | "bare") => self.is_first,
            _ => false,
        }
    }

    fn may_add_first(&self, entry: &Entry) -> bool {
        let value = entry.value.as_str();
        match parts(entry) {
            ("core", None, "repositoryformatversion") => matches!(value, "0" | "1"),
            ("core", None, "bare") => value == "false",
            ("core", None, "filemode" | "logallrefupdates" | "symlinks" | "ignorecase") => {
                is_flag(value)
            }
            ("core", None, "worktree") => self.file.submodule.is_some_and(|stays| stays(value)),
            ("extensions", None, "objectformat") => matches!(value, "sha1" | "sha256"),
            ("extensions", None, "refstorage") => matches!(value, "files" | "reftable"),
            _ => false,
        }
    }

    fn may_add(&mut self, entry: &Entry) -> bool {
        let (value, is_repeated) =
            (entry.value.as_str(), self.now.iter().any(|other| parts(other) == parts(entry)));
        match parts(entry) {
            ("remote", Some(remote), name) => {
                let is_harmless = match name {
                    "fetch" => is_fetch(value, remote),
                    _ if is_repeated => false,
                    "url" => is_remote_url(value) || self.is_first && is_submodule_url(value),
                    "tagopt" => matches!(value, "--tags" | "--no-tags"),
                    _ => false,
                };
                is_harmless && is_remote_name(remote) && self.is_new("remote", remote, &[])
            }
            _ if is_repeated => false,
            ("branch", Some(branch), name) => {
                let is_tracked = self.has("branch", branch, &["remote", "merge"]);
                let is_harmless = match name {
                    "remote" => {
                        value == "." || self.has("remote", value, &["url"]) || is_remote_url(value)
                    }
                    "merge" => is_ref(value),
                    // git adds it under `branch.autoSetupRebase`.
                    "rebase" => value == "true" && is_tracked,
                    _ => false,
                };
                is_harmless && self.is_new("branch", branch, &["remote", "merge"])
            }
            ("submodule", Some(_), "url") => is_submodule_url(value),
            ("submodule", Some(_), "active") => is_flag(value),
            // `submodule init` copies it from `.gitmodules`.
            ("submodule", Some(_), "update") => {
                matches!(value, "checkout" | "merge" | "rebase" | "none")
            }
            _ => self.is_first && self.may_add_first(entry),
        }
    }
}

/// To set tracking that is there already, git removes `merge` and then adds it. Were the first
/// step made, a second with another value would leave the branch with none.
fn only_repeats_tracking(before: &[Entry], after: &[Entry]) -> bool {
    let is_merge = |entry: &Entry| matches!(parts(entry), ("branch", Some(_), "merge"));
    let others = |all| Vec::from_iter(<[Entry]>::iter(all).filter(|entry| !is_merge(entry)));
    let known = HashSet::<&Entry>::from_iter(before);
    before != after
        && others(before) == others(after)
        && after.iter().all(|one| known.contains(one))
}

/// Whether `new` may replace the file, and what it changes.
pub fn check(file: &File, new: &str) -> Result<Accepted, Refused> {
    let (before, after) = parse_whole(file.text).zip(parse_whole(new)).ok_or(Refused::Form)?;
    // Should git read odd syntax otherwise than we do, a run cannot bring any in.
    let known = HashSet::<&str>::from_iter(file.text.split('\n'));
    let is_gits =
        new.split('\n').all(|line| line.is_empty() || known.contains(line) || is_plain(line));
    let if_gits = |accepted| is_gits.then_some(accepted).ok_or(Refused::Form);
    if only_repeats_tracking(&before, &after) {
        return if_gits(Accepted { keeps_old: true, ..Accepted::default() });
    }
    let has_tree = before.iter().any(|entry| parts(entry) == ("core", None, "worktree"));
    let is_first = file.submodule.is_some() && !has_tree;
    let mut judge = Judge { file, now: Vec::new(), is_first, accepted: Accepted::default() };
    let refuse = |entry: &Entry| Refused::Key(entry.key().chars().take(200).collect());

    // What stays keeps its order, since the last value of a key wins.
    let mut places = HashMap::<&Entry, BTreeSet<usize>>::new();
    for (at, entry) in after.iter().enumerate() {
        places.entry(entry).or_default().insert(at);
    }
    let (mut kept, mut next) = (HashSet::new(), 0);
    for entry in &before {
        match places.get(entry).and_then(|all| all.range(next..).next()) {
            Some(&at) => {
                kept.insert(at);
                judge.now.push(entry);
                next = at + 1;
            }
            None if judge.may_remove(entry) => judge.accepted.keys.push(entry.key()),
            None => return Err(refuse(entry)),
        }
    }
    let added = after.iter().enumerate().filter(|(at, _)| !kept.contains(at));
    for (count, (_, entry)) in added.enumerate() {
        if count == MAX_ADDED || !judge.may_add(entry) {
            return Err(refuse(entry));
        }
        judge.now.push(entry);
        judge.accepted.keys.push(entry.key());
    }

    judge.accepted.keys.dedup();
    judge.accepted.keys.truncate(MAX_ADDED);
    if_gits(judge.accepted)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = "[core]\n\tbare = false\n[remote \"origin\"]\n\turl = https://h/r\n\
                       [branch \"main\"]\n\tremote = origin\n[submodule \"s\"]\n\turl = /s\n";

    fn outcome(old: &str, new: &str, is_submodule: bool) -> Result<String, Refused> {
        let stays: &dyn Fn(&str) -> bool = &|tree| tree == "../../../s";
        let file = File { text: old, submodule: is_submodule.then_some(stays), begun: &[].into() };
        check(&file, new).map(|accepted| accepted.keys.join(" "))
    }

    fn adding(header: &str, settings: &str) -> Result<String, Refused> {
        outcome(OLD, &format!("{OLD}[{header}]\n\t{}\n", settings.replace("; ", "\n\t")), false)
    }

    #[test]
    fn the_listed_changes_pass() {
        assert_eq!(outcome(OLD, OLD, false), Ok(String::new()));
        let tracking = "remote = origin; merge = refs/heads/a/é; rebase = true";
        assert_eq!(
            adding("branch \"a/é\"", tracking).as_deref(),
            Ok("branch.a/é.remote branch.a/é.merge branch.a/é.rebase")
        );
        for url in ["https://u:p%40@h:8443/a.git", "ssh://git@[::1]:22/~a", "git@h:a/b", "h:/a"] {
            let remote = format!("url = {url}; fetch = +refs/heads/*:refs/remotes/up/*");
            assert_eq!(
                adding("remote \"up\"", &remote).as_deref(),
                Ok("remote.up.url remote.up.fetch")
            );
        }
        let moved = OLD.replace("= /s\n", "= http://h/s\n\tactive = true\n");
        assert_eq!(
            outcome(OLD, &moved, false).as_deref(),
            Ok("submodule.s.url submodule.s.active")
        );
    }

    #[test]
    fn any_other_key_or_value_is_named() {
        let cases = [
            ("core", "hooksPath = h", "core.hookspath"),
            ("core", "worktree = ../../../s", "core.worktree"),
            ("include", "path = x", "include.path"),
            ("remote \"origin\"", "url = https://other/r", "remote.origin.url"),
            ("remote.ORIGIN", "fetch = refs/heads/a:refs/remotes/origin/a", "remote.origin.fetch"),
            ("remote \"https://h/r\"", "url = https://other/r", "remote.https://h/r.url"),
            ("remote \"up\"", "url = https://h/a; uploadpack = sh", "remote.up.uploadpack"),
            ("remote \"up\"", "fetch = +refs/heads/*:refs/heads/*", "remote.up.fetch"),
            ("branch \"main\"", "merge = refs/heads/other", "branch.main.merge"),
            ("branch \"main\"", "rebase = true", "branch.main.rebase"),
            ("branch \"a\"", "rebase = true", "branch.a.rebase"),
            ("branch \"a\"", "remote = ./planted", "branch.a.remote"),
            ("submodule \"t\"", "update = !sh", "submodule.t.update"),
            ("submodule \"t\"", "url = ext::sh", "submodule.t.url"),
        ];
        for (header, settings, key) in cases {
            assert_eq!(adding(header, settings), Err(Refused::Key(key.into())));
        }
        let urls = "ext::sh fd::3 /tmp/r ./a:b file:///r http://h/r ssh://-oX/r ssh://-u@h/r \
                    ssh://%2doX/r -oX:r h:-r https::h ssh://[-oX]/r ssh://$(id)/r";
        for url in urls.split(' ') {
            let refused = adding("remote \"up\"", &format!("url = {url}"));
            assert_eq!(refused, Err(Refused::Key("remote.up.url".into())), "{url}");
        }
    }

    #[test]
    fn nothing_else_is_removed_moved_or_smuggled_in() {
        let key = |key: &str| Err(Refused::Key(key.into()));
        assert_eq!(outcome(OLD, &OLD.replace("\tbare = false\n", ""), false), key("core.bare"));
        assert_eq!(outcome("[a]\nb=1\nb=2\n", "[a]\nb=2\nb=1\n", false), key("a.b"));
        assert_eq!(outcome("[a]\nb=1\n", "[a]\n[core]\nb=1\n", false), key("a.b"));
        for odd in ["# note", "[a] #]", "[a \"\\b\"]", "[a]\r", "\0", "[a \"\0\"]", "[a"] {
            assert_eq!(outcome(OLD, &format!("{OLD}{odd}\n"), false), Err(Refused::Form), "{odd}");
        }
    }

    #[test]
    fn a_submodules_first_config_ends_with_its_work_tree() {
        let first =
            "[core]\n\trepositoryformatversion = 0\n\tbare = false\n[remote \"o\"]\n\turl = /s\n";
        assert!(outcome("", first, true).is_ok() && outcome("", first, false).is_err());
        let with_tree = |tree: &str| format!("{first}[core]\n\tworktree = {tree}\n");
        assert!(outcome(first, &with_tree("/home"), true).is_err());
        let whole = with_tree("../../../s");
        assert!(outcome(first, &whole, true).is_ok());
        assert!(outcome(&whole, &format!("{whole}\tsymlinks = false\n"), true).is_err());
    }
}
