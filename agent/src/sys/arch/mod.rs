//! All that differs between processors, as one table for each.

use beadle_common::machine::Call;

#[cfg(not(all(
    any(target_arch = "x86_64", target_arch = "aarch64"),
    target_os = "linux",
    target_endian = "little",
    target_pointer_width = "64"
)))]
compile_error!("Beadle has tables of system calls only for Linux on x86_64 and arm64");

#[cfg(target_arch = "aarch64")]
mod arm64;
#[cfg(target_arch = "x86_64")]
mod x86_64;

#[cfg(target_arch = "aarch64")]
pub use self::arm64::{TABLE, older_calls};
#[cfg(target_arch = "x86_64")]
pub use self::x86_64::{TABLE, older_calls};

/// A member of a kernel structure, and so many bytes further.
#[derive(Clone, Copy)]
pub struct Word {
    pub owner: &'static str,
    pub path: &'static [&'static str],
    pub further: u32,
}

const fn register(path: &'static [&'static str], further: u32) -> Word {
    Word { owner: "pt_regs", path, further }
}

/// How programs of one width call the kernel.
pub struct Convention {
    /// The ranges that were reviewed for this release, up to Linux 6.17's `file_setattr`.
    pub known: &'static [(u32, u32)],
    pub setrlimit: u32,
    pub prlimit: u32,
    pub setns: u32,
    pub arguments: [Word; 5],
}

pub struct Table {
    /// The `AUDIT_ARCH_*` of a 64-bit call. Any other is a 32-bit one.
    pub audit: u32,
    /// Set in the number of a call that has that architecture and yet 32-bit structures, or 0.
    pub x32_bit: u32,
    pub wide: Convention,
    pub narrow: Convention,
    /// `exit` and `exit_group`.
    pub narrow_exits: [u32; 2],
    /// The low and the high half of `pread`'s offset.
    pub narrow_offset: [Word; 2],
    /// A word, and its bit that is set in a 32-bit call.
    pub narrow_flag: (Word, u32),
    /// The register with a call's number.
    pub number: Word,
    /// For the hooks: each call's numbers in the two conventions.
    pub calls: [(Call, &'static [usize], &'static [usize]); 14],
    /// See [`beadle_common::machine::Machine`] for these three.
    pub trampoline_words: u32,
    pub trampoline_link: u32,
    pub is_weakly_ordered: bool,
    /// Seccomp sees a copy of a call's first argument, which a tracer can make differ from it.
    pub copies_first_argument: bool,
    /// The kernel's function for that system call.
    pub file_setattr: &'static str,
    /// A function of every kernel that can attach the hooks, if some cannot, and what it stands for.
    pub attaching: Option<(&'static str, &'static str)>,
    /// The oldest series that can.
    pub oldest_linux: &'static str,
}

/// Has this architecture the call? Those of [`older_calls`] that it lacks are negative.
pub fn has_call(number: libc::c_long) -> bool {
    number >= 0
}
