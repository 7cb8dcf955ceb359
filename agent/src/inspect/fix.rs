//! What to do about a denial: the smallest rule that would allow it, or why there is none.

use std::fmt;
use std::net::SocketAddr;

use beadle_authority::operation::{self, Reason};
use beadle_authority::pattern::{matches_name, path};
use beadle_authority::policy::List;

use crate::events::row::{Cause, Row};
use crate::events::run::Surroundings;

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

/// A rule to add to a policy.
#[derive(Clone, Debug)]
pub struct Rule {
    list: List,
    pattern: String,
    /// A new directory is of no use without what goes into it.
    with_contents: bool,
    opens_credentials: bool,
}

impl Rule {
    fn allowing(row: &Row, around: &Surroundings) -> Option<Self> {
        let (target, list) = (row.target(), List::allowing(operation::right(row.op()).ok()?)?);
        let (list, pattern) = match (list, row.action()) {
            (_, "socket") | (List::Connect, "send") => return None,
            (List::Dns, _) => (List::Connect, format!("dns:{target}:443")),
            (List::Connect | List::Listen, _) => (list, endpoint(row)),
            (List::Tools | List::Models | List::Secrets, _) => (list, target.into()),
            _ => (list, portable(target, around)),
        };
        Some(Self {
            list,
            pattern,
            with_contents: row.action() == "mkdir",
            opens_credentials: row.op().starts_with("fs.") && is_credential(target),
        })
    }

    /// The same for every name in `directory`.
    pub fn for_all_in(self, directory: &str, around: &Surroundings) -> Self {
        Self { pattern: portable(directory, around) + "/*", ..self }
    }
}

/// The pattern for the other end of a connection.
fn endpoint(row: &Row) -> String {
    let target = row.target();
    match (row.cause(), row.address(), row.name(), target.parse::<SocketAddr>()) {
        (Cause::NoAddressRule, Some(address), ..) => format!("ip:{address}"),
        (.., None, Ok(_)) => format!("ip:{target}"),
        (.., Some(name), Ok(address)) => format!("dns:{name}:{}", address.port()),
        _ => format!("dns:{target}"),
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        if self.opens_credentials {
            formatter.write_str(
                "warning, this looks like a credential store; only if the run should have it, ",
            )?;
        }
        let below = if self.with_contents { "/**" } else { "" };
        write!(formatter, "add {} to ", serde_json::json!(format!("{}{below}", self.pattern)))?;
        formatter.write_str(match self.list {
            // Without `fs.exec`, what is readable may be executed. Adding that list would close
            // the rest.
            List::Exec => "fs.read (and to fs.exec, if the policy has it)",
            list => list.key(),
        })
    }
}

pub enum Fix {
    Add(Rule),
    /// No rule to add, and why.
    Advice(String),
}

impl Fix {
    pub fn of(row: &Row, around: &Surroundings) -> Self {
        let advice = match (row.reason(), row.action(), row.cause()) {
            (_, action, _) if row.op() == "sys" && action != "unrecorded" => {
                "no policy can allow this"
            }
            (Some(Reason::Missing), ..) => match Rule::allowing(row, around) {
                Some(rule) => return Self::Add(rule),
                None => "no policy can allow this: only TCP and DNS leave a run",
            },
            (Some(Reason::Denied), "symlink", _) => {
                "a link here could replace a protected name, or a deny rule covers it"
            }
            (Some(Reason::Denied), "bind", _) => {
                "a program outside the run has this port, and a run may not share it; use another"
            }
            (Some(Reason::Denied), _, Cause::Unstated | Cause::DenyRule) => {
                "a deny or readonly rule covers it; `beadle policy explain` names which"
            }
            (Some(Reason::Expired), ..) => "its rule's ttl_ms has passed",
            (Some(Reason::Rate), ..) => "its rule's rate_limit is used up",
            (Some(Reason::Scope), _, Cause::Unstated) => {
                "the move would give its content more rights; copy it instead"
            }
            (Some(Reason::Revoked), _, Cause::Unstated) => "its capability was revoked",
            (Some(Reason::Budget), _, Cause::Unstated) => {
                "raise budgets.file_bytes or budgets.bytes"
            }
            (Some(Reason::Unresolved), _, Cause::Unstated) => {
                "the path is too long, has no name, or changed after the broker had decided"
            }
            (Some(Reason::AuditUnavailable), _, Cause::Unstated) => {
                "the broker was down or its disk was full"
            }
            _ => row.detail(),
        };
        Self::Advice(advice.into())
    }
}

impl fmt::Display for Fix {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Add(rule) => rule.fmt(formatter),
            Self::Advice(words) => formatter.write_str(words),
        }
    }
}
