//! The decision on one path, which all the calls share. It gives the verdicts and the records that
//! the hooks would.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use beadle_common::file::PATH_MAX;
use beadle_common::record::{Action, Refusal};
use beadle_common::rights::{CLAIM, LINK, READ, Rights, WRITE};
use rustix::io::{Errno, Result};

use super::call::{Call, GLANCE};
use super::journal::Entry;
use super::lease::{Lease, Standing};
use super::leftovers::{self, Left};
use super::object::{Object, Reach};
use crate::enforce::landlock::protocol::Question;

/// One object, as the lease sees it now.
pub struct Case<'a> {
    call: &'a Call<'a>,
    pub object: &'a Object,
    pub lease: Arc<Lease>,
    pub standing: Standing,
    pub left: Left,
    /// Its directory is shared, or an unchanged leftover.
    may_go: bool,
    /// A standard stream may be used as it was passed.
    counts_streams: bool,
}

impl<'a> Case<'a> {
    /// Ownership is looked up only if it could supply some of `wanted`.
    pub fn new(call: &'a Call<'a>, object: &'a Object, wanted: Rights) -> Self {
        Self::under(call.run.lease(), call, object, wanted)
    }

    pub fn under(
        lease: Arc<Lease>,
        call: &'a Call<'a>,
        object: &'a Object,
        wanted: Rights,
    ) -> Self {
        let mut standing = lease.evaluate(&object.path);
        standing.class.denied |= object.sealed.byte();
        let owned = Rights::from_byte(standing.class.owned);
        standing.is_own = owned.intersects(wanted)
            && (object.about.is_none() && owned.contains(CLAIM)
                || call.family.owned.holds(&call.run, object.about, &object.path));
        let is_closed =
            owned.intersects(wanted) && owned.contains(WRITE) && !standing.live.contains(WRITE);
        let (left, is_in_leftover) =
            if is_closed && !standing.is_own && object.reach == Reach::Named {
                leftovers::find(call, object)
            } else {
                (Left::Nothing, false)
            };
        let may_go = is_in_leftover || owned.contains(CLAIM);
        let case = Self { call, object, lease, standing, left, may_go, counts_streams: false };
        let is_own = standing.is_own || matches!(left, Left::Room | Left::Empty);
        case.own_if(is_own)
    }

    fn own_if(mut self, is_own: bool) -> Self {
        if is_own {
            self.standing.is_own = true;
            self.standing.live |= Rights::from_byte(self.standing.class.owned);
        }
        self
    }

    /// For a call that does away with what the object holds, or only lists a directory.
    pub fn or_leftover(self, does_away: bool) -> Self {
        let is_left = self.left != Left::Nothing;
        self.own_if(does_away && is_left)
    }

    /// For a call that removes the name, or puts another file there.
    pub fn or_removable(self, removes: bool) -> Self {
        let may_go = self.may_go;
        self.or_leftover(removes && may_go)
    }

    pub fn or_inherited(self) -> Self {
        Self { counts_streams: true, ..self }
    }

    /// A standard stream was opened by the run above, so that one answers for it. A sub-run cannot
    /// launder a file by inheriting it.
    fn is_inherited(&self, need: Rights) -> bool {
        let Some(about) = self.object.about.filter(|_| self.counts_streams) else { return false };
        let run = &self.call.run;
        run.lineage().find(|above| !above.has_stream(about.id, need)).is_none_or(|above| {
            let standing = above.lease().evaluate(&self.object.path);
            above.tag != run.tag
                && standing.refusal(need).is_none()
                && !standing.brokered.intersects(need)
        })
    }

    pub fn refusal(&self, need: Rights) -> Option<Refusal> {
        let refusal = match self.object.reach {
            Reach::Named => self.standing.refusal(need),
            _ if self.object.sealed.intersects(need) => Some(Refusal::Denied),
            _ => Some(Refusal::Unresolved),
        };
        let is_open = matches!(refusal, Some(Refusal::Missing | Refusal::Unresolved));
        refusal.filter(|_| !(is_open && self.is_inherited(need)))
    }

