//! The broker's process, from start to stop.

use std::cell::Cell;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::audit::Op;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_local;

use super::records::Pump;
use super::{Arbiter, Broker, guards, halt, socket, succession, templates};
use crate::kernel::ring::Records;
use crate::kernel::{self, Kernel, cgroup, hooks, host, os, privileges};
use crate::net::Network;
use crate::places::Places;
use crate::store::keys::Keys;
use crate::store::{self, Author, Draft, Health, Log, reader};
use crate::{clock, metrics};

/// Set while a broker runs, so that the next knows whether this one stopped cleanly.
const RUNNING: &str = "broker running";

#[derive(clap::Args)]
pub struct Options {
    /// The DNS server to ask, in place of the host's
    #[arg(long, value_name = "ADDR:PORT")]
    resolver: Option<SocketAddr>,
    /// Serve Prometheus metrics here, with no authentication
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
    /// Show the hooks' own log
    #[arg(long)]
    debug: bool,
    /// How long a request waits for approval
    #[arg(long, value_name = "SECONDS", default_value_t = 300, value_parser = clap::value_parser!(u64).range(1..=300))]
    approval_timeout: u64,
    /// Started by `beadle run`: detach, and leave when idle
    #[arg(long, hide = true)]
    on_demand: bool,
}

/// Closing standard error tells the launcher that the broker serves.
fn detach(places: &Places) -> Result<()> {
    let path = places.state.join("broker.log");
    let log = File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path)
        .or_else(|_| File::create("/dev/null"))?;
    rustix::stdio::dup2_stderr(log)?;
    crate::cli::show_log(tracing::Level::WARN);
    Ok(())
}

/// So that `systemctl start` returns only when runs can be started, or says why not.
fn tell_systemd() -> Option<usize> {
    UnixDatagram::unbound().ok()?.send_to(b"READY=1", std::env::var_os("NOTIFY_SOCKET")?).ok()
}

fn assemble(places: Places, options: &Options) -> Result<&'static Broker> {
    let kernel = Kernel::open(&places.instance, options.debug)?;
    let guards = guards::Tree::of(&places.state)?;
    kernel::guard(&kernel.hooks, &guards.0)?;
    let keys = Keys::open(&places)?;
    let log = Log::open(&places.log(), &keys.signing)?;
    let database = reader::open(&places.log())?;
    Ok(Box::leak(Box::new(Broker {
        network: Network::open(&kernel, options.resolver)?,
        records: Pump::new(Records::open(&kernel.hooks)?, &database),
        arbiter: Arbiter::new(
            log,
            keys,
            kernel.shared.counters,
            halt::stored_cause(&places),
            Duration::from_secs(options.approval_timeout),
        ),
        last_active_ms: Cell::new(clock::boot_ms()),
        last_needed_ms: Cell::default(),
        on_demand: options.on_demand,
        places,
        kernel,
        guards,
        database,
        throttle: Default::default(),
        attaching: Default::default(),
        clients: Cell::default(),
        minting: Cell::default(),
        unwritten: Cell::default(),
        untidy: Cell::default(),
        stop: Default::default(),
    })))
}

