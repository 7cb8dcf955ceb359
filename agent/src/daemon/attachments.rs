//! Which descriptors the broker takes from a caller: a launcher's seccomp listener, and no other.

use std::cell::RefCell;

use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};

use crate::decide::{Caller, GROUP};
use crate::sys::isolated::Thread;
use crate::sys::unix::Attachment;

/// Threads that may be stuck closing what one sender attached, and what all of them did.
const MAX_STUCK_EACH: usize = 8;
const MAX_STUCK: usize = 512;

/// A user, and the run that it calls from.
type Sender = (u32, Option<Id>);

thread_local! {
    static CLOSING: RefCell<Vec<(Sender, Thread)>> = RefCell::default();
}

/// Is it safe to receive the descriptors that come next on the caller's connection? If not, it
/// cannot be read on.
pub(super) async fn admit(caller: &Caller) -> Result<(), Refusal> {
    // Even a look at them can cost a thread, so it is only for those who can start a run.
    if caller.run.is_none() && !caller.is_admin() && !caller.is_in_group().await {
        return Err(Reason::Denied.because(format!(
            "a request with a descriptor needs root or the group `{GROUP}`; use sudo, or join it and log in again"
        )));
    }
    let sender = (caller.uid, caller.run.as_ref().map(|run| run.id));
    CLOSING.with_borrow_mut(|closing| {
        closing.retain(|(_, thread)| !thread.is_gone());
        let own = closing.iter().filter(|(other, _)| *other == sender).count();
        if !caller.is_admin() && (own >= MAX_STUCK_EACH || closing.len() >= MAX_STUCK) {
            return Err(Reason::Limit.because(
                "cannot take a descriptor: some that were sent earlier do not close; end the file system that holds them",
            ));
        }
        match caller.connection.inspect() {
            Ok(Attachment::SeccompListener) => Ok(()),
            Ok(Attachment::Other(thread)) => {
                closing.push((sender, thread));
                Err(Reason::Malformed.because(
                    "the only descriptor that a request may carry is one seccomp listener; connect again, and send it without",
                ))
            }
            Err(error) => Err(Reason::Failed.because(format!(
                "cannot inspect the request's descriptor: {error}; raise the broker's limits on tasks and open files"
            ))),
        }
    })
}
