//! The rule that would allow what was denied, wide enough that the next run gets further than one
//! more file.

use std::fmt;
use std::net::SocketAddr;

use beadle_authority::operation;
use beadle_authority::pattern::path;
use beadle_authority::policy::List;

use super::advisor::{Advisor, portable};
use super::folders;
use super::sensitive::{is_any, is_credential};
use crate::events::row::{Cause, Row};
use crate::events::run::Surroundings;

/// Programs whose name says nothing of the tool that they run.
const GENERIC: [&str; 10] =
    ["mkdir", "install", "env", "sh", "bash", "dash", "python*", "node*", "perl", "ruby"];

/// A rule to add to a policy.
#[derive(Clone, Debug)]
pub struct Rule {
    list: List,
    pattern: String,
    breadth: Breadth,
    opens_credentials: bool,
}

#[derive(Clone, Debug, PartialEq)]
enum Breadth {
    Exact,
    /// A folder that the run is about to make.
    New,
    /// The same, in a shared folder that is missing too.
    NewIn(String),
    /// A folder that is there, with who knows what in it.
    Existing,
}

/// The process in `/proc` that `target` is about, and the rest of the path.
pub fn in_proc(target: &str) -> Option<(u32, &str)> {
    let rest = target.strip_prefix("/proc/")?;
    let (pid, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Some((pid.parse().ok()?, rest))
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

/// The folder that a tool wanted in `shared`, when it could not even make `shared`. No call named
/// it, so the command line or the tool's name must.
fn intended(shared: &str, row: &Row, advisor: &Advisor) -> String {
    let home = advisor.around.home.as_deref();
    let last = shared.rsplit('/').next().unwrap_or_default();
    let spelled_out = advisor.command.iter().find_map(|word| {
        let rest = word.split_once(&format!("{last}/"))?.1;
        let rest = rest.split(|c: char| !c.is_alphanumeric() && !"/._-".contains(c)).next()?;
        folders::of_program(&format!("{shared}/{rest}"), true, home)
            .filter(|folder| !folder.ends_with(['/', '.']))
            .map(String::from)
    });
    spelled_out.unwrap_or_else(|| {
        let words = advisor.command.iter().filter_map(|word| word.rsplit('/').next());
        let is_name = |name: &&str| {
            name.starts_with(char::is_alphanumeric)
                && !name.contains(' ')
                && !is_any(&GENERIC, name)
        };
        let name = [row.program()].into_iter().chain(words).find(is_name).unwrap_or("TOOL");
        let between = if last == ".local" { "/share" } else { "" };
        format!("{shared}{between}/{}", name.split('.').next().unwrap_or(name))
    })
}

fn for_file(row: &Row, advisor: &Advisor) -> (String, Breadth) {
    let (target, around) = (row.target(), &advisor.around);
    let home = around.home.as_deref();
    let whole = |folder: &str, breadth| (portable(folder, around) + "/**", breadth);
    if let Some((_, rest)) = in_proc(target) {
        return (format!("/proc/*{}", path::escape(rest)), Breadth::Exact);
    }
    let is_new = row.action() == "mkdir";
    if is_new && folders::is_shared(target, home) {
        let folder = intended(target, row, advisor);
        let parent = folder.rsplit_once('/').map_or(target, |(parent, _)| parent);
        return whole(&folder, Breadth::NewIn(portable(parent, around)));
    }
    let is_folder = is_new || row.op() == "fs.read" && advisor.is_folder(target);
    // A project may lie in `/opt` or in a hidden folder, and its neighbours are not its own.
    let folder = folders::of_program(target, is_folder, home)
        .filter(|folder| {
            !is_credential(target) && !std::path::Path::new(&around.cwd).starts_with(folder)
        })
        .or((is_new || is_folder && folders::may_open(target, home)).then_some(target));
    match folder {
        Some(folder) if is_new && folder == target => whole(folder, Breadth::New),
        Some(folder) => whole(folder, Breadth::Existing),
        None => (portable(target, around), Breadth::Exact),
    }
}

impl Rule {
    pub fn allowing(row: &Row, advisor: &Advisor) -> Option<Self> {
        let (target, list) = (row.target(), List::allowing(operation::right(row.op()).ok()?)?);
        let exact = |pattern| (pattern, Breadth::Exact);
        let (list, (pattern, breadth)) = match (list, row.action()) {
            (_, "socket") | (List::Connect, "send") => return None,
            (List::Dns, _) => (List::Connect, exact(format!("dns:{target}:443"))),
            (List::Connect | List::Listen, _) => (list, exact(endpoint(row))),
            (List::Tools | List::Models | List::Secrets, _) => (list, exact(target.into())),
            (List::Unix, _) => (list, exact(portable(target, &advisor.around))),
            _ => (list, for_file(row, advisor)),
        };
        let opens_credentials = row.op().starts_with("fs.") && is_credential(target);
        Some(Self { list, pattern, breadth, opens_credentials })
    }

    /// Does it cover one name alone?
    pub fn is_exact(&self) -> bool {
        self.breadth == Breadth::Exact
    }

    /// The same for every name in `directory`.
    pub fn for_all_in(self, directory: &str, around: &Surroundings) -> Self {
        Self { pattern: portable(directory, around) + "/*", breadth: Breadth::Existing, ..self }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        if self.opens_credentials {
            formatter.write_str(
                "warning, this looks like a credential store; only if the run should have it, ",
            )?;
        }
        if let Breadth::NewIn(shared) = &self.breadth {
            write!(
                formatter,
                "make {shared} outside the run; then, for the tool's own folder there, "
            )?;
        }
        write!(formatter, "add {} to ", serde_json::json!(self.pattern))?;
        formatter.write_str(match self.list {
            // Without `fs.exec`, what is readable may be executed. Adding that list would close
            // the rest.
            List::Exec => "fs.read (and to fs.exec, if the policy has it)",
            // Write does not imply read, and a program reads what it keeps in its folder.
            List::Write if !self.is_exact() => "fs.write and fs.read",
            list => list.key(),
        })?;
        if self.breadth == Breadth::Existing {
            formatter.write_str(", which also opens any credential kept there")?;
        }
        Ok(())
    }
}
