//! Every packet to or from a run's sockets.
//!
//! A TCP connection can only begin with the run itself or with the broker, so only handshakes are
//! judged. A first packet that needs the broker's decision is dropped and copied to the broker,
//! which sends it on when the entry is on disk, or answers it with a reset. That is how `connect`
//! itself can fail for a closed upstream port.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sk_lookup, bpf_sock};
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::macros::{cgroup_skb, sk_lookup};
use aya_ebpf::programs::{SkBuffContext, SkLookupContext};
use beadle_common::net::{
    Endpoint, HeldSyn, INBOUND, OUTBOUND, Origin, QueryKey, REFUSED, RelayKey, SYN_BYTES, Steered,
};
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{CONNECT, LISTEN};
use beadle_common::run::cgroup_of;

use crate::support::address::{Socket, TCP, UDP, ask_receiver, is_broker, socket, spell};
use crate::support::container::{network_of, shares_loopback};
use crate::support::kernel::{Plain, fresh, load, opaque};
use crate::support::lease::{self, ALLOWED};
use crate::support::maps::{ASKERS, HELD, RELAYS, STEERING, entry};
use crate::support::record::{conclude, conclude_once};
use crate::support::run::{Run, by_cgroup};
use crate::support::scratch::deciding_at_once;

const PASS: i32 = 1;
const DROP: i32 = 0;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

#[derive(Default)]
struct Packet {
    from: Endpoint,
    to: Endpoint,
    protocol: u32,
    /// TCP's flags, or the first two bytes of a datagram.
    first: u16,
}

#[inline(always)]
fn bytes<T: Plain + Default>(skb: *mut __sk_buff, at: u32) -> Option<T> {
    let mut value = T::default();
    // SAFETY: the helper writes at most the size of `value`.
    let status = unsafe {
        helper::bpf_skb_load_bytes(skb.cast(), at, (&raw mut value).cast(), size_of::<T>() as u32)
    };
    (status == 0).then_some(value)
}

/// Takes plain TCP and UDP only: IP options and extension headers can reroute a packet.
#[inline(always)]
fn parse(skb: *mut __sk_buff) -> Option<Packet> {
    let mut packet = Packet::default();
    let start: [u32; 5] = bytes(skb, 0)?;
    let transport = if start[0] as u8 == 0x45 {
        packet.protocol = start[2] >> 8 & 0xff;
        packet.from = Endpoint::v4(start[3], 0);
        packet.to = Endpoint::v4(start[4], 0);
        20
    } else if start[0] as u8 >> 4 == 6 {
        packet.protocol = start[1] >> 16 & 0xff;
        packet.from.address = bytes(skb, 8)?;
        packet.to.address = bytes(skb, 24)?;
        if packet.from.is_v4() || packet.to.is_v4() {
            return None;
        }
        40
    } else {
        return None;
    };
    let ports: u32 = bytes(skb, transport)?;
    packet.from.port = ports & 0xffff;
    packet.to.port = ports >> 16;
    packet.first = match packet.protocol {
        TCP => bytes::<u8>(skb, transport + 13)?.into(),
        UDP => bytes(skb, transport + 8).unwrap_or(0),
        _ => return None,
    };
    Some(packet)
}

/// Is `there` a loopback socket of the run or of its pod, as seen from `here`?
#[inline(never)]
fn is_own(skb: *mut __sk_buff, run: Run, protocol: u32, here: &Endpoint, there: &Endpoint) -> bool {
    // SAFETY: the verifier checks that the argument is a socket.
    let cgroup = |sock: *mut bpf_sock| unsafe { helper::bpf_sk_cgroup_id(sock.cast()) };
    there.is_loopback()
        && ask_receiver(skb.cast(), protocol, here, there, cgroup).is_some_and(|id| {
            id == cgroup_of(load(&run.tag)) || shares_loopback(run, by_cgroup(id))
        })
}

#[inline(always)]
fn socket_of(skb: *mut __sk_buff) -> Option<&'static mut Socket> {
    // SAFETY: the kernel passes a valid context, and the verifier checks the socket pointer.
    unsafe {
        let sock = (*skb).__bindgen_anon_2.sk;
        let full = if sock.is_null() { sock } else { helper::bpf_sk_fullsock(sock) };
        if full.is_null() { None } else { socket(full.cast(), false) }
    }
}

/// Copies the packet to the broker. If the ring is full, the client's next attempt comes here
/// again.
#[inline(never)]
fn hold(skb: *mut __sk_buff, origin: &Origin, asked: &Endpoint, kind: u32) {
    let Some(mut held) = HELD.reserve(0) else { return };
    // SAFETY: the entry is written through its pointer, within its size, before it is submitted.
    unsafe {
        let syn: *mut HeldSyn = held.as_mut_ptr();
        (*syn).origin = *origin;
        (*syn).asked = *asked;
        (*syn).kind = kind;
        // The verifier must see a length from 1 to the buffer's size.
        let last = opaque(fresh(&(*skb).len).min(SYN_BYTES as u32).wrapping_sub(1).into()) as u32;
        let length = (last & (SYN_BYTES as u32 - 1)) + 1;
        helper::bpf_skb_load_bytes(skb.cast(), 0, (&raw mut (*syn).packet).cast(), length);
    }
    held.submit(0);
}

