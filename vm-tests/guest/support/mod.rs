//! What the tests share.

pub mod arch;
pub mod bundle;
mod daemon;
pub mod hosts;
pub mod provider;
mod session;
mod terminal;
pub mod vendors;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;

pub use self::daemon::Daemon;
pub use self::session::Session;
pub use self::terminal::Terminal;

pub const STATE: &str = "/var/lib/beadle";

/// Polls until `condition` gives something. The limit only keeps a failure from hanging. It must
/// cover loading the hooks beside a busy run, which takes over a minute under emulation.
pub fn eventually<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(if is_landlock() { 40 } else { 300 });
    loop {
        if let Some(found) = condition() {
            return found;
        }
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[derive(Debug)]
pub struct Output {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end().to_owned();
        Self {
            status: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Standard output of a command that must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn rows(self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    #[track_caller]
    pub fn fails(&self, status: i32, words: &[&str]) {
        assert!(
            self.status == status
                && words
                    .iter()
                    .all(|word| self.stderr.contains(word) || self.stdout.contains(word)),
            "{self:#?}"
        );
    }
}

#[track_caller]
pub fn sh(script: &str) -> String {
    Output::of(Command::new("sh").args(["-ec", script])).ok()
}

pub fn is_landlock() -> bool {
    std::env::var("BEADLE_ENFORCER").is_ok_and(|name| name == "landlock")
}

/// What holds under the enforcer in use.
pub fn either<T>(ebpf: T, landlock: T) -> T {
    if is_landlock() { landlock } else { ebpf }
}

pub fn whoami() -> String {
    sh("id -un")
}

/// Where the brokers of the tests' user have their sockets.
pub fn runtime() -> String {
    match rustix::process::getuid().as_raw() {
        0 => "/run/beadle".into(),
        uid => format!("/tmp/.beadle-run-broker-{uid}"),
    }
}

pub fn kernel_is_at_least(version: [u32; 2]) -> bool {
    let release = sh("uname -r");
    release.split('.').map_while(|number| number.parse::<u32>().ok()).ge(version)
}

/// A number below `bound` that is the same for the same `seed`.
pub fn scatter(seed: u64, bound: u64) -> u64 {
    (seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33) % bound
}

/// A process that is ended with the test.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Rows of `audit show`.
pub struct Log(pub Vec<Value>);

impl Log {
    pub fn find(&self, op: &str, target: &str) -> Vec<&Value> {
        self.0
            .iter()
            .filter(|row| row["op"] == op && row["target"].as_str().unwrap().ends_with(target))
            .collect()
    }

    /// `outcome` is `allow`, or a reason. `op` may name the action too, after a space.
    #[track_caller]
    pub fn has(&self, op: &str, target: &str, outcome: &str) -> &Value {
        let (op, action) = op.split_once(' ').unwrap_or((op, ""));
        let fits = |row: &&Value| {
            (action.is_empty() || row["action"] == action)
                && (row["reason"] == outcome || row["verdict"] == outcome)
        };
        self.find(op, target).into_iter().find(fits).unwrap_or_else(|| {
            let others = self
                .0
                .iter()
                .filter(|row| !row["target"].as_str().unwrap().starts_with("/usr"))
                .map(|row| format!("{row:.400}\n"));
            panic!(
                "the log has no {outcome} of {op} {action} on {target}:\n{}",
                others.take(60).collect::<String>()
            )
        })
    }
}

/// One test's directory, which is its runs' current one, and the broker that serves it.
pub struct Lab {
    pub dir: String,
    pub state: String,
}

impl Lab {
    /// On tmpfs, but outside `/tmp`, for which `base` has rules.
    pub fn new() -> Self {
        Self::under("/run/lab")
    }

    pub fn under(parent: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        drop(Daemon::shared());
        let dir = format!("{parent}/{}", COUNT.fetch_add(1, Ordering::SeqCst));
        fs::create_dir_all(&dir).unwrap();
        Self { dir, state: STATE.into() }
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.dir)
    }

    /// Executable, so that it can be a script.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        sh(&format!("cd {}\n{script}", self.dir))
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("beadle");
        command.args(arguments).current_dir(&self.dir).env("BEADLE_STATE_DIR", &self.state);
        command
    }

    pub fn beadle(&self, arguments: &[&str]) -> Output {
        Output::of(&mut self.command(arguments))
    }

    /// `beadle run` with `options` under `policy`, or for `null` under the built-in one.
    pub fn confined(&self, policy: &Value, options: &[&str], command: &[&str]) -> Command {
        let mut run = self.command(&["run"]);
        if !policy.is_null() {
            let file = tempfile::NamedTempFile::with_prefix_in(
                "policy",
                Path::new(&self.dir).parent().unwrap(),
            )
            .unwrap()
            .keep()
            .unwrap()
            .1;
            fs::write(&file, policy.to_string()).unwrap();
            fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
            run.arg("--policy").arg(file);
        }
        run.args(options).arg("--").args(command);
        run
    }

    pub fn run(&self, policy: &Value, command: &[&str]) -> Output {
        Output::of(&mut self.confined(policy, &[], command))
    }

    pub fn script(&self, policy: &Value, script: &str) -> Output {
        self.run(policy, &["sh", "-ec", script])
    }

    /// What a perl script prints under `policy`, or for `None` with no confinement. It may use the
    /// names of [`arch::numbered`].
    #[track_caller]
    pub fn perl(&self, policy: Option<&Value>, script: &str) -> String {
        let script = &arch::numbered(script);
        match policy {
            Some(policy) => self.run(policy, &["perl", "-e", script]).ok(),
            None => {
                Output::of(Command::new("perl").args(["-e", script]).current_dir(&self.dir)).ok()
            }
        }
    }

    /// Runs the probe's commands in one run, and compares each outcome.
    #[track_caller]
    pub fn expect(&self, policy: &Value, steps: &[(&str, &str)]) -> Log {
        let mut session = self.session(policy, &[]);
        session.expect(steps);
        session.end()
    }

    /// The same with no confinement, to show that it is Beadle that refuses.
    #[track_caller]
    pub fn expect_unconfined(&self, commands: &[&str]) {
        let outcomes = Output::of(Command::new("probe").args(commands).current_dir(&self.dir)).ok();
        assert!(
            outcomes.lines().all(|line| line.starts_with("ok")),
            "{commands:?} gave {outcomes}"
        );
    }

    pub fn session(&self, policy: &Value, options: &[&str]) -> Session<'_> {
        Session::start(self, &mut self.confined(policy, options, &["probe"]))
    }

    /// The probe with no confinement.
    pub fn free_session(&self) -> Session<'_> {
        Session::start(
            self,
            Command::new("probe").current_dir(&self.dir).env("BEADLE_RUN_ID", "none"),
        )
    }

    pub fn log(&self, run: &str) -> Log {
        Log(self.beadle(&["audit", "show", "--json", "--run", run]).rows())
    }

    /// Entries of the export with this `op`, latest last.
    pub fn entries(&self, run: &str, op: u16) -> Vec<Value> {
        let database = rusqlite::Connection::open_with_flags(
            format!("{}/audit.db", self.state),
            rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY,
        )
        .unwrap();
        let mut query = database.prepare("SELECT json_patch(request, response) FROM entries WHERE run_id = unhex(?) AND op = ? ORDER BY seq").unwrap();
        query
            .query_map((run, op), |row| row.get::<_, String>(0))
            .unwrap()
            .map(|text| serde_json::from_str(&text.unwrap()).unwrap())
            .collect()
    }
}
