//! The command line.

mod approvals;
mod archive;
mod audit;
mod capabilities;
mod cursors;
mod destination;
mod doctor;
mod export;
mod fleet;
mod learn;
mod learn_from;
mod log;
mod mcp;
mod output;
mod pin;
mod policy;
mod policy_file;
mod report;
mod runs;
mod secret;
mod show;
mod state;
mod verify;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use beadle_authority::id::Id;
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::Value;

use self::output::{Format, say};
use crate::daemon::{self, takeover};
use crate::events::enforcer::{Choice, Kind};
use crate::events::params::Empty;
use crate::events::replies::Rotated;
use crate::ipc::client::Client;
use crate::launch::{self, connect_to_broker, own_socket};
use crate::oci;
use crate::services::tools;
use crate::sys::{network, text};

/// Where 1 is an answer (denied, broken), a failure to answer is this.
const TROUBLE: u8 = 2;

/// Run AI agents on Linux without trusting them
#[derive(Parser)]
#[command(name = "beadle", version)]
struct Cli {
    /// Where the log and the keys are kept [default: /var/lib/beadle; for a user's own broker, ~/.local/state/beadle]
    #[arg(long, global = true, env = "BEADLE_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// What confines runs
    #[arg(long, global = true, env = launch::ENFORCER_VARIABLE, value_enum, default_value_t)]
    enforcer: Choice,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
// Only the command that is called gets its arguments built.
#[command(defer = true)]
enum Command {
    /// Run a command confined. Inside a run, make a sub-run that can only be narrower
    Run(launch::Options),
    /// Confine a container: a runtime for Docker, Podman and Kubernetes, with runc's command line
    #[command(disable_help_flag = true)]
    Oci {
        /// --runtime PATH and --policy NAME, and then what runc takes
        #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "ARGS")]
        arguments: Vec<OsString>,
    },
    /// Watch a trusted command, and write the smallest policy under which it runs
    Learn(learn::Options),
    /// Write a page that shows what a run did
    Report(report::Options),
    /// Run the broker in the foreground
    Daemon(daemon::Options),
    /// Stop an idle broker and unload its hooks
    Stop,
    /// Check that this host can enforce, with a real load and a real denial
    Doctor(Format),
    #[command(flatten)]
    Runs(runs::Command),
    /// Check and explain policies. Needs no root and no broker
    #[command(subcommand)]
    Policy(policy::Command),
    #[command(flatten)]
    Capabilities(capabilities::Command),
    #[command(flatten)]
    Approvals(approvals::Command),
    /// Read and verify the log
    #[command(subcommand)]
    Audit(audit::Command),
    /// See, bound and stop the runs of many hosts from one place
    Fleet(fleet::Options),
    /// Print the public key that signs the log
    Key {
        #[command(subcommand)]
        rotate: Option<Rotate>,
    },
    /// Keep secrets that runs can use but never see
    Secret(secret::Options),
    /// List and remove what runs keep in ${STATE}, such as caches
    #[command(subcommand)]
    State(state::Command),
    /// Inside a run: the standard input and output of a server in tools.servers
    Mcp { server: String },
    /// Review and pin what tool servers say of their tools
    #[command(subcommand)]
    Tools(pin::Command),
    /// Set up a Kubernetes node, as the Helm chart does, or clear it
    #[command(subcommand)]
    Node(crate::node::Command),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Manual { directory: PathBuf },
    /// Measure tool decisions on the state directory's disk, or fill its log
    #[cfg(feature = "bench")]
    Bench { entries: Option<u64> },
    /// The broker's helper, which starts a tool server in a run of its own
    #[command(hide = true)]
    ToolServer { run: Id, server: String },
    /// What `doctor` runs confined
    #[command(hide = true)]
    DoctorProbe,
    /// The tool server for a directory of WASI modules
    #[command(hide = true)]
    WasmServer { directory: PathBuf, settings: String },
    /// Inside a run: make one request to the broker, and print its result
    Call {
        method: String,
        /// The parameters, or - for standard input
        #[arg(value_name = "JSON", default_value = "{}")]
        params: String,
    },
}

#[derive(Subcommand)]
enum Rotate {
    /// Give new capabilities a new MAC key. The signing key stays
    Rotate,
}

fn call(state: &Path, method: &str, params: &str) -> Result<u8> {
    let params =
        if params == "-" { std::io::read_to_string(std::io::stdin())? } else { params.into() };
    serde_json::from_str::<serde::de::IgnoredAny>(&params)
        .context("E_MALFORMED: the parameters are not JSON")?;
    let mut client = match own_socket() {
        Some(socket) => Client::inside(&socket)?,
        None if method == "nonce.redeem" => connect_to_broker(state)?,
        None => anyhow::bail!(
            "`beadle call {method}` works only inside a run, where BEADLE_SOCKET is set"
        ),
    };
    output::json(&client.call_with::<Value>(method, &params, None)?).map(|()| 0)
}

fn execute(state: &Path, enforcer: Option<Kind>, command: Command) -> Result<u8> {
    match command {
        Command::Run(options) => {
            return launch::run(state, &launch::Options { enforcer, ..options });
        }
        Command::Oci { arguments } => return Ok(oci::run(Some(state), arguments)),
        Command::Learn(options) => return learn::run(state, enforcer, options),
        Command::Report(options) => report::run(state, &options)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "beadle", &mut script);
            output::written(std::io::Write::write_all(&mut std::io::stdout(), &script))?
        }
        Command::Manual { directory } => clap_mangen::generate_to(Cli::command(), &directory)
            .with_context(|| format!("cannot write to {}", directory.display()))?,
        Command::Doctor(format) => return doctor::run(state, enforcer, format),
        Command::DoctorProbe => doctor::probe::serve()?,
        Command::Policy(command) => return policy::run(state, command),
        Command::Audit(command) => return audit::run(state, command),
        Command::Fleet(options) => return fleet::run(state, options),
        Command::Call { method, params } => return call(state, &method, &params),
        Command::ToolServer { run, server } => return launch::servers::run(state, run, server),
        Command::WasmServer { directory, settings } => {
            tools::wasm::serve(&directory, &serde_json::from_str(&settings)?)?
        }
        Command::Node(command) => return crate::node::run(state, command),
        Command::Mcp { server } => mcp::run(&server)?,
        Command::Tools(command) => return pin::run(state, enforcer, command),
        Command::Secret(options) => secret::run(state, options)?,
        Command::State(command) => state::run(command)?,
        Command::Daemon(options) => daemon::run(state, enforcer, &options)?,
        #[cfg(feature = "bench")]
        Command::Bench { entries: None } => crate::daemon::bench::run(state)?,
        #[cfg(feature = "bench")]
        Command::Bench { entries: Some(entries) } => crate::daemon::bench::fill(state, entries)?,
        Command::Stop => takeover::stop(state)?,
        Command::Runs(command) => runs::run(state, command)?,
        Command::Capabilities(command) => capabilities::run(state, command)?,
        Command::Approvals(command) => approvals::run(state, command)?,
        Command::Key { rotate: None } => say(log::public_key(state)?)?,
        Command::Key { rotate: Some(Rotate::Rotate) } => output::sorted_json(
            &connect_to_broker(state)?.call::<Rotated>("key.rotate", Empty {})?,
        )?,
    }
    Ok(0)
}