#[inline(always)]
fn judge(context: &SkBuffContext, rule: impl FnOnce(*mut __sk_buff, Run, &Packet) -> i32) -> i32 {
    let skb: *mut __sk_buff = context.as_ptr().cast();
    let Some(packet) = parse(skb) else { return DROP };
    if packet.protocol == TCP && packet.first as u8 & SYN == 0 {
        return PASS;
    }
    // SAFETY: the kernel passes a valid context.
    let run = by_cgroup(unsafe { helper::bpf_skb_cgroup_id(skb) });
    if run.is_some_and(|run| rule(skb, run, &packet) == PASS) { PASS } else { DROP }
}

#[cgroup_skb(egress)]
fn egress(context: SkBuffContext) -> i32 {
    judge(&context, |skb, run, packet| {
        // An answer to a first packet that `ingress` let in.
        if packet.protocol == TCP && packet.first as u8 & ACK != 0 {
            return PASS;
        }
        let Some(socket) = socket_of(skb) else { return DROP };
        if socket.redirected != 0 && is_broker(&packet.to) {
            if packet.protocol == TCP {
                hold(skb, &socket.origin, &socket.asked, OUTBOUND);
                return DROP;
            }
            let (network, source_port) = (network_of(run), packet.from.port as u16);
            let key = QueryKey { network, source_port, dns_id: packet.first };
            return i32::from(ASKERS.insert(key, socket.origin, 0).is_ok());
        }
        // An earlier connection from this port may linger in TIME_WAIT, and hide the listener.
        let from =
            if packet.protocol == TCP { Endpoint { port: 0, ..packet.from } } else { packet.from };
        if is_own(skb, run, packet.protocol, &from, &packet.to) {
            return PASS;
        }
        deciding_at_once(run, Action::Send, |scratch| {
            scratch.header.pid = socket.origin.pid as u32;
            scratch.header.program = socket.origin.program;
            spell(scratch, &packet.to);
            conclude(scratch, run, CONNECT, Refusal::Missing as u8)
        });
        DROP
    })
}

#[cgroup_skb(ingress)]
fn ingress(context: SkBuffContext) -> i32 {
    judge(&context, |skb, run, packet| {
        let opens = packet.protocol == TCP && packet.first as u8 & ACK == 0;
        if !opens && is_broker(&packet.from)
            || is_own(skb, run, packet.protocol, &packet.to, &packet.from)
        {
            return PASS;
        }
        if !opens {
            return DROP;
        }
        if entry(RELAYS.get_ptr_mut(RelayKey { network: network_of(run), ours: packet.from }))
            .is_some_and(|relayed| relayed.tag == load(&run.tag))
        {
            return PASS;
        }
        let Some(socket) = socket_of(skb) else { return DROP };
        let errno = deciding_at_once(run, Action::Accept, |scratch| {
            scratch.header.pid = socket.origin.pid as u32;
            scratch.header.program = socket.origin.program;
            spell(scratch, &packet.to);
            lease::evaluate(scratch, run);
            // Once only, or a stranger could fill the log.
            match scratch.standing.refusal(LISTEN) {
                ALLOWED => 0,
                refusal => conclude_once(scratch, run, LISTEN, refusal),
            }
        });
        hold(skb, &socket.origin, &packet.to, if errno == 0 { INBOUND } else { REFUSED });
        DROP
    })
}

/// Hands an admitted outside client to the broker, which relays it to the run's listener.
#[sk_lookup]
fn steer(context: SkLookupContext) -> u32 {
    const SK_PASS: u32 = 1;
    const AF_INET: u32 = 2;
    // SAFETY: the kernel passes a valid context.
    let lookup: &bpf_sk_lookup = unsafe { &*context.lookup };
    if fresh(&lookup.protocol) != TCP {
        return SK_PASS;
    }
    let ports = [fresh(&lookup.remote_port), (fresh(&lookup.local_port) as u16).to_be()];
    // Both families are read, or the compiler would choose between fields by arithmetic on the context.
    let v4 = Steered {
        client: Endpoint::v4(fresh(&lookup.remote_ip4), ports[0].into()),
        server: Endpoint::v4(fresh(&lookup.local_ip4), ports[1].into()),
    };
    let words = |of: &[u32; 4]| [fresh(&of[0]), fresh(&of[1]), fresh(&of[2]), fresh(&of[3])];
    let v6 = Steered {
        client: Endpoint { address: words(&lookup.remote_ip6), port: ports[0].into() },
        server: Endpoint { address: words(&lookup.local_ip6), port: ports[1].into() },
    };
    let key = if fresh(&lookup.family) == AF_INET { v4 } else { v6 };
    // With no entry the packet goes on to the run's listener, where `ingress` drops it.
    let _ = STEERING.redirect_sk_lookup(&context, key, 0);
    SK_PASS
}
