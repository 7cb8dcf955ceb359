//! Runs `xtask/demo/demo.sh` here, or in a guest where neither enforcer works.

use std::process::{Command, Stdio};

use anyhow::Result;

use crate::guest::Guest;
use crate::host;
use crate::kernel::Series;

pub fn run() -> Result<u8> {
    let beadle = host::built(&host::build(&["build", "--package", "beadle"])?, "beadle")?;
    let script = host::root().join("xtask/demo/demo.sh").to_string_lossy().into_owned();
    // Landlock first: it needs no root, and loads nothing into this machine's kernel.
    for enforcer in ["landlock", "ebpf"] {
        let mut doctor = Command::new(&beadle);
        doctor.args(["doctor", "--enforcer", enforcer]).stdout(Stdio::null()).stderr(Stdio::null());
        if doctor.status().is_ok_and(|status| status.success()) {
            eprintln!("xtask: the demo runs here, on the {enforcer} enforcer");
            host::run(Command::new("sh").arg(script).arg(beadle).env("BEADLE_ENFORCER", enforcer))?;
            return Ok(0);
        }
    }
    eprintln!(
        "xtask: `beadle doctor` does not pass here, so the demo runs in a QEMU guest (Linux 6.12)"
    );
    host::install(&[("git", "/usr/bin/git"), ("python3", "/usr/bin/python3")])?;
    Guest::new(Series::Stable, vec![beadle])?.run(&[
        "sh".into(),
        script,
        "/usr/local/bin/beadle".into(),
    ])
}
