//! Policies: as written, and as they apply to one run.

mod advice;
mod ceiling;
mod context;
mod edit;
mod effective;
mod extends;
mod fallback;
mod fault;
mod finder;
mod flags;
mod http;
mod inference;
mod json;
mod links;
mod listing;
mod parse;
mod price;
mod profiles;
pub mod proxy;
mod repository;
mod resolve;
mod rules;
mod state;
mod workspace;
mod written;

pub use self::advice::warnings;
pub use self::context::{Context, Repository};
pub use self::edit::{Addition, add_rules, set_pins};
pub use self::effective::{
    Api, Ceiling, Effective, Environment, Inference, Lent, Provider, Secret, Server, Services,
    State, Wasm, hostcalls,
};
pub use self::extends::Opened;
pub use self::fault::Fault;
pub use self::finder::Finder;
pub use self::inference::fold_name;
pub use self::json::MAX_BYTES;
pub use self::links::{Files, Found};
pub use self::listing::{Entry, Layer};
pub use self::price::{Rates, TokenCounts};
pub use self::profiles::PROFILES;
pub use self::resolve::DRAFT;
pub use self::workspace::{WORKSPACE_NAME, workspace};
pub use self::written::{List, MAX_RULES, Policy, Written};
