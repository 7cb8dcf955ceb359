//! Internet sockets: sending a run's TCP and DNS to the broker, and hiding that from the program.
//!
//! A refusal here gives the program a prompt, exact error. What enforces is `packets`.

use core::ffi::c_void;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::bpf_sock_addr;
use aya_ebpf::helpers::generated::{bpf_getsockopt, bpf_set_retval, bpf_setsockopt};
use aya_ebpf::macros::{cgroup_sock, cgroup_sock_addr};
use aya_ebpf::programs::{SockAddrContext, SockContext};
use beadle_common::net::{DNS_PORT, Endpoint, Learned, RelayKey};
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{CONNECT, LISTEN, Rights};

use crate::support::address::{TCP, ask_receiver, broker_port, is_broker, socket, spell};
use crate::support::container::{is_container, network_of, shares_loopback};
use crate::support::kernel::{EACCES, EADDRINUSE, ECONNREFUSED, current_cgroup, fresh, load, put};
use crate::support::lease::{self, ALLOWED};
use crate::support::maps::{LEARNED, RELAYS, entry};
use crate::support::process::current_process;
use crate::support::record::{by_current, conclude, name_program};
use crate::support::run::{Run, by_cgroup, by_tag};
use crate::support::scratch::deciding;

const PROCEED: i32 = 1;
const REFUSE: i32 = 0;

