//! What to do about a denial: the profile or the rule that would allow it, or why there is none.

use std::fmt;

use beadle_authority::operation::{CEILING, Reason};

use super::advisor::Advisor;
use super::rule::Rule;
use super::sensitive::{Key, is_any, is_session_socket};
use super::{folders, git};
use crate::events::row::{Cause, Row};

const NO_NAMESPACES: &str = "user namespaces are refused, and no policy can allow them; turn off \
    the program's own sandbox, as with Chromium's --no-sandbox, or run that step outside";

pub enum Fix {
    Add(Rule),
    /// A built-in profile to add.
    Profile(String),
    /// Nothing to add, and why.
    Advice(String),
}

/// How to use a key without reading it.
fn through_agent(key: Key, advisor: &Advisor) -> String {
    let (profile, how) = match key {
        Key::Ssh => {
            ("ssh-agent", "load the key with `ssh-add` outside, and have SSH_AUTH_SOCK set")
        }
        Key::Gpg => ("gpg-agent", "start the agent outside with `gpgconf --launch gpg-agent`"),
        Key::Other => {
            return "this looks like a private key, a credential that a run should not have; run \
                    that step outside"
                .into();
        }
    };
    let add = match advisor.has_profile(profile) {
        true => String::new(),
        false => format!(", and {}", Fix::Profile(profile.into())),
    };
    format!("a private key is a credential that stays with its agent; {how}{add}")
}

impl Fix {
    /// For what no rule allowed.
    fn of_missing(row: &Row, advisor: &Advisor) -> Self {
        let (target, around) = (row.target(), &advisor.around);
        let (is_file, is_socket) = (row.op().starts_with("fs."), row.op() == "net.unix");
        // ssh-keygen signs with a key of any name.
        let signs = row.program() == "ssh-keygen"
            && row.op() == "fs.read"
            && !target.starts_with("/etc/")
            && !(target.ends_with(".pub") && advisor.has_profile("ssh-agent"));
        let key = match is_socket {
            true => Key::behind(target),
            false => Key::at(target).or(signs.then_some(Key::Ssh)).filter(|_| is_file),
        };
        if let Some(key) = key {
            return Self::Advice(through_agent(key, advisor));
        }
        if advisor.ceilings.close_https_for(row) {
            return Self::Advice(format!(
                "add \"dns:{target}:PORT\" to net.connect, for a port or an address that {CEILING} allows"
            ));
        }
        // A toolchain's profile moves its cache, and so has no rule for the usual place.
        let is_cache = row.op() == "fs.write"
            && around.home.as_ref().is_some_and(|home| target.starts_with(&format!("{home}/.")))
            && (row.action() == "mkdir"
                || folders::of_program(target, false, around.home.as_deref()).is_some());
        // Where the repository of a linked work tree lies, only the launcher knows.
        let is_repository = is_any(&["*/.git/worktrees/*", "*/.git/modules/*"], target);
        let named = advisor.profile_named(row.program()).filter(|_| is_cache || is_repository);
        if let Some(profile) = advisor.profile_allowing(row).or(named) {
            return Self::Profile(profile.into());
        }
        let advice = if is_socket && is_session_socket(target, around) {
            "this socket would let the run act as you outside it; run that step outside".into()
        } else if let Some(advice) = git::outside_the_run(row, advisor) {
            advice
        } else if row.action() != "mkdir"
            && is_file
            && folders::is_shared(target, around.home.as_deref())
        {
            "many programs share this folder; add only the folder in it that the run needs".into()
        } else if let Some(rule) = Rule::allowing(row, advisor) {
            return Self::Add(rule);
        } else if row.op() == "net.close" {
            row.detail().into()
        } else {
            "no policy can allow this: only TCP and DNS leave a run".into()
        };
        Self::Advice(advice)
    }

    /// For what a deny or a guard covers.
    fn of_denied(row: &Row, advisor: &Advisor) -> Self {
        let deny = advisor.deny_covering(row).unwrap_or_else(|| {
            let what = match row.action() {
                "symlink" => "a link here could replace a protected name, or a deny rule covers it",
                _ => {
                    "one of Beadle's guards covers it, or a deny rule of another run in its family"
                }
            };
            format!("{what}; `beadle policy explain` names which")
        });
        Self::Advice(match git::mend_checkout(row, advisor) {
            Some(mend) => format!("{deny}; {mend}"),
            None => deny,
        })
    }

    pub fn of(row: &Row, advisor: &Advisor) -> Self {
        if let Some(advice) = advisor.blame_ceiling(row) {
            return Self::Advice(advice);
        }
        let advice = match (row.reason(), row.action(), row.cause()) {
            (_, "user-namespace", _) => NO_NAMESPACES,
            (_, "ptrace", _) => "no policy can allow this: a run sees only its own processes",
            (_, "ipc", _) => {
                "no policy can allow this: a run uses only the System V objects that it made, and no POSIX queue"
            }
            (_, action, _) if row.op() == "sys" && action != "unrecorded" => {
                "no policy can allow this"
            }
            // Only the broker had the request, and it has named the rule.
            (.., Cause::HttpRule | Cause::ModelSetting) => row.detail(),
            (Some(Reason::Missing), ..) => return Self::of_missing(row, advisor),
            _ if row.would_deny() => return Self::of_missing(row, advisor),
            (Some(Reason::Denied), "bind", _) => {
                "a program outside the run has this port, and a run may not share it; use another"
            }
            (Some(Reason::Denied), _, Cause::Unstated | Cause::DenyRule) => {
                return Self::of_denied(row, advisor);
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
            Self::Profile(name) => {
                write!(formatter, "add `--profile {name}`, or \"{name}\" to the policy's profiles")
            }
            Self::Advice(words) => formatter.write_str(words),
        }
    }
}
