//! Beadle on a real kernel. `cargo xtask test` runs these as root in a guest, one at a time.
//!
//! Where Beadle cannot enforce, the tests fail. Those marked `ignore` take minutes under emulation,
//! and `cargo xtask soak` runs them.

mod agents;
mod approvals;
mod audit;
mod boots;
mod broker_socket;
mod budgets;
mod cache;
mod callers;
mod capabilities;
mod conformance;
mod delegation;
mod descriptors;
mod dns;
mod doctor;
mod doors;
mod everyday;
mod files;
mod host_objects;
mod inspection;
mod late_mounts;
mod launch;
mod learning;
mod load;
mod local_network;
mod mcp;
mod mcp_sdk;
mod mediation;
mod model_sdks;
mod models;
mod moves;
mod named_hosts;
mod newer_calls;
mod nonces;
mod preemption;
mod relay;
mod release;
mod restart;
mod secrets;
mod stalls;
mod storage;
mod support;
mod toolchains;
mod wasm;
