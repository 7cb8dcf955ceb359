//! What an operator and the hosts of a fleet tell each other. The bus between them is not trusted,
//! so each message is signed. docs/fleet.md describes the protocol.

mod order;
mod roster;
mod sequence;
mod shipment;
mod signed;
mod status;
#[cfg(test)]
mod tests;
mod witness;

pub use order::{Action, MAX_CEILING_BYTES, Order, Standing, alias, request_hash};
pub use roster::{Change, Member, Role, RosterEntry, members};
pub use sequence::{Numbered, Sequence};
pub use shipment::{Mark, Shipment, Start};
pub use signed::{Digest, MAX_MESSAGE_BYTES, PublicKey, Rejected, Sealed, Signed, seal_text};
pub use status::{LiveRun, Outcome, Receipt, Status};
pub use witness::{Fault, FaultKind, Witness};
