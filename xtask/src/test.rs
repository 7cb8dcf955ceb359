//! Runs every test: first those that need no enforcer, and then the black-box suite in each setup.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::guest::Boot;
use crate::setup::Setup;
use crate::{clients, host};

/// A guest that prints nothing for this long has hung. One test of a cluster, or of 50 containers,
/// can take half of it under emulation.
const SILENCE: Duration = Duration::from_secs(1800);

/// The official SDKs take minutes to start under emulation, and nothing in their tests depends on
/// the kernel. So of two guests each leaves one half to the other.
const SDK_HALVES: [&str; 2] = ["model_sdks::", "mcp_sdk::"];

/// The tests' binaries.
pub struct Suite {
    pub arch: Arch,
    pub beadle: PathBuf,
    pub probe: PathBuf,
    tests: PathBuf,
}

impl Suite {
    pub fn build(arch: Arch) -> Result<Self> {
        let (beadle, built) =
            (arch.build_beadle()?, arch.build(&["test", "--no-run", "--test", "guest"])?);
        Ok(Self {
            arch,
            beadle,
            probe: host::built(&built, "probe")?,
            tests: host::built(&built, "guest")?,
        })
    }

    fn list(&self, arguments: &[String]) -> Result<BTreeSet<String>> {
        let list = host::output(self.arch.command(&self.tests)?.arg("--list").args(arguments))?;
        Ok(list.lines().filter_map(|line| line.strip_suffix(": test")).map(String::from).collect())
    }

    /// The slow tests, or the others, whose names contain one of `filters`.
    pub fn select(&self, filters: &[String], slow: bool) -> Result<BTreeSet<String>> {
        let marked = self.list(&[filters, &["--ignored".into()]].concat())?;
        Ok(if slow { marked } else { &self.list(filters)? - &marked })
    }

    /// Those of `names` that apply in `setup`.
    pub fn applicable(&self, setup: &Setup, names: &BTreeSet<String>) -> Result<BTreeSet<String>> {
        setup.applicable(names, &self.list(&[])?)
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

    /// Runs the tests that apply in each setup, two setups at a time. Gives how many passed.
    pub fn run(&self, names: &BTreeSet<String>, setups: &[Setup], slow: bool) -> Result<usize> {
        let (mut jobs, mut total) = (Vec::new(), 0);
        for (setup, left_out) in setups.iter().zip(SDK_HALVES.into_iter().cycle()) {
            let mut names = self.applicable(setup, names)?;
            names.retain(|name| {
                setups.len() == 1 || setup.series.is_none() || !name.contains(left_out)
            });
            if names.is_empty() {
                continue;
            }
            let mut programs = vec![self.beadle.clone(), self.probe.clone()];
            let environment = clients::provide(self.arch, &mut programs, slow)?;
            total += names.len();
            jobs.push((
                setup.name(),
                setup.prepare(programs, environment, self.command(&names))?,
                names,
            ));
        }
        let (jobs, failures) = (Mutex::new(jobs.into_iter()), Mutex::new(Vec::new()));
        let work = || {
            while let Some((name, boot, names)) = jobs.lock().ok().and_then(|mut jobs| jobs.next())
            {
                if let (Err(error), Ok(mut failures)) = (judge(&name, boot, names), failures.lock())
                {
                    failures.push(format!("{name}: {error:#}"));
                }
            }
        };
        thread::scope(|scope| (scope.spawn(work), work()).1);
        let failures = failures.into_inner()?;
        ensure!(failures.is_empty(), "{}", failures.join("\n"));
        Ok(total)
    }
}

/// Boots, and gives each line to `hear` until that says false or the guest stops. Then cuts the
/// power.
pub fn listen(boot: &mut Boot, mut hear: impl FnMut(&str) -> bool) -> Result<()> {
    let mut qemu = boot.machine.stdout(Stdio::piped()).spawn().context("cannot start QEMU")?;
    let output = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        output.split(b'\n').map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    while lines.recv_timeout(SILENCE).is_ok_and(|line| hear(&String::from_utf8_lossy(&line))) {}
    let _ = qemu.kill();
    qemu.wait()?;
    // What it had sent by then.
    std::iter::from_fn(|| lines.recv_timeout(Duration::from_secs(5)).ok())
        .for_each(|line| _ = hear(&String::from_utf8_lossy(&line)));
    Ok(())
}

/// Fails unless each of `waiting` reports that it passed.
pub fn judge(setup: &str, mut boot: Boot, mut waiting: BTreeSet<String>) -> Result<()> {
    let began = std::time::Instant::now();
    listen(&mut boot, |line| {
        println!("[{setup} {:4} s] {line}", began.elapsed().as_secs());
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

pub fn run(arch: Arch, filters: &[String], setups: &[Setup], vm_only: bool) -> Result<()> {
    let suite = Suite::build(arch)?;
    // The other tests run on this machine.
    let vm_only = vm_only || arch.is_foreign();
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
