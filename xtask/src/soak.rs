//! The tests that take minutes under emulation, and those that need a guest of their own.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::arch::Arch;
use crate::guest::Guest;
use crate::kernel::Series;
use crate::setup::{Role, Setup};
use crate::test::{self, Suite};
use crate::{engines, package, release, userland};

const CUTS: usize = 6;

/// Killing QEMU loses all that the guest had not sent to its disk.
fn cut_power(suite: &Suite, series: Series, test: BTreeSet<String>) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (disk, mut answered) = (folder.path().join("disk"), Vec::<String>::new());
    File::create(&disk)?.set_len(256 << 20)?;
    let boot = |cuts: usize, answered: &[String]| {
        let mut guest = Guest {
            disk: Some(disk.clone()),
            ..Setup::of(suite.arch, series)
                .guest(vec![suite.beadle.clone(), suite.probe.clone()])?
        };
        let mut command = suite.command(&test);
        guest.environment.push(("BEADLE_TEST_CUTS", cuts.to_string()));
        if cuts == CUTS {
            guest.environment.push(("BEADLE_TEST_LAST", "1".into()));
        } else {
            command.push("--nocapture".into());
        }
        let boot = guest.prepare(&command, false)?;
        fs::write(boot.exchange.path().join("answered"), answered.join("\n"))?;
        anyhow::Ok(boot)
    };
    for cuts in 0..CUTS {
        let (mut boot, goal, mut others) =
            (boot(cuts, &answered)?, answered.len() + 20 + cuts * 97 % 200, String::new());
        test::listen(&mut boot, |line| {
            match line.strip_prefix("answered ").and_then(|rest| rest.strip_suffix('.')) {
                Some(id) => answered.push(id.into()),
                None => others += line,
            }
            if answered.len() == goal {
                // Into the next request, by a part of its time that differs from cut to cut.
                std::thread::sleep(Duration::from_micros(1700 * cuts as u64));
            }
            answered.len() < goal
        })?;
        ensure!(answered.len() >= goal, "boot {cuts} failed: {others}");
        println!("[{:4}] power cut {} after {} answers", series.name(), cuts + 1, answered.len());
    }
    test::judge(series.name(), boot(CUTS, &answered)?, test.clone())
}

fn install_package(suite: &Suite, series: Series, test: BTreeSet<String>) -> Result<()> {
    userland::install(suite.arch, &[("systemd", "/lib/systemd/systemd")])?;
    let guest =
        Guest { systemd: true, ..Setup::of(suite.arch, series).guest(vec![suite.probe.clone()])? };
    let boot = guest.prepare(&suite.command(&test), false)?;
    let exchange = boot.exchange.path();
    for (version, name) in [("1", "old.deb"), ("2", "new.deb")] {
        fs::rename(
            package::pack(suite.arch, &suite.beadle, version, exchange)?,
            exchange.join(name),
        )?;
    }
    test::judge(series.name(), boot, test)
}

fn upgrade(suite: &Suite, series: Series, test: BTreeSet<String>) -> Result<()> {
    let mut guest =
        Setup::of(suite.arch, series).guest(vec![suite.beadle.clone(), suite.probe.clone()])?;
    release::provide(&mut guest)?;
    test::judge(series.name(), guest.prepare(&suite.command(&test), false)?, test)
}

/// The oldest series has `bpf` among its security modules, and on arm64 cannot attach a hook.
fn too_old(suite: &Suite, _: Series, test: BTreeSet<String>) -> Result<()> {
    let setup = Setup::of(suite.arch, Series::Oldest);
    let guest = setup.guest(vec![suite.beadle.clone()])?;
    test::judge(&setup.name(), guest.prepare(&suite.command(&test), false)?, test)
}

type Runner = fn(&Suite, Series, BTreeSet<String>) -> Result<()>;

/// How a test is run, if it needs a guest of its own.
fn own_guest(name: &str) -> Option<Runner> {
    let runners: [(&str, Runner); 4] = [
        ("boots::power", cut_power),
        ("boots::too_old", too_old),
        ("boots::", install_package),
        ("release::", upgrade),
    ];
    runners.into_iter().find(|(prefix, _)| name.starts_with(prefix)).map(|(_, runner)| runner)
}

pub fn run(arch: Arch, filters: &[String], only: Option<Series>, native: bool) -> Result<()> {
    ensure!(!native || !arch.is_foreign(), "--native cannot run programs for {}", arch.name());
    let suite = Suite::build(arch)?;
    let slow = suite.select(filters, true)?;
    let has_engine = |name: &str| engines::GROUPS.iter().any(|group| name.starts_with(group));
    let together = slow.iter().filter(|name| own_guest(name).is_none() && !has_engine(name));
    let together = together.cloned().collect();
    let kernels = if native { Vec::new() } else { Series::chosen(arch, only) };
    let guests = kernels.iter().map(|series| Setup::of(arch, *series));
    let landlock = only.is_none().then(|| Setup::new(arch, Role::Root, None));
    let mut total = suite.run(&together, &Vec::from_iter(guests.chain(landlock)), true)?;
    for series in kernels {
        let applicable = suite.applicable(&Setup::of(arch, series), &slow)?;
        total += engines::run(&suite, series, &applicable)?;
        for name in applicable {
            if let Some(run) = own_guest(&name) {
                run(&suite, series, BTreeSet::from([name]))?;
                total += 1;
            }
        }
    }
    if only.is_none() && !native {
        let others = [
            Setup::of(arch, Series::Stable),
            Setup { pid_namespace: true, ..Setup::of(arch, Series::Newest) },
            Setup::new(arch, Role::User, Some(Series::Oldest)),
            Setup::new(arch, Role::Root, Some(Series::Newest)),
        ];
        total += suite.run(&suite.select(filters, false)?, &others, false)?;
    }
    ensure!(total > 0, "no slow test matches");
    println!("soak: {total} passed, 0 failed");
    Ok(())
}
