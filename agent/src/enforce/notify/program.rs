//! Reads the start of a program, as the kernel will.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use beadle_common::file::PATH_MAX;

pub fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// What the kernel opens next in order to execute `file`, and whether that is a `#!` interpreter.
pub fn interpreter(file: &File) -> Option<(Vec<u8>, bool)> {
    const PT_INTERP: u64 = 3;
    let mut head = Vec::new();
    file.take(4096).read_to_end(&mut head).ok()?;
    if let Some(line) = head.strip_prefix(b"#!") {
        return line
            .trim_ascii_start()
            .split(|byte| b" \t\n\0".contains(byte))
            .next()
            .map(|path| (path.to_vec(), true));
    }
    let number = |at: u64, size: usize| {
        Some(
            head.get(at as usize..)?
                .get(..size)?
                .iter()
                .rfold(0, |value, &byte| value << 8 | u64::from(byte)),
        )
    };
    let (table, count) =
        (number(0x20, 4).filter(|_| head.starts_with(b"\x7fELF\x02"))?, number(0x38, 2)?);
    let header = (0..count)
        .map(|index| table + index * 0x38)
        .find(|&at| number(at, 4) == Some(PT_INTERP))?;
    let mut path = [0; PATH_MAX];
    let length = file.read_at(&mut path, number(header + 8, 8)?).ok()?;
    Some((until_zero(&path[..length]).to_vec(), false))
}
