//! Builds the hook object, reproducibly, with Debian's Rust (which has the library's source).

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Result, ensure};

use crate::{host, sources};

const LINKER: &str = "bpf-linker@0.13.0";
const LLVM: &str = "/usr/lib/llvm-22/bin";

/// Debian's cargo, set up for the BPF target, with `subcommand` on the hooks.
pub fn cargo(subcommand: &str) -> Result<Command> {
    let mut cargo = host::debians_cargo()?;
    host::install(&[
        ("gcc", "/usr/bin/cc"),
        ("rust-web-src", "/usr/share/doc/rust-web-src"),
        ("rust-web-clippy", "/usr/share/doc/rust-web-clippy"),
        ("llvm-22-dev", "/usr/lib/llvm-22/include/llvm-c"),
    ])?;
    let linker = host::cached(LINKER, |folder| {
        eprintln!("xtask: installing {LINKER}");
        host::run(
            host::cargo()
                .args([
                    "install",
                    "--quiet",
                    LINKER,
                    "--locked",
                    "--no-default-features",
                    "--features",
                    "llvm-22",
                    "--root",
                ])
                .arg(folder)
                .env("PATH", format!("{LLVM}:{}", env::var("PATH")?)),
        )
    })?;

    let home = env::var("CARGO_HOME").or_else(|_| env::var("HOME").map(|home| home + "/.cargo"))?;
    // aya wants an architecture named. The hooks use nothing of aya's that depends on it.
    let mut flags: Vec<String> =
        ["--cfg=bpf_target_arch=\"x86_64\"", "-Ctarget-cpu=v3", "-Clink-arg=--btf"]
            .map(String::from)
            .into();
    // The object must name no path of the machine that built it. Later prefixes win.
    let mut prefixes = vec![(host::root(), "/beadle"), ("/usr/lib/rustlib".into(), "/rustlib")];
    fs::create_dir_all(format!("{home}/registry/src"))?;
    host::run(host::cargo().args(["fetch", "--quiet", "--locked"]))?;
    for registry in fs::read_dir(format!("{home}/registry/src"))? {
        prefixes.push((registry?.path(), "/registry"));
    }
    flags.extend(
        prefixes.iter().map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display())),
    );

    cargo
        .args([subcommand, "--quiet", "--locked", "--package", "beadle-ebpf", "--profile", "hooks"])
        .args(["--target", "bpfel-unknown-none", "-Zbuild-std=core", "--target-dir"])
        .arg(host::target().join("ebpf"))
        .env("PATH", format!("{}:/usr/bin:{}", linker.join("bin").display(), env::var("PATH")?))
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env_remove("CARGO_INCREMENTAL");
    Ok(cargo)
}

/// The hooks take each atomic operation for a barrier. On arm64 one that gives no value is none, and
/// no emulator would show it.
fn require_ordered_atomics(object: &Path) -> Result<()> {
    let code = host::output(Command::new(format!("{LLVM}/llvm-objdump")).arg("-d").arg(object))?;
    let unordered = code.lines().find(|line| line.contains("\tlock "));
    ensure!(unordered.is_none(), "the compiler chose an unordered atomic operation: {unordered:?}");
    Ok(())
}

pub fn run(check: bool) -> Result<()> {
    host::run(&mut cargo("build")?)?;
    let built = host::target().join("ebpf/bpfel-unknown-none/hooks/hooks");
    let stripped = built.with_extension("stripped");
    host::run(
        Command::new(format!("{LLVM}/llvm-strip")).arg("-g").arg(&built).arg("-o").arg(&stripped),
    )?;
    require_ordered_atomics(&stripped)?;
    let object = fs::read(stripped)?;
    let stamp = sources::stamp(&host::root(), &object)?;

    for (file, content) in [(sources::OBJECT, &object[..]), (sources::STAMP, stamp.as_bytes())] {
        let path = host::root().join(file);
        if fs::read(&path).ok().as_deref() != Some(content) {
            ensure!(
                !check,
                "{file} is not what the sources build: run `cargo xtask ebpf` and commit it"
            );
            fs::write(path, content)?;
        }
    }
    eprintln!("xtask: {} is current ({} bytes)", sources::OBJECT, object.len());
    Ok(())
}
