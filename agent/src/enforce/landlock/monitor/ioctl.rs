//! The ioctls that lead out of a run, or change a file through a descriptor that is only open for
//! reading.

use std::os::fd::AsFd;

use beadle_common::record::{Action, Refusal};
use beadle_common::rights::WRITE;
use rustix::fs::{FileType, OFlags};

use super::attributes::allow_change;
use super::call::{Call, Done, Reply, errno, succeed};
use super::judge::Case;
use super::object::Node;
use crate::sys::filter::{Clause, Test, Verdict};
use crate::sys::os;

/// Direction, type and number. The size is left out.
const COMMAND: u32 = 0xc000_ffff;
const DIRECTION: u32 = 0xc000_0000;
const INTO_THE_KERNEL: u32 = 0x4000_0000;

const FORBIDDEN: [(Action, &[u32]); 4] = [
    // `TIOCSTI` and `TIOCLINUX`.
    (Action::TerminalInput, &[0x5412, 0x541c]),
    // These lock and unlock a user's encrypted folders.
    (Action::Keyring, &[0xc000_6617, 0xc000_6618]),
    // `FIOSETOWN` and `SIOCSPGRP`.
    (Action::Signal, &[0x8901, 0x8902]),
    (
        Action::Subvolume,
        &[
            0x4000_9401,
            0x4000_940e,
            0x4000_940f,
            0x4000_9417,
            0x4000_9418,
            0x4000_941a,
            0x4000_943f,
        ],
    ),
];
/// Changes whose argument holds no pointer, with its size: flags, two for the version, `fsxattr`,
/// and FAT's attributes.
const PLAIN_CHANGES: [(u32, usize); 5] =
    [(0x4000_6602, 4), (0x4000_7602, 4), (0x4000_6604, 4), (0x4000_5820, 28), (0x4000_7211, 4)];
/// `FS_IOC_ENABLE_VERITY`, and `FS_IOC_SET_ENCRYPTION_POLICY`, whose number says that it reads.
const OTHER_CHANGES: [u32; 2] = [0x4000_6685, 0x8000_6613];
/// Three that only read, whatever their numbers say, and two that clone into a writable file.
const HARMLESS: [u32; 5] = [0x4000_6614, 0x4000_6615, 0x4000_6629, 0x4000_9409, 0x4000_940d];
/// Types that no file system has: terminals and `tun`, sockets, graphics, virtual machines, page
/// faults, fences, shared buffers and seccomp.
const DEVICE_TYPES: [u8; 10] = [b'T', 0x89, b'd', b'F', b'K', 0xae, 0xaa, b'>', b'b', b'!'];

pub fn clauses() -> Vec<Clause> {
    let is = |verdict| move |&command| (vec![Test::masked(1, COMMAND, command)], verdict);
    let undirected = FORBIDDEN.iter().flat_map(|(_, commands)| *commands).chain(&OTHER_CHANGES);
    let undirected = undirected.filter(|command| *command & DIRECTION != INTO_THE_KERNEL);
    let of_a_device = |&kind| (vec![Test::masked(1, 0xff00, u32::from(kind) << 8)], Verdict::Allow);
    let mut clauses = Vec::from_iter(undirected.map(is(Verdict::Park)));
    clauses.extend(
        HARMLESS.iter().map(is(Verdict::Allow)).chain(DEVICE_TYPES.iter().map(of_a_device)),
    );
    clauses.push((vec![Test::masked(1, DIRECTION, INTO_THE_KERNEL)], Verdict::Park));
    clauses
}

pub fn answer(call: &Call) -> Reply {
    let (number, command) = (call.int(0), call.int(1) as u32 & COMMAND);
    if let Some((action, _)) = FORBIDDEN.iter().find(|(_, commands)| commands.contains(&command)) {
        return call.forbid(*action, 0);
    }
    // Asked first, so that the descriptor cannot have changed by the time that it is judged.
    let (is_alone, node) = (call.is_alone(), Node::of_descriptor(call, number)?);
    let plain = PLAIN_CHANGES.into_iter().find(|(known, _)| *known == command);
    let is_file = matches!(node.about.kind, FileType::RegularFile | FileType::Directory);
    if plain.is_some()
        || OTHER_CHANGES.contains(&command)
        || is_file && !call.is_open_for_writing(number)
    {
        allow_change(call, &node, Action::Flags)?;
    }
    match plain {
        _ if is_alone => Ok(Done::Continue),
        Some((_, size)) if is_file => {
            let (file, argument) =
                (call.reopen(&node.file, OFlags::RDONLY)?, call.bytes(call.word(2), size)?);
            os::hand_to_file(file.as_fd(), call.int(1) as u32, &argument)
                .map(succeed)
                .map_err(errno)
        }
        // Another thread could swap the descriptor, and the argument cannot be copied.
        _ => {
            let case = Case::new(call, &node.object, WRITE);
            call.conclude(case.entry(Action::Flags, WRITE, Some(Refusal::Unresolved))).map(succeed)
        }
    }
}
