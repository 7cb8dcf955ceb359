//! Each service turns one kind of a run's requests into a decision and then an effect, and owns its
//! state.

pub mod files;
pub mod heap;
pub mod models;
pub mod net;
pub mod secrets;
pub mod tools;
