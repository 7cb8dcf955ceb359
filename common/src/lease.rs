//! A lease: a run's capabilities as one automaton, in 32-bit cells.
//!
//! A state is the index of its row. Rows overlap: the cell at `state + byte` holds
//! `target << 8 | byte` if the byte has a transition of its own, and otherwise belongs to another
//! row, which its label gives away. No subject contains a zero byte, so label 0 marks the row's
//! other cells: the default transition, the state's class, and what lies below it.

use crate::rights::{CONTENT, Rights, WRITE};

/// Cells in the arena that all leases share. A power of two, so that a mask bounds an index.
pub const ARENA_CELLS: usize = 1 << 23;

/// The state before the first byte.
pub const START: u32 = 0;
/// Where a row keeps the index of its [`Class`].
pub const CLASS_CELL: u32 = 256;
/// Where a row keeps its [`Subtree`].
pub const SUBTREE_CELL: u32 = 257;

/// One transition. `cell` reads a cell of the lease.
#[inline(always)]
pub fn step(cell: impl Fn(u32) -> u32, state: u32, byte: u8) -> u32 {
    let own = cell(state.wrapping_add(u32::from(byte)));
    if own as u8 == byte { own >> 8 } else { cell(state) >> 8 }
}

/// What the rules say of every subject that ends in one state. [`Term`]s follow it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Class {
    /// Granted with no end.
    pub open: u8,
    /// Granted if the run made the object.
    pub owned: u8,
    pub denied: u8,
    /// Once granted; only tells one refusal from another.
    pub revoked: u8,
    /// Needs a permit from the broker.
    pub mediated: u8,
    /// Not charged to byte budgets.
    pub free: u8,
    /// Granted by a rule that names `/dev`, which a device needs.
    pub devices: u8,
    pub terms: u16,
}

impl Class {
    pub const CELLS: u32 = 2;

    pub fn to_cells(self) -> [u32; 2] {
        [
            u32::from_le_bytes([self.open, self.owned, self.denied, self.revoked]),
            u32::from(self.mediated)
                | u32::from(self.free | self.devices << 4) << 8
                | u32::from(self.terms) << 16,
        ]
    }

    #[inline(always)]
    pub fn read(cell: impl Fn(u32) -> u32, at: u32) -> Self {
        let ([open, owned, denied, revoked], high) = (cell(at).to_le_bytes(), cell(at + 1));
        let (mediated, terms) = (high as u8, (high >> 16) as u16);
        let (free, devices) = ((high >> 8) as u8 & 15, (high >> 12) as u8 & 15);
        Self { open, owned, denied, revoked, mediated, free, devices, terms }
    }
}

/// A rule with a lifetime or a rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Term {
    /// Rights that it grants until it expires. None for a parent run's rule.
    pub grants: u8,
    /// Rights whose use counts against its rate.
    pub metered: u8,
    /// Index of its [`crate::rate::Counter`].
    pub counter: u16,
    /// Milliseconds since boot.
    pub expires_ms: u64,
    pub limit: u32,
    pub window_ms: u32,
}

impl Term {
    pub const CELLS: u32 = 5;

    pub fn to_cells(self) -> [u32; 5] {
        [
            u32::from(self.grants) | u32::from(self.metered) << 8 | u32::from(self.counter) << 16,
            self.expires_ms as u32,
            (self.expires_ms >> 32) as u32,
            self.limit,
            self.window_ms,
        ]
    }

    #[inline(always)]
    pub fn read(cell: impl Fn(u32) -> u32, at: u32) -> Self {
        let head = cell(at);
        Self {
            grants: head as u8,
            metered: (head >> 8) as u8,
            counter: (head >> 16) as u16,
            expires_ms: u64::from(cell(at + 1)) | u64::from(cell(at + 2)) << 32,
            limit: cell(at + 3),
            window_ms: cell(at + 4),
        }
    }
}

/// Bounds on the content rights of one name, or of all names below a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// Could be had, under some condition.
    pub most: Rights,
    /// Is had, with no condition.
    pub least: Rights,
    /// Could be had everywhere, if under a condition.
    pub everywhere: Rights,
}

impl Bounds {
    /// May content move from names bounded by `self` to names bounded by `to`?
    #[inline(always)]
    pub fn may_move(self, to: Self) -> bool {
        !(to.most - self.least).intersects(CONTENT) && to.everywhere.intersects(WRITE)
    }
}

/// [`Bounds`] below a state, four bits each: first for others' files, then for the run's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subtree(pub u32);

impl Subtree {
    pub fn new(others: Bounds, own: Bounds) -> Self {
        let pack = |b: Bounds| {
            let bits = |rights: Rights| u32::from((rights & CONTENT).bits());
            bits(b.most) | bits(b.least) << 4 | bits(b.everywhere) << 8
        };
        Self(pack(others) | pack(own) << 12)
    }

    /// The bounds over the names of both.
    pub fn join(self, other: Self) -> Self {
        const MOST: u32 = 0x00f_00f;
        Self((self.0 | other.0) & MOST | self.0 & other.0 & !MOST)
    }

    #[inline(always)]
    pub fn bounds(self, own: bool) -> Bounds {
        let bits = (if own { self.0 >> 12 } else { self.0 }) as u16;
        Bounds {
            most: Rights::from_bits_retain(bits) & CONTENT,
            least: Rights::from_bits_retain(bits >> 4) & CONTENT,
            everywhere: Rights::from_bits_retain(bits >> 8) & CONTENT,
        }
    }
}

/// Where a row keeps the [`Subtree`] of its own name alone.
pub const NAME_CELL: u32 = 258;
/// Cells that a row spans.
pub const ROW_CELLS: u32 = 259;
