//! Other projects' public test files, from the folder that `BEADLE_VECTORS` names.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_authority::audit::verify_inclusion;
use beadle_authority::canonical::{self, Hash};
use serde_json::Value;

fn below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { below(&path) } else { vec![path] }).collect()
}

fn files(set: &str) -> Vec<PathBuf> {
    let files = below(
        &Path::new(&std::env::var_os("BEADLE_VECTORS").expect("BEADLE_VECTORS is not set"))
            .join(set),
    );
    assert!(!files.is_empty());
    files
}

fn read(file: &Path) -> Value {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

#[test]
fn authority_policies_load_unchanged() {
    for file in files("authority-policies") {
        let output = Command::new(env!("CARGO_BIN_EXE_beadle"))
            .args(["policy", "check"])
            .arg(&file)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn rfc8785_inputs_become_their_outputs() {
    for input in files("rfc8785/input") {
        let output =
            input.ancestors().nth(2).unwrap().join("output").join(input.file_name().unwrap());
        assert_eq!(
            canonical::to_string(&read(&input)).unwrap(),
            fs::read_to_string(output).unwrap()
        );
    }
}

#[test]
fn rfc6962_proofs_verify_unless_they_are_wrong() {
    let hash = |text: &Value| Hash::try_from(BASE64_STANDARD.decode(text.as_str()?).ok()?).ok();
    for file in files("rfc6962") {
        let case = read(&file);
        let verified = || {
            let proof: Vec<Hash> =
                case["proof"].as_array().into_iter().flatten().map(hash).collect::<Option<_>>()?;
            Some(verify_inclusion(
                &hash(&case["leafHash"])?,
                case["leafIdx"].as_u64()?,
                case["treeSize"].as_u64()?,
                &proof,
                &hash(&case["root"])?,
            ))
        };
        assert_eq!(verified() != Some(true), case["wantErr"] == true, "{file:?}");
    }
}
