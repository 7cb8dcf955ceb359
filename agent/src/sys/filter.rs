//! Seccomp filters: the one that every run has, for what no LSM hook can see, and one made of rules.

use std::io;
use std::os::fd::OwnedFd;

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W,
    SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_USER_NOTIF, sock_filter,
};

use super::arch::{Convention, TABLE, has_call};
use super::seccomp;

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
    let skip = u8::try_from(then.len()).expect("no rule of ours is too long for a jump");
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

fn rules(calls: &Convention, may_join: bool) -> Code {
    let (core, fail) = (libc::RLIMIT_CORE, |errno: i32| give(SECCOMP_RET_ERRNO | errno as u32));
    let mut code = vec![
        load(NUMBER),
        statement(BPF_ALU | BPF_AND | BPF_K, !TABLE.x32_bit),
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
        if may_join { Code::new() } else { when(BPF_JEQ, true, calls.setns, fail(libc::EPERM)) },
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
    install_for(false)
}

/// The same for a container's runtime, which must join namespaces. The container inherits it, and
/// can neither open a namespace nor inspect a process that is in another.
pub fn install_for_runtime() -> io::Result<()> {
    install_for(true)
}

fn install_for(may_join: bool) -> io::Result<()> {
    let code = [
        load(ARCHITECTURE),
        when(BPF_JEQ, true, TABLE.audit, rules(&TABLE.wide, may_join)),
        rules(&TABLE.narrow, may_join),
    ];
    seccomp::install(&mut code.concat(), 0).map(drop)
}

/// A test of one half of an argument.
#[derive(Clone, Copy)]
pub struct Test {
    offset: u32,
    mask: u32,
    value: u32,
    is_equal: bool,
}

impl Test {
    pub const fn masked(index: u32, mask: u32, value: u32) -> Self {
        Self { offset: argument(index), mask, value, is_equal: true }
    }

    pub const fn is(index: u32, value: i32) -> Self {
        Self::masked(index, u32::MAX, value as u32)
    }

    /// Has it any of `bits`?
    pub const fn has(index: u32, bits: i32) -> Self {
        Self::masked(index, bits as u32, 0).not()
    }

    pub const fn not(self) -> Self {
        Self { is_equal: !self.is_equal, ..self }
    }

    /// A pointer is null if both hold.
    pub const fn null(index: u32) -> [Self; 2] {
        [Self::is(index, 0), Self { offset: argument(index) + 4, ..Self::is(index, 0) }]
    }
}

#[derive(Clone, Copy)]
pub enum Verdict {
    Allow,
    Park,
    /// With 0 the call succeeds and does nothing.
    Fail(i32),
}

/// The verdict holds if all of the tests do.
pub type Clause = (Vec<Test>, Verdict);

fn clause((tests, verdict): &Clause) -> Code {
    let action = match *verdict {
        Verdict::Allow => SECCOMP_RET_ALLOW,
        Verdict::Park => SECCOMP_RET_USER_NOTIF,
        Verdict::Fail(errno) => SECCOMP_RET_ERRNO | errno as u32,
    };
    tests.iter().rfold(give(action), |then, test| {
        let masked = statement(BPF_ALU | BPF_AND | BPF_K, test.mask);
        [load(test.offset), masked, when(BPF_JEQ, test.is_equal, test.value, then)].concat()
    })
}

/// Each listed call gets the verdict of its first clause that holds, and any other is allowed.
/// Calls that are not native are parked, but for those that end a process. Gives the listener.
pub fn install_rules(calls: &[(libc::c_long, Vec<Clause>)]) -> io::Result<OwnedFd> {
    let (allow, park) = (|| give(SECCOMP_RET_ALLOW), || give(SECCOMP_RET_USER_NOTIF));
    let exits = TABLE.narrow_exits.map(|call| when(BPF_JEQ, true, call, allow())).concat();
    let mut code = vec![
        load(ARCHITECTURE),
        when(BPF_JEQ, false, TABLE.audit, [load(NUMBER), exits, park()].concat()),
        load(NUMBER),
        when(BPF_JSET, true, TABLE.x32_bit, park()),
    ];
    code.extend(calls.iter().filter(|(call, _)| has_call(*call)).map(|(call, clauses)| {
        let rest = clauses.last().is_none_or(|(tests, _)| !tests.is_empty()).then(allow);
        when(
            BPF_JEQ,
            true,
            *call as u32,
            clauses.iter().map(clause).chain(rest).flatten().collect(),
        )
    }));
    code.push(allow());
    seccomp::install_with_listener(&mut code.concat())
}
