//! The error of reading or resolving a policy.

use std::fmt;

/// What is wrong with a policy, and where.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub struct Fault {
    pub file: String,
    /// 0 if it concerns the whole file.
    pub line: usize,
    /// The key's path, or empty.
    pub key: String,
    /// With its remedy.
    pub cause: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let line = if self.line == 0 { String::new() } else { format!(":{}", self.line) };
        let key = if self.key.is_empty() { String::new() } else { format!(" {}:", self.key) };
        write!(formatter, "{}{line}:{key} {}", self.file, self.cause)
    }
}