/// The address that a hook is about. The verifier allows only the fields of the hook's own family.
struct Address<const V6: bool>(&'static mut bpf_sock_addr);

impl<const V6: bool> Address<V6> {
    #[inline(always)]
    fn of(context: &SockAddrContext) -> Self {
        // SAFETY: the kernel passes a valid context, which nothing else uses while the hook runs.
        Self(unsafe { &mut *context.sock_addr })
    }

    #[inline(always)]
    fn get(&self) -> Endpoint {
        let port = fresh(&self.0.user_port);
        if V6 {
            let words = &self.0.user_ip6;
            Endpoint {
                address: [fresh(&words[0]), fresh(&words[1]), fresh(&words[2]), fresh(&words[3])],
                port,
            }
        } else {
            Endpoint::v4(fresh(&self.0.user_ip4), port)
        }
    }

    #[inline(always)]
    fn set(&mut self, to: &Endpoint) {
        put(&mut self.0.user_port, to.port);
        if V6 {
            put(&mut self.0.user_ip6[0], to.address[0]);
            put(&mut self.0.user_ip6[1], to.address[1]);
            put(&mut self.0.user_ip6[2], to.address[2]);
            put(&mut self.0.user_ip6[3], to.address[3]);
        } else {
            put(&mut self.0.user_ip4, to.address[3]);
        }
    }

    #[inline(always)]
    fn sock(&self) -> *mut c_void {
        // SAFETY: the union only pads the pointer to 64 bits.
        unsafe { self.0.__bindgen_anon_1.sk.cast() }
    }

    /// Sends the socket to the broker in place of `asked`.
    #[inline(always)]
    fn redirect(&mut self, asked: &Endpoint) -> i32 {
        let Some(socket) = socket(self.sock(), false) else { return refuse(EACCES) };
        socket.asked = *asked;
        socket.redirected = 1;
        self.set(&asked.loopback(broker_port()));
        PROCEED
    }
}

#[inline(always)]
fn refuse(errno: i32) -> i32 {
    // SAFETY: the helper only sets the error that the system call returns.
    unsafe { bpf_set_retval(errno) };
    REFUSE
}

#[inline(always)]
fn is_dns(to: &Endpoint) -> bool {
    to.port == u32::from(DNS_PORT.to_be())
}

#[cgroup_sock(sock_create)]
fn socket_made(context: SockContext) -> i32 {
    let (Some(run), Some(socket)) = (by_cgroup(current_cgroup()), socket(context.as_ptr(), true))
    else {
        return REFUSE;
    };
    socket.origin.tag = load(&run.tag);
    socket.origin.pid = current_process().into();
    name_program(&mut socket.origin.program);
    PROCEED
}

/// The tag of the run that listens at `to`: 0 for a listener outside any run.
#[inline(never)]
fn listener(context: *mut c_void, to: &Endpoint) -> u64 {
    ask_receiver(context, TCP, &to.loopback(0), to, |sock| {
        socket(sock.cast(), false).map_or(0, |socket| socket.origin.tag)
    })
    .unwrap_or(NOBODY)
}

const NOBODY: u64 = u64::MAX;

/// Refuses at once what the broker would refuse for sure. The broker charges the rates.
#[inline(never)]
fn screen(run: Run, to: &Endpoint, broker_is_up: bool) -> i32 {
    deciding(run, Action::Connect, |scratch| {
        spell(scratch, to);
        lease::evaluate(scratch, run);
        let mut refusal = scratch.standing.refusal(CONNECT);
        if refusal != Refusal::Denied as u8 {
            let mut key = Learned { tag: load(&run.tag), to: *to, zero: 0 };
            let on_this_port = LEARNED.get_ptr(key).is_some();
            key.to.port = 0;
            if on_this_port || LEARNED.get_ptr(key).is_some() {
                refusal = ALLOWED;
            }
        }
        if refusal == ALLOWED && Rights::from_byte(scratch.standing.throttled).intersects(CONNECT) {
            refusal = Refusal::Rate as u8;
        }
        if refusal == ALLOWED && !broker_is_up {
            refusal = Refusal::AuditUnavailable as u8;
        }
        by_current(scratch);
        if refusal == ALLOWED { 0 } else { conclude(scratch, run, CONNECT, refusal) }
    })
}

#[inline(always)]
fn connect<const V6: bool>(context: &SockAddrContext) -> i32 {
    let mut address = Address::<V6>::of(context);
    let asked = address.get().as_dialled();
    let (Some(run), Some(socket)) = (by_cgroup(current_cgroup()), socket(address.sock(), false))
    else {
        return refuse(EACCES);
    };
    socket.redirected = 0;
    if fresh(&address.0.protocol) != TCP {
        // Connecting a UDP socket sends nothing, and resolvers do it to sort addresses.
        return if is_dns(&asked) { address.redirect(&asked) } else { PROCEED };
    }

    let listener_there = if asked.is_loopback() { listener(context.as_ptr(), &asked) } else { 0 };
    if listener_there == load(&run.tag) || shares_loopback(run, by_tag(listener_there)) {
        return PROCEED;
    }
    let broker_is_up = listener(context.as_ptr(), &asked.loopback(broker_port())) != NOBODY;
    // The broker's own port is the model gateway.
    if !(is_dns(&asked) || is_broker(&asked)) || !broker_is_up {
        let errno = screen(run, &asked, broker_is_up);
        if errno != 0 {
            // A program that waits for its own server to come up expects this error.
            return refuse(if listener_there == NOBODY && errno == EACCES {
                ECONNREFUSED
            } else {
                errno
            });
        }
    }
    // The handshake waits for the broker, and so for an approval: keep trying for over five
    // minutes.
    const TCP_SYNCNT: i32 = 7;
    let mut attempts = 12_i32;
    // SAFETY: the value is an `int`, as the option expects.
    unsafe {
        bpf_setsockopt(context.as_ptr(), TCP as i32, TCP_SYNCNT, (&raw mut attempts).cast(), 4)
    };
    address.redirect(&asked)
}

#[inline(always)]
fn send<const V6: bool>(context: &SockAddrContext) -> i32 {
    let mut address = Address::<V6>::of(context);
    let asked = address.get().as_dialled();
    if is_dns(&asked) {
        return address.redirect(&asked);
    }
    if asked.is_loopback() {
        return PROCEED;
    }
    let Some(run) = by_cgroup(current_cgroup()) else { return refuse(EACCES) };
    refuse(deciding(run, Action::Send, |scratch| {
        by_current(scratch);
        spell(scratch, &asked);
        conclude(scratch, run, CONNECT, Refusal::Missing as u8)
    }))
}

/// With `SO_REUSEPORT`, or for UDP `SO_REUSEADDR`, the kernel lets a socket take a share of
/// another's traffic. A run may share only with itself.
#[inline(always)]
fn bind<const V6: bool>(context: &SockAddrContext) -> i32 {
    const SOL_SOCKET: i32 = 1;
    const SO_REUSEADDR: i32 = 2;
    const SO_REUSEPORT: i32 = 15;
    let address = Address::<V6>::of(context);
    let (asked, protocol) = (address.get(), fresh(&address.0.protocol));
    let Some(run) = by_cgroup(current_cgroup()) else { return refuse(EACCES) };
    // A container may bind low ports, and must not stand in for a broker that has died.
    if asked.port == broker_port() && is_container(run) {
        return refuse(EADDRINUSE);
    }
    let holder = ask_receiver(context.as_ptr(), protocol, &asked.loopback(0), &asked, |sock| {
        socket(sock.cast(), false).map_or(0, |socket| socket.origin.tag)
    });
    if asked.port == 0 || holder.is_none_or(|tag| tag == load(&run.tag)) {
        return PROCEED;
    }
    let is_set = |option: i32| {
        let mut value = 0_i32;
        // SAFETY: the value is an `int`, as both options expect.
        unsafe { bpf_getsockopt(context.as_ptr(), SOL_SOCKET, option, (&raw mut value).cast(), 4) };
        value != 0
    };
    // Without those the kernel would have said the same, so there is no denial to record.
    if is_set(SO_REUSEPORT) || protocol != TCP && is_set(SO_REUSEADDR) {
        deciding(run, Action::Bind, |scratch| {
            by_current(scratch);
            spell(scratch, &asked);
            conclude(scratch, run, LISTEN, Refusal::Denied as u8)
        });
    }
    refuse(EADDRINUSE)
}

/// Shows the program the peer that it expects in place of the broker.
#[inline(always)]
fn disguise<const V6: bool>(context: &SockAddrContext) -> i32 {
    let mut address = Address::<V6>::of(context);
    let real = address.get();
    if let Some(socket) = socket(address.sock(), false)
        && socket.redirected != 0
        && is_broker(&real)
    {
        address.set(&socket.asked);
    } else if fresh(&address.0.protocol) == TCP
        && let Some(network) = by_cgroup(current_cgroup()).map(network_of)
        && let Some(relayed) = entry(RELAYS.get_ptr_mut(RelayKey { network, ours: real }))
    {
        address.set(&relayed.peer);
    }
    PROCEED
}

macro_rules! programs {
    ($($name:ident = $attach:ident: $body:expr;)*) => {$(
        #[cgroup_sock_addr($attach)]
        fn $name(context: SockAddrContext) -> i32 {
            $body(&context)
        }
    )*};
}

programs! {
    bind4 = bind4: bind::<false>;
    bind6 = bind6: bind::<true>;
    connect4 = connect4: self::connect::<false>;
    connect6 = connect6: self::connect::<true>;
    send4 = sendmsg4: send::<false>;
    send6 = sendmsg6: send::<true>;
    receive4 = recvmsg4: disguise::<false>;
    receive6 = recvmsg6: disguise::<true>;
    peer4 = getpeername4: disguise::<false>;
    peer6 = getpeername6: disguise::<true>;
}
