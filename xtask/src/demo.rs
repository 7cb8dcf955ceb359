//! Runs `xtask/demo/demo.sh` where Beadle can enforce.

use std::process::{Command, Stdio};

use anyhow::Result;

use crate::guest::Guest;
use crate::host;
use crate::kernel::Series;

pub fn run() -> Result<u8> {
    let beadle = host::build_beadle()?;
    host::install(&[("git", "/usr/bin/git"), ("python3", "/usr/bin/python3")])?;
    let script = host::root().join("xtask/demo/demo.sh").to_string_lossy().into_owned();

    // Without root at hand the guest does as well, and nobody is asked for a password.
    let mut doctor = if host::is_root() { Command::new("env") } else { Command::new("sudo") };
    doctor.args((!host::is_root()).then_some("-n")).arg(&beadle).arg("doctor");
    if doctor
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
    {
        eprintln!("xtask: this host can enforce, so the demo runs here");
        host::run(host::as_root("sh").arg(script).arg(beadle))?;
        return Ok(0);
    }
    eprintln!(
        "xtask: `beadle doctor` does not pass here, so the demo runs in a QEMU guest (Linux 6.12)"
    );
    Guest::new(Series::Stable, vec![beadle])?.run(&[
        "sh".into(),
        script,
        "/usr/local/bin/beadle".into(),
    ])
}
