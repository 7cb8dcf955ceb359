//! From the paths that a run used to a few globs, which also cover the names that it will make next
//! time.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use beadle_authority::pattern::path;

use crate::events::run::Surroundings;
use crate::inspect::advisor::portable;
use crate::inspect::folders::is_shared;
use crate::inspect::sensitive::is_credential;

/// This many rules within a directory become one for all of it.
const MANY: usize = 5;
/// What the kernel calls a file that was opened with `O_TMPFILE`.
pub(super) fn is_unnamed(path: &str) -> bool {
    path.rsplit_once("/#").is_some_and(|(_, number)| number.parse::<u64>().is_ok())
}

fn exists(path: &str) -> bool {
    Path::new(path).symlink_metadata().is_ok()
}

/// Each directory on the way to `path`, from the top, and then `path`.
fn steps(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').skip(1).map(|(at, _)| &path[..at]).chain([path])
}

/// Will the next run make this in a shared directory too? What this one left there is not the next
/// one's own.
pub(super) fn will_be_own(path: &str, created: &BTreeSet<String>) -> bool {
    path.starts_with("/dev/pts/")
        || steps(path).find(|step| created.contains(*step)).is_some_and(|top| !exists(top))
}

/// A hash, a time, a process id, or what `mktemp` makes.
fn looks_random(word: &str) -> bool {
    let count = |is: fn(&u8) -> bool| word.bytes().filter(is).count();
    let (digits, capitals, small) =
        (count(u8::is_ascii_digit), count(u8::is_ascii_uppercase), count(u8::is_ascii_lowercase));
    digits >= word.len().clamp(1, 3) || word.len() >= 6 && (digits > 0 || capitals > 1 && small > 0)
}

/// A glob for a name that the run made up in `parent`.
fn vary(parent: &str, name: &str, lasted: bool) -> String {
    // git and its like spread objects over directories that are named after a byte of their hash.
    if name.starts_with('#') || parent.ends_with("/objects") && hex::decode(name).is_ok() {
        return format!("{}*", if name.starts_with('#') { "#" } else { "" });
    }
    let dot = usize::from(name.starts_with('.'));
    if !lasted && !name.ends_with(".lock") && name.len() >= dot + 6
        || name.starts_with("tmp") && name.len() > 8
    {
        // A temporary name is random after its first few letters, in a way that one sample cannot
        // show.
        let known = name
            .bytes()
            .skip(dot)
            .take(3)
            .take_while(|byte| byte.is_ascii_lowercase() || b"-_.".contains(byte))
            .count();
        // Each character that must be there keeps it from matching others' names.
        return format!(
            "{}{}*",
            &name[..dot + known],
            if known < 2 { "?".repeat((name.len() - dot - known).min(12)) } else { String::new() }
        );
    }
    let mut glob = String::new();
    for piece in name.split_inclusive(['.', '-', '_', ':']) {
        let word = piece.trim_end_matches(['.', '-', '_', ':']);
        let any = if word.bytes().all(|byte| byte.is_ascii_digit()) {
            "[0-9]*".into()
        } else {
            "?".repeat(word.len().min(12)) + "*"
        };
        glob += &if looks_random(word) { any + &piece[word.len()..] } else { path::escape(piece) };
    }
    glob
}

pub(super) struct Writer<'a> {
    pub around: &'a Surroundings,
    pub created: &'a BTreeSet<String>,
    pub directories: &'a BTreeSet<String>,
}

