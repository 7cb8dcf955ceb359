//! The terminal of `approvals --watch`, read a key at a time.

use std::fs;
use std::io::{stdin, stdout};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{fstat, makedev};
use rustix::io::Errno;
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::sys::process;

/// Longer than a held key takes to repeat.
const QUIET: Duration = Duration::from_millis(700);
pub const QUIT: u8 = b'q';
pub const ENTER: u8 = b'\n';

pub struct Terminal {
    before: Termios,
    last_input: Option<Instant>,
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(stdin(), OptionalActions::Flush, &self.before);
    }
}

impl Terminal {
    pub fn open() -> Result<Self> {
        let before = termios::tcgetattr(stdin()).ok().context(
            "--watch: standard input is not a terminal; in a script, use `beadle approve ID`",
        )?;
        let mut raw = before.clone();
        // Ctrl-C comes as a key, so that the settings are put back.
        raw.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
        raw.special_codes[SpecialCodeIndex::VMIN] = 1;
        raw.special_codes[SpecialCodeIndex::VTIME] = 0;
        termios::tcsetattr(stdin(), OptionalActions::Flush, &raw)?;
        Ok(Self { before, last_input: None })
    }

    pub fn columns(&self) -> usize {
        let columns = termios::tcgetwinsize(stdin()).map_or(0, |size| size.ws_col.into());
        if columns == 0 { 80 } else { columns }
    }

    /// Is it the controlling terminal of `pid`, or one of its standard streams?
    pub fn is_shared_with(&self, pid: u32) -> bool {
        let streams = (0..3).filter_map(|n| fs::metadata(format!("/proc/{pid}/fd/{n}")).ok());
        let controlling = process::terminal(pid).map(|(major, minor)| makedev(major, minor));
        let theirs = Vec::from_iter(streams.map(|about| about.rdev()).chain(controlling));
        [stdin().as_fd(), stdout().as_fd()].into_iter().any(|ours| {
            termios::isatty(ours) && fstat(ours).is_ok_and(|about| theirs.contains(&about.st_rdev))
        })
    }

    /// The key that is pressed within `patience`. Several bytes at once are a paste or an escape
    /// sequence, and no key.
    pub fn key(&mut self, patience: Duration) -> Result<Option<u8>> {
        let (input, mut bytes) = (stdin(), [0; 4096]);
        match poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&Timespec::try_from(patience)?))
        {
            Ok(0) | Err(Errno::INTR) => return Ok(None),
            ready => ready?,
        };
        let count = rustix::io::read(&input, &mut bytes).context("cannot read the terminal")?;
        self.last_input = Some(Instant::now());
        Ok(match bytes[..count] {
            // The end of the input, Ctrl-C and Ctrl-D.
            [] | [3 | 4] => Some(QUIT),
            [b'\r'] => Some(ENTER),
            [key] | [key, b'\n' | b'\r'] => Some(key),
            _ => None,
        })
    }

    /// Drops what is typed until the keys are at rest. False if that asks to quit.
    pub fn settle(&mut self) -> Result<bool> {
        loop {
            let before = self.last_input;
            let left = before.map_or(Duration::ZERO, |at| QUIET.saturating_sub(at.elapsed()));
            if self.key(left)? == Some(QUIT) {
                return Ok(false);
            } else if self.last_input == before {
                return Ok(true);
            }
        }
    }
}
