//! The parts of the BPF interface for which aya has no safe form.

pub mod memory;
pub mod ring;

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::{io, thread};

use rustix::event::{PollFd, PollFlags, poll};

/// With no link: the program replaces the last in one step, and stays until the cgroup goes. Those
/// that systemd has attached further up still run.
pub fn attach_to_cgroup(cgroup: &File, program: BorrowedFd, point: i32) -> io::Result<()> {
    const PROG_ATTACH: libc::c_int = 8;
    let request = [cgroup.as_raw_fd(), program.as_raw_fd(), point, 0];
    // SAFETY: the command only reads these four words: two descriptors, the type, and flags.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, PROG_ATTACH, request.as_ptr(), size_of_val(&request))
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The program stays for as long as the result is open.
pub fn steer_in(namespace: BorrowedFd, program: BorrowedFd) -> io::Result<OwnedFd> {
    const LINK_CREATE: libc::c_int = 28;
    const SK_LOOKUP: i32 = 36;
    let request = [program.as_raw_fd(), namespace.as_raw_fd(), SK_LOOKUP, 0];
    // SAFETY: the command only reads these four words: two descriptors, the type, and flags.
    match unsafe {
        libc::syscall(libc::SYS_bpf, LINK_CREATE, request.as_ptr(), size_of_val(&request))
    } {
        // SAFETY: the descriptor is new, so nothing else owns it.
        link @ 0.. => Ok(unsafe { OwnedFd::from_raw_fd(link as i32) }),
        _ => Err(io::Error::last_os_error()),
    }
}

/// aya opens a pinned program of any kind only by its id, which needs `CAP_SYS_ADMIN`.
pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    const OBJ_GET: libc::c_int = 7;
    let path = CString::new(path.as_os_str().as_encoded_bytes())?;
    let request = [path.as_ptr() as u64, 0];
    // SAFETY: the command only reads these two words, and the string that the first points to.
    match unsafe { libc::syscall(libc::SYS_bpf, OBJ_GET, request.as_ptr(), size_of_val(&request)) }
    {
        // SAFETY: the descriptor is new, so nothing else owns it.
        descriptor @ 0.. => Ok(unsafe { OwnedFd::from_raw_fd(descriptor as i32) }),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Prints what the hooks log, for as long as this process lives.
pub fn forward_hook_log(mut logger: aya_log::EbpfLogger<&'static dyn log::Log>) {
    thread::spawn(move || {
        while poll(&mut [PollFd::new(&logger.as_fd(), PollFlags::IN)], None)
            .err()
            .is_none_or(|error| error == rustix::io::Errno::INTR)
        {
            logger.flush();
        }
    });
}
