//! This architecture's table, in the form that the hooks read.

use anyhow::{Context, Result};
use beadle_common::machine::{Call, Machine, NUMBERS};

use super::btf::Types;
use crate::sys::arch::{TABLE, Word};

fn locate<const N: usize>(types: &Types, words: [Word; N]) -> Result<[u32; N]> {
    let mut offsets = [0; N];
    for (offset, Word { owner, path, further }) in offsets.iter_mut().zip(words) {
        let start = types.offset(owner, path, 0).with_context(|| {
            format!("this kernel has no {owner}.{}; use a newer Beadle", path.join("."))
        })?;
        *offset = start + further;
    }
    Ok(offsets)
}

pub fn describe(types: &Types) -> Result<Machine> {
    let mut calls = [Call::Other; 2 * NUMBERS];
    for (call, wide, narrow) in TABLE.calls {
        wide.iter().for_each(|number| calls[*number] = call);
        narrow.iter().for_each(|number| calls[NUMBERS + number] = call);
    }
    let (flag, narrow_bit) = TABLE.narrow_flag;
    let [number, narrow_word] = locate(types, [TABLE.number, flag])?;
    Ok(Machine {
        number,
        wide_arguments: locate(types, TABLE.wide.arguments)?,
        narrow_arguments: locate(types, TABLE.narrow.arguments)?,
        narrow_offset: locate(types, TABLE.narrow_offset)?,
        narrow_word,
        narrow_bit,
        narrow_is_in_task: (flag.owner != TABLE.number.owner).into(),
        o_direct: libc::O_DIRECT as u32,
        trampoline_words: TABLE.trampoline_words,
        trampoline_link: TABLE.trampoline_link,
        is_weakly_ordered: TABLE.is_weakly_ordered.into(),
        calls,
    })
}
