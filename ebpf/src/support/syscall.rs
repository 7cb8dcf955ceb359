//! The system call that the current thread is in, under any of x86's three calling conventions.

use beadle_common::layout::Field;

use super::kernel::{current_task, fresh, opaque, peek, peek_at, registers};

/// The calls that a hook must tell apart.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Call {
    Other,
    Open,
    Exec,
    ExecAt,
    /// `add_key`, `request_key` and `keyctl`.
    Key,
    /// Only the 64-bit one.
    SetSocketOption,
    FileSetattr,
    /// `read` and `write`.
    Plain,
    /// `pread` and `pwrite`.
    PlainAt,
    /// `readv` and `writev`.
    Vectored,
    /// `preadv`, `pwritev` and their second versions.
    VectoredAt,
    Sendfile,
    CopyRange,
    Splice,
    /// `io_submit`.
    Submit,
}

/// Each call's numbers: for 64-bit programs (x32's own are from 512 on), and for 32-bit ones.
const NUMBERS: [(Call, &[usize], &[usize]); 14] = [
    (Call::Open, &[2, 85, 257, 437], &[5, 8, 295, 437]),
    (Call::Exec, &[59, 520], &[11]),
    (Call::ExecAt, &[322, 545], &[358]),
    (Call::Key, &[248, 249, 250], &[286, 287, 288]),
    (Call::SetSocketOption, &[54], &[]),
    (Call::FileSetattr, &[469], &[469]),
    (Call::Plain, &[0, 1], &[3, 4]),
    (Call::PlainAt, &[17, 18], &[180, 181]),
    (Call::Vectored, &[19, 20, 515, 516], &[145, 146]),
    (Call::VectoredAt, &[295, 296, 327, 328, 534, 535, 546, 547], &[333, 334, 378, 379]),
    (Call::Sendfile, &[40], &[187, 239]),
    (Call::CopyRange, &[326], &[377]),
    (Call::Splice, &[275], &[313]),
    (Call::Submit, &[209, 544], &[248]),
];

/// Numbers for each convention. A power of two, so that a mask also drops the bit that marks x32.
const ROOM: usize = 1024;

/// A table, because the verifier would follow each arm of a `match`.
static CALLS: [Call; 2 * ROOM] = {
    let (mut table, mut row) = ([Call::Other; 2 * ROOM], 0);
    while row < NUMBERS.len() {
        let ((call, wide, narrow), mut at) = (NUMBERS[row], 0);
        while at < wide.len() + narrow.len() {
            table[if at < wide.len() { wide[at] } else { ROOM + narrow[at - wide.len()] }] = call;
            at += 1;
        }
        row += 1;
    }
    table
};

/// 1 in a 32-bit call, else 0.
#[inline(always)]
fn narrow() -> u64 {
    const TS_COMPAT_BIT: u32 = 1;
    u64::from(peek::<u32>(current_task(), Field::TaskStatus) >> TS_COMPAT_BIT & 1)
}

#[inline(always)]
pub fn current() -> Call {
    let number = peek::<u64>(registers(), Field::RegsSyscall) & (ROOM as u64 - 1);
    fresh(&CALLS[opaque(narrow() * ROOM as u64 + number) as usize & (2 * ROOM - 1)])
}

/// The call's argument `N`, from 0. Unlike what it may point to, no other thread can change it.
#[inline(always)]
pub fn argument<const N: usize>() -> u64 {
    use Field::{RegsBx, RegsCx, RegsDi, RegsDx, RegsR8, RegsR10, RegsSi};
    if narrow() == 0 {
        peek(registers(), const { [RegsDi, RegsSi, RegsDx, RegsR10, RegsR8][N] })
    } else {
        peek::<u32>(registers(), const { [RegsBx, RegsCx, RegsDx, RegsSi, RegsDi][N] }).into()
    }
}

/// The file offset of `pread` and its kin. A 32-bit program passes it in two halves.
#[inline(always)]
pub fn offset_argument() -> u64 {
    argument::<3>() | ((argument::<4>() << 32) * narrow())
}

/// The `struct file` behind one of this thread's descriptors, or 0.
#[inline(always)]
pub fn file_of(descriptor: u64) -> u64 {
    let table: u64 = peek(peek(current_task(), Field::TaskFiles), Field::FilesTable);
    if descriptor as u32 >= peek(table, Field::TableLength) {
        return 0;
    }
    peek_at(peek::<u64>(table, Field::TableFiles).wrapping_add(8 * u64::from(descriptor as u32)))
}
