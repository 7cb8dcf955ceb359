//! What a run made itself, and what it inherited as its standard streams.
//!
//! Only entries made directly in a world-writable directory are marked; what lies below a marked
//! directory counts as the run's too. Marks are keyed by inode number, so they survive the inode
//! cache, and go when the inode is deleted.

use beadle_common::file::{InodeKey, Makers};
use beadle_common::layout::Field;
use beadle_common::rights::{CLAIM, READ, Rights, WRITE};
use beadle_common::run::{MAX_DEPTH, NEEDS_SWEEP};

use super::kernel::{AGAIN, STOP, fresh, load, opaque, peek, repeat, set_bits, store};
use super::maps::{OWNED, entry};
use super::run::{Run, by_tag, level, parent};
use super::scratch::{Scratch, verified_once};
use super::syscall::file_of;

pub const DEVPTS_MAGIC: u64 = 0x1cd1;
const MAX_LEVELS: u32 = 2048;

#[inline(always)]
pub fn key(inode: u64) -> InodeKey {
    let superblock: u64 = peek(inode, Field::InodeSuper);
    // Terminals reuse their numbers at once, and have no generation.
    let generation = if peek::<u64>(superblock, Field::SuperMagic) == DEVPTS_MAGIC {
        (inode >> 3) as u32
    } else {
        peek(inode, Field::InodeGeneration)
    };
    InodeKey {
        number: peek(inode, Field::InodeNumber),
        device: peek(superblock, Field::SuperDevice),
        generation,
    }
}

#[inline(always)]
pub fn makers(run: Run) -> Makers {
    let floor = load(&run.floor);
    // Arithmetic in place of branches, each of which the verifier would follow.
    core::array::from_fn(|depth| {
        load(&run.lineage[depth])
            & (opaque((depth as u64).wrapping_sub(floor) >> 63).wrapping_sub(1))
    })
}

/// If the map is full the file stays unmarked, and the run is refused it.
#[inline(never)]
pub fn mark(run: Run, inode: u64) {
    set_bits(&run.flags, NEEDS_SWEEP);
    let _ = OWNED.insert(key(inode), makers(run), 0);
}

extern "C" fn look_up(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let dentry = scratch.walk.at.dentry;
    let inode: u64 = peek(dentry, Field::DentryInode);
    if let Some(makers) = entry(OWNED.get_ptr_mut(key(inode)))
        && let Some(depth) = by_tag(scratch.header.tag).and_then(|run| level(load(&run.depth)))
        && makers[depth] == scratch.header.tag
    {
        scratch.standing.own = true;
        return STOP;
    }
    scratch.walk.at.dentry = peek(dentry, Field::DentryParent);
    if scratch.walk.at.dentry == dentry { STOP } else { AGAIN }
}

verified_once! {
    /// Adds to the standing of the path in hand what the run may do because the file is its own.
    pub fn evaluate(scratch: &mut Scratch) {
        let owned = scratch.standing.class.owned;
        if Rights::from_byte(owned).intersects(CLAIM) && scratch.walk.from.inode() == 0 {
            scratch.standing.own = true;
        } else {
            scratch.walk.at = scratch.walk.from;
            repeat(MAX_LEVELS, scratch, look_up);
        }
        if fresh(&scratch.standing.own) {
            scratch.standing.live |= owned;
        }
    }
}

/// Notes descriptors 0 to 2 at a run's first `exec`. `beadle run` keeps their inodes alive.
#[inline(never)]
pub fn note_streams(run: Run) {
    for (descriptor, stream) in run.streams.iter().enumerate() {
        let file = file_of(descriptor as u64);
        let inode: u64 = peek(file, Field::FileInode);
        // FMODE_READ and FMODE_WRITE have the values of our two rights.
        store(
            &stream.inode,
            inode
                | u64::from(
                    (Rights::from_byte(peek::<u32>(file, Field::FileMode) as u8) & (READ | WRITE))
                        .bits(),
                ),
        );
        store(&stream.number, peek(inode, Field::InodeNumber));
    }
    store(&run.streams_known, 1);
}

/// Did the run inherit this inode as a standard stream, open for `need`?
#[inline(never)]
fn is_stream(run: Run, inode: u64, need: Rights) -> bool {
    let number: u64 = peek(inode, Field::InodeNumber);
    let mut held = 0;
    for stream in &run.streams {
        let noted = load(&stream.inode);
        if noted & !7 == inode && load(&stream.number) == number {
            held |= noted & 7;
        }
    }
    u64::from(need.bits()) & !held == 0
}

extern "C" fn pass_up(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let Some(run) = by_tag(scratch.answers) else { return STOP };
    if !is_stream(run, scratch.walk.from.inode(), Rights::from_byte(scratch.charging)) {
        return STOP;
    }
    scratch.answers = parent(run).map_or(OUTSIDE, |parent| load(&parent.tag));
    AGAIN
}

/// Stands for whoever started the outermost run.
pub const OUTSIDE: u64 = 0;

/// The tag of the run whose lease covers the file in hand. A standard stream was opened by the run
/// above, so that one answers for it; a sub-run cannot launder a file by inheriting it.
#[inline(never)]
pub fn answerable(scratch: &mut Scratch, need: Rights) -> u64 {
    scratch.answers = scratch.header.tag;
    scratch.charging = need.byte();
    repeat(MAX_DEPTH as u32, scratch, pass_up);
    fresh(&scratch.answers)
}
