//! Keys and values of the maps that the file hooks use.

use crate::run::MAX_DEPTH;

/// With its final zero byte, as the kernel counts it.
pub const PATH_MAX: usize = 4096;

/// A hash of a path under a key that the run never sees, fed in zero-padded little-endian words.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Fingerprint {
    pub value: u64,
    multipliers: [u64; 2],
}

impl Fingerprint {
    #[inline(always)]
    pub fn new(key: [u64; 3]) -> Self {
        Self { value: key[0], multipliers: [key[1] | 1, key[2] | 1] }
    }

    #[inline(always)]
    pub fn feed(&mut self, word: u64) {
        let mixed = (self.value ^ word).wrapping_mul(self.multipliers[0]);
        let mixed = (mixed ^ mixed >> 32).wrapping_mul(self.multipliers[1]);
        self.value = mixed ^ mixed >> 29;
    }

    pub fn of(key: [u64; 3], path: &[u8]) -> u64 {
        let mut print = Self::new(key);
        for chunk in path.chunks(8) {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            print.feed(u64::from_le_bytes(word));
        }
        print.value
    }
}

/// Paths that one system call can touch: a program, four interpreters and the loader.
pub const PERMITS_PER_CALL: usize = 6;

/// The broker's consent to one path, for the call in which a thread is parked.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Permit {
    pub fingerprint: u64,
    /// A bit per [`crate::record::Action`]. The hook clears the one that it uses.
    pub actions: u32,
    pub rights: u32,
}

/// Identifies an inode for as long as it exists on disk.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct InodeKey {
    pub number: u64,
    pub device: u32,
    pub generation: u32,
}

/// By depth: the run that made a file, and those that it is part of. Otherwise 0.
pub type Makers = [u64; MAX_DEPTH];

/// A file that an ended run left in a shared directory. Any change gives it another time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Leftover {
    pub number: u64,
    /// Its `ctime`.
    pub changed_ns: u64,
    pub user: u64,
}

/// A System V object that a run made.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct IpcObject {
    pub makers: Makers,
    /// 0 for shared memory, 1 for semaphores and 2 for a queue.
    pub kind: u64,
    /// It has no id yet when it is made. That is noted when a process outside the run asks about
    /// it, and holds in that process's namespace.
    pub id: u32,
    pub seen_by: u32,
}

/// Is this extended attribute as public as a file's mode? `ls -l` reads these for every name that
/// it lists. `start` is the first 16 bytes of the attribute's name.
#[inline(always)]
pub fn is_like_mode(start: [u64; 2]) -> bool {
    const fn word(text: &[u8; 8]) -> u64 {
        u64::from_le_bytes(*text)
    }
    start[0] << 8 == word(b"\0system.")
        || start[0] == word(b"security")
            && (start[1] == word(b".selinux")
                || start[1] == word(b".SMACK64")
                || start[1] == word(b".capabil"))
}
