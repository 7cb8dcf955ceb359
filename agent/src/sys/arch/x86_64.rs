//! x86_64, with i386 and x32. The last shares the 64-bit numbers, and has those from 512 to itself.

use beadle_common::machine::Call;

use super::{Convention, Table, Word, register};

/// The calls that have a newer form, such as `openat`.
pub mod older_calls {
    pub use libc::{
        SYS_chmod, SYS_chown, SYS_creat, SYS_futimesat, SYS_inotify_init, SYS_lchown, SYS_link,
        SYS_mkdir, SYS_mknod, SYS_open, SYS_rename, SYS_rmdir, SYS_symlink, SYS_unlink, SYS_utime,
        SYS_utimes,
    };
}

const BX: Word = register(&["bx"], 0);
const CX: Word = register(&["cx"], 0);
const DX: Word = register(&["dx"], 0);
const SI: Word = register(&["si"], 0);
const DI: Word = register(&["di"], 0);

pub const TABLE: Table = Table {
    audit: 0xc000_003e,
    x32_bit: 1 << 30,
    wide: Convention {
        known: &[(0, 336), (424, 469), (512, 547)],
        setrlimit: 160,
        prlimit: 302,
        setns: 308,
        arguments: [DI, SI, DX, register(&["r10"], 0), register(&["r8"], 0)],
    },
    narrow: Convention {
        known: &[(0, 469)],
        setrlimit: 75,
        prlimit: 340,
        setns: 346,
        arguments: [BX, CX, DX, SI, DI],
    },
    narrow_exits: [1, 252],
    narrow_offset: [SI, DI],
    // `TS_COMPAT`. A 64-bit program can make such calls too.
    narrow_flag: (Word { owner: "task_struct", path: &["thread_info", "status"], further: 0 }, 1),
    number: register(&["orig_ax"], 0),
    calls: [
        (Call::Open, &[2, 85, 257, 437], &[5, 8, 295, 437]),
        (Call::Exec, &[59, 520], &[11]),
        (Call::ExecAt, &[322, 545], &[358]),
        (Call::Key, &[248, 249, 250], &[286, 287, 288]),
        (Call::SetSocketOption, &[54], &[]),
        (Call::FileSetattr, &[469], &[469]),
        (Call::Plain, &[0, 1], &[3, 4]),
        (Call::PlainAt, &[17, 18], &[180, 181]),
        (Call::Vectored, &[19, 20, 515, 516], &[145, 146]),
        (Call::VectoredAt, &[295, 296, 327, 328, 534, 535, 546, 547], &[333, 334, 378, 379]),
        (Call::Sendfile, &[40], &[187, 239]),
        (Call::CopyRange, &[326], &[377]),
        (Call::Splice, &[275], &[313]),
        (Call::Submit, &[209, 544], &[248]),
    ],
    trampoline_words: 0,
    trampoline_link: 0,
    is_weakly_ordered: false,
    copies_first_argument: false,
    file_setattr: "__x64_sys_file_setattr",
    attaching: None,
    oldest_linux: "6.1",
};
