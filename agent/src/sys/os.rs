//! System calls for which the safe wrappers have no form.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// The version of Landlock's interface that this kernel has.
pub fn landlock_abi() -> io::Result<u32> {
    const VERSION: u32 = 1;
    // SAFETY: with this flag the call reads no memory and makes no rule set.
    let abi =
        unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0_usize, 0_usize, VERSION) };
    u32::try_from(abi).map_err(|_| io::Error::last_os_error())
}

/// Makes an empty set of Landlock rules from a `landlock_ruleset_attr` of any version.
pub fn create_landlock_rules(attributes: &[u8]) -> rustix::io::Result<OwnedFd> {
    // SAFETY: the call reads so many bytes.
    let made = unsafe {
        libc::syscall(libc::SYS_landlock_create_ruleset, attributes.as_ptr(), attributes.len(), 0)
    };
    // SAFETY: the call made this descriptor, and nothing else owns it.
    (made >= 0).then(|| unsafe { OwnedFd::from_raw_fd(made as i32) }).ok_or_else(last_error)
}

pub fn restrict_this_thread(rules: BorrowedFd) -> rustix::io::Result<()> {
    // SAFETY: the call touches no memory.
    let status = unsafe { libc::syscall(libc::SYS_landlock_restrict_self, rules.as_raw_fd(), 0) };
    (status == 0).then_some(()).ok_or_else(last_error)
}

pub(super) fn last_error() -> rustix::io::Errno {
    rustix::io::Errno::from_raw_os_error(nix::Error::last_raw())
}

/// Is a process that joins a cgroup with no run, through its file `procs`, refused the program that
/// it tries to execute?
pub fn is_refused_in(procs: &Path) -> Result<bool> {
    let mut procs = File::options().write(true).open(procs)?;
    const REFUSED: i32 = 77;
    let try_to_execute = move || {
        procs.write_all(b"0")?;
        let arguments = [c"beadle".as_ptr(), c"--version".as_ptr(), std::ptr::null()];
        // SAFETY: the path and the list of arguments end in zeros. The status is the only report
        // that is sure to get out, since some hooks refuse that process its writes too.
        unsafe {
            libc::execv(c"/proc/self/exe".as_ptr(), arguments.as_ptr());
            libc::_exit(if io::Error::last_os_error().kind() == ErrorKind::PermissionDenied {
                REFUSED
            } else {
                1
            })
        }
    };
    let mut command = Command::new("/proc/self/exe");
    // SAFETY: the closure makes three system calls and allocates nothing.
    unsafe { command.stdout(Stdio::null()).pre_exec(try_to_execute) };
    Ok(command.status().context("cannot start a test process in a cgroup")?.code() == Some(REFUSED))
}

