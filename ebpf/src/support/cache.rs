//! What need not be decided or recorded twice.
//!
//! Nothing is ever removed. Whatever could change a verdict is part of its key, so a stale entry
//! is simply never found again: the lease, the kernel's own counts of renames and of mount changes,
//! and a count of freed inodes, whose addresses are reused.

use core::sync::atomic::AtomicU64;

use beadle_common::layout::Field;

use super::kernel::{Typed, add, jiffies, load, store};
use super::maps::CACHE;
use super::run::Run;

const LIVES: usize = 1 << 14;
const KEYS: usize = 1 << 19;
/// The kernel's counts have 32 bits. They cannot come round within 2^14 ticks, three minutes at
/// most.
const WINDOW_BITS: u32 = 14;

#[repr(C)]
pub struct Cache {
    /// By a hash of an inode's address: how many have been freed there.
    lives: [AtomicU64; LIVES],
    /// A key that another has pushed out costs one more decision, or one more record.
    keys: [AtomicU64; KEYS],
}

#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    let mixed = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ mixed >> 32
}

#[inline(always)]
fn pair(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

impl Cache {
    #[inline(always)]
    pub fn get() -> Option<&'static Self> {
        CACHE.get(0)
    }

    #[inline(always)]
    pub fn holds(&self, key: u64) -> bool {
        load(&self.keys[key as usize & (KEYS - 1)]) == key && key != 0
    }

    #[inline(always)]
    pub fn keep(&self, key: u64) {
        store(&self.keys[key as usize & (KEYS - 1)], key);
    }

    #[inline(always)]
    fn life(&self, inode: u64) -> &AtomicU64 {
        &self.lives[mix(0, inode) as usize & (LIVES - 1)]
    }

    #[inline(always)]
    pub fn bury(&self, inode: Typed) {
        add(self.life(inode.distance(self)), 1);
    }

    /// Stands for the run's lease, and for every name and mount as this call's lookup began.
    /// `None` for an open that came by no lookup.
    #[inline(always)]
    pub fn epoch(&self, run: Run, mount: Typed) -> Option<u64> {
        let lookup = Typed::current_task().follow(Field::TaskLookup);
        if lookup.is_null() {
            return None;
        }
        let changes = pair(lookup.read(Field::LookupRenames), lookup.read(Field::LookupMounts));
        let hash = mix(mix(load(&run.cache_key), changes), jiffies() >> WINDOW_BITS);
        Some(mix(hash, mount.distance(self)))
    }

    /// Stands for one name of one inode, in that epoch. `sequence` is the dentry's.
    #[inline(always)]
    pub fn key(&self, epoch: u64, dentry: Typed, sequence: u32) -> u64 {
        let inode = dentry.follow(Field::DentryInode).distance(self);
        let hash = mix(
            mix(epoch, dentry.distance(self)),
            pair(sequence, dentry.read(Field::DentryNameHash)),
        );
        mix(mix(hash, inode), load(self.life(inode)))
    }
}
