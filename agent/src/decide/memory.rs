//! How much of the broker's memory one run's messages may take at a time.

use std::cell::Cell;
use std::rc::Rc;

use beadle_authority::operation::{Reason, Refusal};

const MOST_BYTES: usize = 256 << 20;

/// Clones share one count.
#[derive(Clone, Default)]
pub struct MemoryQuota(Rc<Cell<usize>>);

/// A part of it, until dropped.
pub struct MemoryShare {
    of: MemoryQuota,
    bytes: usize,
}

/// About what a parsed document takes beyond its text: small values are dear.
pub fn parsed_size(json: &[u8]) -> usize {
    let (mut in_string, mut escaped) = (false, false);
    let size = |&byte: &u8| {
        in_string ^= byte == b'"' && !escaped;
        escaped = in_string && byte == b'\\' && !escaped;
        match byte {
            _ if in_string => 1,
            b'{' => 640,
            b'[' | b',' => 128,
            _ => 1,
        }
    };
    json.iter().map(size).sum()
}

impl MemoryQuota {
    pub fn share(&self) -> MemoryShare {
        MemoryShare { of: self.clone(), bytes: 0 }
    }
}

impl MemoryShare {
    pub fn grow(&mut self, bytes: usize) -> Result<(), Refusal> {
        if self.of.0.get() + bytes > MOST_BYTES {
            return Err(Reason::Limit.because(format!(
                "the messages under way would take over {} MiB; send fewer or smaller ones",
                MOST_BYTES >> 20
            )));
        }
        self.of.0.set(self.of.0.get() + bytes);
        self.bytes += bytes;
        Ok(())
    }

    pub fn grow_to_parse(&mut self, json: &[u8]) -> Result<(), Refusal> {
        self.grow(parsed_size(json))
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        self.of.0.set(self.of.0.get() - self.bytes);
    }
}

#[test]
fn many_small_values_count_for_more_than_their_text_and_room_comes_back() {
    let (quota, dense) = (MemoryQuota::default(), r#"{"":0},"#.repeat(300_000));
    let mut first = quota.share();
    assert!(
        first.grow_to_parse(dense.as_bytes()).is_ok()
            && quota.share().grow_to_parse(dense.as_bytes()).is_err()
    );
    assert!(quota.share().grow_to_parse(serde_json::json!(dense).to_string().as_bytes()).is_ok());
    drop(first);
    assert!(quota.share().grow_to_parse(dense.as_bytes()).is_ok());
}
