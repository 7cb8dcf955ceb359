//! Fuzzes each parser with cargo-fuzz.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host;

pub fn run(parsers: &[String], seconds: u32) -> Result<()> {
    host::install(&[("g++", "/usr/bin/c++")])?;
    let fuzzer =
        host::install_crate("cargo-fuzz@0.13.2", &["--locked", "--debug"])?.join("cargo-fuzz");
    for seeds in fs::read_dir(host::root().join("fuzz/cases"))? {
        let (name, seeds) =
            seeds.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))?;
        if !parsers.is_empty() && !parsers.contains(&name) {
            continue;
        }
        eprintln!("xtask: fuzzing {name} for {seconds} s");
        // The parsers have no `unsafe`, so a sanitizer would find nothing that a panic does not.
        let mut fuzz = Command::new(&fuzzer);
        fuzz.args([
            "run",
            "parsers",
            "--sanitizer=none",
            "--debug-assertions",
            "--features=libfuzzer-sys",
            "--target-dir",
        ])
        .arg(host::target().join("fuzz"));
        fuzz.arg(host::cache(&format!("corpus/{name}"))?).arg(&seeds).args([
            "--",
            "-verbosity=0",
            "-print_final_stats=1",
            "-timeout=20",
        ]);
        fuzz.arg(format!("-max_total_time={seconds}"))
            .arg(format!("-artifact_prefix={}/", seeds.display()));
        fuzz.current_dir(host::root())
            .env("BEADLE_FUZZ", &name)
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_PROFILE_RELEASE_LTO", "false");
        host::run(&mut fuzz)
            .with_context(|| format!("{name}: the input is now a test in {}", seeds.display()))?;
    }
    Ok(())
}
