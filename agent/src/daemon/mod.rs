//! The broker's process, from start to stop.

mod activity;
mod attachments;
#[cfg(feature = "bench")]
pub mod bench;
mod calls;
mod choice;
mod containers;
mod control;
mod conversation;
mod launcher;
mod orders;
mod provider;
mod proxy;
mod sockets;
pub mod takeover;
mod wiring;

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use beadle_authority::audit::Op;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_local;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::choice::Chosen;
use self::orders::Orders;
use self::wiring::{Broker, assemble};
use crate::decide::Decisions;
use crate::enforce;
use crate::events::company::PROXY_VARIABLE;
use crate::events::enforcer::Kind;
use crate::events::entries::BrokerStart;
use crate::events::metrics;
use crate::events::params::Empty;
use crate::fleet::export;
use crate::fleet::host::{Enrolment, Member};
use crate::runs::log_check::Schedule;
use crate::runs::{adopt_runs, ceiling, templates};
use crate::store::{self, Author, Draft, Health, reader};
use crate::sys::places::Places;
use crate::sys::{network, os, privileges, users};

/// How often the broker tidies, and looks whether it is idle.
const UPKEEP: Duration = Duration::from_millis(500);
/// Set while a broker runs, so that the next knows whether this one stopped cleanly.
const RUNNING: &str = "broker running";

#[derive(clap::Args)]
pub struct Options {
    /// The DNS server to ask, in place of the host's
    #[arg(long, value_name = "ADDR:PORT")]
    resolver: Option<SocketAddr>,
    /// An HTTP proxy for every run's connections, but for those that `no_proxy` lists
    #[arg(long, value_name = "URL", env = PROXY_VARIABLE, hide_env_values = true)]
    proxy: Option<String>,
    /// Serve Prometheus metrics here, with no authentication
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
    /// Send the log as OCSF events to this OTLP/HTTP receiver, or to the one that OTEL_* variables name
    #[arg(long, value_name = "URL")]
    otlp: Option<Option<String>>,
    /// Join a fleet, with the settings that `beadle fleet enroll` printed. Later brokers stay in it
    #[arg(long, value_name = "FILE")]
    fleet: Option<PathBuf>,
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
    show_log(tracing::Level::WARN);
    Ok(())
}

/// The broker's own messages, and with `DEBUG` the hooks', on standard error.
fn show_log(level: tracing::Level) {
    let ours = Targets::new().with_target("beadle", level).with_target("hooks", level);
    let _ = tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_writer(std::io::stderr))
        .with(ours)
        .try_init();
}

/// Logs the broker's start, and takes over what the last one left.
async fn begin(broker: &Broker) -> Result<()> {
    let Broker { database, decisions, lifecycle, .. } = broker;
    if decisions.log.is_broken() {
        decisions.halt.set(Some(decisions.log.health.borrow().refusal().detail));
        return Ok(());
    }
    // Kernel records that had not reached the disk survive a killed broker, but not a reboot.
    let unclean = reader::note(database, RUNNING).filter(|boot| !boot.is_empty());
    let facts = BrokerStart {
        version: env!("CARGO_PKG_VERSION"),
        hooks: env!("BEADLE_HOOKS_ID"),
        boot_id: os::boot_id(),
        unclean_stop: unclean.is_some(),
        records_may_be_lost: unclean.is_some_and(|boot| boot != os::boot_id()),
    };
    let entry = Draft::new(Author::default(), Op::BrokerStart, &facts, &Empty {});
    decisions.log.commit_with(vec![entry], Some(store::note(RUNNING, os::boot_id()))).await?;
    lifecycle.halter.restore()?;
    adopt_runs(&lifecycle.starter, database, &broker.sockets)
        .await
        .context("cannot adopt the last broker's runs")?;
    broker.sockets.containers.clear_strays();
    Ok(lifecycle.halter.complete().await?)
}

fn levels(broker: &Broker) -> metrics::Levels {
    metrics::Levels {
        lag_bytes: broker.lifecycle.recorder.backlog(),
        runs: broker.decisions.runs.count(),
        halted: broker.decisions.halt.cause().is_some(),
        log_is_sound: *broker.decisions.log.health.borrow() == Health::Sound,
        export: broker.exporter.as_ref().map(|exporter| exporter.status()),
    }
}

/// Tidies after runs, off their critical path. Ends when a broker that was started on demand is
/// idle.
async fn keep_up(broker: &Broker) {
    let Decisions { log, runs, capabilities, .. } = &broker.decisions;
    let is_starting = || capabilities.minting.get() > 0;
    loop {
        tokio::time::sleep(UPKEEP).await;
        // A kill can fail, or come before a launcher has started its command.
        for run in runs.all().iter().filter(|run| run.ended_by.borrow().is_some()) {
            let _ = run.confinement.kill();
        }
        // Under a broken log the runs were not adopted, and they are evidence too.
        if !log.is_broken() && broker.enforcer.tidy(&is_starting).await {
            capabilities.forget_dead();
        }
        if !is_starting()
            && broker.lifecycle.unwritten.get() == 0
            && broker.activity.may_leave(runs)
        {
            return;
        }
    }
}

