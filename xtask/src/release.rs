//! Past releases: building one from git, and pinning what it stores and answers. See DEVELOPERS.md.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::guest::Guest;
use crate::host;
use crate::kernel::Series;
use crate::test::Suite;

/// It has a folder for each release, named after its commit.
const PINNED: &str = "tests/release";

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(host::root());
    git
}

fn short_name(commit: &str) -> Result<String> {
    host::install(&[("git", "/usr/bin/git")])?;
    let query = ["rev-parse", "--quiet", "--verify", "--short=7", &format!("{commit}^{{commit}}")];
    let name = host::output(git().args(query)).with_context(|| {
        format!("this clone has no commit {commit}; if it is shallow, run `git fetch --unshallow`")
    })?;
    Ok(name.trim().into())
}

fn build(commit: &str, folder: &Path) -> Result<()> {
    let (name, source) = (short_name(commit)?, tempfile::tempdir_in(folder)?);
    eprintln!("xtask: building the release {name}, once");
    host::install(&host::COMPILER)?;
    let archive = source.path().join("source.tar");
    host::run(git().args(["archive", &name, "--output"]).arg(&archive))?;
    // Releases share their dependencies' build. With the commit's own file times, cargo would take
    // one release's code for another's.
    host::run(Command::new("tar").args(["--touch", "-xf"]).arg(&archive).current_dir(&source))?;
    let target = host::target().join("releases");
    // With a test named, the features are those of the binary that the release was tested as.
    let arguments =
        ["build", "--quiet", "--locked", "--bin", "beadle", "--test", "host", "--target-dir"];
    host::run(host::cargo().args(arguments).arg(&target).current_dir(&source))?;
    fs::copy(target.join("debug/beadle"), folder.join("beadle"))?;
    Ok(())
}

fn binary(commit: &str) -> Result<PathBuf> {
    Ok(host::cached(&format!("release-{commit}"), |folder| build(commit, folder))?.join("beadle"))
}

/// Builds each release's binary, and tells the guest where they are.
pub fn provide(guest: &mut Guest) -> Result<()> {
    for entry in fs::read_dir(host::root().join(PINNED))? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            binary(&name)?;
        }
    }
    guest
        .environment
        .push(("BEADLE_TEST_RELEASES", host::cache("")?.to_string_lossy().into_owned()));
    Ok(())
}

/// Runs `pin.py` on that commit's binary in a guest, and keeps what it wrote.
pub fn pin(commit: &str) -> Result<()> {
    let (name, pinned) = (short_name(commit)?, host::root().join(PINNED));
    let folder = pinned.join(&name);
    ensure!(!folder.exists(), "{name} is pinned already, and {PINNED}/{name} must stay as it is");
    host::install(&[("python3", "/usr/bin/python3")])?;
    let guest = Guest::new(Series::Oldest, vec![binary(&name)?, Suite::build(Arch::HOST)?.probe])?;
    let recipe = pinned.join("pin.py");
    let command =
        ["python3", "-B", &recipe.to_string_lossy(), "/run/xtask/pinned"].map(String::from);
    let mut boot = guest.prepare(&command, false)?;
    host::run(&mut boot.machine)?;
    ensure!(boot.status()? == 0, "{PINNED}/pin.py failed on {name}; its error is above");
    host::run(Command::new("cp").arg("-r").arg(boot.exchange.path().join("pinned")).arg(&folder))?;
    println!("wrote {PINNED}/{name}");
    Ok(())
}