pub fn main() -> ExitCode {
    let mut words = Vec::from_iter(std::env::args_os());
    let name = PathBuf::from(words.first().cloned().unwrap_or_default());
    // An engine calls its runtime several times for each container, so these skip the parser.
    if name.ends_with(oci::LINK) {
        return oci::run(None, words.split_off(1)).into();
    } else if words.get(1).is_some_and(|word| word == "oci") {
        return oci::run(None, words.split_off(2)).into();
    } else if name == Path::new(network::HELPER) {
        return u8::from(network::serve_broker().is_err()).into();
    } else if name == Path::new(oci::BINARY_INSIDE) && words.len() > 1 {
        // The path of the script that has started it.
        words.remove(1);
    }
    let cli = Cli::try_parse_from(words).unwrap_or_else(|error| {
        // A mistake in calling `run` must not look like the command's own status 2.
        let lenient = Cli::command().ignore_errors(true).try_get_matches();
        if error.use_stderr()
            && lenient.is_ok_and(|matches| matches.subcommand_name() == Some("run"))
        {
            let _ = error.print();
            std::process::exit(launch::FAILED.into());
        }
        error.exit()
    });
    let on_failure = match &cli.command {
        Command::Run(_) | Command::Learn(_) | Command::Daemon(_) => launch::FAILED,
        Command::Policy(policy::Command::Explain { .. })
        | Command::Audit(audit::Command::Verify(_)) => TROUBLE,
        Command::Fleet(options) if options.is_check() => TROUBLE,
        _ => 1,
    };
    let enforcer = cli.enforcer.kind();
    let state = cli.state_dir.unwrap_or_else(|| launch::usual_state(enforcer));
    ExitCode::from(execute(&state, enforcer, cli.command).unwrap_or_else(|error| {
        // Whoever read our output has seen enough.
        if error.is::<output::Closed>() {
            return 128 + libc::SIGPIPE as u8;
        }
        eprintln!("beadle: {}", text::safe_lines(&format!("{error:#}")));
        on_failure
    }))
}
