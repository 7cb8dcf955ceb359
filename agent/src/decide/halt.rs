//! Whether Beadle is halted. `runs::halt` does the halting.

use std::cell::RefCell;

use beadle_authority::operation::{Reason, Refusal};

use super::run::Run;

#[derive(Default)]
pub struct HaltState {
    /// Neither kind of halt is ended by a resumption of the other.
    own: RefCell<Option<String>>,
    fleets: RefCell<Option<String>>,
}

impl HaltState {
    /// Why everything is refused, if it is.
    pub fn cause(&self) -> Option<String> {
        self.own().or_else(|| self.fleets())
    }

    pub fn own(&self) -> Option<String> {
        self.own.borrow().clone()
    }

    pub fn fleets(&self) -> Option<String> {
        self.fleets.borrow().clone()
    }

    pub fn set(&self, cause: Option<String>) {
        self.own.replace(cause);
    }

    pub fn set_fleets(&self, cause: Option<String>) {
        self.fleets.replace(cause);
    }

    pub fn require_unhalted(&self) -> Result<(), Refusal> {
        self.cause().map_or(Ok(()), |cause| {
            let command = if self.fleets().is_some() { "fleet resume" } else { "resume" };
            Err(Reason::Revoked.because(format!(
                "Beadle is halted ({cause}); when it is safe, run `beadle {command}`"
            )))
        })
    }

    /// May the run still be given anything?
    pub fn require_open(&self, run: &Run) -> Result<(), Refusal> {
        self.require_unhalted()?;
        if run.is_live() {
            Ok(())
        } else {
            Err(Reason::NotFound.because(format!("run {} has ended", run.id.short())))
        }
    }
}
