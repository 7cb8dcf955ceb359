//! The decision on one path, which all the file hooks share.

use beadle_common::record::Refusal;
use beadle_common::rights::{READ, Rights, WRITE};

use super::kernel::{S_IFBLK, S_IFCHR, fresh};
use super::lease::{self, ALLOWED};
use super::maps::{PERMITS, entry};
use super::path::{self, Place, RESOLVED};
use super::process::current_thread;
use super::record::{by_current, conclude, fingerprint};
use super::run::{Run, by_tag};
use super::scratch::Scratch;
use super::{leftovers, own};

/// Not a refusal: the broker has already decided, charged and recorded this.
pub const PERMITTED: u8 = 0xff;

/// Resolves `place` and evaluates it. Ownership is looked up only if it could supply some of
/// `need`.
#[inline(never)]
pub fn locate(scratch: &mut Scratch, run: Run, place: &Place, need: Rights) -> bool {
    if path::resolve(scratch, place) != RESOLVED {
        return false;
    }
    lease::evaluate(scratch, run);
    consider_owner(scratch, need);
    true
}

#[inline(always)]
pub fn consider_owner(scratch: &mut Scratch, need: Rights) {
    if Rights::from_byte(scratch.standing.class.owned & !scratch.standing.live).intersects(need) {
        own::evaluate(scratch);
        leftovers::consider(scratch);
    }
}

/// A disk holds every file, so no rule opens one. Any other device needs a rule that names `/dev`.
#[inline(never)]
pub fn restrict_device(scratch: &mut Scratch, kind: u16) {
    if kind == S_IFBLK {
        scratch.standing.class.denied = u8::MAX;
    } else if kind == S_IFCHR {
        scratch.standing.live &= scratch.standing.class.devices;
        consider_owner(scratch, READ | WRITE);
    }
}

/// Spends the permit that the broker left for this thread, action and path.
#[inline(never)]
fn spend_permit(scratch: &mut Scratch, run: Run, need: Rights) -> bool {
    let path = fingerprint(scratch, run);
    let action = 1 << (scratch.header.action & 31);
    let Some(permits) = entry(PERMITS.get_ptr_mut(current_thread())) else { return false };
    for permit in permits {
        if permit.fingerprint == path
            && permit.actions & action != 0
            && u32::from(need.bits()) & !permit.rights == 0
        {
            permit.actions &= !action;
            return true;
        }
    }
    false
}

/// Decides on the subject just evaluated, and counts the use of `metered` against rates.
/// Gives [`ALLOWED`], [`PERMITTED`] or a refusal.
#[inline(never)]
pub fn admit(scratch: &mut Scratch, run: Run, need: Rights, metered: Rights) -> u8 {
    let refusal = scratch.standing.refusal(need);
    if refusal != ALLOWED {
        return refusal;
    }
    if Rights::from_byte(scratch.standing.class.mediated).intersects(need) {
        return if spend_permit(scratch, run, need) {
            PERMITTED
        } else {
            Refusal::Unresolved as u8
        };
    }
    let throttled = Rights::from_byte(scratch.standing.throttled).intersects(metered);
    if throttled || fresh(&scratch.standing.class.terms) != 0 && !lease::charge(scratch, metered) {
        return Refusal::Rate as u8;
    }
    ALLOWED
}

/// The rights to name in the record of a refusal: those that were not to be had.
#[inline(always)]
pub fn blame(scratch: &Scratch, need: Rights) -> Rights {
    let lacking = need - scratch.standing.usable();
    if lacking.is_empty() { need } else { lacking }
}

/// Is the file in hand a standard stream that whoever passed it could use for `need`?
#[inline(never)]
pub fn is_inherited(scratch: &mut Scratch, need: Rights) -> bool {
    let answers = own::answerable(scratch, need);
    if answers == own::OUTSIDE {
        return true;
    }
    match by_tag(answers) {
        Some(above) if answers != scratch.header.tag => {
            lease::evaluate(scratch, above);
            scratch.standing.refusal(need) == ALLOWED
                && !Rights::from_byte(scratch.standing.class.mediated).intersects(need)
        }
        _ => false,
    }
}

/// Resolves `place` and decides on it. Gives [`ALLOWED`], [`PERMITTED`] or a refusal.
#[inline(always)]
pub fn judge(scratch: &mut Scratch, run: Run, place: &Place, need: Rights) -> u8 {
    by_current(scratch);
    if locate(scratch, run, place, need) {
        admit(scratch, run, need, need)
    } else {
        Refusal::Unresolved as u8
    }
}

/// Decides and records a change to one name.
#[inline(always)]
pub fn change(scratch: &mut Scratch, run: Run, place: &Place, need: Rights) -> i32 {
    match judge(scratch, run, place, need) {
        PERMITTED => 0,
        refusal => conclude(scratch, run, need, refusal),
    }
}
