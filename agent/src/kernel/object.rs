//! The compiled hooks: their maps, and the constants that fit them to this kernel.

use std::path::Path;

use anyhow::{Context, Result};
use aya::{Btf, Ebpf, EbpfLoader, VerifierLogLevel};

use super::btf::Types;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../hooks/hooks.bpf.o");

/// Shared by every load, and kept from one broker to the next.
const MAPS: [&str; 21] = [
    "ROOT",
    "RUNS",
    "SLOTS",
    "ARENA",
    "COUNTERS",
    "SCRATCH",
    "RECORDS",
    "CACHE",
    "OWNED",
    "PERMITS",
    "WRITE_MOUNTS",
    "TRANSFERS",
    "MAPPED",
    "PORT",
    "SOCKETS",
    "HELD",
    "LEARNED",
    "QUERIES",
    "RELAYED",
    "STEERED",
    "LISTENERS",
];

/// Opens the maps that are pinned in `maps`, and makes the rest. No program is loaded yet.
pub fn parse(types: &Types, btf: &Btf, maps: &Path, debug: bool) -> Result<Ebpf> {
    let (offsets, level) = (types.offsets()?, if debug { u8::MAX } else { 0 });
    let mut loader = EbpfLoader::new();
    loader.btf(Some(btf)).verifier_log_level(VerifierLogLevel::DEBUG);
    loader.override_global("OFFSETS", &offsets, true).override_global(aya_log::LEVEL, &level, true);
    for name in MAPS {
        loader.map_pin_path(name, maps.join(name));
    }
    loader.load(OBJECT).context(
        "this host cannot enforce: the kernel refused the hooks' maps; use a host where root may use BPF",
    )
}
