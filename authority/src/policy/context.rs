//! Where a policy is applied, and so what its variables mean.

use super::links::{Files, follow};
use super::profiles;
use crate::operation::advise;

/// The repository whose work tree holds the current directory.
#[derive(Clone)]
pub struct Repository {
    /// The top of the work tree.
    pub work_tree: String,
    /// `.git`, or the directory to which that file leads.
    pub own: String,
    pub common: String,
    /// The `.git` file of a linked work tree or a submodule.
    pub pointer: Option<String>,
}

/// Where a policy is applied. The paths have no links in them.
#[derive(Clone, Default)]
pub struct Context<'a> {
    pub cwd: String,
    pub home: Option<String>,
    pub tmpdir: String,
    /// The `beadle` binary.
    pub binary: Option<String>,
    /// The policy's own file.
    pub policy_file: Option<String>,
    pub repository: Option<Repository>,
    pub files: Option<&'a dyn Files>,
    /// An image made the links in `files`, so only denies follow them.
    pub is_image: bool,
    /// The project's folder, which holds each `${STATE}`. Without one, that means `${TMPDIR}`.
    pub state: Option<String>,
    /// The sockets of the user's key agents.
    pub ssh_agent: Option<String>,
    pub gpg_agent: Option<String>,
    /// `OWNER/NAME` of the repository on GitHub that is the project's origin.
    pub origin: Option<String>,
}

pub(super) const VARIABLES: [&str; 11] = [
    "CWD",
    "HOME",
    "TMPDIR",
    "STATE",
    "BEADLE",
    "SSH_AUTH_SOCK",
    "GPG_AGENT_SOCK",
    "GIT_DIR",
    "GIT_COMMON_DIR",
    "GIT_POINTER",
    "GIT_WORK_TREE",
];

/// What is before and after the first `${`.
pub(super) fn split_at_variable(text: &str) -> Option<(&str, &str)> {
    let at = text.as_bytes().windows(2).position(|pair| pair == b"${")?;
    Some((&text[..at], &text[at + 2..]))
}

impl Context<'_> {
    /// Gives every variable a value, for checking a policy's syntax.
    pub(super) fn example() -> Self {
        let path = || "/x".to_owned();
        let repository = Some(Repository {
            work_tree: path(),
            own: path(),
            common: path(),
            pointer: Some(path()),
        });
        Self {
            cwd: path(),
            home: Some(path()),
            tmpdir: path(),
            binary: Some(path()),
            ssh_agent: Some(path()),
            gpg_agent: Some(path()),
            repository,
            ..Self::default()
        }
    }

    /// Replaces variables with their `quote`d values. `None` if one of them has no value here.
    pub(super) fn expand(
        &self,
        text: &str,
        quote: fn(&str) -> String,
    ) -> Result<Option<String>, String> {
        let (mut expanded, mut rest) = (String::new(), text);
        loop {
            let name;
            match rest.strip_prefix('~').filter(|_| rest.len() == text.len()) {
                Some(after) if after.is_empty() || after.starts_with('/') => {
                    (name, rest) = ("HOME", after);
                }
                _ => {
                    let Some((before, after)) = split_at_variable(rest) else {
                        return Ok(Some(expanded + rest));
                    };
                    expanded += before;
                    (name, rest) = after.split_once('}').ok_or("\"${\" has no closing brace")?;
                }
            }
            let state = profiles::part_named(name).map(|part| self.state_of(part));
            let value = match name {
                _ if state.is_some() => state.as_ref(),
                "SSH_AUTH_SOCK" => self.ssh_agent.as_ref(),
                "GPG_AGENT_SOCK" => self.gpg_agent.as_ref(),
                "CWD" => Some(&self.cwd),
                "HOME" => self.home.as_ref(),
                "TMPDIR" => Some(&self.tmpdir),
                "BEADLE" => self.binary.as_ref(),
                "GIT_DIR" => self.repository.as_ref().map(|repository| &repository.own),
                "GIT_COMMON_DIR" => self.repository.as_ref().map(|repository| &repository.common),
                "GIT_WORK_TREE" => self.repository.as_ref().map(|repository| &repository.work_tree),
                "GIT_POINTER" => {
                    self.repository.as_ref().and_then(|repository| repository.pointer.as_ref())
                }
                _ => {
                    return Err(format!(
                        "unknown variable ${{{name:.40}}}; {}",
                        advise(name, VARIABLES)
                    ));
                }
            };
            let Some(value) = value else { return Ok(None) };
            expanded.reserve(value.len() + rest.len());
            expanded += &quote(value);
        }
    }

    fn state_of(&self, part: &str) -> String {
        self.state.as_ref().map_or(self.tmpdir.clone(), |folder| format!("{folder}/{part}"))
    }

    /// A run under any policy could have made such a name.
    pub(super) fn is_in_state(&self, path: &str) -> bool {
        let rest = self.state.as_ref().and_then(|folder| path.strip_prefix(folder));
        rest.is_some_and(|rest| rest.starts_with('/'))
    }

    /// The resolved form of a path that a person gave.
    pub fn locate(&self, path: &str) -> String {
        let path = self.expand(path, str::to_owned).ok().flatten().unwrap_or_else(|| path.into());
        let absolute = if path.starts_with('/') { path } else { format!("{}/{path}", self.cwd) };
        self.follow(&absolute)
    }

    /// An absolute path with its links followed.
    pub fn follow(&self, path: &str) -> String {
        Some(follow(self.files, path).target).filter(|path| !path.is_empty()).unwrap_or("/".into())
    }

    /// Could a run have made this name by taking a free one in `/tmp` or `/dev/shm`? Not if the
    /// directory there holds the run's own surroundings, and so was there before it.
    pub(super) fn is_claimable(&self, path: &str) -> bool {
        ["/tmp/", "/dev/shm/"].iter().any(|shared| {
            let Some(rest) = path.strip_prefix(shared) else { return false };
            let top = format!("{shared}{}/", rest.split('/').next().unwrap_or(rest));
            ![Some(&self.cwd), self.home.as_ref(), self.policy_file.as_ref()]
                .iter()
                .flatten()
                .any(|known| format!("{known}/").starts_with(&top))
        })
    }
}
