//! Decisions that the kernel has made, on their way to the log.

use std::io;

use anyhow::Result;
use beadle_common::record::{Header, padded};

use super::Pending;

pub struct Record<'a> {
    pub header: &'a Header,
    pub text: &'a [u8],
}

impl<'a> Record<'a> {
    /// The first or the second target.
    pub fn target(&self, side: usize) -> &'a [u8] {
        let start = if side == 0 { 0 } else { padded(self.header.lengths[0].into()) };
        self.text.get(start..start + usize::from(self.header.lengths[side])).unwrap_or_default()
    }
}

/// A queue that outlives a broker. Records leave it only once they are on disk.
pub trait Records {
    /// Names `position` for the next broker. It is stored with the records before it.
    fn bookmark(&self, position: u64) -> String;
    /// Releases what the last broker had committed, unless the bookmark is of another queue.
    fn skip_to(&self, bookmark: &str);

    /// The position of the first record that waits.
    fn released(&self) -> u64;

    /// The position after the last.
    fn written(&self) -> u64;

    /// Gives the room before `position` back.
    fn release(&self, position: u64);

    /// Shows up to `most` waiting records to `look`, which must release none. Gives the position
    /// after them.
    fn peek(&self, most: usize, look: &mut dyn FnMut(&[Record])) -> Result<u64>;

    /// Ends when a record is added to an empty queue.
    fn wait(&self) -> Pending<'_, io::Result<()>>;
}
