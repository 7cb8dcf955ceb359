//! Beadle on a real kernel, under each enforcer. `cargo xtask test` runs these one at a time, on
//! throw-away files. `../needs.txt` lists those that apply to some setups only.
//!
//! Where Beadle cannot enforce, the tests fail. Those marked `ignore` take minutes under emulation,
//! and `cargo xtask soak` runs them.

mod advice;
mod agents;
mod approvals;
mod asking;
mod audit;
mod auditing;
mod boots;
mod broker_socket;
mod budgets;
mod cache;
mod callers;
mod capabilities;
mod ceiling;
mod choice;
mod composition;
mod conformance;
mod containers;
mod delegation;
mod descriptors;
mod differential;
mod directory_users;
mod dns;
mod doctor;
mod doors;
mod everyday;
mod files;
mod git;
mod host_objects;
mod http_rules;
mod inspection;
mod key_agents;
mod landlock;
mod languages;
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
mod proxy;
mod races;
mod relay;
mod release;
mod restart;
mod same_user;
mod secrets;
mod stalls;
mod state;
mod storage;
mod support;
mod toolchains;
mod unmodified;
mod wasm;
