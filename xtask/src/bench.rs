//! The benchmark: the broker's own parts natively, and what needs the hooks in a guest.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::guest::Guest;
use crate::kernel::Series;
use crate::{fleet, host};

const IN_GUEST: [&str; 6] = ["files", "work", "start", "containers", "relay", "memory"];
const NATIVE: [&str; 3] = ["decisions", "log", "long-log"];
const LANDLOCK: &str = "landlock";
const FLEET: &str = "fleet";
/// As root, in namespaces of its own: with the programs in `$@` on its PATH, and its files on tmpfs.
const BESIDE_PEERS: &str = "mount -t tmpfs none /run; mount -t tmpfs none /usr/local/bin; ip link set lo up
    cp \"$@\" /usr/local/bin; unset SUDO_UID; PATH=/usr/local/bin:/usr/bin:/bin exec bench landlock";
/// nono does not build with its own lock file.
const PEERS: [(&str, &[&str], &str); 2] =
    [("sandlock-cli@0.9.0", &["--locked"], "sandlock"), ("nono-cli@0.81.0", &[], "nono")];

fn hash(file: &Path) -> Result<Duration> {
    let (began, mut file, mut hash, mut buffer) =
        (Instant::now(), File::open(file)?, Sha256::new(), vec![0; 1 << 18]);
    while let count @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..count]);
    }
    std::hint::black_box(hash.finalize());
    Ok(began.elapsed())
}

/// How long a command takes, and its largest resident size in MB.
fn watch(command: &mut Command) -> Result<(Duration, u64)> {
    let (began, mut child, mut peak_kb) =
        (Instant::now(), command.stdout(Stdio::null()).spawn()?, 0);
    while child.try_wait()?.is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak_kb = line
            .and_then(|line| line.trim_end_matches("kB").trim().parse().ok())
            .unwrap_or(peak_kb);
        std::thread::sleep(Duration::from_millis(5));
    }
    ensure!(child.wait()?.success(), "{command:?} failed");
    Ok((began.elapsed(), peak_kb >> 10))
}

/// Of three, since whatever else the machine does can only add.
fn best<T: Ord>(measure: impl Fn() -> Result<T>) -> Result<T> {
    Ok(measure()?.min(measure()?).min(measure()?))
}

fn log(beadle: impl Fn(&[&str]) -> Command, export: &Path, entries: u64) -> Result<()> {
    let opening_us = host::output(&mut beadle(&["bench", &entries.to_string()]))?;
    host::run(beadle(&["audit", "export"]).stdout(File::create(export)?))?;
    File::open(export)?.sync_all()?;
    let hashing = best(|| hash(export))?;
    println!(
        "a log of {entries} entries opens in {} µs; hashing its export takes {hashing:.2?}",
        opening_us.trim()
    );
    for (what, options) in
        [("the export", &["--file", &export.to_string_lossy()][..]), ("the log", &[])]
    {
        let (time, peak) = best(|| watch(beadle(&["audit", "verify"]).args(options)))?;
        println!(
            "  verifying {what}, against that: {:.2}, in {peak} MB",
            time.div_duration_f64(hashing)
        );
    }
    Ok(())
}

pub fn run(parts: &[String], binaries: Option<&Path>) -> Result<u8> {
    let known = [&IN_GUEST[..], &NATIVE, &[LANDLOCK, FLEET]].concat();
    ensure!(
        parts.iter().all(|part| known.contains(&part.as_str())),
        "the parts are {}",
        known.join(", ")
    );
    let wanted = |part: &str| parts.is_empty() || parts.iter().any(|asked| asked == part);
    if let Some(folder) = binaries {
        ensure!(parts == [FLEET], "--binaries is for `bench {FLEET}` alone");
        return fleet::bench(&folder.join("beadle"), &folder.join("probe")).map(|()| 0);
    }
    host::install(&host::COMPILER)?;
    let built = host::build(&["build", "--release", "--features", "beadle/bench"])?;
    let binary = host::built(&built, "beadle")?;

    let folder = tempfile::tempdir_in(host::target())?;
    let beadle = |state: &str, arguments: &[&str]| {
        let mut command = Command::new(&binary);
        command.arg("--state-dir").arg(folder.path().join(state)).args(arguments);
        command
    };
    if NATIVE.into_iter().any(wanted) {
        println!("Natively, on the disk of the target folder:");
    }
    if wanted("decisions") {
        host::run(&mut beadle("decisions", &["bench"]))?;
    }
    for (_, entries) in
        [("log", 1_000_000), ("long-log", 10_000_000)].into_iter().filter(|(part, _)| wanted(part))
    {
        log(|arguments| beadle("log", arguments), &folder.path().join("export"), entries)?;
    }
    if wanted(FLEET) {
        fleet::bench(&binary, &host::built(&built, "probe")?)?;
    }
    if !IN_GUEST.into_iter().chain([LANDLOCK]).any(wanted) {
        return Ok(0);
    }

    host::install(&[
        ("bubblewrap", "/usr/bin/bwrap"),
        ("crun", "/usr/bin/crun"),
        ("runc", "/usr/sbin/runc"),
        ("git", "/usr/bin/git"),
        ("strace", "/usr/bin/strace"),
        ("python3", "/usr/bin/python3"),
        ("libdbus-1-dev", "/usr/include/dbus-1.0"),
        ("pkg-config", "/usr/bin/pkg-config"),
    ])?;
    let mut programs = vec![binary, host::built(&built, "bench")?];
    for (name, options, program) in PEERS {
        match host::install_crate(name, options) {
            Ok(folder) => programs.push(folder.join(program)),
            Err(error) => eprintln!("xtask: {name} is missing: {error:#}"),
        }
    }
    if wanted(LANDLOCK) {
        println!(
            "Natively on the Landlock enforcer, by the clock, with the log on the disk of the target folder:"
        );
        let state = format!("BEADLE_STATE_DIR={}", folder.path().join(LANDLOCK).display());
        let unshare = ["unshare", "--mount", "--net", "sh", "-ec", BESIDE_PEERS, "sh"];
        host::run(
            host::as_root("BEADLE_ENFORCER=landlock").arg(state).args(unshare).args(&programs),
        )?;
    }
    if !IN_GUEST.into_iter().any(wanted) {
        return Ok(0);
    }
    println!("In a Linux 6.12 guest with one CPU, by instruction count:");
    let guest = Guest { counting: true, ..Guest::new(Series::Stable, programs)? };
    guest.run(&[&["unshare", "--mount", "bench"].map(String::from), parts].concat())
}