/// Gives the child's id, or in the child `None`. The caller must have one thread.
pub fn fork_into_cgroup(cgroup: BorrowedFd) -> io::Result<Option<i32>> {
    const CLONE_INTO_CGROUP: u64 = 1 << 33;
    // `struct clone_args`: the flags, the signal at its exit, and the cgroup.
    let arguments = [
        CLONE_INTO_CGROUP,
        0,
        0,
        0,
        libc::SIGCHLD as u64,
        0,
        0,
        0,
        0,
        0,
        cgroup.as_raw_fd() as u64,
    ];
    // SAFETY: with no other flag this is `fork`, and with one thread the child inherits no held
    // lock.
    match unsafe { libc::syscall(libc::SYS_clone3, &raw const arguments, size_of_val(&arguments)) }
    {
        0 => Ok(None),
        pid @ 1.. => Ok(Some(pid as i32)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Gives the child's id, or in the child `None`. The caller must have one thread.
pub fn fork() -> io::Result<Option<i32>> {
    // SAFETY: with one thread the child inherits no lock that another holds.
    match unsafe { libc::fork() } {
        0 => Ok(None),
        pid @ 1.. => Ok(Some(pid)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// For a forked child, which must not run the destructors of what its parent still owns.
pub fn exit_at_once(status: u8) -> ! {
    // SAFETY: it ends the process, and touches no memory.
    unsafe { libc::_exit(status.into()) }
}

/// If `SIGCHLD` were ignored, a child's status would be lost.
pub fn keep_child_statuses() -> nix::Result<()> {
    use nix::sys::signal::{SigHandler, Signal, signal};
    // SAFETY: no handler is installed.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }.map(drop)
}

/// Closes every descriptor from `first` on, now or at the next `exec`.
pub fn close_from(first: u32, at_exec: bool) -> io::Result<()> {
    let flags = if at_exec { libc::CLOSE_RANGE_CLOEXEC } else { 0 };
    // SAFETY: callers close at once only at the start of a process, before anything owns a
    // descriptor.
    let status = unsafe { libc::syscall(libc::SYS_close_range, first, u32::MAX, flags) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Blocks until the other end of a pipe, a socket or a terminal is closed. For a file, that is
/// never.
pub fn wait_until_unread(output: impl AsFd) {
    while poll(&mut [PollFd::new(&output, PollFlags::empty())], None)
        == Err(rustix::io::Errno::INTR)
    {}
}

/// For slow work that must not wait for the shared pool of threads, which runs can keep busy.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (sender, result) = tokio::sync::oneshot::channel();
    thread::Builder::new().spawn(move || drop(sender.send(work())))?;
    result.await.map_err(io::Error::other)
}

/// Lets tasks wait until a descriptor is readable.
pub fn watch(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the descriptor is owned, so it stays open and the same while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

/// Tries whether a file may be mapped.
pub fn map_and_unmap(file: &File) -> io::Result<()> {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    // SAFETY: the kernel chooses the address, and nothing uses the page before it is unmapped.
    Ok(unsafe {
        munmap(mmap(std::ptr::null_mut(), 1, ProtFlags::READ, MapFlags::SHARED, file, 0)?, 1)
    }?)
}

/// Bytes written to a TCP socket that its peer has not acknowledged.
pub fn unsent(socket: &impl AsRawFd) -> usize {
    let mut count: libc::c_int = 0;
    // SAFETY: this request writes one `int`.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    count as usize
}

/// Gives freed memory back to the kernel.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it changes only the allocator's own free lists, under its locks.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Left alone, glibc raises these limits with each large block that is freed, and each thread's
/// heap then keeps up to 64 MB that [`trim_heap`] cannot reach.
pub fn keep_heaps_small() {
    #[cfg(target_env = "gnu")]
    for limit in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: it sets a number of the allocator's, under its lock.
        unsafe { libc::mallopt(limit, 1 << 20) };
    }
}

pub fn online_cpus() -> u64 {
    // SAFETY: `sysconf` only reads.
    unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as u64
}

pub fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

pub fn tcp_socket(address: std::net::IpAddr) -> io::Result<tokio::net::TcpSocket> {
    if address.is_ipv4() {
        tokio::net::TcpSocket::new_v4()
    } else {
        tokio::net::TcpSocket::new_v6()
    }
}

/// An ioctl that only reads its argument, which holds no pointer.
pub fn hand_to_file(file: BorrowedFd, command: u32, argument: &[u8]) -> io::Result<()> {
    // Some commands read more than their number says, but none more than this.
    let mut padded = [0_u8; 1 << 14];
    padded.iter_mut().zip(argument).for_each(|(place, byte)| *place = *byte);
    // SAFETY: no ioctl's number can state a larger argument than `padded`.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), command as _, padded.as_mut_ptr()) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Chooses the signal that a file's owner gets when the file is ready.
pub fn set_ready_signal(file: BorrowedFd, signal: i32) -> io::Result<()> {
    const F_SETSIG: i32 = 10;
    // SAFETY: this command takes its argument by value.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), F_SETSIG, signal) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Fails if anyone has `file` open for writing. Else whoever opens it so waits until it is closed.
pub fn hold_off_writers(file: BorrowedFd) -> io::Result<()> {
    // The kernel tells of each who waits, by default with a signal that would end this process.
    set_ready_signal(file, libc::SIGURG)?;
    // SAFETY: this command takes its argument by value.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// When anything about a file last changed.
pub fn changed_ns(about: &rustix::fs::Stat) -> u64 {
    (about.st_ctime as u64).wrapping_mul(1_000_000_000).wrapping_add(about.st_ctime_nsec)
}
