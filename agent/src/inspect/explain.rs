//! A run's denials in words, for `beadle why` and the summary at its end.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use anyhow::Result;
use beadle_authority::id::Id;
use beadle_authority::operation::Reason;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::advisor::Advisor;
use super::fix::Fix;
use super::rule::Rule;
use super::sensitive::is_credential;
use super::{folders, probes};
use crate::events::decision::ANSWER;
use crate::events::row::Row;
use crate::events::run::Surroundings;
use crate::store::rows::{self, Filter};
use crate::store::runs;

/// Lines of denials in the closing summary.
const SHOWN: usize = 8;
/// Of those, the lines for probes.
const SHOWN_PROBES: usize = 3;
/// Lines for what only `--audit` allowed. They are what such a run is for.
const SHOWN_AUDITED: usize = 40;
/// So many names in one directory share a line there. To look at so many processes is to list them.
const SEVERAL: usize = 3;
/// Distinct denials that are told apart.
const MOST: usize = 10_000;

/// The status of a command that its user interrupted.
const INTERRUPTED: u8 = 130;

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
    /// A probe that programs make and do without, in a run whose command did not fail.
    pub harmless: bool,
    /// It was allowed, but only by `run --audit`.
    #[serde(default)]
    pub would_deny: bool,
    #[serde(skip)]
    is_probe: bool,
    /// The rule that `fix` names, if it names one for this target alone.
    #[serde(skip)]
    rule: Option<Rule>,
}

impl Denial {
    fn of(row: &Row, advisor: &Advisor) -> Self {
        let fix = Fix::of(row, advisor);
        Self {
            program: row.program().into(),
            pid: row.pid(),
            op: row.op().into(),
            target: row.target().into(),
            reason: if row.would_deny() { Reason::Missing.code() } else { row.reason_code() }
                .into(),
            count: row.count(),
            fix: fix.to_string(),
            harmless: false,
            would_deny: row.would_deny(),
            is_probe: false,
            rule: if let Fix::Add(rule) = fix { Some(rule).filter(Rule::is_exact) } else { None },
        }
    }
}

impl std::fmt::Display for Denial {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let times = if self.count > 1 { format!(", {} times", self.count) } else { String::new() };
        let mark = if self.would_deny { "would deny: " } else { "" };
        write!(
            formatter,
            "{mark}{}[{}] {} {} ({}{times}): {}",
            self.program, self.pid, self.op, self.target, self.reason, self.fix
        )
    }
}

/// The first row of each kind of denial, and how many there were of that kind.
fn kinds(database: &Connection, run: Id) -> Result<Vec<(Row, u64)>> {
    let mut filter = Filter { run: Some(run), denied: true, would_deny: true, ..Filter::default() };
    let (mut all, mut places) = (Vec::new(), HashMap::new());
    while let page = rows::next(database, &mut filter, 1000)?
        && !page.is_empty()
        && all.len() < MOST
    {
        // The requests that an answer refused have rows of their own.
        for row in page.into_iter().filter(|row| row.op() != ANSWER) {
            // Each refused change to git's config names its own key.
            let key = if row.action() == "configure" { row.detail() } else { "" };
            let kind =
                [row.program(), row.op(), row.target(), row.reason_code(), key].map(String::from);
            let count = row.count();
            let at = *places.entry(kind).or_insert_with(|| {
                all.push((row, 0));
                all.len() - 1
            });
            all[at].1 += count;
        }
    }
    // The rule for a connection lets its name resolve too.
    let dialled = all.iter().filter(|(row, _)| row.would_deny() && row.op() == "net.connect");
    let hosts = dialled.filter_map(|(row, _)| Some(row.target().rsplit_once(':')?.0.to_owned()));
    let hosts = HashSet::<String>::from_iter(hosts);
    all.retain(|(row, _)| {
        !(row.would_deny() && row.op() == "net.dns" && hosts.contains(row.target()))
    });
    Ok(all)
}

fn advisor(database: &Connection, run: Id) -> Result<Advisor> {
    let mut advisor = Advisor::new(&runs::spec(database, run)?);
    advisor.command = runs::get(database, run)?.map(|listed| listed.command).unwrap_or_default();
    Ok(advisor)
}