impl Writer<'_> {
    pub fn glob(&self, path: &str) -> String {
        let made = steps(path).find(|step| self.created.contains(*step));
        let process =
            path.strip_prefix("/proc/").and_then(|rest| rest.split_once('/').or(Some((rest, ""))));
        let glob = match (made.and_then(|top| Some((top, top.rsplit_once('/')?))), process) {
            (Some((top, (parent, name))), _) => {
                let is_directory =
                    top != path || self.directories.contains(top) || Path::new(top).is_dir();
                format!(
                    "{}/{}{}",
                    portable(parent, self.around),
                    vary(parent, name, exists(top)),
                    if is_directory { "/**" } else { "" }
                )
            }
            (_, Some((pid, rest))) if pid.parse::<u32>().is_ok() => {
                format!("/proc/*/{}", path::escape(rest)).trim_end_matches('/').into()
            }
            _ => portable(path, self.around),
        };
        // A glob cannot spell a byte that is not UTF-8, and a rule cannot end in a space.
        let glob = glob.replace(char::REPLACEMENT_CHARACTER, "?");
        glob.strip_suffix(char::is_whitespace)
            .map_or(glob.clone(), |rest| rest.to_owned() + &"?".repeat(glob.len() - rest.len()))
    }

    fn may_grant_whole(&self, glob: &str) -> bool {
        let home = self.around.home.as_deref().unwrap_or("/");
        let expand = |glob: &str| match (glob.strip_prefix("${CWD}"), glob.strip_prefix('~')) {
            (Some(rest), _) => format!("{}{rest}", self.around.cwd.trim_end_matches('/')),
            (_, Some(rest)) => format!("{home}{rest}"),
            _ => glob.to_owned(),
        };
        let directory = expand(glob);
        let is_project = glob == "${CWD}";
        let is_system =
            directory.rfind('/') == Some(0) && !is_project || directory.starts_with("/proc/");
        let holds_credential = || match std::fs::read_dir(&directory) {
            Ok(mut entries) => entries.any(|entry| {
                entry.map_or(true, |entry| is_credential(&entry.path().to_string_lossy()))
            }),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        };
        !(is_system
            || is_shared(&directory, Some(home))
            || is_credential(&directory)
            || glob.contains('*')
            || glob.starts_with('~') && holds_credential())
    }

    /// Joins many rules into their directory, from the deepest up, and drops those that another
    /// covers.
    pub fn shorten(&self, globs: Vec<String>) -> Vec<String> {
        let uncovered = |globs: BTreeSet<String>| {
            let is_covered = |glob: &String| {
                steps(glob)
                    .chain(glob.split('/').next())
                    .map(|step| format!("{step}/**"))
                    .any(|tree| tree != *glob && globs.contains(&tree))
            };
            BTreeSet::from_iter(globs.iter().filter(|glob| !is_covered(glob)).cloned())
        };
        let mut globs = uncovered(globs.into_iter().collect());
        for depth in
            (0..globs.iter().map(|glob| glob.matches('/').count()).max().unwrap_or(0)).rev()
        {
            let mut counts = BTreeMap::<&str, usize>::new();
            for directory in
                globs.iter().filter_map(|glob| Some(&glob[..glob.match_indices('/').nth(depth)?.0]))
            {
                *counts.entry(directory).or_default() += 1;
            }
            let crowded = counts.into_iter().filter(|(directory, count)| {
                *count >= MANY && !directory.is_empty() && self.may_grant_whole(directory)
            });
            let trees = Vec::from_iter(crowded.map(|(directory, _)| format!("{directory}/**")));
            globs.extend(trees);
            globs = uncovered(globs);
        }
        globs.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn made_up_names_get_a_wildcard_where_they_vary() {
        let lasting =
            ["out.txt", "run-2026-12.log", "tmp.Ab3dEf9hIj", "run-k3xpqz", "db", "v2", "a[1]"]
                .map(|name| vary("/w", name, true));
        assert_eq!(
            lasting,
            ["out.txt", "run-[0-9]*-[0-9]*.log", "tmp*", "run-??????*", "db", "v2", "a\\[1\\]"]
        );
        let passing =
            ["sedAbcdef", ".notes.swp", "index.lock", "#77", "a.tmp", "go-build123", "X1Y2Z3"]
                .map(|name| vary("/w", name, false));
        assert_eq!(passing, ["sed*", ".not*", "index.lock", "#*", "a.tmp", "go-*", "??????*"]);
        assert_eq!(vary("/w/.git/objects", "3f", true), "*");
    }

    #[test]
    fn a_folder_of_the_home_that_holds_a_credential_is_not_granted_whole() {
        let home = tempfile::tempdir().unwrap();
        let around = Surroundings {
            cwd: "/w".into(),
            home: home.path().to_str().map(String::from),
            tmpdir: "/t".into(),
        };
        let writer =
            Writer { around: &around, created: &BTreeSet::new(), directories: &BTreeSet::new() };
        let rules = || writer.shorten((0..5).map(|n| format!("~/.tool/f{n}")).collect()).len();
        std::fs::create_dir(home.path().join(".tool")).unwrap();
        assert_eq!(rules(), 1);
        std::fs::write(home.path().join(".tool/credentials.toml"), "").unwrap();
        assert_eq!(rules(), 5);
    }

    #[test]
    fn many_files_become_their_directory_unless_it_is_shared() {
        let around = Surroundings {
            cwd: "/home/u/w".into(),
            home: Some("/home/u".into()),
            tmpdir: "/tmp/t".into(),
        };
        let writer =
            Writer { around: &around, created: &BTreeSet::new(), directories: &BTreeSet::new() };
        let shortened = |directory: &str, count| {
            writer.shorten((0..count).map(|n| writer.glob(&format!("{directory}/f{n}"))).collect())
        };
        assert_eq!(shortened("/home/u/w/src", 5), ["${CWD}/src/**"]);
        assert_eq!(shortened("/home/u/w", 5), ["${CWD}/**"]);
        assert_eq!(shortened("/srv/data", 4).len(), 4);
        assert_eq!(writer.glob("/srv/Icon\r"), "/srv/Icon?");
        for shared in ["/etc", "/home/u", "/home/u/.ssh", "/home/u/.config", "/var/lib"] {
            assert_eq!(shortened(shared, 9).len(), 9, "{shared}");
            let around = Surroundings { cwd: shared.into(), ..around.clone() };
            let inside = Writer { around: &around, ..writer };
            assert_eq!(
                inside
                    .shorten((0..9).map(|n| inside.glob(&format!("{shared}/f{n}"))).collect())
                    .len(),
                9,
                "in {shared}"
            );
        }
    }
}
