//! Runs every test: on this machine those that need no kernel, and the rest in one guest per
//! kernel.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::guest::{Boot, Guest};
use crate::kernel::Series;
use crate::{clients, host};

/// A guest that prints nothing for this long has hung.
const SILENCE: Duration = Duration::from_secs(900);

/// The official SDKs take minutes to start under emulation, and nothing in their tests depends on
/// the kernel. So of two guests each leaves one half to the other.
const SDK_HALVES: [&str; 2] = ["model_sdks::", "mcp_sdk::"];

/// How a guest for the tests is booted.
pub struct Setup {
    pub series: Series,
    /// More kernel parameters.
    pub append: String,
    pub pid_namespace: bool,
}

impl Setup {
    pub fn of(series: Series) -> Self {
        Self { series, append: String::new(), pid_namespace: false }
    }

    /// Preempted, as on desktops: a hook can then be interrupted anywhere.
    pub fn guest(&self, programs: Vec<PathBuf>) -> Result<Guest> {
        Ok(Guest {
            append: format!("preempt=full {}", self.append),
            ..Guest::new(self.series, programs)?
        })
    }

    fn wrap(&self, command: Vec<String>) -> Vec<String> {
        // The shell stays, as the first process that reaps orphans.
        let unshare =
            ["unshare", "--pid", "--fork", "--mount-proc", "sh", "-c", "\"$@\"; exit", "sh"];
        unshare
            .into_iter()
            .filter(|_| self.pid_namespace)
            .map(String::from)
            .chain(command)
            .collect()
    }
}

/// The tests' binaries.
pub struct Suite {
    pub beadle: PathBuf,
    pub probe: PathBuf,
    tests: PathBuf,
}

impl Suite {
    pub fn build() -> Result<Self> {
        let (beadle, built) =
            (host::build_beadle()?, host::build(&["test", "--no-run", "--test", "guest"])?);
        Ok(Self {
            beadle,
            probe: host::built(&built, "probe")?,
            tests: host::built(&built, "guest")?,
        })
    }

    fn list(&self, arguments: &[String]) -> Result<BTreeSet<String>> {
        let list = host::output(Command::new(&self.tests).arg("--list").args(arguments))?;
        Ok(list.lines().filter_map(|line| line.strip_suffix(": test")).map(String::from).collect())
    }

    /// The slow tests, or the others, whose names contain one of `filters`.
    pub fn select(&self, filters: &[String], slow: bool) -> Result<BTreeSet<String>> {
        let marked = self.list(&[filters, &["--ignored".into()]].concat())?;
        Ok(if slow { marked } else { &self.list(filters)? - &marked })
    }

    /// The command that runs exactly these.
    pub fn command(&self, names: &BTreeSet<String>) -> Vec<String> {
        let options =
            ["--test-threads=1", "--color=never", "--include-ignored", "--exact"].map(String::from);
        [self.tests.to_string_lossy().into_owned()]
            .into_iter()
            .chain(options)
            .chain(names.clone())
            .collect()
    }

    /// Runs the tests in each guest at once. Gives how many passed.
    pub fn run(&self, names: &BTreeSet<String>, setups: &[Setup], slow: bool) -> Result<usize> {
        let (mut guests, mut total) = (Vec::new(), 0);
        for (setup, left_out) in setups.iter().zip(SDK_HALVES.into_iter().cycle()) {
            let (series, mut names) = (setup.series, names.clone());
            names.retain(|name| setups.len() == 1 || !name.contains(left_out));
            if names.is_empty() {
                continue;
            }
            let mut guest = setup.guest(vec![self.beadle.clone(), self.probe.clone()])?;
            clients::provide(&mut guest, slow)?;
            let boot = guest.prepare(&setup.wrap(self.command(&names)), false)?;
            total += names.len();
            guests.push(move || {
                judge(series, boot, names).map_err(|error| format!("{}: {error:#}", series.name()))
            });
        }
        let boots = Vec::from_iter(guests.into_iter().map(thread::spawn));
        let failures = Vec::from_iter(
            boots
                .into_iter()
                .filter_map(|boot| boot.join().unwrap_or(Err("the runner panicked".into())).err()),
        );
        ensure!(failures.is_empty(), "{}", failures.join("\n"));
        Ok(total)
    }
}

/// Boots, and gives each line to `hear` until that says false or the guest stops. Then cuts the
/// power.
pub fn listen(boot: &mut Boot, mut hear: impl FnMut(&str) -> bool) -> Result<()> {
    let mut qemu = boot.qemu.stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
    let output = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        output.split(b'\n').map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    while lines.recv_timeout(SILENCE).is_ok_and(|line| hear(&String::from_utf8_lossy(&line))) {}
    let _ = qemu.kill();
    qemu.wait()?;
    // What it had sent by then.
    lines.iter().for_each(|line| _ = hear(&String::from_utf8_lossy(&line)));
    Ok(())
}

/// Fails unless each of `waiting` reports that it passed.
pub fn judge(series: Series, mut boot: Boot, mut waiting: BTreeSet<String>) -> Result<()> {
    let began = std::time::Instant::now();
    listen(&mut boot, |line| {
        println!("[{:4} {:4} s] {line}", series.name(), began.elapsed().as_secs());
        if let Some((name, "ok")) =
            line.strip_prefix("test ").and_then(|rest| rest.split_once(" ... "))
        {
            waiting.remove(name);
        }
        true
    })?;
    let status = boot.status()?;
    ensure!(waiting.is_empty(), "no pass for {}", Vec::from_iter(waiting).join(", "));
    ensure!(status == 0, "the tests exited with {status}");
    Ok(())
}

pub fn run(filters: &[String], setups: &[Setup], vm_only: bool) -> Result<()> {
    let suite = Suite::build()?;
    if !vm_only {
        host::install(&[("chromium", "/usr/bin/chromium")])?;
        host::run(
            host::cargo().args(["test", "--locked", "--", "--include-ignored"]).args(filters),
        )?;
        host::run(
            host::cargo().args(["test", "--locked", "--package", "xtask", "--"]).args(filters),
        )?;
        if std::env::var_os("BEADLE_VECTORS").is_some() {
            host::run(
                host::cargo().args(["test", "--locked", "--test", "vectors", "--"]).args(filters),
            )?;
        } else {
            eprintln!(
                "xtask: BEADLE_VECTORS is not set, so the public test vectors are not checked"
            );
        }
    }
    let names = suite.select(filters, false)?;
    if names.is_empty() {
        ensure!(!vm_only && !filters.is_empty(), "no test in vm-tests/ matches");
        return Ok(());
    }
    println!("vm-tests: {} passed, 0 failed", suite.run(&names, setups, false)?);
    Ok(())
}
