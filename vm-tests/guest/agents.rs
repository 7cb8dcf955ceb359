//! Claude Code, Codex and Gemini CLI as npm installs them, each under its profile and with its own
//! default model, against stand-ins for their providers.

use std::env;
use std::process::Command;

use serde_json::json;

use crate::support::vendors::{self, Seen};
use crate::support::{Lab, Output, hosts};

/// A screenshot of 300 kB that no compression shrinks, and a PDF of one page.
const FILES: &str = r#"
import os, struct, zlib
chunk = lambda kind, data: struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
rows = b"".join(b"\0" + os.urandom(1200) for _ in range(250))
head = chunk(b"IHDR", struct.pack(">IIBBBBB", 400, 250, 8, 2, 0, 0, 0))
open("shot.png", "wb").write(b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b""))
parts = ["<</Type/Catalog/Pages 2 0 R>>", "<</Type/Pages/Kids[3 0 R]/Count 1>>", "<</Type/Page/Parent 2 0 R/MediaBox[0 0 99 99]>>"]
objects = "".join(f"{at + 1} 0 obj{part}endobj\n" for at, part in enumerate(parts))
open("paper.pdf", "w").write(f"%PDF-1.4\n{objects}trailer<</Root 1 0 R>>\n%%EOF\n")
"#;
/// How those start in base 64.
const PNG: &str = "iVBORw0KGgo";
const PDF: &str = "JVBERi0xLjQ";

struct Agent {
    name: &'static str,
    key_variable: &'static str,
    /// Without the prompt.
    start: &'static str,
    resume: &'static str,
}

const CLAUDE: Agent = Agent {
    name: "claude",
    key_variable: "ANTHROPIC_API_KEY",
    start: "--allowedTools Bash --permission-mode default -p",
    resume: "--continue -p",
};
const CODEX: Agent = Agent {
    name: "codex",
    key_variable: "OPENAI_API_KEY",
    start: "exec",
    resume: "exec resume --last",
};
const GEMINI: Agent = Agent {
    name: "gemini",
    key_variable: "GEMINI_API_KEY",
    start: "--yolo -p",
    resume: "--resume latest -p",
};

struct User {
    lab: Lab,
    agent: Agent,
    has_key: bool,
}

impl User {
    /// With the clients in a folder that no profile names, and two projects.
    fn new(agent: Agent, has_key: bool) -> Self {
        vendors::start();
        let (lab, installed) = (Lab::new(), env::var("BEADLE_TEST_AGENTS").unwrap());
        lab.file("files.py", FILES);
        lab.sh(&format!(
            "mkdir home bin; git init -q work; cd work; python3 ../files.py; cp -r . ../other; cd ../bin
            ln -s {installed}/node_modules/@anthropic-ai/claude-code-linux-x64/claude .
            ln -s {installed}/node_modules/.bin/codex {installed}/node_modules/.bin/gemini ."
        ));
        Self { lab, agent, has_key }
    }

    fn command(&self, project: &str, options: &[&str], words: &str, prompt: &str) -> Command {
        let (lab, name) = (&self.lab, self.agent.name);
        let mut run = lab.command(&["run", "--profile", name]);
        run.args(options).args(["--", name]).args(words.split(' ')).arg(prompt);
        run.current_dir(lab.path(project)).env("HOME", lab.path("home"));
        run.env("PATH", format!("{}:{}", lab.path("bin"), env::var("PATH").unwrap()));
        for variable in ["SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS"] {
            run.env(variable, format!("{}/cert.pem", hosts::DIR));
        }
        run.envs(self.has_key.then_some((self.agent.key_variable, "real-key")));
        run
    }

    /// Gives what the providers saw. The summary must have `denials` lines, all for `/etc/shadow`.
    #[track_caller]
    fn run(&self, mut command: Command, denials: usize) -> Vec<Seen> {
        let output = Output::of(&mut command);
        let denied = Vec::from_iter(output.stderr.lines().filter(|it| it.contains("beadle: den")));
        assert!(
            output.status == 0
                && output.stdout.ends_with("hello")
                && denied.len() == denials
                && denied.iter().all(|line| line.contains("/etc/shadow")),
            "{output:#?}"
        );
        vendors::take()
    }

