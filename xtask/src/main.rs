//! `cargo xtask`: everything that a developer runs.

mod backports;
mod bench;
mod clients;
mod compat;
mod demo;
mod ebpf;
mod fuzz;
mod guest;
mod host;
mod kernel;
mod layers;
mod lint;
mod package;
mod release;
mod soak;
#[path = "../../agent/hooks/sources.rs"]
mod sources;
mod test;

use std::process::ExitCode;

use clap::Parser;

use crate::kernel::Series;
use crate::test::Setup;

#[derive(Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Run a small agent-like job under a policy, then show and verify the log
    Demo,
    /// Run the unit tests, tests/, and vm-tests/ on the oldest and the newest kernel
    Test {
        /// Only tests whose name contains one of these
        filters: Vec<String>,
        /// Only this kernel
        #[arg(long)]
        kernel: Option<Series>,
        /// More kernel parameters, after `preempt=full`
        #[arg(long, default_value = "")]
        append: String,
        /// Run the guest's tests in a PID namespace, as on WSL2
        #[arg(long)]
        pid_namespace: bool,
        /// Skip the tests that need no guest
        #[arg(long)]
        vm_only: bool,
    },
    /// Run the slow tests: full loads, real toolchains and agents, power cuts, the package,
    /// upgrades; and the others on 6.12 and in a PID namespace
    Soak {
        /// Only tests whose name contains one of these
        filters: Vec<String>,
        /// Only this kernel
        #[arg(long)]
        kernel: Option<Series>,
    },
    /// Fuzz the parsers
    Fuzz {
        /// Only these, of the folders in fuzz/cases
        parsers: Vec<String>,
        /// For each
        #[arg(long, default_value_t = 60)]
        seconds: u32,
    },
    /// Build the Debian package
    Package,
    /// Build a released commit, and keep what it stores and answers in tests/release
    Pin { commit: String },
    /// Measure what confinement costs, as ratios in one run
    Bench {
        /// Only these parts: files, work, start, relay, memory, decisions, log, long-log
        parts: Vec<String>,
    },
    /// Check the execution nonces against the chio-kernel crate, both ways. Slow to build
    Compat,
    /// Check formatting, and run clippy on all code
    Lint,
    /// Rebuild the committed hook object
    Ebpf {
        /// Change nothing; fail if the bytes would differ
        #[arg(long)]
        check: bool,
    },
    /// Run a command, or a shell, in a guest with `beadle` on its PATH
    Vm {
        #[arg(long, default_value = "6.12")]
        kernel: Series,
        /// More kernel parameters
        #[arg(long, default_value = "")]
        append: String,
        /// One CPU whose clock counts instructions, as in the benchmark
        #[arg(long)]
        counting: bool,
        #[arg(last = true)]
        command: Vec<String>,
    },
}

fn run(task: Task) -> anyhow::Result<u8> {
    match task {
        Task::Demo => return demo::run(),
        Task::Test { filters, kernel, append, pid_namespace, vm_only } => {
            let setup =
                |series| Setup { append: append.clone(), pid_namespace, ..Setup::of(series) };
            test::run(
                &filters,
                &Vec::from_iter(Series::chosen(kernel).into_iter().map(setup)),
                vm_only,
            )?;
        }
        Task::Soak { filters, kernel } => soak::run(&filters, kernel)?,
        Task::Fuzz { parsers, seconds } => fuzz::run(&parsers, seconds)?,
        Task::Package => package::run()?,
        Task::Pin { commit } => release::pin(&commit)?,
        Task::Bench { parts } => return bench::run(&parts),
        Task::Compat => compat::run()?,
        Task::Lint => lint::run()?,
        Task::Ebpf { check } => ebpf::run(check)?,
        Task::Vm { kernel, append, counting, command } => {
            let guest = guest::Guest {
                append,
                counting,
                ..guest::Guest::new(kernel, vec![host::build_beadle()?])?
            };
            return guest.run(&command);
        }
    }
    Ok(0)
}

fn main() -> ExitCode {
    run(Task::parse()).map_or_else(
        |error| {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        },
        ExitCode::from,
    )
}
