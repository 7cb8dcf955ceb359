//! What every effect needs.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::Arc;

use beadle_authority::budget::Reservation;
use beadle_authority::capability::Capability;
use beadle_authority::pattern::Subject;
use beadle_common::rights::Rights;

use crate::events::decision::Access;
use crate::store::Committed;

/// Where a connection leads, and the name under which it may, if not by its address.
#[derive(Clone)]
pub struct Destination {
    pub address: SocketAddr,
    pub name: Option<String>,
}

/// Proof that a request was allowed and that its log entry is on disk. Only the pipeline can make
/// one.
pub struct Permission {
    pub entry: Committed,
    pub capability: Option<Arc<Capability>>,
    /// One for each of the request's costs.
    pub reservations: Vec<Reservation<'static>>,
    /// For a connection: each address or name that it has been allowed for.
    pub destinations: RefCell<Vec<Destination>>,
    pub(super) rights: Rights,
    pub(super) subjects: Vec<Subject>,
    pub(super) access: Access,
}

impl Permission {
    /// For watching whether it still holds.
    pub fn without_reservations(&self) -> Self {
        let (capability, subjects, access) =
            (self.capability.clone(), self.subjects.clone(), self.access.clone());
        Self {
            capability,
            subjects,
            access,
            reservations: Vec::new(),
            destinations: self.destinations.clone(),
            ..*self
        }
    }
}
