//! Matching a subject against a run's lease, as the hooks do.

use beadle_common::lease::{self, CLASS_CELL, Class, START, Subtree, Term};
use beadle_common::record::Refusal;
use beadle_common::rights::{READ, Rights, WRITE};
use rustix::fs::FileType;

use crate::sys::clock;

/// With no cells it grants nothing.
#[derive(Default)]
pub struct Lease {
    pub cells: Vec<u32>,
    /// The policy lists its programs, so a file with no name is not one.
    pub lists_programs: bool,
}

/// What a lease says of one subject.
#[derive(Clone, Copy)]
pub struct Standing {
    pub state: u32,
    pub class: Class,
    /// Granted now.
    pub live: Rights,
    expired: Rights,
    /// Only the broker can decide these: they are mediated, or have a rate.
    pub brokered: Rights,
    /// The run made it.
    pub is_own: bool,
}

impl Lease {
    fn cell(&self, index: u32) -> u32 {
        self.cells.get(index as usize).copied().unwrap_or(0)
    }

    pub fn step(&self, state: u32, byte: u8) -> u32 {
        lease::step(|index| self.cell(index), state, byte)
    }

    /// `which` is one of a row's cells.
    pub fn subtree(&self, state: u32, which: u32) -> Subtree {
        Subtree(self.cell(state + which) >> 8)
    }

    pub fn evaluate(&self, subject: &[u8]) -> Standing {
        let cell = |index| self.cell(index);
        let state = subject.iter().fold(START, |state, &byte| self.step(state, byte));
        let at = cell(state + CLASS_CELL) >> 8;
        let class = Class::read(cell, at);
        let mut standing = Standing {
            state,
            class,
            live: Rights::from_byte(class.open),
            expired: Rights::empty(),
            brokered: Rights::from_byte(class.mediated),
            is_own: false,
        };
        for index in 0..u32::from(class.terms) {
            let term = Term::read(cell, at + Class::CELLS + index * Term::CELLS);
            if clock::boot_ms() >= term.expires_ms {
                standing.expired |= Rights::from_byte(term.grants);
            } else {
                standing.live |= Rights::from_byte(term.grants);
                standing.brokered |= Rights::from_byte(term.metered);
            }
        }
        standing
    }
}

impl Standing {
    pub fn usable(&self) -> Rights {
        self.live - Rights::from_byte(self.class.denied)
    }

    /// A disk holds every file, so no rule opens one. Any other device needs a rule that names
    /// `/dev`.
    pub fn restrict_device(&mut self, kind: FileType) {
        if kind == FileType::BlockDevice {
            self.class.denied = u8::MAX;
        } else if kind == FileType::CharacterDevice {
            let owned = if self.is_own { self.class.owned } else { 0 };
            self.live &= Rights::from_byte(self.class.devices | owned) & (READ | WRITE);
        }
    }

    /// Why `need` is not to be had.
    pub fn refusal(&self, need: Rights) -> Option<Refusal> {
        let missing = need - self.live;
        if need.byte() & self.class.denied != 0 {
            Some(Refusal::Denied)
        } else if missing.is_empty() {
            None
        } else if missing.byte() & self.class.revoked != 0 {
            Some(Refusal::Revoked)
        } else if missing.intersects(self.expired) {
            Some(Refusal::Expired)
        } else {
            Some(Refusal::Missing)
        }
    }
}
