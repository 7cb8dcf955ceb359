//! A live run of the probe, driven a command at a time.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{Background, Lab, Log};

pub struct Session<'a> {
    lab: &'a Lab,
    pub launcher: Background,
    lines: Receiver<String>,
    pub id: String,
    calls: u64,
}

impl<'a> Session<'a> {
    pub fn start(lab: &'a Lab, command: &mut Command) -> Self {
        let mut launcher = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (output, (sender, lines)) =
            (BufReader::new(launcher.stdout.take().unwrap()), mpsc::channel());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let mut session =
            Self { lab, launcher: Background(launcher), lines, id: String::new(), calls: 0 };
        session.id = session.value("env BEADLE_RUN_ID");
        session
    }

    /// A run whose rules expire, which has done `steps` before they did. If the guest was too slow
    /// for that, it tries again with a longer lifetime.
    #[track_caller]
    pub fn before_expiry(
        lab: &'a Lab,
        policy: impl Fn(u64) -> Value,
        steps: &[(&str, &str)],
    ) -> Self {
        for ttl_ms in [4000, 8000, 16_000, 64_000] {
            let deadline = Instant::now() + Duration::from_millis(ttl_ms);
            let mut session = lab.session(&policy(ttl_ms), &[]);
            let outcomes = Vec::from_iter(steps.iter().map(|(command, _)| session.ask(command)));
            if outcomes.iter().eq(steps.iter().map(|(_, expected)| expected)) {
                return session;
            }
            assert!(Instant::now() > deadline, "{steps:?} gave {outcomes:?}");
            session.wait();
        }
        panic!("{steps:?} never held within the rules' lifetime");
    }

    pub fn tell(&mut self, command: &str) {
        let _ = writeln!(self.launcher.0.stdin.as_ref().unwrap(), "{command}");
    }

    #[track_caller]
    pub fn hear(&mut self) -> String {
        self.lines.recv_timeout(Duration::from_secs(120)).unwrap_or_else(|error| {
            let _ = self.launcher.0.kill();
            panic!("the probe gave no answer ({error}): {}", self.errors())
        })
    }

    /// For a call that must still be waiting.
    pub fn is_silent(&self) -> bool {
        self.overhear(300).is_none()
    }

    /// The next answer, if it comes within `ms`.
    pub fn overhear(&self, ms: u64) -> Option<String> {
        self.lines.recv_timeout(Duration::from_millis(ms)).ok()
    }

    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.tell(command);
        self.hear()
    }

    /// What follows `ok`.
    #[track_caller]
    pub fn value(&mut self, command: &str) -> String {
        let answer = self.ask(command);
        answer.strip_prefix("ok").unwrap_or_else(|| panic!("{command} gave {answer}")).trim().into()
    }

    #[track_caller]
    pub fn expect(&mut self, steps: &[(&str, &str)]) {
        let outcomes = Vec::from_iter(
            steps.iter().map(|(command, expected)| (command, self.ask(command), expected)),
        );
        let wrong = Vec::from_iter(outcomes.iter().filter(|(_, got, expected)| got != *expected));
        assert!(wrong.is_empty(), "(command, got, expected): {wrong:#?}");
    }

    /// A request to the broker: its result, or the reason for its refusal.
    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Result<Value, String> {
        self.try_call(method, params).map_err(|refusal| refusal["reason"].as_str().unwrap().into())
    }

    /// The same, with the whole refusal.
    #[track_caller]
    pub fn try_call(&mut self, method: &str, params: Value) -> Result<Value, Value> {
        self.calls += 1;
        self.raw_call(
            &json!({"jsonrpc": "2.0", "id": self.calls, "method": method, "params": params})
                .to_string(),
        )
    }

    #[track_caller]
    pub fn raw_call(&mut self, line: &str) -> Result<Value, Value> {
        let mut answer: Value = serde_json::from_str(&self.value(&format!("call {line}"))).unwrap();
        if answer["error"].is_null() {
            Ok(answer["result"].take())
        } else {
            Err(answer["error"]["data"].take())
        }
    }

    /// The id of the capability whose resource ends so.
    #[track_caller]
    pub fn capability(&self, method: &str, resource: &str) -> String {
        let rows = self.lab.beadle(&["cap", "list", &self.id, "--json"]).rows();
        let fits = |row: &&Value| {
            row["resource"].as_str().unwrap().ends_with(resource)
                && row["methods"].as_array().unwrap().contains(&json!(method))
        };
        rows.iter().find(fits).unwrap_or_else(|| panic!("no {method} of {resource} in {rows:#?}"))["id"]
            .as_str()
            .unwrap()
            .into()
    }

    #[track_caller]
    pub fn revoke(&self, method: &str, resource: &str) -> String {
        self.lab.beadle(&["cap", "revoke", &self.capability(method, resource)]).ok()
    }

    pub fn used(&self, budget: &str) -> u64 {
        self.lab.beadle(&["status", &self.id, "--json"]).rows()[0]["budgets"][budget]["used"]
            .as_u64()
            .unwrap()
    }

    pub fn errors(&mut self) -> String {
        std::io::read_to_string(self.launcher.0.stderr.take().unwrap()).unwrap()
    }

    /// Lets the probe finish, and gives the launcher's status.
    pub fn wait(&mut self) -> Option<i32> {
        drop(self.launcher.0.stdin.take());
        self.launcher.0.wait().unwrap().code()
    }

    #[track_caller]
    pub fn end(mut self) -> Log {
        let status = self.wait();
        assert_eq!(status, Some(0), "{}", self.errors());
        self.lab.log(&self.id)
    }
}
