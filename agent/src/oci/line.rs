//! runc's command line, as far as Beadle must understand it. What could start a process and is not
//! known is refused.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use crate::events::container::is_plain_name;

/// Flags before the command that take a value: ours, runc's and crun's.
const GLOBAL_WITH_VALUE: [&str; 10] = [
    "runtime",
    "policy",
    "state-dir",
    "root",
    "log",
    "log-format",
    "log-level",
    "criu",
    "rootless",
    "cgroup-manager",
];
/// Commands that start no process in a container.
const HARMLESS: [&str; 14] = [
    "start", "state", "kill", "delete", "pause", "resume", "ps", "list", "events", "update",
    "spec", "features", "help", "h",
];
/// The flags of `create`, `run` and `exec`.
const WITH_VALUE: [&str; 19] = [
    "bundle",
    "b",
    "console-socket",
    "pidfd-socket",
    "pid-file",
    "preserve-fds",
    "process",
    "p",
    "cap",
    "c",
    "cwd",
    "env",
    "e",
    "user",
    "u",
    "additional-gids",
    "g",
    "process-label",
    "apparmor",
];
const WITHOUT_VALUE: [&str; 10] = [
    "no-pivot",
    "no-new-keyring",
    "no-subreaper",
    "keep",
    "detach",
    "d",
    "tty",
    "t",
    "no-new-privs",
    "ignore-paused",
];

#[derive(Debug, PartialEq)]
pub enum Verb {
    /// `create` or `run`.
    Create {
        id: String,
        bundle: PathBuf,
    },
    Exec {
        id: String,
        process: Option<PathBuf>,
        capabilities: Vec<String>,
    },
    Other,
}

#[derive(Default)]
pub struct Line {
    pub runtime: Option<PathBuf>,
    pub policy: Option<String>,
    pub state: Option<PathBuf>,
    pub log: Option<PathBuf>,
    pub logs_json: bool,
    /// All but our own flags.
    pub passed: Vec<OsString>,
    /// Where the command stands among them, or would.
    command: usize,
}

/// A flag's name, and the value that is joined to it. runc takes one dash as well as two.
fn as_flag(word: &OsStr) -> Option<(&str, Option<OsString>)> {
    let rest = word.as_bytes().strip_prefix(b"-")?;
    let mut parts = rest.strip_prefix(b"-").unwrap_or(rest).splitn(2, |&byte| byte == b'=');
    let name = str::from_utf8(parts.next()?).unwrap_or("?");
    Some((name, parts.next().map(|value| OsStr::from_bytes(value).into())))
}

impl Line {
    pub fn read(words: Vec<OsString>) -> Self {
        let (mut line, mut words) = (Self::default(), words.into_iter().peekable());
        while let Some(word) = words.next_if(|word| as_flag(word).is_some()) {
            let Some((name, joined)) = as_flag(&word) else { break };
            let apart =
                (joined.is_none() && GLOBAL_WITH_VALUE.contains(&name)).then(|| words.next());
            let apart = apart.flatten();
            let value = joined.or(apart.clone()).unwrap_or_default();
            match name {
                "runtime" => line.runtime = Some(value.into()),
                "policy" => line.policy = Some(value.to_string_lossy().into()),
                "state-dir" => line.state = Some(value.into()),
                _ => {
                    line.logs_json |= name == "log-format" && value == "json";
                    // crun can name other kinds of log in the same flag.
                    let is_log = name == "log" && value.as_bytes().starts_with(b"/");
                    line.log = is_log.then(|| value.into()).or(line.log);
                    line.passed.extend([word.clone()].into_iter().chain(apart));
                }
            }
        }
        line.command = line.passed.len();
        line.passed.extend(words);
        line
    }

