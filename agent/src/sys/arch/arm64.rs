//! arm64, with the 32-bit calls of Arm's EABI.

use beadle_common::machine::Call;

use super::{Convention, Table, Word, register};

/// The calls that have a newer form, such as `openat`. arm64 has only that.
#[allow(non_upper_case_globals)]
pub mod older_calls {
    use libc::c_long;

    pub const SYS_chmod: c_long = -2;
    pub const SYS_chown: c_long = -3;
    pub const SYS_creat: c_long = -4;
    pub const SYS_futimesat: c_long = -5;
    pub const SYS_inotify_init: c_long = -6;
    pub const SYS_lchown: c_long = -7;
    pub const SYS_link: c_long = -8;
    pub const SYS_mkdir: c_long = -9;
    pub const SYS_mknod: c_long = -10;
    pub const SYS_open: c_long = -11;
    pub const SYS_rename: c_long = -12;
    pub const SYS_rmdir: c_long = -13;
    pub const SYS_symlink: c_long = -14;
    pub const SYS_unlink: c_long = -15;
    pub const SYS_utime: c_long = -16;
    pub const SYS_utimes: c_long = -17;
}

const fn x(number: u32) -> Word {
    register(&["regs"], 8 * number)
}

/// Not `orig_x0`: the call takes `x0` itself, and a tracer can make the two differ.
const ARGUMENTS: [Word; 5] = [x(0), x(1), x(2), x(3), x(4)];

pub const TABLE: Table = Table {
    audit: 0xc000_00b7,
    x32_bit: 0,
    wide: Convention {
        known: &[(0, 243), (260, 294), (424, 469)],
        setrlimit: 164,
        prlimit: 261,
        setns: 268,
        arguments: ARGUMENTS,
    },
    narrow: Convention {
        // The last two are `cacheflush` and `set_tls`.
        known: &[(0, 469), (0xf_0002, 0xf_0002), (0xf_0005, 0xf_0005)],
        setrlimit: 75,
        prlimit: 369,
        setns: 375,
        arguments: ARGUMENTS,
    },
    narrow_exits: [1, 248],
    // A 64-bit argument starts in an even register.
    narrow_offset: [x(4), x(5)],
    // `PSR_MODE32_BIT`. The task's own flag changes in the middle of `execve`.
    narrow_flag: (register(&["pstate"], 0), 4),
    number: register(&["syscallno"], 0),
    calls: [
        (Call::Open, &[56, 437], &[5, 8, 322, 437]),
        (Call::Exec, &[221], &[11]),
        (Call::ExecAt, &[281], &[387]),
        (Call::Key, &[217, 218, 219], &[309, 310, 311]),
        (Call::SetSocketOption, &[208], &[]),
        (Call::FileSetattr, &[469], &[469]),
        (Call::Plain, &[63, 64], &[3, 4]),
        (Call::PlainAt, &[67, 68], &[180, 181]),
        (Call::Vectored, &[65, 66], &[145, 146]),
        (Call::VectoredAt, &[69, 70, 286, 287], &[361, 362, 392, 393]),
        (Call::Sendfile, &[71], &[187, 239]),
        (Call::CopyRange, &[285], &[391]),
        (Call::Splice, &[76], &[340]),
        (Call::Submit, &[2], &[246]),
    ],
    // `x19` and `x20`.
    trampoline_words: 2,
    trampoline_link: 16,
    is_weakly_ordered: true,
    copies_first_argument: true,
    file_setattr: "__arm64_sys_file_setattr",
    attaching: Some((
        "ftrace_find_rec_direct",
        "CONFIG_DYNAMIC_FTRACE_WITH_DIRECT_CALLS, by which hooks attach on arm64",
    )),
    oldest_linux: "6.4",
};
