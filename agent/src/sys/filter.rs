//! The seccomp filter that every run has. It covers what no LSM hook can see.

use std::io;

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W,
    SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, sock_filter,
};

use super::seccomp::{self, AUDIT_ARCH_X86_64};

const X32_BIT: u32 = 1 << 30;

/// One calling convention's numbers.
struct Calls {
    /// The ranges that were reviewed for this release, up to Linux 6.17's `file_setattr`.
    known: &'static [(u32, u32)],
    setrlimit: u32,
    prlimit: u32,
    setns: u32,
}

/// x32 shares these numbers, and has the last range to itself.
const WIDE: Calls =
    Calls { known: &[(0, 336), (424, 469), (512, 547)], setrlimit: 160, prlimit: 302, setns: 308 };
const NARROW: Calls = Calls { known: &[(0, 469)], setrlimit: 75, prlimit: 340, setns: 346 };

/// Offsets in `struct seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;

/// The offset of an argument's low half. Its high half is 4 further.
const fn argument(index: u32) -> u32 {
    16 + 8 * index
}

type Code = Vec<sock_filter>;

fn statement(code: u32, k: u32) -> Code {
    vec![sock_filter { code: code as u16, jt: 0, jf: 0, k }]
}

fn load(offset: u32) -> Code {
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

fn give(action: u32) -> Code {
    statement(BPF_RET | BPF_K, action)
}

/// Runs `then` if the loaded word compares so with `k`, and otherwise skips it.
fn when(comparison: u32, holds: bool, k: u32, then: Code) -> Code {
    let skip = then.len() as u8;
    let (jt, jf) = if holds { (0, skip) } else { (skip, 0) };
    [vec![sock_filter { code: (BPF_JMP | comparison | BPF_K) as u16, jt, jf, k }], then].concat()
}

/// Reports success and does nothing, if each of these words has its value.
fn ignore_if(words: &[(u32, u32)]) -> Code {
    let checks = words.iter().map(|&(offset, value)| {
        [load(offset), when(BPF_JEQ, false, value, give(SECCOMP_RET_ALLOW))]
    });
    checks.flatten().chain([give(SECCOMP_RET_ERRNO)]).flatten().collect()
}

fn rules(calls: &Calls) -> Code {
    let (core, fail) = (libc::RLIMIT_CORE, |errno: i32| give(SECCOMP_RET_ERRNO | errno as u32));
    let mut code = vec![
        load(NUMBER),
        statement(BPF_ALU | BPF_AND | BPF_K, !X32_BIT),
        // The hooks refuse a new core limit, and gpg and ssh-agent stop if they cannot set it to 0.
        // They have what they ask for already.
        when(BPF_JEQ, true, calls.setrlimit, ignore_if(&[(argument(0), core)])),
        when(
            BPF_JEQ,
            true,
            calls.prlimit,
            ignore_if(&[
                (argument(0), 0),
                (argument(1), core),
                (argument(3), 0),
                (argument(3) + 4, 0),
            ]),
        ),
        // Joining a user namespace of the same user needs no capability, gives them all, and has no
        // hook.
        when(BPF_JEQ, true, calls.setns, fail(libc::EPERM)),
    ];
    code.extend(calls.known.iter().map(|&(first, last)| {
        when(BPF_JGE, true, first, when(BPF_JGE, false, last + 1, give(SECCOMP_RET_ALLOW)))
    }));
    // A later kernel's call may pass no hook. Programs take this answer for an older kernel.
    code.push(fail(libc::ENOSYS));
    code.concat()
}

/// For this thread and all that it starts. It needs `no_new_privs`.
pub fn install() -> io::Result<()> {
    let code =
        [load(ARCHITECTURE), when(BPF_JEQ, true, AUDIT_ARCH_X86_64, rules(&WIDE)), rules(&NARROW)];
    seccomp::install(&mut code.concat(), 0).map(drop)
}
