//! A run's denials in words, for `beadle why` and the summary at its end.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use beadle_authority::id::Id;
use beadle_authority::pattern::matches_name;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::fix::{Fix, Rule, is_credential};
use crate::events::row::Row;
use crate::events::run::Surroundings;
use crate::store::rows::{self, Filter};
use crate::store::runs;

/// Lines of denials in the closing summary.
const SHOWN: usize = 8;
/// So many names in one directory share a line there.
const SEVERAL: usize = 3;
/// Distinct denials that are told apart.
const MOST: usize = 10_000;

/// What programs try as a matter of course, and do as well without.
const PROBES: [&str; 15] = [
    // pip looks for the distribution's name.
    "/etc",
    "/etc/machine-id",
    "*/nscd/socket",
    "/run/systemd/userdb*",
    "/run/systemd/resolve/io.systemd.*",
    "/run/systemd/journal/*",
    "/dev/log",
    "/sys/fs/selinux*",
    "/sys/fs/cgroup/*",
    "/proc/sys/*",
    "/proc/*/stat",
    "/proc/*/status",
    "/proc/*/cgroup",
    "io_uring",
    "*.arpa",
];

/// The same for writes: Python's compiled files, and cargo's locks on a cache that it can only
/// read.
const WRITE_PROBES: [&str; 3] =
    ["*/__pycache__*", "*/.cargo/.package-cache*", "*/.cargo/.global-cache*"];

/// One kind of denial in a run.
#[derive(Debug, Serialize, Deserialize)]
pub struct Denial {
    pub program: String,
    pub pid: u64,
    pub op: String,
    pub target: String,
    pub reason: String,
    pub count: u64,
    pub fix: String,
    /// A probe that programs make and do without.
    pub harmless: bool,
    /// The rule that `fix` names, if it names one.
    #[serde(skip)]
    rule: Option<Rule>,
}

impl Denial {
    fn of(row: &Row, around: &Surroundings) -> Self {
        let fix = Fix::of(row, around);
        Self {
            program: row.program().into(),
            pid: row.pid(),
            op: row.op().into(),
            target: row.target().into(),
            reason: row.reason_code().into(),
            count: 0,
            fix: fix.to_string(),
            harmless: is_harmless(row, around),
            rule: if let Fix::Add(rule) = fix { Some(rule) } else { None },
        }
    }
}

impl std::fmt::Display for Denial {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let times = if self.count > 1 { format!(", {} times", self.count) } else { String::new() };
        write!(
            formatter,
            "{}[{}] {} {} ({}{times}): {}",
            self.program, self.pid, self.op, self.target, self.reason, self.fix
        )
    }
}

fn is_harmless(row: &Row, around: &Surroundings) -> bool {
    let is_any =
        |patterns: &[&str]| patterns.iter().any(|pattern| matches_name(pattern, row.target()));
    // uv lists each folder of the PATH.
    let lists_programs = row.op() == "fs.read"
        && is_any(&["*/bin"])
        && !Path::new(row.target()).starts_with(&around.cwd);
    lists_programs
        // Codex watches the nearest folder above each setting that is absent.
        || row.action() == "watch"
        // `ls -l` asks this of each name, and shows it all the same.
        || row.action() == "listxattr"
        || is_any(&WRITE_PROBES)
        || row.op() != "fs.write" && is_any(&PROBES)
        // pip asks rustc for its version, for its User-Agent.
        || row.program().starts_with("pip") && is_any(&["*/rustc"])
}

/// A run's denials, its sub-runs' too, in order of first occurrence.
pub fn denials(database: &Connection, run: Id) -> Result<Vec<Denial>> {
    let around = runs::spec(database, run)?.surroundings;
    let mut filter = Filter { run: Some(run), denied: true, ..Filter::default() };
    let (mut all, mut places) = (Vec::<Denial>::new(), HashMap::new());
    while let page = rows::next(database, &mut filter, 1000)?
        && !page.is_empty()
        && all.len() < MOST
    {
        for row in page {
            let kind = [row.program(), row.op(), row.target(), row.reason_code()].map(String::from);
            let at = *places.entry(kind).or_insert_with(|| {
                all.push(Denial::of(&row, &around));
                all.len() - 1
            });
            all[at].count += row.count();
        }
    }
    Ok(all)
}

