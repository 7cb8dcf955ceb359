//! Whether Beadle is halted. `runs::halt` does the halting.

use std::cell::RefCell;

use beadle_authority::operation::{Reason, Refusal};

use super::run::Run;

#[derive(Default)]
pub struct HaltState(RefCell<Option<String>>);

impl HaltState {
    /// Why everything is refused, if it is.
    pub fn cause(&self) -> Option<String> {
        self.0.borrow().clone()
    }

    pub fn set(&self, cause: Option<String>) {
        self.0.replace(cause);
    }

    pub fn require_unhalted(&self) -> Result<(), Refusal> {
        self.cause().map_or(Ok(()), |cause| {
            Err(Reason::Revoked.because(format!(
                "Beadle is halted ({cause}); when it is safe, run `beadle resume`"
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