/// Advice takes work, so harmless probes are left out before that unless they are wanted.
fn explain(database: &Connection, run: Id, with_harmless: bool) -> Result<Vec<Denial>> {
    let (kinds, outermost) = (kinds(database, run)?, advisor(database, run)?);
    let ending = runs::get(database, run)?.and_then(|listed| listed.ending);
    let status = ending.filter(|ending| ending.ended_by.is_none()).and_then(|ending| ending.status);
    let has_failed = status.is_some_and(|status| status != 0 && status != INTERRUPTED);
    let mut looked_at = HashMap::<&str, HashSet<u32>>::new();
    for (row, _) in &kinds {
        looked_at.entry(row.program()).or_default().extend(probes::process_looked_at(row));
    }
    let (mut all, mut of_sub_runs) = (Vec::new(), HashMap::new());
    for (row, count) in &kinds {
        let is_listing = probes::process_looked_at(row).is_some()
            && looked_at.get(row.program()).is_some_and(|pids| pids.len() >= SEVERAL);
        let is_probe = is_listing
            || probes::is_probe(row, &outermost.around)
            || probes::is_agents_probe(row, |name| outermost.has_profile(name));
        // What was allowed cannot be why the command failed.
        let harmless = is_probe && (!has_failed || row.would_deny());
        if harmless && !with_harmless {
            continue;
        }
        // A sub-run has a policy of its own, but its parent's denies come first.
        let sub_run = row.run().filter(|id| *id != run && outermost.deny_covering(row).is_none());
        let advisor = match sub_run.map(|id| (id, of_sub_runs.entry(id))) {
            None => &outermost,
            Some((_, Entry::Occupied(known))) => &*known.into_mut(),
            Some((id, Entry::Vacant(place))) => &*place.insert(advisor(database, id)?),
        };
        let mut denial = Denial { count: *count, harmless, is_probe, ..Denial::of(row, advisor) };
        if is_probe && !harmless {
            denial.fix.insert_str(0, "programs often do without this, but the command failed: ");
        }
        all.push(denial);
    }
    Ok(all)
}

/// A run's denials, its sub-runs' too, in order of first occurrence.
pub fn denials(database: &Connection, run: Id) -> Result<Vec<Denial>> {
    explain(database, run, true)
}

/// Gives the like denials of one directory one rule, where there are several. Credentials keep
/// their own.
fn widen(denials: &mut [Denial], around: &Surroundings) {
    let kind = |denial: &Denial| {
        let (directory, _) = denial.target.rsplit_once('/')?;
        let is_plain = denial.rule.is_some()
            && denial.op.starts_with("fs.")
            && !denial.is_probe
            && !is_credential(&denial.target)
            && directory.rfind('/') > Some(0)
            && !directory.starts_with("/proc/")
            && folders::may_open(directory, around.home.as_deref());
        is_plain.then(|| [directory, &denial.op].map(String::from))
    };
    let mut sizes = HashMap::<_, usize>::new();
    denials.iter().filter_map(kind).for_each(|kind| *sizes.entry(kind).or_default() += 1);
    for denial in denials {
        if let Some(kind) = kind(denial).filter(|kind| sizes[kind] >= SEVERAL)
            && let Some(rule) = denial.rule.take()
        {
            denial.fix = rule.for_all_in(&kind[0], around).to_string();
        }
    }
}

/// Denials of one operation with the same fix share a line.
fn group(mut denials: Vec<Denial>, around: &Surroundings) -> Vec<Denial> {
    widen(&mut denials, around);
    let (mut groups, mut places) = (Vec::<(Denial, HashSet<String>)>::new(), HashMap::new());
    for denial in denials {
        // Such denials as of a keyring and of `bpf` have only their fix in common.
        let apart = (denial.op == "sys" && !denial.target.starts_with("process ")
            || denial.op == "budget")
            .then(|| denial.target.clone());
        let kind = (
            denial.op.clone(),
            denial.reason.clone(),
            denial.fix.clone(),
            denial.would_deny,
            apart,
        );
        let (target, count) = (denial.target.clone(), denial.count);
        let at = *places.entry(kind).or_insert_with(|| {
            groups.push((Denial { count: 0, ..denial }, HashSet::new()));
            groups.len() - 1
        });
        groups[at].0.count += count;
        groups[at].1.insert(target);
    }
    let line = |(first, targets): (Denial, HashSet<String>)| match targets.len() - 1 {
        0 => first,
        more => Denial { target: format!("{} and {more} more", first.target), count: 1, ..first },
    };
    groups.into_iter().map(line).collect()
}

