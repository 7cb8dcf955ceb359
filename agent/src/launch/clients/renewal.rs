//! Has the user's own client renew its login, outside the run. A refresh token may work only once, and
//! the client knows how to lock and save it, so Beadle never uses one itself.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Client;
use crate::launch::{Account, proxy};
use crate::sys::clock;

const PATIENCE_MS: u64 = 240_000;
/// Between two tries on one token, so that a run cannot have the client started without end.
const PAUSE_MS: u64 = 30_000;
const POLL: Duration = Duration::from_millis(20);

/// What it needs to reach its provider. Others, such as `NODE_OPTIONS`, may name a file of the run's.
const PASSED: [&str; 6] = [
    "no_proxy",
    "NO_PROXY",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "NODE_EXTRA_CA_CERTS",
    "GOOGLE_CLOUD_PROJECT",
];
/// It must neither update itself nor open a browser. The last picks Gemini CLI's login.
const SET: [(&str, &str); 3] = [
    ("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC", "1"),
    ("NO_BROWSER", "true"),
    ("GOOGLE_GENAI_USE_GCA", "true"),
];

pub struct Renewal {
    command: Command,
    running: Option<Child>,
    /// The expiry of the token that was last tried, and when.
    tried: Option<(u64, u64)>,
}

impl Renewal {
    pub fn new(
        client: &Client,
        (program, folders): (PathBuf, Vec<PathBuf>),
        account: &Account,
    ) -> Result<Self> {
        // Under Landlock this process takes on the run's umask, which could spoil the new file.
        let mut command = Command::new("/bin/sh");
        command.args(["-c", r#"umask 077; exec "$0" "$@""#]).arg(program).args(client.renew);
        let is_passed = |name: &str| {
            PASSED.contains(&name)
                || proxy::names_a_proxy(name)
                || name == client.moved_by.0 && client.moved_folder().is_some()
        };
        command.env_clear().envs(SET).env("PATH", env::join_paths(folders)?);
        command.envs(env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_passed)));
        command.envs(account.home.iter().map(|home| ("HOME", home))).env("USER", &account.name);
        if account.groups.is_some() {
            command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
        }
        // In no project, whose settings it would obey, and out of the way of Ctrl-C.
        command.current_dir("/").process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { command, running: None, tried: None })
    }

    /// Returns once the client has ended. It is never killed: it may hold a token that is not yet saved.
    pub fn renew(&mut self, expires_ms: u64) -> Result<()> {
        let began = clock::boot_ms();
        let is_recent = |(token, at)| token == expires_ms && began < at + PAUSE_MS;
        if self.running.is_none() && !self.tried.is_some_and(is_recent) {
            self.tried = Some((expires_ms, began));
            self.running = Some(self.command.spawn().context("it cannot be started")?);
        }
        // The main thread waits for every child, so an error here also means that it has ended.
        while self.running.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None))) {
            ensure!(clock::boot_ms() < began + PATIENCE_MS, "it has not ended after 4 minutes");
            thread::sleep(POLL);
        }
        self.running = None;
        Ok(())
    }
}
