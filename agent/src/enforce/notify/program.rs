//! Reads the start of a program, as the kernel will.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use beadle_common::file::PATH_MAX;
use object::elf::{FileHeader64, PT_INTERP, ProgramHeader64};
use object::{LittleEndian, ReadRef};

pub fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// What the kernel opens next in order to execute `file`, and whether that is a `#!` interpreter.
pub fn interpreter(file: &File) -> Option<(Vec<u8>, bool)> {
    let mut head = Vec::new();
    file.take(4096).read_to_end(&mut head).ok()?;
    if let Some(line) = head.strip_prefix(b"#!") {
        return line
            .trim_ascii_start()
            .split(|byte| b" \t\n\0".contains(byte))
            .next()
            .map(|path| (path.to_vec(), true));
    }
    // Not `FileHeader::parse`, which refuses versions and byte orders that the kernel ignores.
    let head = Some(&head[..]).filter(|head| head.starts_with(b"\x7fELF\x02"))?;
    let elf = head.read_at::<FileHeader64<LittleEndian>>(0).ok()?;
    let mut at = elf.e_phoff.get(LittleEndian);
    let header = (0..elf.e_phnum.get(LittleEndian))
        .map_while(|_| ReadRef::read::<ProgramHeader64<LittleEndian>>(head, &mut at).ok())
        .find(|header| header.p_type.get(LittleEndian) == PT_INTERP)?;
    let mut path = [0; PATH_MAX];
    let length = file.read_at(&mut path, header.p_offset.get(LittleEndian)).ok()?;
    Some((until_zero(&path[..length]).to_vec(), false))
}