/// Sets `member` if the host is in a fleet.
async fn serve(
    broker: &Rc<Broker>,
    log_checks: Rc<Schedule>,
    enrolment: Option<Enrolment>,
    member: &mut Option<Rc<Member<Orders>>>,
) -> Result<()> {
    let Broker { places, lifecycle, activity, .. } = &**broker;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    begin(broker).await?;
    spawn_local(lifecycle.halter.clone().guard_log(log_checks));
    // Such a broker is never idle, or orders would not reach it.
    let _fleet = enrolment.is_some().then(|| activity.clients.add(1));
    if let Some(enrolment) = enrolment {
        ceiling::set_fleets(places.fleet_ceiling(), enrolment.standing.ceiling.clone());
        let joining =
            Member::start(Orders(broker.clone()), enrolment, places, &broker.decisions.log);
        *member = Some(joining.await?);
    }
    let control = sockets::bind(&places.control_socket())?;
    activity.note_client();
    if activity.is_on_demand {
        detach(places)?;
    } else {
        File::create(places.resident_marker())?;
        tracing::info!("ready: serving {}", places.state.display());
        // So that `systemctl start` returns only when runs can be started, or says why not.
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    }
    tokio::select! {
        () = broker.sockets.accept(control, None) => {}
        outcome = lifecycle.recorder.serve() => outcome?,
        outcome = broker.enforcer.serve_network(broker.network.clone()) => outcome?,
        outcome = network::watch_helper() => outcome?,
        () = keep_up(broker) => {}
        () = activity.stop.notified() => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}

/// Runs stay confined when it stops, and the next broker adopts them.
pub fn run(state: &Path, asked: Option<Kind>, options: &Options) -> Result<()> {
    let company =
        options.proxy.as_deref().filter(|url| !url.is_empty()).map(proxy::setting).transpose()?;
    let export = options
        .otlp
        .as_ref()
        .map(|url| export::Settings::from_environment(url.as_deref()))
        .transpose()?;
    let offered = options.fleet.as_deref().map(Enrolment::read).transpose()?;
    if options.on_demand {
        os::close_from(3, false)?;
        rustix::process::setsid()?;
    } else {
        show_log(if options.debug { tracing::Level::DEBUG } else { tracing::Level::INFO });
    }
    // A launcher that starts a broker has most signals blocked, and a child inherits that.
    nix::sys::signal::SigSet::empty().thread_set_mask()?;
    if asked == Some(Kind::Ebpf) {
        // Before the state directory is made, or another broker is asked to leave.
        enforce::host::require()?;
    }
    os::keep_heaps_small();
    // The kernel would fill the heap's gaps with huge pages, at a cost in memory and time.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    std::sync::LazyLock::force(&users::ROOT_NAME);
    rustix::process::umask(rustix::fs::Mode::from(0o022));
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: most.max(Some(1 << 19)), maximum: most.max(Some(1 << 19)) },
    );

    let places = Places::create(state)?;
    let held = if options.on_demand { places.lock()? } else { Some(takeover::take_over(&places)?) };
    let Some(_lock) = held else { return Ok(()) };
    let enrolment = Enrolment::settle(&places, offered)?;
    let mut chosen = Chosen::of(asked, &places)?;
    chosen.mount()?;
    if options.on_demand {
        // There a run could use up its processes and memory, and it would not outlive the service
        // to end a run that lies beside that. Landlock also serves where it cannot leave.
        let left = enforce::leave_service();
        if chosen.kind == Kind::Ebpf {
            left.context("cannot leave the caller's cgroup; start `beadle daemon` first")?;
        }
    }
    templates::adopt(&places.templates()).context("cannot clear the compiled policies")?;

    // One that is started on demand serves only the containers that it adopts.
    if chosen.kind == Kind::Ebpf && (!options.on_demand || places.container("").exists()) {
        network::start_helper().context("cannot start the helper for containers' sockets")?;
    }
    privileges::shed().context("cannot drop the capabilities that the broker does not need")?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(16)
        .build()?;
    let tasks = tokio::task::LocalSet::new();
    let instance = places.clone();
    let outcome = tasks.block_on(&runtime, async {
        // With a handler, a limit on file size is a failed write like any other.
        let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let scrapes = options.metrics.map(metrics::listen).transpose()?;
        let log_checks = Rc::new(Schedule::take_over(places.log_check_note(), places.log()));
        let broker = Rc::new(assemble(places, chosen, options, company, export)?);
        if let Some(listener) = scrapes {
            let broker = broker.clone();
            spawn_local(metrics::serve(listener, move || levels(&broker)));
        }
        let mut member = None;
        let served = serve(&broker, log_checks.clone(), enrolment, &mut member).await;
        member.iter().for_each(|member| member.stop_obeying());
        let _ = fs::remove_file(broker.places.control_socket());
        let entry = Draft::new(Author::default(), Op::BrokerStop, &Empty {}, &Empty {}).anchored();
        let stopped = broker
            .lifecycle
            .recorder
            .flush_then(vec![entry], Some(store::note(RUNNING, String::new())))
            .await;
        if let Err(refusal) = &stopped {
            tracing::warn!("{refusal}");
        }
        if let Some(exporter) = &broker.exporter {
            exporter.stop().await;
        }
        if let Some(member) = member {
            member.stop().await;
        }
        if broker.decisions.log.checkpoint().await.is_ok() && stopped.is_ok() && served.is_ok() {
            log_checks.note_clean_stop();
        }
        served
    });
    runtime.shutdown_background();
    // The hooks of a broker that comes and goes by itself stay loaded, so that the next starts
    // quickly.
    if !options.on_demand || outcome.is_err() {
        outcome.and(enforce::unload(&instance).map(drop))
    } else {
        outcome
    }
}
