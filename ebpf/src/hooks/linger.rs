//! `SO_LINGER` makes the last `close` of a socket wait. A run could pass such a socket to the
//! broker and so stop it, with every time budget, so in a run `close` never waits.

use aya_ebpf::macros::{cgroup_sockopt, lsm};
use aya_ebpf::programs::{LsmContext, SockoptContext};
use beadle_common::record::Action;

use crate::support::container::is_container;
use crate::support::kernel::{arguments, fresh, put};
use crate::support::record::forbid;
use crate::support::run::guard;
use crate::support::syscall::{self, Call};

const SOL_SOCKET: i32 = 1;
const SO_LINGER: i32 = 13;
/// Each with its level.
const IP_TRANSPARENT: (i32, i32) = (0, 19);
const IPV6_TRANSPARENT: (i32, i32) = (41, 75);

/// Switches a wait off. A time of zero, which makes `close` reset the connection, stays.
#[cgroup_sockopt(setsockopt)]
fn shorten_linger(context: SockoptContext) -> i32 {
    const PROCEED: i32 = 1;
    // SAFETY: the kernel passes a valid context, whose unions only pad pointers to 64 bits.
    let (option, value, end) = unsafe {
        let option = &mut *context.sockopt;
        let (value, end) =
            (fresh(&option.__bindgen_anon_2.optval), fresh(&option.__bindgen_anon_3.optval_end));
        (option, value.cast::<[i32; 2]>(), end.cast())
    };
    let is_linger = fresh(&option.level) == SOL_SOCKET && fresh(&option.optname) == SO_LINGER;
    if !is_linger || fresh(&option.optlen) < 8 || value.wrapping_add(1) > end {
        // The kernel then reads the caller's own buffer, however long it is.
        put(&mut option.optlen, 0);
        return PROCEED;
    }
    // SAFETY: the value's eight bytes lie before `end`.
    let [is_on, seconds] = unsafe { &mut *value };
    if fresh(seconds) != 0 {
        put(is_on, 0);
    }
    // The kernel then uses this copy, which the caller cannot change.
    put(&mut option.optlen, 8);
    PROCEED
}

/// The 32-bit and x32 calls do not pass the cgroup's hook.
#[lsm(hook = "socket_setsockopt")]
fn foreign_linger(context: LsmContext) -> i32 {
    guard(|run| {
        let [_, level, name] = arguments(&context).map(|argument| argument as i32);
        if (level, name) == (SOL_SOCKET, SO_LINGER) && syscall::current() != Call::SetSocketOption {
            forbid(run, Action::Linger, 0)
        } else if matches!((level, name), IP_TRANSPARENT | IPV6_TRANSPARENT) && is_container(run) {
            // With `CAP_NET_RAW` it could take a stranger's address, and the broker would answer there.
            forbid(run, Action::Capability, 0)
        } else {
            0
        }
    })
}
