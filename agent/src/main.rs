//! `beadle`: the command line, the launcher and the broker, in one binary.
//!
//! The modules are layers, listed here from the top. Each imports only from those below its own
//! group, and `cargo xtask lint` checks that. docs/architecture.md says what each is for.

mod cli;

mod oci;

mod daemon;
mod launch;
mod node;

mod fleet;
mod inspect;
mod runs;

mod services;

mod decide;

mod enforce;
mod store;

mod events;
mod ipc;

mod sys;

fn main() -> std::process::ExitCode {
    sys::users::keep_to_built_in_sources();
    cli::main()
}
