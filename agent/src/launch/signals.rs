//! The signals that the launcher passes on to the command.

use anyhow::Result;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::process::{Pid, kill_process};

use crate::sys::os;

const PASSED_ON: [Signal; 12] = {
    use Signal::*;
    [
        SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGTSTP, SIGTTIN, SIGTTOU,
        SIGCONT, SIGWINCH,
    ]
};

pub struct Signals {
    pub queue: SignalFd,
    before: SigSet,
}

impl Signals {
    pub fn block() -> Result<Self> {
        os::keep_child_statuses()?;
        let blocked = SigSet::from_iter(PASSED_ON.into_iter().chain([Signal::SIGCHLD]));
        let before = blocked.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        Ok(Self {
            queue: SignalFd::with_flags(&blocked, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
            before,
        })
    }

    pub fn restore(&self) -> Result<()> {
        Ok(self.before.thread_set_mask()?)
    }

    /// The terminal signals the whole process group, so its signals have reached the command
    /// already.
    pub fn pass_on(&self, child: Pid) -> Result<()> {
        while let Some(received) = self.queue.read_signal()? {
            let signal = Signal::try_from(received.ssi_signo as i32)?;
            if signal != Signal::SIGCHLD
                && (received.ssi_code != libc::SI_KERNEL
                    || matches!(signal, Signal::SIGHUP | Signal::SIGCONT))
                && let Some(signal) = rustix::process::Signal::from_named_raw(signal as i32)
            {
                let _ = kill_process(child, signal);
            }
        }
        Ok(())
    }
}