impl Broker {
    async fn begin(&'static self) -> Result<()> {
        let health = self.log.health.borrow().clone();
        if let Health::Broken(_) = health {
            self.halted.replace(Some(health.refusal().detail));
            return Ok(());
        }
        // Kernel records that had not reached the disk survive a killed broker, but not a reboot.
        let unclean = reader::note(&self.database, RUNNING).filter(|boot| !boot.is_empty());
        let facts = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "hooks": env!("BEADLE_HOOKS_ID"),
            "boot_id": os::boot_id(),
            "unclean_stop": unclean.is_some(),
            "records_may_be_lost": unclean.is_some_and(|boot| boot != os::boot_id()),
        });
        let entry = Draft::new(Author::default(), Op::BrokerStart, &facts, &json!({}));
        self.log.commit_with(vec![entry], Some(store::note(RUNNING, os::boot_id()))).await?;
        let (is_marked, is_frozen) = (self.halted.borrow().is_some(), self.kernel.root.was_told_to_freeze());
        self.kernel.freeze(is_marked || is_frozen)?;
        self.adopt_runs().await.context("cannot adopt the last broker's runs")?;
        let holds_any = self
            .runs()
            .iter()
            .flat_map(|run| run.capabilities())
            .any(|one| !self.revoked.borrow().contains(&one.token.id));
        // The last broker could not store all of its halt.
        if is_marked && holds_any || is_frozen && !is_marked {
            let cause = self.halted.borrow().clone().unwrap_or("its cause could not be stored".into());
            self.halt(&cause, Value::Null).await?;
        }
        Ok(())
    }

    fn levels(&self) -> metrics::Levels {
        metrics::Levels {
            lag_bytes: self.records.backlog(),
            runs: self.runs.borrow().len(),
            halted: self.halted.borrow().is_some(),
            log_is_sound: *self.log.health.borrow() == Health::Sound,
        }
    }

    async fn serve(&'static self) -> Result<()> {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        self.begin().await?;
        self.throttle.start(&self.kernel.hooks)?;
        spawn_local(self.guard_log());
        let control = socket::bind(&self.places.control_socket())?;
        self.last_active_ms.set(clock::boot_ms());
        if self.on_demand {
            detach(&self.places)?;
        } else {
            tracing::info!("ready: serving {}", self.places.state.display());
            tell_systemd();
        }
        tokio::select! {
            () = self.accept(control, None) => {}
            outcome = self.pump_records() => outcome?,
            outcome = self.serve_network() => outcome?,
            () = self.keep_up() => {}
            () = self.stop.notified() => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        Ok(())
    }
}

/// Runs stay confined when it stops, and the next broker adopts them.
pub fn run(state: &Path, options: &Options) -> Result<()> {
    if options.on_demand {
        os::close_from(3, false)?;
        rustix::process::setsid()?;
    } else {
        crate::cli::show_log(if options.debug { tracing::Level::DEBUG } else { tracing::Level::INFO });
    }
    host::require()?;
    os::keep_heaps_small();
    rustix::process::umask(rustix::fs::Mode::from(0o022));
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: most.max(Some(1 << 19)), maximum: most.max(Some(1 << 19)) },
    );

    let places = Places::create(state)?;
    let lock = if options.on_demand {
        kernel::lock(&places.instance)?
    } else {
        Some(succession::take_over(&places)?)
    };
    let Some(_lock) = lock else { return Ok(()) };
    if options.on_demand {
        // There a run could use up its processes and memory, and it would not outlive the service to
        // end a run that lies beside that.
        cgroup::leave_service().context("cannot leave the caller's cgroup; start `beadle daemon` first")?;
    }
    templates::adopt(&places.templates()).context("cannot clear the compiled policies")?;
    hooks::mount_bpffs()?;
    privileges::shed().context("cannot drop the capabilities that the broker does not need")?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
    let tasks = tokio::task::LocalSet::new();
    let instance = places.instance.clone();
    let outcome = tasks.block_on(&runtime, async {
        // With a handler, a limit on file size is a failed write like any other.
        let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let scrapes = options.metrics.map(metrics::listen).transpose()?;
        let broker = assemble(places, options)?;
        scrapes
            .into_iter()
            .for_each(|listener| drop(spawn_local(metrics::serve(listener, || broker.levels()))));
        let served = broker.serve().await;
        let _ = fs::remove_file(broker.places.control_socket());
        let entry = Draft::new(Author::default(), Op::BrokerStop, &json!({}), &json!({})).anchored();
        if let Err(refusal) =
            broker.flush_records_then(vec![entry], Some(store::note(RUNNING, String::new()))).await
        {
            tracing::warn!("{refusal}");
        }
        let _ = broker.log.checkpoint().await;
        served
    });
    runtime.shutdown_background();
    // The hooks of a broker that comes and goes by itself stay loaded, so that the next starts quickly.
    if !options.on_demand || outcome.is_err() {
        outcome.and(kernel::unload(&instance).map(drop))
    } else {
        outcome
    }
}
