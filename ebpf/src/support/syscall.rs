//! The system call that the current thread is in, as a 64-bit or a 32-bit program makes it.

use beadle_common::layout::Field;
pub use beadle_common::machine::Call;
use beadle_common::machine::NUMBERS;

use super::kernel::{MACHINE, Plain, current_task, fresh, opaque, peek, peek_at, registers};

/// 1 in a 32-bit call, else 0.
#[inline(always)]
fn narrow() -> u64 {
    let owner = if fresh(&MACHINE.narrow_is_in_task) != 0 { current_task() } else { registers() };
    let word: u32 = peek_at(owner.wrapping_add(fresh(&MACHINE.narrow_word).into()));
    u64::from(word >> fresh(&MACHINE.narrow_bit) & 1)
}

#[inline(always)]
fn register<T: Plain>(offset: &u32) -> T {
    peek_at(registers().wrapping_add(fresh(offset).into()))
}

#[inline(always)]
pub fn current() -> Call {
    let number = u64::from(register::<u32>(&MACHINE.number)) & (NUMBERS as u64 - 1);
    fresh(&MACHINE.calls[opaque(narrow() * NUMBERS as u64 + number) as usize & (2 * NUMBERS - 1)])
}

/// The call's argument `N`, from 0. Unlike what it may point to, no other thread can change it.
#[inline(always)]
pub fn argument<const N: usize>() -> u64 {
    if narrow() == 0 {
        register(&MACHINE.wide_arguments[N])
    } else {
        register::<u32>(&MACHINE.narrow_arguments[N]).into()
    }
}

/// The file offset of `pread` and its kin. A 32-bit program passes it in two halves.
#[inline(always)]
pub fn offset_argument(call: Call) -> u64 {
    let join = |low, high| u64::from(register::<u32>(low)) | u64::from(register::<u32>(high)) << 32;
    if narrow() == 0 {
        register(&MACHINE.wide_arguments[3])
    } else if call == Call::PlainAt {
        join(&MACHINE.narrow_offset[0], &MACHINE.narrow_offset[1])
    } else {
        join(&MACHINE.narrow_arguments[3], &MACHINE.narrow_arguments[4])
    }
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
