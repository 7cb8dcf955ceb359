//! The file to which the monitor writes its decisions, before it acts on them.
//!
//! The broker made the file and reads it, so no record is lost when either of the two dies.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use beadle_common::record::{Action, Header, REFUSE_BYTES, Refusal, padded};
use beadle_common::rights::Rights;
use parking_lot::{Condvar, Mutex};

use super::run::Run;
use super::uplink::Uplink;
use crate::enforce::landlock::protocol::{Actor, FIRST_RECORD, Report};
use crate::sys::bpf::memory::bytes_of;
use crate::sys::clock;

/// One decision.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub action: Action,
    /// Those used, or those refused.
    pub rights: Rights,
    pub refusal: Option<Refusal>,
    pub targets: [&'a [u8]; 2],
    /// See [`Header::refused_side`].
    pub side: u8,
    /// See [`Header::detail`].
    pub detail: u32,
}

impl<'a> Entry<'a> {
    pub fn new(action: Action, rights: Rights, target: &'a [u8], refusal: Option<Refusal>) -> Self {
        Self { action, rights, refusal, targets: [target, b""], side: 0, detail: 0 }
    }

    fn encode(&self, tag: u64, actor: Actor) -> Vec<u8> {
        let header = Header {
            tag,
            produced: 0,
            boot_ns: clock::boot_ns(),
            program: actor.program,
            pid: actor.pid,
            lengths: self.targets.map(|target| target.len() as u16),
            detail: self.detail,
            action: self.action as u8,
            rights: self.rights.byte(),
            refusal: self.refusal.map_or(0, |refusal| refusal as u8),
            refused_side: self.side,
        };
        let mut bytes = bytes_of(&header).to_vec();
        for target in self.targets {
            bytes.extend(target);
            bytes.resize(padded(bytes.len()), 0);
        }
        bytes
    }
}

#[derive(Default)]
struct State {
    file: Option<File>,
    written: u64,
    committed: u64,
    /// The broker knows that there are records, and will say when it has committed them.
    is_announced: bool,
    /// The log cannot be written.
    is_stalled: bool,
}

#[derive(Default)]
pub struct Journal {
    state: Mutex<State>,
    room: Condvar,
}

impl Journal {
    /// Each broker sends the same file.
    pub fn open(&self, file: File) {
        let mut state = self.state.lock();
        state.written = state.written.max(FIRST_RECORD);
        state.file.get_or_insert(file);
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        self.state.lock().is_stalled = is_stalled;
    }

    pub fn note_committed(&self, bytes: u64, uplink: &Uplink) {
        let mut state = self.state.lock();
        (state.committed, state.is_announced) = (bytes, state.written > bytes);
        if state.is_announced {
            uplink.report(&Report::Recorded);
        }
        self.room.notify_all();
    }

    /// After this returns, no record of the run is added.
    pub fn withdraw(&self, run: &Run) {
        let _between_records = self.state.lock();
        run.is_admitted.store(false, SeqCst);
    }

    /// False if the record could not be written. A run that is far ahead of a working log waits.
    pub fn append(&self, run: &Run, actor: Actor, entry: &Entry, uplink: &Uplink) -> bool {
        let (bytes, mut state) = (entry.encode(run.tag, actor), self.state.lock());
        let is_full = |state: &State| state.written.saturating_sub(state.committed) >= REFUSE_BYTES;
        while is_full(&state) && !state.is_stalled && uplink.is_up() {
            self.room.wait_for(&mut state, Duration::from_millis(100));
        }
        let Some(file) = state.file.as_ref().filter(|_| run.is_admitted.load(SeqCst)) else {
            return false;
        };
        // The broker reads no further than the last whole record, and the next overwrites a part.
        if is_full(&state)
            || state.is_stalled && entry.refusal.is_none()
            || file.write_all_at(&bytes, state.written).is_err()
        {
            let _ = file.set_len(state.written);
            run.unrecorded.fetch_add(1, SeqCst);
            return false;
        }
        state.written += bytes.len() as u64;
        if !std::mem::replace(&mut state.is_announced, true) {
            uplink.report(&Report::Recorded);
        }
        true
    }
}
