//! Denials in words, each with the smallest rule that would allow it.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use beadle_authority::id::Id;
use beadle_authority::operation;
use beadle_authority::pattern::{matches_name, path};
use beadle_authority::policy::List;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use crate::events::run::Surroundings;
use crate::store::rows::{self, Filter, Row, text};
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

const CREDENTIALS: [&str; 19] = [
    "*/.ssh*",
    "*/.aws*",
    "*/.azure*",
    "*/.config/gcloud*",
    "*/.config/gh*",
    "*/.kube*",
    "*/.docker*",
    "*/.gnupg*",
    "*/.netrc",
    "*/.npmrc",
    "*/.pypirc",
    "*/.env*",
    "*credentials*",
    "*/keyrings*",
    "*/.password-store*",
    "*.pem",
    "*.key",
    "/etc/*shadow*",
    "/etc/ssl/private*",
];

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

/// A path as a policy that moves with the project would write it.
pub fn portable(target: &str, around: &Surroundings) -> String {
    let roots = [
        (Some(&around.tmpdir), "${TMPDIR}"),
        (Some(&around.cwd), "${CWD}"),
        (around.home.as_ref(), "~"),
    ];
    let within = |(root, name): (Option<&String>, &str)| {
        let rest = target
            .strip_prefix(root.filter(|root| *root != "/")?.as_str())
            .filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
        Some(format!("{name}{}", path::escape(rest)))
    };
    roots.into_iter().find_map(within).unwrap_or_else(|| path::escape(target))
}

pub fn is_credential(path: &str) -> bool {
    CREDENTIALS.iter().any(|pattern| matches_name(pattern, path))
}

fn is_harmless(row: &Row, around: &Surroundings) -> bool {
    let is_any = |patterns: &[&str]| {
        patterns.iter().any(|pattern| matches_name(pattern, text(row, "target")))
    };
    // uv lists each folder of the PATH.
    let lists_programs = text(row, "op") == "fs.read"
        && is_any(&["*/bin"])
        && !Path::new(text(row, "target")).starts_with(&around.cwd);
    // pip asks rustc for its version, for its User-Agent.
    lists_programs
        // `ls -l` asks this of each name, and shows it all the same.
        || text(row, "action") == "listxattr"
        || is_any(&WRITE_PROBES)
        || text(row, "op") != "fs.write" && is_any(&PROBES)
        || text(row, "program").starts_with("pip") && is_any(&["*/rustc"])
}

fn rule(row: &Row, around: &Surroundings) -> Option<String> {
    let (target, list) =
        (text(row, "target"), List::allowing(operation::right(text(row, "op")).ok()?)?);
    let (list, pattern) = match (list, text(row, "action")) {
        (_, "socket") | (List::Connect, "send") => return None,
        (List::Dns, _) => (List::Connect, format!("dns:{target}:443")),
        (List::Connect | List::Listen, _) => {
            match (text(row, "name"), target.parse::<std::net::SocketAddr>()) {
                // The name is allowed, but not where it leads.
                _ if text(row, "detail").contains("ip: rule") => {
                    (list, format!("ip:{}", text(row, "address")))
                }
                ("", Ok(_)) => (list, format!("ip:{target}")),
                (name, Ok(address)) => (list, format!("dns:{name}:{}", address.port())),
                _ => (list, format!("dns:{target}")),
            }
        }
        (List::Tools | List::Models | List::Secrets, _) => (list, target.into()),
        // Without `fs.exec`, what is readable may be executed; adding that list would close the
        // rest.
        (List::Exec, _) => {
            return Some(format!(
                "add {} to fs.read (and to fs.exec, if the policy has it)",
                serde_json::json!(portable(target, around))
            ));
        }
        (_, "mkdir") => (list, portable(target, around) + "/**"),
        _ => (list, portable(target, around)),
    };
    Some(format!("add {} to {}", serde_json::json!(pattern), list.key()))
}

/// What to do about a denial.
pub fn fix(row: &Row, around: &Surroundings) -> String {
    let (target, detail) = (text(row, "target"), text(row, "detail"));
    let advice = match text(row, "reason") {
        _ if text(row, "op") == "sys" && text(row, "action") != "unrecorded" => {
            "no policy can allow this".into()
        }
        "E_CAP_MISSING" => rule(row, around)
            .unwrap_or("no policy can allow this: only TCP and DNS leave a run".into()),
        "E_POLICY_DENIED" if text(row, "action") == "symlink" => {
            "a link here could replace a protected name, or a deny rule covers it".into()
        }
        "E_POLICY_DENIED" if text(row, "action") == "bind" => {
            "a program outside the run has this port, and a run may not share it; use another"
                .into()
        }
        "E_POLICY_DENIED" if detail.is_empty() || detail == "a deny rule covers it" => {
            "a deny or readonly rule covers it; `beadle policy explain` names which".into()
        }
        "E_CAP_SCOPE" if detail.is_empty() => {
            "the move would give its content more rights; copy it instead".into()
        }
        "E_CAP_EXPIRED" => "its rule's ttl_ms has passed".into(),
        "E_CAP_RATE" => "its rule's rate_limit is used up".into(),
        "E_CAP_REVOKED" if detail.is_empty() => "its capability was revoked".into(),
        "E_BUDGET_EXCEEDED" if detail.is_empty() => {
            "raise budgets.file_bytes or budgets.bytes".into()
        }
        "E_UNRESOLVED" if detail.is_empty() => {
            "the path is too long, has no name, or changed after the broker had decided".into()
        }
        "E_AUDIT_UNAVAILABLE" if detail.is_empty() => {
            "the broker was down or its disk was full".into()
        }
        _ => detail.to_owned(),
    };
    if text(row, "op").starts_with("fs.") && advice.starts_with("add ") && is_credential(target) {
        format!(
            "warning, this looks like a credential store; only if the run should have it, {advice}"
        )
    } else {
        advice
    }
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
            let [program, op, target, reason] =
                ["program", "op", "target", "reason"].map(|field| text(&row, field).to_owned());
            let number = |field| row.get(field).and_then(serde_json::Value::as_u64);
            let at = *places
                .entry([&program, &op, &target, &reason].map(String::clone))
                .or_insert_with(|| {
                    let (pid, fix, harmless) = (
                        number("pid").unwrap_or(0),
                        fix(&row, &around),
                        is_harmless(&row, &around),
                    );
                    all.push(Denial { program, pid, op, target, reason, count: 0, fix, harmless });
                    all.len() - 1
                });
            all[at].count += number("count").unwrap_or(1);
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
            let rule = |path: &str| {
                serde_json::json!(portable(path, around))
                    .to_string()
                    .trim_end_matches('"')
                    .to_owned()
            };
            // The broker does not look into a user's folders, so it cannot tell what else is there.
            if denial.fix.contains(&rule(&denial.target)) {
                denial.fix = denial.fix.replace(&rule(&denial.target), &(rule(&kind[0]) + "/*"))
                    + ", which also opens any credential kept there";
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
        let denial = |target: String| Denial {
            program: "cat".into(),
            pid: 1,
            op: "fs.read".into(),
            fix: fix(&row("fs.read", &target), &around()),
            target,
            reason: "E_CAP_MISSING".into(),
            count: 1,
            harmless: false,
        };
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
