//! The files and sockets that advice must be careful with, known by their names.

use std::path::Path;

use beadle_authority::pattern::matches_name;

use crate::events::run::Surroundings;

/// Folders that are there to hold credentials.
const STORES: [&str; 10] = [
    "*/.ssh*",
    "*/.aws*",
    "*/.azure*",
    "*/.config/gcloud*",
    "*/.config/gh*",
    "*/.kube*",
    "*/.docker*",
    "*/.gnupg*",
    "*/.password-store*",
    "/etc/ssl/private*",
];

const CREDENTIALS: [&str; 8] = [
    "*/.netrc",
    "*/.npmrc",
    "*/.pypirc",
    "*/.env*",
    "*credentials*",
    "*/keyrings*",
    "*.pem",
    "/etc/*shadow*",
];

const SSH_KEYS: [&str; 5] = ["*/.ssh/*", "*/id_rsa*", "*/id_ecdsa*", "*/id_ed25519*", "*/id_dsa*"];
/// What lies beside them.
const SSH_OTHERS: [&str; 5] =
    ["*.pub", "*/config*", "*/known_hosts*", "*/authorized_keys*", "*/allowed_signers"];
const OTHER_KEYS: [&str; 7] = [
    "*.key",
    "*key.pem",
    "*.p12",
    "*.pfx",
    "/etc/ssl/private*",
    "/etc/pki/*/private*",
    "/etc/ssh/*_key",
];

const SSH_AGENTS: [&str; 5] =
    ["/tmp/ssh-*/agent.*", "*ssh-agent*", "*/openssh_agent", "*/keyring/ssh", "*/gcr/ssh"];

/// Whoever connects to one of these can start programs or type outside the run.
const SESSION_SOCKETS: [&str; 13] = [
    "/run/user/*",
    "*/.X11-unix/*",
    "*/.ICE-unix/*",
    "*/tmux-*",
    "/run/screen/*",
    "*/dbus*",
    "*/vscode-*",
    "*/emacs*",
    "*/nvim*",
    "*/docker.sock",
    "*/podman.sock",
    "*/containerd.sock",
    "/run/systemd/private",
];

pub(super) fn is_any(patterns: &[&str], text: &str) -> bool {
    patterns.iter().any(|pattern| matches_name(pattern, text))
}

pub fn is_credential_store(path: &str) -> bool {
    is_any(&STORES, path)
}

pub fn is_credential(path: &str) -> bool {
    is_credential_store(path) || is_any(&CREDENTIALS, path) || Key::at(path).is_some()
}

/// A private key, or the place that keeps it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Key {
    Ssh,
    Gpg,
    Other,
}

impl Key {
    pub fn at(path: &str) -> Option<Self> {
        if is_any(&SSH_KEYS, path) && !is_any(&SSH_OTHERS, path) || path.ends_with("/.ssh") {
            Some(Self::Ssh)
        } else if is_any(&["*/.gnupg", "*/.gnupg/*"], path) {
            Some(Self::Gpg)
        } else {
            is_any(&OTHER_KEYS, path).then_some(Self::Other)
        }
    }

    /// The kind that the agent at `socket` holds.
    pub fn behind(socket: &str) -> Option<Self> {
        if is_any(&SSH_AGENTS, socket) || socket.ends_with("/S.gpg-agent.ssh") {
            Some(Self::Ssh)
        } else {
            socket.contains("/S.gpg-agent").then_some(Self::Gpg)
        }
    }
}

/// A socket of the user's own programs, or of a service that starts programs for them.
pub fn is_session_socket(socket: &str, around: &Surroundings) -> bool {
    let is_below = |folder: &String| Path::new(socket).starts_with(folder);
    is_any(&SESSION_SOCKETS, socket)
        || around.home.as_ref().is_some_and(is_below) && !is_below(&around.cwd)
}

/// For the rules of `fs.read` that were learned.
pub fn credential_warnings<'a>(
    readable: impl Iterator<Item = &'a String>,
) -> impl Iterator<Item = String> {
    let stores = readable.filter(|rule| is_credential(rule));
    stores.map(|rule| format!("\"{rule}\" looks like a credential store"))
}
