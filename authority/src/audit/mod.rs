//! The audit chain: its entries, its signed anchors, and how to verify them.
//!
//! ```
//! use beadle_authority::audit::Verifier;
//!
//! fn check(export: &str, key: [u8; 32]) -> Result<u64, beadle_authority::audit::Break> {
//!     let mut verifier = Verifier::new().with_key(key);
//!     for line in export.lines() {
//!         verifier.line(line)?;
//!     }
//!     Ok(verifier.finish()?.entries)
//! }
//! assert!(check("", [0; 32]).is_err());
//! ```

mod anchor;
mod entry;
mod merkle;
mod verify;

pub use anchor::SignedAnchor;
#[doc(hidden)]
pub use anchor::{ANCHOR_EVERY, Anchor};
#[doc(hidden)]
pub use entry::{Entry, FORMAT, Genesis, Op, agent_id};
pub use merkle::verify_inclusion;
#[doc(hidden)]
pub use merkle::{Frontier, Prover, leaf_hash};
#[doc(hidden)]
pub use verify::MAX_FIELDS_BYTES;
pub(crate) use verify::is_mostly_content;
pub use verify::{Break, Summary, Verifier};
