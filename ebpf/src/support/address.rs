//! What the socket hooks and the packet hooks share.

use core::ffi::c_void;

use aya_ebpf::bindings::{
    BPF_F_CURRENT_NETNS, BPF_SK_STORAGE_GET_F_CREATE, bpf_sock, bpf_sock_tuple,
};
use aya_ebpf::helpers::generated as helper;
use beadle_common::net::{ADDRESS_MARK, ADDRESS_SUBJECT_LEN, Endpoint, Origin};

use super::kernel::{AGAIN, fresh, repeat};
use super::maps::{PORT, SOCKETS};
use super::scratch::Scratch;

pub const TCP: u32 = 6;
pub const UDP: u32 = 17;

/// Kept with each internet socket of a run.
#[repr(C)]
pub struct Socket {
    pub origin: Origin,
    /// Where the program thinks that it is connected to.
    pub asked: Endpoint,
    /// Whether it is really connected to the broker.
    pub redirected: u32,
}

#[inline(always)]
pub fn socket(sock: *mut c_void, create: bool) -> Option<&'static mut Socket> {
    let flags = if create { BPF_SK_STORAGE_GET_F_CREATE.into() } else { 0 };
    let map = (&raw const SOCKETS).cast_mut().cast();
    // SAFETY: the verifier checks that `sock` is a socket; the storage lasts as long as it does.
    unsafe {
        helper::bpf_sk_storage_get(map, sock, core::ptr::null_mut(), flags)
            .cast::<Socket>()
            .as_mut()
    }
}

#[inline(always)]
pub fn broker_port() -> u32 {
    PORT.get(0).map_or(0, |port| *port)
}

#[inline(always)]
pub fn is_broker(endpoint: &Endpoint) -> bool {
    endpoint.is_loopback() && endpoint.port == broker_port()
}

/// Asks `question` of the socket that a packet from `from` to `to` would reach, if there is one.
#[inline(always)]
pub fn ask_receiver<T>(
    context: *mut c_void,
    protocol: u32,
    from: &Endpoint,
    to: &Endpoint,
    question: impl FnOnce(*mut bpf_sock) -> T,
) -> Option<T> {
    let ports = from.port | to.port << 16;
    let (source, destination) = (from.address, to.address);
    let (mut tuple, size) = if to.is_v4() {
        ([source[3], destination[3], ports, 0, 0, 0, 0, 0, 0], 12)
    } else {
        let ([a, b, c, d], [e, f, g, h]) = (source, destination);
        ([a, b, c, d, e, f, g, h, ports], 36)
    };
    let tuple = tuple.as_mut_ptr().cast::<bpf_sock_tuple>();
    let namespace = BPF_F_CURRENT_NETNS as u64;
    // SAFETY: `tuple` has the layout that `size` announces, and the socket is released once.
    unsafe {
        let sock = if protocol == TCP {
            helper::bpf_sk_lookup_tcp(context, tuple, size, namespace, 0)
        } else {
            helper::bpf_sk_lookup_udp(context, tuple, size, namespace, 0)
        };
        if sock.is_null() {
            return None;
        }
        let answer = question(sock);
        helper::bpf_sk_release(sock.cast());
        Some(answer)
    }
}

extern "C" fn spell_byte(index: u32, scratch: &mut &mut Scratch) -> u64 {
    let index = fresh(&index) as usize & 31;
    let digit = |nibble: u8| nibble + b'0' + ((nibble + 6) >> 4) * (b'a' - b'9' - 1);
    let byte = scratch.reversed[index];
    scratch.text[1 + 2 * index] = digit(byte >> 4);
    scratch.text[2 + 2 * index] = digit(byte & 15);
    AGAIN
}

/// Makes an endpoint the subject in hand.
#[inline(never)]
pub fn spell(scratch: &mut Scratch, endpoint: &Endpoint) {
    // SAFETY: `reversed` is larger than an endpoint, and aligned as the buffer is.
    unsafe { scratch.reversed.as_mut_ptr().cast::<Endpoint>().write(*endpoint) };
    scratch.text[0] = ADDRESS_MARK;
    repeat(ADDRESS_SUBJECT_LEN as u32 / 2, scratch, spell_byte);
    scratch.end_subject(ADDRESS_SUBJECT_LEN as u32);
}
