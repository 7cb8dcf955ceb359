//! What the tests share.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

#[derive(Debug)]
pub struct Output {
    pub status: i32,
    /// Standard output, then standard error.
    pub text: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            status: output.status.code().unwrap_or_else(|| panic!("{}", output.status)),
            text: String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        }
    }

    #[track_caller]
    pub fn is(&self, status: i32, words: &[&str]) {
        assert!(
            self.status == status && words.iter().all(|word| self.text.contains(word)),
            "expected {status} and {words:?}: {self:#?}"
        );
    }
}

/// A directory to work in.
pub struct Desk(pub TempDir);

impl Desk {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.0.path().join(name), content).unwrap();
        self.0.path().join(name)
    }

    pub fn beadle(&self, arguments: &[&str]) -> Output {
        self.run(Command::new(env!("CARGO_BIN_EXE_beadle")), arguments)
    }

    /// Beadle aborts if it allocates more than `megabytes`.
    pub fn beadle_within(&self, megabytes: u64, arguments: &[&str]) -> Output {
        let mut capped = Command::new("prlimit");
        capped.args([&format!("--data={megabytes}000000"), env!("CARGO_BIN_EXE_beadle")]);
        self.run(capped, arguments)
    }

    fn run(&self, mut command: Command, arguments: &[&str]) -> Output {
        Output::of(
            command
                .args(arguments)
                .current_dir(&self.0)
                .env_clear()
                .env("HOME", "/home/someone")
                .env("BEADLE_STATE_DIR", "state"),
        )
    }
}
