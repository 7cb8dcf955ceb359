//! How many bytes a read or a write asks for, and where in the file. `file_permission` is told
//! neither.

use beadle_common::layout::Field;

use super::kernel::{current_task, peek};
use super::scratch::Scratch;
use super::stack::{vectored_count, verified_area};
use super::syscall::{Call, argument, file_of, offset_argument};

/// The most that one call moves (`MAX_RW_COUNT`). With larger pages it is a little less.
pub const MAX_COUNT: u64 = 0x7fff_f000;
/// The position of a copy on a kernel that has inlined `rw_verify_area`. Elsewhere than in that
/// function's arguments, another thread can change it.
pub const UNKNOWN: u64 = u64::MAX;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Request {
    pub count: u64,
    pub position: u64,
}

/// Works the request out from the call's arguments. `None` for a call that moves no stated number
/// of bytes.
#[inline(always)]
pub fn from_call(
    scratch: &mut Scratch,
    context: u64,
    call: Call,
    file: u64,
    writes: bool,
) -> Option<Request> {
    let is_vectored = call == Call::Vectored || call == Call::VectoredAt;
    if (is_vectored
        || matches!(call, Call::Sendfile | Call::CopyRange | Call::Splice | Call::Submit))
        && let Some((count, position)) = verified_area(scratch, context, file, writes)
    {
        return Some(Request { count, position });
    }
    let current: u64 = peek(file, Field::FilePosition);
    let count = match call {
        Call::Plain | Call::PlainAt => argument::<2>(),
        Call::Sendfile => argument::<3>(),
        Call::CopyRange | Call::Splice => argument::<4>(),
        Call::Vectored | Call::VectoredAt | Call::Submit => {
            vectored_count(scratch, context, writes)?
        }
        _ => return None,
    };
    let position = match call {
        // `preadv2` takes -1 for the file's own position.
        Call::PlainAt | Call::VectoredAt => {
            Some(offset_argument(call)).filter(|at| *at != u64::MAX).unwrap_or(current)
        }
        Call::Sendfile | Call::CopyRange | Call::Splice | Call::Submit => UNKNOWN,
        _ => current,
    };
    Some(Request { count, position })
}

/// Before Linux 6.8, `splice` asks again for each piece that it writes, with its pipe locked.
#[inline(always)]
pub fn is_piece_of_splice() -> bool {
    const LOCK_FLAGS: u64 = 7;
    let pipe = peek(file_of(argument::<0>()), Field::FilePrivate);
    peek::<u64>(pipe, Field::PipeLockOwner) & !LOCK_FLAGS == current_task()
}
