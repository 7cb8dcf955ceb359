//! The Prometheus endpoint. Until it is switched on, nothing is counted.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::status::ExportStatus;

/// Scrapes at one time, and how long each may take.
const MOST: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);

struct Totals {
    decisions: Family<[(&'static str, &'static str); 2], Counter>,
    commits: Histogram,
}

static TOTALS: OnceLock<Totals> = OnceLock::new();

/// What is read off the broker at each scrape.
pub struct Levels {
    pub lag_bytes: u64,
    pub runs: usize,
    pub halted: bool,
    pub log_is_sound: bool,
    pub export: Option<ExportStatus>,
}

/// `source` is `kernel` or `broker`.
pub fn decided(source: &'static str, verdict: &'static str, count: u64) {
    if let Some(totals) = TOTALS.get() {
        totals.decisions.get_or_create(&[("source", source), ("verdict", verdict)]).inc_by(count);
    }
}

pub fn committed(took: Duration) {
    if let Some(totals) = TOTALS.get() {
        totals.commits.observe(took.as_secs_f64());
    }
}

fn page(levels: &Levels) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("beadle"), String::new());
    if let Some(totals) = TOTALS.get() {
        registry.register("decisions", "Decisions, by who made them", totals.decisions.clone());
        registry.register(
            "fsync_seconds",
            "How long each commit of the log took to reach the disk",
            totals.commits.clone(),
        );
    }
    for (name, help, value) in [
        ("record_lag_bytes", "Kernel records that are not on disk yet", levels.lag_bytes as i64),
        ("runs", "Live runs", levels.runs as i64),
        ("halted", "Whether Beadle is halted", levels.halted.into()),
        ("log_sound", "Whether the log verifies and can be written", levels.log_is_sound.into()),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    if let Some(export) = &levels.export {
        let lag = ConstGauge::new(export.behind as i64);
        registry.register("export_lag_entries", "Entries that are not exported yet", lag);
        for (name, help, count) in [
            ("export_accepted_events", "Events that the receiver took", export.accepted),
            ("export_rejected_events", "Events that the receiver will not take", export.rejected),
            ("export_failures", "Tries to export that came to nothing", export.failures),
        ] {
            registry.register(name, help, ConstCounter::new(count));
        }
    }
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)
        .with_context(|| format!("--metrics: cannot listen at {address}; choose another port"))?;
    listener.set_nonblocking(true)?;
    TOTALS.get_or_init(|| Totals {
        decisions: Family::default(),
        commits: Histogram::new(exponential_buckets(0.0001, 2.0, 16)),
    });
    for source in ["kernel", "broker"] {
        ["allow", "deny"].into_iter().for_each(|verdict| decided(source, verdict, 0));
    }
    Ok(TcpListener::from_std(listener)?)
}

pub async fn serve(listener: TcpListener, levels: impl Fn() -> Levels + Clone + 'static) {
    let answer = move |request: hyper::Request<_>| {
        std::future::ready(match request.uri().path() {
            "/metrics" => Response::builder()
                .header(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")
                .body(page(&levels())),
            _ => Response::builder().status(StatusCode::NOT_FOUND).body("see /metrics\n".into()),
        })
    };
    let mut scrapes = JoinSet::new();
    loop {
        if scrapes.len() >= MOST {
            scrapes.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let scrape = http1::Builder::new()
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), service_fn(answer.clone()));
        scrapes.spawn_local(tokio::time::timeout(PATIENCE, scrape));
    }
}
