//! The folders that `cargo xtask pin` wrote. The tests on the host and in the guest share this.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/release");

pub struct Release {
    /// Its commit.
    pub name: String,
    folder: PathBuf,
}

pub fn releases() -> Vec<Release> {
    let found = Vec::from_iter(
        fs::read_dir(FOLDER)
            .unwrap()
            .map(Result::unwrap)
            .map(|entry| Release {
                name: entry.file_name().into_string().unwrap(),
                folder: entry.path(),
            })
            .filter(|release| release.name.bytes().all(|byte| byte.is_ascii_hexdigit())),
    );
    assert!(!found.is_empty(), "{FOLDER} has no release");
    found
}

impl Release {
    pub fn read(&self, file: &str) -> String {
        let text = fs::read_to_string(self.folder.join(file)).unwrap();
        assert!(!text.is_empty(), "{}/{file} is empty", self.name);
        text
    }

    /// What the tests must know of the stored files: keys, a nonce, a receipt.
    pub fn notes(&self) -> Value {
        serde_json::from_str(&self.read("notes.json")).unwrap()
    }

    /// Puts its policies, `state/`, `export.jsonl`, `archive.jsonl` and `anchor.json` into
    /// `folder`.
    pub fn unpack(&self, folder: &Path) {
        let script = r#"cp "$0"/*.json . && tar -xzf "$0/stored.tar.gz""#;
        let status =
            Command::new("sh").args(["-c", script]).arg(&self.folder).current_dir(folder).status();
        assert!(status.unwrap().success());
    }
}

/// Does `today` say all that `released` does? Its objects may have more fields.
pub fn keeps(today: &Value, released: &Value) -> bool {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            released.iter().all(|(key, old)| today.get(key).is_some_and(|new| keeps(new, old)))
        }
        (Value::Array(today), Value::Array(released)) => {
            today.len() == released.len()
                && today.iter().zip(released).all(|(new, old)| keeps(new, old))
        }
        _ => today == released,
    }
}
