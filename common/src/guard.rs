//! What no policy can open, under whatever path it is mounted.

use crate::rights::{CONTENT, LINK, Rights, WRITE};

/// Rights that no rule gives in a file system with this magic number.
#[inline(always)]
pub fn sealed_rights(magic: u32) -> u8 {
    let rights = match magic {
        // The host's message queues, and namespaces.
        0x1980_0202 | 0x6e73_6673 => CONTENT | LINK,
        // The kernel's settings, which uid 0 can write with no capability.
        0x9fa0 // proc
        | 0x6265_6572 // sysfs
        | 0x0027_e0eb // cgroup
        | 0x6367_7270 // cgroup2
        | 0x6462_6720 // debugfs
        | 0x7472_6163 // tracefs
        | 0x7363_6673 // securityfs
        | 0x6265_6570 // configfs
        | 0x4249_4e4d // binfmt_misc
        | 0xde5e_81e4 // efivarfs
        | 0xcafe_4a11 // bpf
        | 0xf97c_ff8c // selinuxfs
        | 0x4341_5d53 // smackfs
        | 0x5a3c_69f0 // apparmorfs
        | 0x6165_676c // pstore
        | 0x0765_5821 // resctrl
        | 0x6573_5543 // fusectl
        | 0x6e66_7364 // nfsd
        | 0x6759_6969 // rpc_pipefs
        | 0xabba_1974 // xenfs
        => WRITE | LINK,
        _ => Rights::empty(), };
    rights.byte()
}

/// The files that a run may write in its own processes' part of `/proc`. Each affects that process
/// alone, unlike `autogroup` and what lies in `net`. At most 15 bytes each.
pub const OWN_PROC_FILES: [&str; 8] = [
    "comm",
    "mem",
    "oom_score_adj",
    "oom_adj",
    "clear_refs",
    "coredump_filter",
    "timerslack_ns",
    "fscreate",
];

/// Sockets live here, not in the state directory, whose path may be long or closed to a run's user.
pub const RUNTIME: &str = "/run/beadle";
/// A run's `TMPDIR` is this and a random name.
pub const TMPDIR_PREFIX: &str = "/tmp/.beadle-run-";
/// All names that begin so share one [`Step`].
pub const TMPDIR_NAME: &str = TMPDIR_PREFIX.split_at("/tmp/".len()).1;

/// Names on the way from a file system's root to a guarded file, at most. A power of two.
pub const MAX_STEPS: usize = 64;
/// Longer names are told apart by this many bytes and their length.
pub const NAME_BYTES: usize = 52;

/// A name in the tree of guarded files. Paths in it start at the root of their file system, so they
/// are the same under every mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Step {
    pub device: u32,
    /// The [`Node::id`] of the directory. 0, with an empty name, asks for the root.
    pub parent: u32,
    pub length: u32,
    pub name: [u8; NAME_BYTES],
}

impl Step {
    pub fn new(device: u32, parent: u32, name: &[u8]) -> Self {
        let name =
            if name.starts_with(TMPDIR_NAME.as_bytes()) { TMPDIR_NAME.as_bytes() } else { name };
        let padded = core::array::from_fn(|at| name.get(at).copied().unwrap_or(0));
        Self { device, parent, length: name.len() as u32, name: padded }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Node {
    pub id: u32,
    /// Rights that no rule gives here or below. 0 for a directory on the way to a guarded file.
    pub sealed: u16,
    /// 0, [`IN_RUNTIME`] or [`IN_TMPDIR`].
    pub exception: u16,
}

/// Under [`RUNTIME`] itself the lease decides, since it knows which socket is the run's own.
pub const IN_RUNTIME: u16 = 1;
/// The same for [`TMPDIR_PREFIX`].
pub const IN_TMPDIR: u16 = 2;

/// The first `8 * N` bytes of a text as little-endian words, padded with zeros.
pub const fn words<const N: usize>(text: &str) -> [u64; N] {
    let (mut words, mut at) = ([0; N], 0);
    while at < text.len() && at < 8 * N {
        words[at / 8] |= (text.as_bytes()[at] as u64) << (at % 8 * 8);
        at += 1;
    }
    words
}
