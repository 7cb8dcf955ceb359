//! The `beadle` binary, as a user with no root and no broker has it.

mod export;
mod policy;
mod release;
mod support;
mod unprivileged;
