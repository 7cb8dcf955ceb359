//! The user's ssh-agent and gpg-agent, which sign for a run that never sees the key.

use std::env;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use beadle_authority::policy::{Effective, Policy};

use super::broker::own_socket;
use super::user::Account;

/// GnuPG runs outside the run here, and the user's `PATH` may hold folders that a run can write.
const SYSTEM_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Their sockets.
pub struct Agents {
    pub ssh_agent: Option<String>,
    pub gpg_agent: Option<String>,
}

/// The output of one of GnuPG's programs, run as the user.
fn ask_gnupg(words: &[&str], account: &Account) -> Result<Vec<u8>> {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).env("PATH", SYSTEM_PATH).current_dir("/").stdin(Stdio::null());
    if account.groups.is_some() {
        command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
        command.env_clear().env("PATH", SYSTEM_PATH);
        command.envs(account.home.iter().map(|home| ("HOME", home)));
    }
    let step = || format!("profile gpg-agent: `{}` failed", words.join(" "));
    let output = command.output().with_context(|| step() + "; install GnuPG")?;
    ensure!(
        output.status.success(),
        "{}: {}",
        step(),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(output.stdout)
}

fn gnupg_place(name: &str, account: &Account) -> Result<String> {
    let output = ask_gnupg(&["gpgconf", "--list-dirs", name], account)?;
    Ok(String::from_utf8(output)?.trim_end_matches('\n').into())
}

/// The restricted socket, which signs and decrypts. The usual one also exports private keys.
fn gpg_socket(account: &Account) -> Result<String> {
    // The parent run's home has a link to it.
    if own_socket().is_some() {
        let link = Path::new(&gnupg_place("homedir", account)?).join("S.gpg-agent");
        let target = fs::read_link(link).context("profile gpg-agent: the parent run lacks it")?;
        return Ok(target.to_string_lossy().into());
    }
    gnupg_place("agent-extra-socket", account)
}

impl Agents {
    pub fn find(policy: &Policy, account: &Account) -> Self {
        let wants_gpg = policy.profiles.contains(&"gpg-agent")
            || policy.rules.iter().any(|rule| rule.text.contains("${GPG_AGENT_SOCK}"));
        Self {
            ssh_agent: env::var("SSH_AUTH_SOCK").ok().filter(|path| path.starts_with('/')),
            gpg_agent: wants_gpg.then(|| gpg_socket(account).ok()).flatten(),
        }
    }

    pub fn warn_of_missing(&self, policy: &Policy) {
        if self.ssh_agent.is_none() && policy.profiles.contains(&"ssh-agent") {
            eprintln!(
                "beadle: warning: profile ssh-agent: SSH_AUTH_SOCK names no socket; start an agent, \
                 or give sudo --preserve-env=SSH_AUTH_SOCK"
            );
        }
    }
}

/// Gives a run with the `gpg-agent` profile a GnuPG home of its own, which has the user's public
/// keys and trust, and a link to the agent.
pub fn furnish(policy: &Effective, tmpdir: &str, account: &Account) -> Result<()> {
    if !policy.has_profile("gpg-agent") {
        return Ok(());
    }
    let (socket, theirs) = (gpg_socket(account)?, PathBuf::from(gnupg_place("homedir", account)?));
    if own_socket().is_none() {
        ask_gnupg(&["gpgconf", "--launch", "gpg-agent"], account)?;
    }
    let keys = ask_gnupg(&["gpg", "--batch", "--export"], account)?;
    let home = Path::new(tmpdir).join("gnupg");
    let fill = || {
        DirBuilder::new().mode(0o700).create(&home)?;
        symlink(socket, home.join("S.gpg-agent"))?;
        fs::write(home.join("pubring.gpg"), keys)?;
        if theirs.join("trustdb.gpg").is_file() {
            fs::copy(theirs.join("trustdb.gpg"), home.join("trustdb.gpg"))?;
        }
        // The rest of the user's settings may name files that are closed, or hold a passphrase.
        let settings = fs::read_to_string(theirs.join("gpg.conf")).unwrap_or_default();
        let chosen = settings.lines().filter(|line| line.trim_start().starts_with("default-key"));
        let settings = Vec::from_iter(chosen.chain(["no-autostart\n"])).join("\n");
        Ok(fs::write(home.join("gpg.conf"), settings)?)
    };
    account
        .acting(fill)
        .with_context(|| format!("profile gpg-agent: cannot fill {}", home.display()))
}
