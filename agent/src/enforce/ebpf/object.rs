//! The compiled hooks: their maps, and the constants that fit them to this kernel.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use aya::{Btf, Ebpf, EbpfLoader, VerifierLogLevel};

use super::btf::Types;
use super::machine;
use crate::sys::bpf::memory::Raw;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../hooks/hooks.bpf.o");

/// Shared by every load, and kept from one broker to the next.
const MAPS: [&str; 27] = [
    "ROOT",
    "RUNS",
    "SLOTS",
    "ARENA",
    "COUNTERS",
    "BUFFERS",
    "RECORDS",
    "CACHE",
    "OWNED",
    "LEFTOVERS",
    "REPLACING",
    "IPC",
    "CONFIGS",
    "UNCHECKED",
    "PERMITS",
    "GUARDS",
    "RESERVATIONS",
    "SHORT_READS",
    "HAS_FRAMES",
    "MAPPED",
    "PORT",
    "SOCKETS",
    "HELD",
    "LEARNED",
    "ASKERS",
    "RELAYS",
    "STEERING",
];

/// The hooks report process ids as this namespace numbers them.
pub fn pid_namespace() -> Result<u32> {
    Ok(fs::metadata("/proc/self/ns/pid").context("cannot find the broker's PID namespace")?.ino()
        as u32)
}

/// Opens the maps that are pinned in `maps`, and makes the rest. No program is loaded yet.
pub fn parse(types: &Types, btf: &Btf, maps: &Path, debug: bool) -> Result<Ebpf> {
    let (offsets, level) = (types.offsets()?, if debug { u8::MAX } else { 0 });
    // Hooks of an earlier release keep their own maps alive until they are detached.
    for pin in fs::read_dir(maps)?
        .flatten()
        .filter(|pin| !MAPS.iter().any(|name| pin.file_name() == *name))
    {
        fs::remove_file(pin.path())?;
    }
    let machine = Raw(machine::describe(types)?);
    let (mut loader, namespace) = (EbpfLoader::new(), pid_namespace()?);
    loader.override_global("PID_NAMESPACE", &namespace, true);
    loader.override_global("MACHINE", &machine, true);
    loader.btf(Some(btf)).verifier_log_level(VerifierLogLevel::DEBUG);
    loader.override_global("OFFSETS", &offsets, true).override_global(aya_log::LEVEL, &level, true);
    for name in MAPS {
        loader.map_pin_path(name, maps.join(name));
    }
    loader.load(OBJECT).context(
        "this host cannot enforce: the kernel refused the hooks' maps; use a host where root may use BPF",
    )
}
