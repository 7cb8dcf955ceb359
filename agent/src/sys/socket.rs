//! Calls on a socket with an address or control messages that are bytes already.

use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use rustix::io::Result;
use rustix::net::{SendFlags, SocketAddrAny};

fn outcome(status: isize) -> Result<usize> {
    usize::try_from(status).map_err(|_| super::os::last_error())
}

pub fn connect(socket: BorrowedFd, address: &[u8]) -> Result<()> {
    let (start, length) = (address.as_ptr().cast(), address.len() as u32);
    // SAFETY: the kernel reads `length` bytes from `start`.
    outcome(unsafe { libc::connect(socket.as_raw_fd(), start, length) } as isize).map(drop)
}

pub fn bind(socket: BorrowedFd, address: &[u8]) -> Result<()> {
    let (start, length) = (address.as_ptr().cast(), address.len() as u32);
    // SAFETY: the kernel reads `length` bytes from `start`.
    outcome(unsafe { libc::bind(socket.as_raw_fd(), start, length) } as isize).map(drop)
}

/// An empty address is none.
pub fn send(
    socket: BorrowedFd,
    address: &[u8],
    data: &[u8],
    control: &[u8],
    flags: SendFlags,
) -> Result<usize> {
    let start = |bytes: &[u8]| match bytes {
        [] => std::ptr::null_mut(),
        bytes => bytes.as_ptr().cast_mut().cast(),
    };
    let mut part = libc::iovec { iov_base: start(data), iov_len: data.len() };
    // SAFETY: a `msghdr` is integers and pointers, for which zero is a value.
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    (header.msg_name, header.msg_namelen) = (start(address), address.len() as u32);
    (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
    (header.msg_control, header.msg_controllen) = (start(control), control.len() as _);
    // SAFETY: the header describes the three slices, which the kernel only reads.
    outcome(unsafe { libc::sendmsg(socket.as_raw_fd(), &raw const header, flags.bits() as i32) })
}

pub fn bytes_of(address: &SocketAddrAny) -> &[u8] {
    // SAFETY: so many bytes of it have a value.
    unsafe { std::slice::from_raw_parts(address.as_ptr().cast(), address.addr_len() as usize) }
}

fn set_option<T>(socket: BorrowedFd, level: i32, name: i32, value: &T) -> Result<()> {
    let (start, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
    // SAFETY: the kernel reads the value, and what a `sock_fprog` in it points to.
    outcome(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, start, length) } as isize)
        .map(drop)
}

const fn step(code: u32, k: u32, skip_unless: u8) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: skip_unless, k }
}

/// It then wants a longer lifetime than packets are given. A filter on TCP may take a capability.
pub fn drop_all_packets(socket: BorrowedFd, is_v4: bool) -> Result<()> {
    let (level, name) = if is_v4 {
        (libc::IPPROTO_IP, libc::IP_MINTTL)
    } else {
        (libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT)
    };
    set_option(socket, level, name, &255)
}

/// Nobody can undo it.
pub fn drop_packets_of_other_hosts(socket: BorrowedFd) -> Result<()> {
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_HATYPE) as u32, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::ARPHRD_LOOPBACK.into(), 1),
        step(BPF_RET | BPF_K, u32::MAX, 0),
        step(BPF_RET | BPF_K, 0, 0),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)?;
    set_option(socket, libc::SOL_SOCKET, libc::SO_LOCK_FILTER, &1)
}

/// Has a handshake tried for over five minutes, which is how long an approval may take.
pub fn keep_knocking(socket: BorrowedFd) -> Result<()> {
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_SYNCNT, &12)
}
