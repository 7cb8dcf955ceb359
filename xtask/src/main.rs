//! `cargo xtask`: everything that a developer runs.

mod apt;
mod arch;
mod backports;
mod bench;
mod chart;
mod clients;
mod compat;
mod demo;
mod ebpf;
mod engines;
mod fleet;
mod fuzz;
mod guest;
mod host;
mod image;
mod kernel;
mod layers;
mod lint;
mod package;
mod release;
mod setup;
mod soak;
#[path = "../../agent/hooks/sources.rs"]
mod sources;
mod test;
mod userland;

use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::arch::Arch;
use crate::kernel::Series;
use crate::setup::{Role, Setup};

#[derive(Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Run a small agent-like job under a policy, then show and verify the log
    Demo,
    /// Run the unit tests and tests/; then vm-tests/ with eBPF on the oldest and the newest kernel,
    /// and with Landlock on this one
    Test {
        /// Only tests whose name contains one of these
        filters: Vec<String>,
        /// For another than this machine's, only vm-tests/ runs, and Landlock on the oldest kernel
        #[arg(long, default_value = Arch::HOST.name())]
        arch: Arch,
        /// Only in a guest with this kernel
        #[arg(long)]
        kernel: Option<Series>,
        /// Only in these roles
        #[arg(long = "as", value_delimiter = ',')]
        roles: Vec<Role>,
        /// More kernel parameters, after `preempt=full`
        #[arg(long, default_value = "")]
        append: String,
        /// Run the guest's tests in a PID namespace, as on WSL2
        #[arg(long)]
        pid_namespace: bool,
        /// Run vm-tests/ alone
        #[arg(long)]
        vm_only: bool,
    },
    /// Run the slow tests: full loads, real toolchains and agents, power cuts, the package,
    /// upgrades; and the others on 6.12, in a PID namespace, and with Landlock in guests
    Soak {
        /// Only tests whose name contains one of these
        filters: Vec<String>,
        #[arg(long, default_value = Arch::HOST.name())]
        arch: Arch,
        /// Only this kernel
        #[arg(long)]
        kernel: Option<Series>,
        /// Only those that run on this kernel, with Landlock
        #[arg(long, conflicts_with = "kernel")]
        native: bool,
    },
    /// Fuzz the parsers
    Fuzz {
        /// Only these, of the folders in fuzz/cases
        parsers: Vec<String>,
        /// For each
        #[arg(long, default_value_t = 60)]
        seconds: u32,
    },
    /// Build the Debian package, the image, and a static binary in a tarball
    Package {
        /// Only for this architecture
        #[arg(long)]
        arch: Option<Arch>,
        /// From quick, unoptimised builds, to try the packing
        #[arg(long)]
        debug: bool,
    },
    /// Build a released commit, and keep what it stores and answers in tests/release
    Pin { commit: String },
    /// Measure what confinement costs, as ratios in one run
    Bench {
        /// Only these parts: files, work, start, containers, relay, memory, decisions, log, long-log, landlock, fleet
        parts: Vec<String>,
        /// For `fleet` alone: measure the `beadle` and `probe` in this folder, and build nothing
        #[arg(long, value_name = "DIR")]
        binaries: Option<std::path::PathBuf>,
    },
    /// Check the execution nonces against the chio-kernel crate, both ways. Slow to build
    Compat,
    /// Check formatting, run clippy on all code, and compile it for arm64
    Lint,
    /// Rebuild the committed hook object
    Ebpf {
        /// Change nothing; fail if the bytes would differ
        #[arg(long)]
        check: bool,
    },
    /// Run a command, or a shell, in a guest with `beadle` on its PATH
    Vm {
        #[arg(long, default_value = Arch::HOST.name())]
        arch: Arch,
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
        Task::Test { filters, arch, kernel, roles, append, pid_namespace, vm_only } => {
            let usual = if kernel.is_some() { &[Role::Ebpf] } else { Role::value_variants() };
            let setups = if roles.is_empty() { usual } else { &roles }.iter().flat_map(|&role| {
                let guests = Series::chosen(arch, kernel).into_iter().map(Some).collect();
                let kernels = if role == Role::Ebpf { guests } else { vec![kernel] };
                kernels.into_iter().map(move |series| Setup::new(arch, role, series))
            });
            let setups =
                setups.map(|setup| Setup { append: append.clone(), pid_namespace, ..setup });
            test::run(arch, &filters, &Vec::from_iter(setups), vm_only)?;
        }
        Task::Soak { filters, arch, kernel, native } => soak::run(arch, &filters, kernel, native)?,
        Task::Fuzz { parsers, seconds } => fuzz::run(&parsers, seconds)?,
        Task::Package { arch, debug } => {
            package::run(
                arch.as_ref().map_or(Arch::value_variants(), std::slice::from_ref),
                debug,
            )?;
        }
        Task::Pin { commit } => release::pin(&commit)?,
        Task::Bench { parts, binaries } => return bench::run(&parts, binaries.as_deref()),
        Task::Compat => compat::run()?,
        Task::Lint => lint::run()?,
        Task::Ebpf { check } => ebpf::run(check)?,
        Task::Vm { arch, kernel, append, counting, command } => {
            let guest = guest::Guest {
                append,
                counting,
                ..guest::Guest::of(arch, kernel, vec![arch.build_beadle()?])?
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
