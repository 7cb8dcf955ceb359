//! The ways to confine a workload. Each grants the system's files and the benchmark's directory.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::workloads::{DIR, SERVER, timed};

/// The words that go before a command.
pub struct Contender(Vec<String>);

pub const BARE: Contender = Contender(Vec::new());

/// Lets the broker finish tidying after earlier runs.
pub fn settle() {
    std::thread::sleep(std::time::Duration::from_secs(7));
}

fn words(line: &str) -> Contender {
    Contender(line.split(' ').map(String::from).collect())
}

/// `None` for one that is not installed.
pub fn peers() -> [(&'static str, Option<Contender>); 4] {
    let sandlock = format!("sandlock run -r /usr -r /etc -r /proc -w /dev -w /tmp -w {DIR}");
    [
        (
            "bubblewrap",
            format!(
                "bwrap --ro-bind / / --dev /dev --proc /proc --tmpfs /tmp --bind {DIR} {DIR} --unshare-all --"
            ),
        ),
        ("nono", format!("nono run --silent --read /usr --allow /tmp --allow {DIR} --block-net --")),
        ("sandlock", format!("{sandlock} --")),
        ("sandlock with a deny", format!("{sandlock} --fs-deny {DIR}/.env --")),
    ]
    .map(|(name, line)| {
        let contender = words(&line);
        let is_there = ["/usr/bin", "/usr/local/bin"]
            .iter()
            .any(|folder| Path::new(folder).join(&contender.0[0]).exists());
        (name, is_there.then_some(contender))
    })
}

/// With `more` rules, and then also a deny inside the allow.
pub fn beadle(more: usize, options: &str) -> Contender {
    let file = format!("/run/bench/policy{more}");
    let read = Vec::from_iter(
        (0..more).map(|n| format!("/srv/project{n}/data/**")).chain([format!("{DIR}/**")]),
    );
    let deny = Vec::from_iter((more > 0).then(|| format!("{DIR}/**/.env")));
    let policy = json!({
    "profiles": ["base", "git", "python", "c"],
    "fs": {"read": read, "write": [format!("{DIR}/**")], "deny": deny},
    "net": {"connect": [format!("ip:{SERVER}")]},
    });
    fs::write(&file, policy.to_string()).unwrap();
    words(&format!("beadle run --policy {file} {options}--"))
}

/// Under the built-in policy.
pub fn workspace() -> Contender {
    words("beadle run --")
}

impl Contender {
    pub fn command(&self, command: &[&str]) -> Command {
        let mut words = self.0.iter().map(String::as_str).chain(command.iter().copied());
        let mut process = Command::new(words.next().unwrap());
        process
            .args(words)
            .current_dir(DIR)
            .env("NONO_NO_UPDATE_CHECK", "1")
            .env("HOME", "/run/bench/home");
        process
    }

    /// Instructions for one unit of a workload. Not a number if it failed.
    pub fn cost(&self, workload: &str, count: usize) -> f64 {
        settle();
        self.time(workload, count)
    }

    /// The same with no pause before, in the clock's nanoseconds.
    pub fn time(&self, workload: &str, count: usize) -> f64 {
        let output =
            self.command(&["bench", "--workload", workload, &count.to_string()]).output().unwrap();
        String::from_utf8_lossy(&output.stdout).trim().parse().unwrap_or_else(|_| {
            eprintln!(
                "{:?} failed at {workload}: {:.500}",
                self.0,
                String::from_utf8_lossy(&output.stderr)
            );
            f64::NAN
        })
    }

    /// Instructions to start `true` in `folder` and see it end, waits included.
    pub fn start(&self, times: usize, folder: &str) -> f64 {
        settle();
        self.time_start(times, folder)
    }

    pub fn time_start(&self, times: usize, folder: &str) -> f64 {
        let (mut command, mut succeeded) = (self.command(&["true"]), true);
        command.current_dir(format!("{DIR}/{folder}")).stdout(Stdio::null());
        let cost = timed(times, |_| succeeded &= command.status().unwrap().success());
        if succeeded { cost } else { f64::NAN }
    }
}
