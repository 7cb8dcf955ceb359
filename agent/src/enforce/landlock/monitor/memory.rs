//! Copying from and to a caller's memory.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result, pread, pwrite};

use crate::sys::credentials::inspecting;

/// Docker's profile refused the quick calls before version 23. `/proc` then serves.
static CAN_COPY: LazyLock<bool> =
    LazyLock::new(|| process_vm_readv(Pid::this(), &mut [], &[]).is_ok());

pub fn from_nix(error: nix::Error) -> Errno {
    Errno::from_raw_os_error(error as i32)
}

fn open(thread: u32, access: OFlags) -> Result<OwnedFd> {
    rustix::fs::open(format!("/proc/{thread}/mem"), access | OFlags::CLOEXEC, Mode::empty())
}

/// `EPERM` if the thread cannot be inspected, and `EFAULT` if not all of it is there.
fn whole(length: usize, copy: impl FnMut() -> Result<usize>) -> Result<()> {
    match if length == 0 { Ok(0) } else { inspecting(copy) } {
        Ok(count) if count == length => Ok(()),
        Err(Errno::PERM | Errno::ACCESS) => Err(Errno::PERM),
        _ => Err(Errno::FAULT),
    }
}

pub fn read(thread: u32, address: u64, bytes: &mut [u8]) -> Result<()> {
    let (pid, from) =
        (Pid::from_raw(thread as i32), [RemoteIoVec { base: address as usize, len: bytes.len() }]);
    whole(bytes.len(), || match *CAN_COPY {
        true => process_vm_readv(pid, &mut [IoSliceMut::new(bytes)], &from).map_err(from_nix),
        false => pread(open(thread, OFlags::RDONLY)?, &mut *bytes, address),
    })
}

pub fn write(thread: u32, address: u64, bytes: &[u8]) -> Result<()> {
    let (pid, to) =
        (Pid::from_raw(thread as i32), [RemoteIoVec { base: address as usize, len: bytes.len() }]);
    whole(bytes.len(), || match *CAN_COPY {
        true => process_vm_writev(pid, &[IoSlice::new(bytes)], &to).map_err(from_nix),
        false => pwrite(open(thread, OFlags::WRONLY)?, bytes, address),
    })
}