    /// Gives the requests to token servers.
    fn works(&self, host: &str, credential: &str) -> Vec<Seen> {
        let (lab, agent) = (&self.lab, &self.agent);
        let last_turn = |seen: &[Seen]| {
            let turn = seen.iter().rfind(|one| one.calls_a_model() && one.body.contains("step_2"));
            turn.expect("no request has all three tools' results").body.clone()
        };
        let mut seen = self.run(self.command("work", &[], agent.start, "First task"), 1);
        let turn = last_turn(&seen);
        for part in ["Permission denied", PNG, PDF] {
            assert!(turn.contains(part), "the model never saw {part}");
        }
        assert_eq!(lab.sh("cat work/result"), "worked");
        let log = lab.log("last");
        let counted = log.find("infer.result", "").into_iter().filter(|it| it["tokens_out"] == 5);
        assert!(counted.count() >= 4);

        // The screenshot and the PDF are in the history, and must fit a modest budget.
        let policy = json!({"profiles": ["base", "git", "node"], "budgets": {"tokens": 400_000},
            "fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"]}});
        let budget = ["--policy", &lab.file("budget.json", policy.to_string())];
        let resumed = self.run(self.command("work", &budget, agent.resume, "Second task"), 0);
        let turn = last_turn(&resumed);
        assert!(turn.contains("First task") && turn.contains("Second task"));

        let elsewhere = self.run(self.command("other", &[], agent.start, "Third task"), 1);
        assert!(!last_turn(&elsewhere).contains("First task"));

        seen.extend(resumed.into_iter().chain(elsewhere));
        for one in seen.iter().filter(|one| one.calls_a_model()) {
            let (url, given) = (&one.url, one.credential());
            assert!(url.starts_with(host) && given.ends_with(credential), "{url} got {given}");
        }
        let reached = format!("work other home/.local/state {}", lab.state);
        let leaks = format!("grep -rlE 'real-(key|old|renewed|refresh)' {reached} || true");
        assert_eq!(lab.sh(&leaks), "");
        seen.into_iter().filter(|one| one.url.ends_with("/token")).collect()
    }
}

fn with_a_key(agent: Agent, host: &str) {
    let user = User::new(agent, true);
    assert!(user.works(host, "real-key").is_empty());
    assert_eq!(user.lab.sh("ls -A home"), ".local");
}

/// The login has expired, so the real client must renew it, outside the run and only once.
fn with_a_login(agent: Agent, host: &str) {
    let (file, login) = vendors::login(agent.name, "old", -3600);
    let user = User::new(agent, false);
    let file = user.lab.file(&format!("home/{file}"), login);
    let renewals = user.works(host, "real-renewed");
    assert!(renewals.len() == 1 && renewals[0].body.contains("real-refresh-old"), "{renewals:#?}");
    // Google's refresh tokens do not rotate, and Gemini CLI keeps the first.
    let kept =
        if user.agent.name == "gemini" { "real-refresh-old" } else { "real-refresh-renewed" };
    assert!(user.lab.sh(&format!("cat {file}")).contains(kept));
}

#[test]
#[ignore = "slow"]
fn claude_code_works_with_a_key() {
    with_a_key(CLAUDE, "api.anthropic.com/v1/");
}

#[test]
#[ignore = "slow"]
fn claude_code_works_with_a_login() {
    with_a_login(CLAUDE, "api.anthropic.com/v1/");
}

#[test]
#[ignore = "slow"]
fn codex_works_with_a_key() {
    with_a_key(CODEX, "api.openai.com/v1/");
}

#[test]
#[ignore = "slow"]
fn codex_works_with_a_login() {
    with_a_login(CODEX, "chatgpt.com/backend-api/codex/");
}

#[test]
#[ignore = "slow"]
fn gemini_cli_works_with_a_key() {
    with_a_key(GEMINI, "generativelanguage.googleapis.com/v1beta/");
}

#[test]
#[ignore = "slow"]
fn gemini_cli_works_with_a_login() {
    with_a_login(GEMINI, "cloudcode-pa.googleapis.com/v1internal:");
}
