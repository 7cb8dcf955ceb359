//! Beadle's decisions, with no I/O and with time passed in.
//!
//! Other programs can use [`audit`] to verify logs, [`nonce`] to verify tool calls, and
//! [`canonical`] to hash as Beadle does. The hidden modules serve the `beadle` binary and are not a
//! stable interface.
#![forbid(unsafe_code)]

pub mod audit;
pub mod canonical;
pub mod nonce;

#[doc(hidden)]
pub mod automaton;
#[doc(hidden)]
pub mod budget;
#[doc(hidden)]
pub mod capability;
#[doc(hidden)]
pub mod delegation;
#[doc(hidden)]
pub mod fleet;
#[doc(hidden)]
pub mod git;
#[doc(hidden)]
pub mod headroom;
#[doc(hidden)]
pub mod http;
#[doc(hidden)]
pub mod id;
#[doc(hidden)]
pub mod lease;
#[doc(hidden)]
pub mod operation;
#[doc(hidden)]
pub mod pattern;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod scope;
#[doc(hidden)]
pub mod template;

mod check;
mod narrowing;
mod sorted_json;
mod spelled;

#[cfg(test)]
mod testing;