/// Joins the like denials of one directory, where there are several. Credentials keep their own
/// lines.
fn group(denials: Vec<Denial>, around: &Surroundings) -> Vec<Denial> {
    let kind = |denial: &Denial| {
        let is_plain = denial.op.starts_with("fs.") && !is_credential(&denial.target);
        let directory = denial
            .target
            .rsplit_once('/')
            .filter(|(directory, _)| is_plain && directory.rfind('/') > Some(0))?
            .0;
        // A wildcard in a home, or in a program's folder there, would cover its tokens too.
        let in_home = around.home.as_ref().and_then(|home| directory.strip_prefix(home.as_str()));
        let holds_tokens = in_home.is_some_and(|rest| {
            let rest = rest
                .strip_prefix("/.config/")
                .or(rest.strip_prefix("/."))
                .or(rest.is_empty().then_some(""));
            rest.is_some_and(|rest| !rest.contains('/'))
        });
        (!holds_tokens).then(|| [directory, &denial.op, &denial.reason].map(String::from))
    };
    let mut sizes = HashMap::<_, usize>::new();
    denials.iter().filter_map(kind).for_each(|kind| *sizes.entry(kind).or_default() += 1);
    let mut grouped = Vec::new();
    for mut denial in denials {
        if let Some(kind) =
            kind(&denial).filter(|kind| sizes.get(kind).is_none_or(|size| *size >= SEVERAL))
        {
            let Some(size) = sizes.remove(&kind) else { continue };
            // The broker does not look into a user's folders, so it cannot tell what else is there.
            if let Some(rule) = denial.rule.take() {
                let wider = rule.for_all_in(&kind[0], around);
                denial.fix = format!("{wider}, which also opens any credential kept there");
            }
            (denial.target, denial.count) =
                (format!("{} and {} more beside it", denial.target, size - 1), 1);
        }
        grouped.push(denial);
    }
    grouped
}

/// What `beadle run` prints when the run ends. Empty if only harmless probes were denied.
pub fn summary(database: &Connection, run: Id) -> Result<Vec<String>> {
    let mut denials = denials(database, run)?;
    denials.retain(|denial| !denial.harmless);
    let mut denials = group(denials, &runs::spec(database, run)?.surroundings);
    // A budget explains more than the errors that follow from it.
    denials.sort_by_key(|denial| denial.op != "budget");
    let mut lines =
        Vec::from_iter(denials.iter().take(SHOWN).map(|denial| format!("denied: {denial}")));
    if denials.len() > SHOWN {
        lines.push(format!("and {} more; see `beadle why {}`", denials.len() - SHOWN, run.short()));
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn around() -> Surroundings {
        Surroundings { cwd: "/w".into(), home: Some("/home/u".into()), tmpdir: "/tmp/t".into() }
    }

    fn row(op: &str, target: &str) -> Row {
        serde_json::from_value(
            serde_json::json!({"op": op, "target": target, "reason": "E_CAP_MISSING"}),
        )
        .unwrap()
    }

    fn three_reads_in(directory: &str) -> Vec<Denial> {
        let denial = |target: String| Denial::of(&row("fs.read", &target), &around());
        group(["a", "b", "c"].map(|name| denial(format!("{directory}/{name}"))).into(), &around())
    }

    #[test]
    fn a_wildcard_comes_with_a_warning() {
        assert_eq!(
            three_reads_in("/w/data")[0].fix,
            r#"add "${CWD}/data/*" to fs.read, which also opens any credential kept there"#
        );
    }

    #[test]
    fn only_a_listing_of_bin_outside_the_project_is_a_probe() {
        let cases =
            [("fs.read", "/home/u/.local/bin"), ("fs.read", "/w/bin"), ("fs.exec", "/srv/bin")];
        assert_eq!(
            cases.map(|(op, target)| is_harmless(&row(op, target), &around())),
            [true, false, false]
        );
    }

    #[test]
    fn no_wildcard_is_offered_where_programs_keep_tokens() {
        let lines = |directory| three_reads_in(directory).len();
        assert_eq!(
            ["/home/u", "/home/u/.cargo", "/home/u/.config", "/home/u/.config/tool", "/etc"]
                .map(lines),
            [3; 5]
        );
        assert_eq!(
            ["/home/u/notes", "/home/u/.cache/tool", "/home/user2/x", "/srv/data"].map(lines),
            [1; 4]
        );
    }
}
