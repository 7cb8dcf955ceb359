//! Files whose opening depends on who opens them, or waits: terminals and FIFOs.

use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::fs::{Mode, OFlags, fcntl_getfl, fcntl_setfl, fstat, makedev};
use rustix::io::{Errno, Result};
use rustix::pipe::{PipeFlags, SpliceFlags, pipe_with, tee};

use super::call::{Call, is_ready};
use super::object::Node;
use crate::sys::process;

/// Major and minor numbers.
const CONTROLLING_TERMINAL: (u32, u32) = (5, 0);
pub const NEW_TERMINAL: (u32, u32) = (5, 2);
const PSEUDO_TERMINALS: u32 = 136;
/// Nothing tells that a FIFO's other end has come, so it is looked for this often.
const LOOK: Duration = Duration::from_millis(2);

fn pin(path: &str) -> Result<OwnedFd> {
    rustix::fs::open(path, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

pub fn open_device(call: &Call, node: &Node, flags: OFlags) -> Result<OwnedFd> {
    if node.about.device == CONTROLLING_TERMINAL {
        let (major, minor) = process::terminal(call.parked.thread).ok_or(Errno::NXIO)?;
        if process::terminal(std::process::id()) != Some((major, minor)) {
            let terminal = pin(&format!("/dev/pts/{minor}")).map_err(|_| Errno::NXIO)?;
            let is_it =
                major == PSEUDO_TERMINALS && fstat(&terminal)?.st_rdev == makedev(major, minor);
            return if is_it { call.reopen(&terminal, flags) } else { Err(Errno::NXIO) };
        }
    }
    let file = call.reopen(&node.file, flags)?;
    if node.about.device == NEW_TERMINAL
        && let Ok(name) = rustix::pty::ptsname(&file, Vec::new())
        && let Ok(other_end) = pin(&name.to_string_lossy())
    {
        call.family.owned.mark(&call.run, other_end);
    }
    Ok(file)
}

/// Waits for the other end as the kernel would, but so that a signal ends the wait.
pub fn open_fifo(call: &Call, node: &Node, flags: OFlags) -> Result<OwnedFd> {
    let open = || call.reopen(&node.file, flags | OFlags::NONBLOCK);
    let file = match flags & OFlags::ACCMODE {
        _ if flags.contains(OFlags::NONBLOCK) => return open(),
        OFlags::WRONLY => call.wait(None, |patience| {
            std::thread::sleep(patience.min(LOOK));
            open()
                .map(Some)
                .or_else(|error| if error == Errno::NXIO { Ok(None) } else { Err(error) })
        })?,
        OFlags::RDONLY => {
            let (file, (_unread, spare)) = (open()?, pipe_with(PipeFlags::CLOEXEC)?);
            // `tee` takes nothing out, and finds an end only where there is no writer.
            let has_writer = |patience: Duration| {
                is_ready(&file, PollFlags::IN, patience.min(LOOK))
                    || tee(&file, &spare, 1, SpliceFlags::NONBLOCK) != Ok(0)
            };
            call.wait(None, |patience| Ok(has_writer(patience).then_some(())))?;
            file
        }
        _ => open()?,
    };
    fcntl_setfl(&file, fcntl_getfl(&file)? - OFlags::NONBLOCK).map(|()| file)
}