    pub fn entry(&self, action: Action, rights: Rights, refusal: Option<Refusal>) -> Entry<'a> {
        let path = &self.object.path;
        let entry =
            Entry::new(action, rights, &path[path.len().saturating_sub(PATH_MAX - 1)..], refusal);
        Entry { detail: (self.object.reach != Reach::Named).into(), ..entry }
    }

    /// Fails, with a record, unless `need` is to be had. `blamed` are the rights to name there.
    pub fn require(&self, action: Action, need: Rights, blamed: Rights) -> Result<()> {
        if let Reach::Foreign(pid) = self.object.reach {
            return self.call.forbid(Action::Trace, pid).or(Err(Errno::ACCESS));
        }
        match self.refusal(need) {
            None => Ok(()),
            refusal => self.call.conclude(self.entry(action, blamed, refusal)),
        }
    }

    /// Has the broker decide, charge and record, if a rule wants that. Gives whether it has. With
    /// no broker the call waits for the next.
    pub fn consult(&self, action: Action, need: Rights) -> Result<bool> {
        if !self.standing.brokered.intersects(need) {
            return Ok(false);
        }
        let (call, path, rights) = (self.call, self.object.path.clone(), (need - LINK).byte());
        let question = Question::File { path, action: action as u8, rights };
        while !call.family.uplink.is_up() {
            (call.step_aside)();
            std::thread::sleep(GLANCE);
            call.require_waiting()?;
        }
        let asked = call.family.uplink.ask(call.run.tag, call.actor, question);
        // A signal would have it decided twice.
        match call.await_answer(&asked, None, false)? {
            Some(Ok(_)) => Ok(true),
            Some(Err(errno @ (libc::EPERM | libc::ENOSPC))) => Err(Errno::from_raw_os_error(errno)),
            Some(Err(_)) => Err(Errno::ACCESS),
            None => call
                .conclude(self.entry(action, need, Some(Refusal::AuditUnavailable)))
                .map(|()| false),
        }
    }

    /// Decides, and records the decision.
    pub fn decide(&self, action: Action, need: Rights) -> Result<()> {
        self.require(action, need, need)?;
        if self.consult(action, need)? { Ok(()) } else { self.record(action, need) }
    }

    /// The same, but what is allowed is recorded only the first time.
    pub fn decide_once(&self, action: Action, need: Rights) -> Result<()> {
        self.require(action, need, need)?;
        if self.consult(action, need)? { Ok(()) } else { self.record_once(action, need) }
    }

    /// Decides on opening it. Of reads, only the first is recorded.
    pub fn decide_open(&self, action: Action, need: Rights) -> Result<()> {
        self.require(action, need, self.lacking(need))?;
        match self.consult(action, need)? {
            true => {}
            false if need == READ => self.record_once(action, need)?,
            false => self.record(action, need)?,
        }
        self.note_given(action, need)
    }

    /// The rights to name in the record of a refusal: those that were not to be had.
    pub fn lacking(&self, need: Rights) -> Rights {
        Some(need - self.standing.usable()).filter(|lacking| !lacking.is_empty()).unwrap_or(need)
    }

    /// Marks what the run has just made, if only that makes it the run's own.
    pub fn claim(&self, made: impl FnOnce() -> Result<OwnedFd>) {
        let is_on_top = Rights::from_byte(self.standing.class.owned).contains(CLAIM);
        if self.standing.is_own
            && (is_on_top || self.left != Left::Nothing || self.call.family.entered.has_any())
            && let Ok(file) = made()
        {
            self.call.family.owned.mark(&self.call.run, file);
        }
    }

    pub fn record(&self, action: Action, rights: Rights) -> Result<()> {
        self.call.conclude(self.entry(action, rights, None))
    }

    pub fn record_once(&self, action: Action, rights: Rights) -> Result<()> {
        let (run, path) = (&self.call.run, &self.object.path);
        if !run.has_recorded(action, path) {
            self.record(action, rights)?;
            run.note_recorded(action, path);
        }
        Ok(())
    }

    /// Notes that the run gets the object open, so that a revocation ends the run.
    pub fn note_given(&self, action: Action, rights: Rights) -> Result<()> {
        if self.call.run.give(&self.object.path, rights, &self.lease) {
            return Ok(());
        }
        self.call.conclude(self.entry(action, rights, Some(Refusal::Revoked)))
    }
}
