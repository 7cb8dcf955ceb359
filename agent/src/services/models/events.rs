//! Server-sent events.

/// Splits a stream into events, in time that grows only with its length.
#[derive(Default)]
pub struct Events {
    buffer: Vec<u8>,
    /// Where the next event starts, and up to where it is known not to end.
    start: usize,
    searched: usize,
}

impl Events {
    /// Gives how many bytes now wait.
    pub fn push(&mut self, bytes: &[u8]) -> usize {
        self.buffer.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
        self.buffer.extend(bytes);
        self.buffer.len()
    }

    /// What follows the last whole event.
    pub fn rest(mut self) -> Vec<u8> {
        self.buffer.split_off(self.start)
    }
}

impl Iterator for Events {
    /// With the blank line that ends it.
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let ends = |at: usize| {
            [&b"\n\n"[..], b"\n\r\n"]
                .into_iter()
                .find(|end| self.buffer[at..].starts_with(end))
                .map(|end| at + end.len())
        };
        let end = (self.searched..self.buffer.len()).find_map(ends);
        self.searched = end.unwrap_or(self.buffer.len().saturating_sub(2).max(self.start));
        Some(self.buffer[std::mem::replace(&mut self.start, end?)..self.start].into())
    }
}
