//! Parking system calls until another process has answered them.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::arch::{TABLE, has_call};

/// Once the broker has the call, only a fatal signal ends the wait, so that nothing is decided
/// twice.
const WAIT_KILLABLE: libc::c_ulong = 1 << 5;

/// Parks `calls` of this thread and of all that it starts. Gives the listener.
pub fn park(calls: &[libc::c_long]) -> io::Result<OwnedFd> {
    let calls = Vec::from_iter(calls.iter().copied().filter(|call| has_call(*call)));
    let op = |code: u32, k: u32, jt: usize, jf: usize| sock_filter {
        code: code as u16,
        jt: jt as u8,
        jf: jf as u8,
        k,
    };
    let (load, equals, give) =
        (BPF_LD | BPF_W | BPF_ABS, BPF_JMP | BPF_JEQ | BPF_K, BPF_RET | BPF_K);
    // Calls of another architecture are not parked, so they get no permit.
    let mut filter =
        vec![op(load, 4, 0, 0), op(equals, TABLE.audit, 0, calls.len() + 1), op(load, 0, 0, 0)];
    filter.extend(
        calls.iter().enumerate().map(|(at, &call)| op(equals, call as u32, calls.len() - at, 0)),
    );
    filter.extend([
        op(give, libc::SECCOMP_RET_ALLOW, 0, 0),
        op(give, libc::SECCOMP_RET_USER_NOTIF, 0, 0),
    ]);
    install_with_listener(&mut filter)
}

pub(super) fn install_with_listener(filter: &mut [sock_filter]) -> io::Result<OwnedFd> {
    let listener = install(filter, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | WAIT_KILLABLE)?;
    // SAFETY: the call made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(listener) })
}

/// Adds a filter to this thread.
pub(super) fn install(filter: &mut [sock_filter], flags: libc::c_ulong) -> io::Result<i32> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // Some hosts would otherwise slow the whole run down, with a defence that it did not have
    // outside.
    let flags = flags | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: `program` describes `filter`, which outlives the call.
    let result = unsafe {
        libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program)
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// A system call that waits.
#[derive(Clone, Copy)]
pub struct Parked {
    pub id: u64,
    pub thread: u32,
    pub call: libc::c_long,
    pub arguments: [u64; 6],
    /// False for a 32-bit or an x32 call, whose numbers and structures differ.
    pub is_native: bool,
}

/// # Safety
/// `request` must take a pointer to a `T`.
unsafe fn control<T>(
    listener: BorrowedFd,
    request: libc::Ioctl,
    argument: &mut T,
) -> io::Result<i32> {
    // SAFETY: the caller vouches for the argument's type.
    let status =
        unsafe { libc::ioctl(listener.as_raw_fd(), request, std::ptr::from_mut(argument)) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(status) }
}

/// `WouldBlock` if no call waits, and `None` once no process is left under the filter.
pub fn receive(listener: BorrowedFd) -> io::Result<Option<Parked>> {
    loop {
        // The request below blocks even on a non-blocking descriptor.
        let mut waiting = [PollFd::new(&listener, PollFlags::IN)];
        poll(&mut waiting, Some(&Timespec::default()))?;
        match waiting[0].revents() {
            events if events.contains(PollFlags::IN) => {}
            events if events.is_empty() => return Err(ErrorKind::WouldBlock.into()),
            _ => return Ok(None),
        }
        if let Some(parked) = take(listener)? {
            return Ok(Some(parked));
        }
    }
}

/// Blocks until a call comes. `None` if it was withdrawn meanwhile.
fn take(listener: BorrowedFd) -> io::Result<Option<Parked>> {
    let data = libc::seccomp_data { nr: 0, arch: 0, instruction_pointer: 0, args: [0; 6] };
    let mut call = libc::seccomp_notif { id: 0, pid: 0, flags: 0, data };
    // SAFETY: this request fills a `seccomp_notif`.
    match unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) } {
        Ok(_) => Ok(Some(Parked {
            id: call.id,
            thread: call.pid,
            call: call.data.nr.into(),
            arguments: call.data.args,
            is_native: call.data.arch == TABLE.audit && call.data.nr as u32 & TABLE.x32_bit == 0,
        })),
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Like [`receive`], but it waits.
pub fn wait_for_call(listener: BorrowedFd) -> io::Result<Option<Parked>> {
    loop {
        match take(listener)?.map_or_else(|| receive(listener), |parked| Ok(Some(parked))) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            outcome => return outcome,
        }
    }
}

/// Has a caller and whoever answers it take turns on one CPU. Linux 6.6 and later can.
pub fn wake_on_one_cpu(listener: BorrowedFd) {
    const SET_FLAGS: libc::Ioctl = 0x4008_2104;
    const SYNC_WAKE_UP: u64 = 1;
    // SAFETY: this request takes its argument by value.
    unsafe { libc::ioctl(listener.as_raw_fd(), SET_FLAGS, SYNC_WAKE_UP) };
}

/// Does the call still wait? If so, its thread id has not been reused.
pub fn is_waiting(listener: BorrowedFd, mut id: u64) -> bool {
    // SAFETY: this request reads a `u64`.
    unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id) }.is_ok()
}

/// Lets the call go on to the hooks, or fails it with an error number.
pub fn answer(listener: BorrowedFd, id: u64, outcome: Result<(), i32>) {
    let (error, flags) = outcome
        .map_or_else(|errno| (-errno, 0), |()| (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32));
    respond(listener, libc::seccomp_notif_resp { id, val: 0, error, flags });
}

/// Ends the call with this result. The kernel does not make it.
pub fn answer_in_place(listener: BorrowedFd, id: u64, result: i64) {
    respond(listener, libc::seccomp_notif_resp { id, val: result, error: 0, flags: 0 });
}

fn respond(listener: BorrowedFd, mut response: libc::seccomp_notif_resp) {
    // SAFETY: this request reads a `seccomp_notif_resp`. It fails only if the caller has died.
    let _ = unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) };
}

/// Gives the caller a copy of `file`. With `is_result`, its number also ends the call.
pub fn add_descriptor(
    listener: BorrowedFd,
    id: u64,
    file: BorrowedFd,
    closes_on_exec: bool,
    is_result: bool,
) -> io::Result<i32> {
    let mut request = libc::seccomp_notif_addfd {
        id,
        flags: if is_result { libc::SECCOMP_ADDFD_FLAG_SEND as u32 } else { 0 },
        srcfd: file.as_raw_fd() as u32,
        newfd: 0,
        newfd_flags: if closes_on_exec { libc::O_CLOEXEC as u32 } else { 0 },
    };
    // SAFETY: this request reads a `seccomp_notif_addfd`.
    unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut request) }
}

/// Can a run's calls be parked for the broker, as mediated files need?
pub fn can_park_calls() -> bool {
    let flags =
        libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    // SAFETY: with a null filter nothing is installed. The kernel checks the flags before it reads
    // one.
    let status =
        unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, 0_usize) };
    status == -1 && io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT)
}