/// What `beadle run` prints when the run ends. Empty if only harmless probes were denied.
pub fn summary(database: &Connection, run: Id) -> Result<Vec<String>> {
    let denials = explain(database, run, false)?;
    if denials.is_empty() {
        return Ok(Vec::new());
    }
    let spec = runs::spec(database, run)?;
    let (audited, denials): (Vec<_>, Vec<_>) =
        group(denials, &spec.surroundings).into_iter().partition(|denial| denial.would_deny);
    let (probes, mut denials): (Vec<_>, Vec<_>) =
        denials.into_iter().partition(|denial| denial.is_probe);
    // A budget explains more than the errors that follow from it.
    denials.sort_by_key(|denial| denial.op != "budget");
    // Of the probes, the last is the likeliest cause of a failure.
    let (all, shown) = (denials.len() + probes.len(), SHOWN.min(denials.len() + SHOWN_PROBES));
    denials.extend(probes.into_iter().rev());
    let mut lines =
        Vec::from_iter(denials.iter().take(shown).map(|denial| format!("denied: {denial}")));
    lines.extend(audited.iter().take(SHOWN_AUDITED).map(Denial::to_string));
    if let more @ 1.. = (all + audited.len()).saturating_sub(lines.len()) {
        lines.push(format!("and {more} more; see `beadle why {}`", run.short()));
    }
    if !audited.is_empty() {
        let output = if spec.policy_file().is_some() { "" } else { " --output POLICY" };
        lines.push(format!("to add these rules: `beadle learn --from {}{output}`", run.short()));
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn advisor() -> Advisor {
        let mut advisor = Advisor::default();
        (advisor.around.cwd, advisor.around.tmpdir) = ("/w".into(), "/tmp/t".into());
        advisor.around.home = Some("/home/u".into());
        advisor
    }

    fn denial(op: &str, target: &str) -> Denial {
        let row = json!({"op": op, "target": target, "reason": "E_CAP_MISSING"});
        Denial::of(&Row::of_parts([row]), &advisor())
    }

    fn three_reads_in(directory: &str) -> Vec<Denial> {
        let read = |name| denial("fs.read", &format!("{directory}/{name}"));
        group(["a", "b", "c"].map(read).into(), &advisor().around)
    }

    #[test]
    fn a_wildcard_comes_with_a_warning() {
        assert_eq!(
            three_reads_in("/w/data")[0].fix,
            r#"add "${CWD}/data/*" to fs.read, which also opens any credential kept there"#
        );
    }

    #[test]
    fn no_wildcard_is_offered_in_a_shared_folder_or_beside_a_known_token() {
        let lines = |directory| three_reads_in(directory).len();
        assert_eq!(
            ["/home/u", "/home/u/.cargo", "/home/u/.config", "/home/u/.local/share", "/etc"]
                .map(lines),
            [3; 5]
        );
        assert_eq!(
            ["/home/u/notes", "/home/u/.cache/tool", "/home/user2/x", "/srv/data"].map(lines),
            [1; 4]
        );
    }

    #[test]
    fn no_rule_is_offered_for_a_private_key_or_a_socket_of_the_session() {
        let cases = [
            ("fs.read", "/home/u/.ssh/work", "--profile ssh-agent"),
            ("fs.write", "/home/u/.gnupg/.#lk1", "--profile gpg-agent"),
            ("fs.read", "/srv/tls/server.key", "outside"),
            ("net.unix", "/tmp/ssh-abc/agent.7", "--profile ssh-agent"),
            ("net.unix", "/run/user/1000/gnupg/S.gpg-agent", "--profile gpg-agent"),
            ("net.unix", "/run/user/1000/bus", "outside"),
            ("net.unix", "@/tmp/.X11-unix/X0", "outside"),
            ("net.unix", "/run/docker.sock", "outside"),
        ];
        for (op, target, words) in cases {
            let fix = denial(op, target).fix;
            assert!(fix.contains(words) && !fix.contains("add \""), "{target}: {fix}");
        }
        assert_eq!(denial("net.unix", "/run/db/socket").fix, r#"add "/run/db/socket" to net.unix"#);
    }

    #[test]
    fn the_smallest_profile_that_allows_it_is_named() {
        let cases = [("fs.read", "/usr/include/stdio.h", "c"), ("net.dns", "pypi.org", "pypi")];
        for (op, target, profile) in cases {
            let fix = denial(op, target).fix;
            assert!(fix.contains(&format!("`--profile {profile}`")), "{target}: {fix}");
        }
    }
}