    pub fn verb(&self) -> Result<Verb> {
        let Some((command, rest)) = self.passed[self.command..].split_first() else {
            return Ok(Verb::Other);
        };
        let command = command.to_string_lossy();
        match &*command {
            "create" | "run" | "exec" => {}
            _ if HARMLESS.contains(&&*command) => return Ok(Verb::Other),
            "checkpoint" | "restore" => bail!(
                "{command} is refused, since a restored process would not be confined; start the container anew"
            ),
            _ => bail!(
                "{command:.80?} is no command of runc's that Beadle knows; use a newer Beadle"
            ),
        }
        let (mut id, mut bundle, mut process, mut capabilities) =
            (None, ".".into(), None, Vec::new());
        let mut words = rest.iter();
        // For `exec`, what follows the id is the program.
        while let Some(word) = words.next().filter(|_| command != "exec" || id.is_none()) {
            let Some((name, joined)) = as_flag(word) else {
                ensure!(id.replace(word).is_none(), "{command} takes one container's id");
                continue;
            };
            if matches!(name, "help" | "h") && rest.len() == 1 {
                return Ok(Verb::Other);
            } else if WITHOUT_VALUE.contains(&name) {
                continue;
            }
            ensure!(WITH_VALUE.contains(&name), "{command} --{name:.80} is refused; leave it out");
            let value = joined.or_else(|| words.next().cloned());
            let value = value.with_context(|| format!("--{name} needs a value"))?;
            match name {
                "bundle" | "b" => bundle = value.into(),
                "process" | "p" => process = Some(value.into()),
                "cap" | "c" => capabilities.push(value.to_string_lossy().into()),
                "preserve-fds" => ensure!(
                    value == "0",
                    "--preserve-fds is refused, since a run gets only its standard streams; leave it out"
                ),
                _ => {}
            }
        }
        let id = id.and_then(|id| id.to_str()).filter(|id| is_plain_name(id)).map(String::from);
        let id = id.with_context(|| {
            format!("{command} needs a container's id, of up to 200 letters, digits and ._-+")
        })?;
        Ok(match &*command {
            "exec" => Verb::Exec { id, process, capabilities },
            _ => Verb::Create { id, bundle },
        })
    }

    /// Puts them first among the command's.
    pub fn add_flags(&mut self, flags: Vec<String>) {
        let at = self.command + 1;
        self.passed.splice(at..at, flags.into_iter().map(Into::into));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Line {
        Line::read(line.split(' ').map(Into::into).collect())
    }

    #[test]
    fn our_flags_are_taken_out_wherever_an_engine_puts_them() {
        let line =
            read("--root create --policy=ci --log /l -log-format json --runtime /r create -b /b x");
        assert_eq!(
            line.passed.join(" ".as_ref()),
            "--root create --log /l -log-format json create -b /b x"
        );
        assert_eq!((line.policy.as_deref(), line.logs_json), (Some("ci"), true));
        assert_eq!(line.verb().unwrap(), Verb::Create { id: "x".into(), bundle: "/b".into() });
    }

    #[test]
    fn what_follows_the_id_of_an_exec_is_not_read() {
        let verb = read("exec -d --cap=CAP_BPF -p /p x sh --cgroup y").verb().unwrap();
        let (process, capabilities) = (Some("/p".into()), vec!["CAP_BPF".into()]);
        assert_eq!(verb, Verb::Exec { id: "x".into(), process, capabilities });
    }

    #[test]
    fn what_could_start_an_unconfined_process_is_refused() {
        let lines = [
            "restore x",
            "--new-flag value run x",
            "run --config /other x",
            "exec --cgroup sub x sh",
            "exec -cCAP_BPF x sh",
            "create --preserve-fds 1 x",
            "create ../x",
            "create",
            "run x --bundle",
            "run --pid-file -h",
        ];
        lines.iter().for_each(|line| assert!(read(line).verb().is_err(), "{line}"));
        for line in ["--version", "--root /r delete --force x", "run --help"] {
            assert_eq!(read(line).verb().unwrap(), Verb::Other);
        }
    }
}
