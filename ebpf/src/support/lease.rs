//! Matching the subject in hand against a run's lease.

use beadle_common::lease::{self, ARENA_CELLS, CLASS_CELL, Class, START, Subtree, Term};
use beadle_common::rate;
use beadle_common::record::Refusal;
use beadle_common::rights::Rights;

use super::kernel::{AGAIN, STOP, boot_ns, fresh, load, repeat, swap_if};
use super::maps::{ARENA, COUNTERS};
use super::run::Run;
use super::scratch::{Scratch, Standing, verified_once};

pub const ALLOWED: u8 = 0;

/// Reads cells of the lease that starts at `first`.
#[inline(always)]
fn cells(first: u32) -> Option<impl Fn(u32) -> u32 + Copy> {
    let arena = ARENA.get(0)?;
    Some(move |index: u32| arena[first.wrapping_add(index) as usize & (ARENA_CELLS - 1)])
}

/// Bytes for each call of [`feed`]. More would save little, and slow the verifier.
const STRIDE: u32 = 4;

extern "C" fn feed(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let Some(cell) = cells(scratch.lease) else { return STOP };
    let count = scratch.goal.wrapping_sub(scratch.fed).min(STRIDE);
    // SAFETY: `text` has slack after any offset that `text_at` gives.
    let bytes =
        unsafe { scratch.text_at(scratch.start + scratch.fed).cast::<u32>().read_unaligned() };
    let mut state = scratch.standing.state;
    for (at, byte) in bytes.to_le_bytes().into_iter().enumerate() {
        if at as u32 >= count {
            break;
        }
        state = lease::step(cell, state, byte);
    }
    scratch.standing.state = state;
    scratch.fed += count;
    AGAIN
}

/// Runs the automaton on to byte `goal` of the subject in hand.
#[inline(never)]
pub fn advance(scratch: &mut Scratch, goal: u32) {
    scratch.goal = goal;
    repeat(goal.saturating_sub(scratch.fed).div_ceil(STRIDE), scratch, feed);
}

#[inline(always)]
fn term(scratch: &Scratch, index: u32) -> Option<Term> {
    Some(Term::read(cells(scratch.lease)?, scratch.standing.terms_at + index * Term::CELLS))
}

extern "C" fn evaluate_term(index: u32, scratch: &mut &mut Scratch) -> u64 {
    let Some(term) = term(scratch, index) else { return STOP };
    if scratch.now_ms >= term.expires_ms {
        scratch.standing.expired |= term.grants;
        return AGAIN;
    }
    scratch.standing.live |= term.grants;
    let spendable = COUNTERS.get(term.counter.into()).is_some_and(|counter| {
        rate::spend(load(&counter.state), scratch.now_ms, term.limit, term.window_ms).is_some()
    });
    if !spendable {
        scratch.standing.throttled |= term.metered;
    }
    AGAIN
}

/// Attempts at one counter before contention counts as a refusal.
const ATTEMPTS: u32 = 6;

extern "C" fn charge_term(index: u32, scratch: &mut &mut Scratch) -> u64 {
    let Some(term) = term(scratch, index) else { return STOP };
    if term.metered & scratch.charging == 0 || scratch.now_ms >= term.expires_ms {
        return AGAIN;
    }
    if let Some(counter) = COUNTERS.get(term.counter.into()) {
        for _ in 0..ATTEMPTS {
            let state = load(&counter.state);
            let Some(next) = rate::spend(state, scratch.now_ms, term.limit, term.window_ms) else {
                break;
            };
            if swap_if(&counter.state, state, next) {
                return AGAIN;
            }
        }
    }
    scratch.standing.throttled |= term.metered;
    STOP
}

/// Fills `scratch.standing` for the subject in hand.
#[inline(always)]
pub fn evaluate(scratch: &mut Scratch, run: Run) {
    scratch.lease = load(&run.lease) as u32;
    scratch.standing.state = START;
    scratch.fed = 0;
    finish(scratch);
}

verified_once! {
    /// The same, when the automaton has read the start of it already.
    pub fn finish(scratch: &mut Scratch) {
        advance(scratch, scratch.length);

        let (class, at) = match cells(scratch.lease) {
            Some(cell) => {
                let at = cell(fresh(&scratch.standing.state) + CLASS_CELL) >> 8;
                (Class::read(cell, at), at)
            }
            None => (Class::default(), 0),
        };
        let standing = &mut scratch.standing;
        standing.class = class;
        standing.class.denied |= fresh(&scratch.walk.sealed);
        standing.terms_at = at + Class::CELLS;
        standing.live = class.open;
        standing.expired = 0;
        standing.throttled = 0;
        standing.own = false;
        if class.terms != 0 {
            scratch.now_ms = boot_ns() / 1_000_000;
            repeat(class.terms.into(), scratch, evaluate_term);
        }
    }
}

/// Counts one use of `rights` against the rate of every rule that matched.
#[inline(never)]
pub fn charge(scratch: &mut Scratch, rights: Rights) -> bool {
    scratch.charging = rights.byte();
    repeat(scratch.standing.class.terms.into(), scratch, charge_term);
    fresh(&scratch.standing.throttled) & rights.byte() == 0
}

/// A [`Subtree`] cell of a state's row.
#[inline(always)]
pub fn subtree(scratch: &Scratch, state: u32, which: u32) -> Subtree {
    Subtree(cells(scratch.lease).map_or(0, |cell| cell(state + which) >> 8))
}

/// The state for what lies inside the directory whose name ended in `state`.
#[inline(always)]
pub fn inside(scratch: &Scratch, state: u32) -> u32 {
    cells(scratch.lease).map_or(state, |cell| lease::step(cell, state, b'/'))
}

impl Standing {
    #[inline(always)]
    pub fn usable(&self) -> Rights {
        Rights::from_byte(self.live & !self.class.denied)
    }

    /// Why `need` is not to be had, rates aside; or [`ALLOWED`].
    #[inline(always)]
    pub fn refusal(&self, need: Rights) -> u8 {
        let missing = need.byte() & !self.live;
        if need.byte() & self.class.denied != 0 {
            Refusal::Denied as u8
        } else if missing == 0 {
            ALLOWED
        } else if missing & self.class.revoked != 0 {
            Refusal::Revoked as u8
        } else if missing & self.expired != 0 {
            Refusal::Expired as u8
        } else {
            Refusal::Missing as u8
        }
    }
}
