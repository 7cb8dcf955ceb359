//! The coding agents that have a profile, and what each needs beyond that profile's rules.

mod credential;
mod lender;
mod places;
mod renewal;
mod settings;

use std::env;
use std::path::{Path, PathBuf};

use beadle_authority::policy::{Api, Effective};

pub use self::lender::{Loans, add_providers};
pub use self::places::apply_places;
pub use self::settings::write_settings;

/// Where a user may have a credential.
#[derive(Clone, Copy)]
enum Source {
    KeyVariable(&'static str),
    LoginVariable(&'static str),
    /// The client's `login_file`.
    File,
}

struct Client {
    /// Of its profile, and of its program.
    name: &'static str,
    api: Api,
    /// Its package on npm, and those that npm may put beside it.
    packages: &'static [&'static str],
    /// Its folder in the home.
    folder: &'static str,
    /// The variable that moves that folder, and where below its value the folder then lies.
    moved_by: (&'static str, &'static str),
    login_file: &'static str,
    /// In the client's own order of preference.
    sources: &'static [Source],
    /// The variable that sends its requests elsewhere.
    address_variable: &'static str,
    log_in: &'static str,
    /// Arguments with which it renews a login that is about to expire, saves it, and calls no model.
    renew: &'static [&'static str],
    /// The names in a project's folders that tell it what to execute.
    obeys: &'static [&'static str],
}

static CLIENTS: [Client; 3] = [
    Client {
        name: "claude",
        api: Api::Anthropic,
        packages: &[
            "@anthropic-ai/claude-code",
            "@anthropic-ai/claude-code-linux-x64",
            "@anthropic-ai/claude-code-linux-arm64",
        ],
        folder: ".claude",
        moved_by: ("CLAUDE_CONFIG_DIR", ""),
        login_file: ".credentials.json",
        sources: &[
            Source::KeyVariable("ANTHROPIC_API_KEY"),
            Source::LoginVariable("CLAUDE_CODE_OAUTH_TOKEN"),
            Source::File,
        ],
        address_variable: "ANTHROPIC_BASE_URL",
        log_in: "claude auth login",
        renew: &["auth", "status"],
        obeys: &[".claude", ".mcp.json"],
    },
    Client {
        name: "codex",
        api: Api::OpenAi,
        packages: &["@openai/codex", "@openai/codex-linux-x64", "@openai/codex-linux-arm64"],
        folder: ".codex",
        moved_by: ("CODEX_HOME", ""),
        login_file: "auth.json",
        sources: &[
            Source::KeyVariable("CODEX_API_KEY"),
            Source::File,
            Source::KeyVariable("OPENAI_API_KEY"),
        ],
        address_variable: "OPENAI_BASE_URL",
        log_in: "codex login",
        renew: &["debug", "models"],
        obeys: &[".codex", ".agents"],
    },
    Client {
        name: "gemini",
        api: Api::Gemini,
        packages: &["@google/gemini-cli", "@lydell", "@github/keytar", "node-pty"],
        folder: ".gemini",
        moved_by: ("GEMINI_CLI_HOME", ".gemini"),
        login_file: "oauth_creds.json",
        sources: &[Source::File, Source::KeyVariable("GEMINI_API_KEY")],
        address_variable: "GOOGLE_GEMINI_BASE_URL",
        log_in: "gemini",
        renew: &["--list-sessions"],
        obeys: &[".gemini", ".agents", ".env"],
    },
];

fn clients_of(policy: &Effective) -> Vec<&'static Client> {
    CLIENTS.iter().filter(|client| policy.has_profile(client.name)).collect()
}

/// The caller's, unless it is empty.
fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}

impl Client {
    /// The user's own folder, if the caller's variable has moved it.
    fn moved_folder(&self) -> Option<PathBuf> {
        let (name, below) = self.moved_by;
        variable(name).filter(|path| path.starts_with('/')).map(|path| Path::new(&path).join(below))
    }

    fn login_path(&self, home: Option<&str>) -> Option<PathBuf> {
        let usual = home.map(|home| Path::new(home).join(self.folder));
        Some(self.moved_folder().or(usual)?.join(self.login_file))
    }
}
