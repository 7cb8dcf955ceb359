//! The threads of a run that have made calls, by handles that a reused id does not follow.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, open, openat};
use rustix::io::{Errno, Result, pread};

use crate::enforce::landlock::protocol::Actor;
use crate::sys::process::process_of;

/// Past this many, all are forgotten. Each takes two descriptors.
const MOST: usize = 128;

pub struct Thread {
    /// Its folder in `/proc`.
    pub folder: OwnedFd,
    name: OwnedFd,
    pub process: u32,
    /// The program that it runs is one that was allowed.
    pub is_checked: AtomicBool,
}

impl Thread {
    fn open(id: u32) -> Result<Self> {
        let folder = open(format!("/proc/{id}"), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let name = openat(&folder, "comm", OFlags::CLOEXEC, Mode::empty())?;
        let process = process_of(id).ok_or(Errno::SRCH)?;
        Ok(Self { folder, name, process, is_checked: AtomicBool::new(false) })
    }

    /// It fails once the thread has gone.
    fn actor(&self) -> Result<Actor> {
        let mut program = [0; 16];
        let length = pread(&self.name, &mut program, 0)?;
        // The line's end.
        program[length.saturating_sub(1)] = 0;
        Ok(Actor { pid: self.process, program })
    }
}

#[derive(Default)]
pub struct Threads(Mutex<HashMap<u32, Arc<Thread>>>);

impl Threads {
    pub fn find(&self, id: u32) -> Result<(Arc<Thread>, Actor)> {
        let known = self.0.lock().get(&id).cloned();
        if let Some((actor, thread)) = known.and_then(|thread| Some((thread.actor().ok()?, thread)))
        {
            return Ok((thread, actor));
        }
        let (thread, mut all) = (Arc::new(Thread::open(id)?), self.0.lock());
        if all.len() >= MOST {
            all.clear();
        }
        all.insert(id, thread.clone());
        thread.actor().map(|actor| (thread, actor))
    }
}
