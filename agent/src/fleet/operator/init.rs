//! `fleet init`: makes a fleet's keys and streams. Run again, it keeps the keys and mends the rest.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::jetstream::ErrorCode;
use beadle_authority::fleet::PublicKey;
use serde_json::{Value, json};

use super::Operator;
use super::accounts::{Account, Accounts};
use super::settings::{Keys, SERVER_FILE, Settings};
use crate::fleet::bus::{Access, BLOCK_BYTES, Bus, Names, Stream, code, parse};
use crate::fleet::file::{self, Secret};
use crate::sys::clock;

/// Streams that hosts write to have limits, so that no host can take the room that orders need.
const LOG_BYTES: i64 = 4 << 30;
const STATUS_BYTES: i64 = 256 << 20;
/// Where the servers have no room for those, a quarter is tried, down to this.
const LEAST_BYTES: i64 = 4 << 20;
/// For what comes in while a limit is lowered.
const SPARE_BYTES: i64 = 64 << 20;

#[derive(clap::Args)]
pub struct Setup {
    /// Where to keep the operator's keys
    dir: PathBuf,
    /// A NATS server, such as tls://nats.example.com:4222. Repeat it for each of a cluster
    #[arg(long = "url", value_name = "URL", required = true, value_delimiter = ',')]
    urls: Vec<String>,
    /// The authority that signed the servers' certificates, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// How many servers keep each stream [default: 3 in a cluster, else 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
    /// The most that all hosts' logs may take [default: 4 GiB, or what the servers have room for]
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(i64).range(4096..))]
    max_bytes: Option<i64>,
    /// Only write the keys and nats-server.conf, for servers that are not set up yet
    #[arg(long)]
    offline: bool,
}

fn new_settings(path: PathBuf) -> Result<Settings> {
    let (key, seed) = (Secret::random(), Secret::random());
    let (fleet, member) = (Names(clock::random_id()), clock::random_id());
    let token =
        Accounts { seed: &seed, names: fleet }.token(Account::Streams, member, "operator")?;
    Ok(Settings {
        version: file::VERSION,
        bus: Access { fleet, urls: Vec::new(), ca: None, member, token },
        first_key: PublicKey::of(&key.key()),
        roster: 0,
        keys: Some(Keys { orders: vec![key], accounts: seed }),
        path,
    })
}

fn write_settings(setup: &Setup) -> Result<Settings> {
    let path = std::path::absolute(setup.dir.join("operator.json"))?;
    let is_new = path.symlink_metadata().is_err();
    let mut settings = if is_new { new_settings(path)? } else { Settings::read(&path)? };
    settings.keys()?;
    settings.bus.urls.clone_from(&setup.urls);
    if let Some(ca) = &setup.ca {
        let pem = String::from_utf8_lossy(&file::read_bytes(ca)?).into_owned();
        // Every member gets a copy.
        ensure!(
            !pem.contains("PRIVATE KEY"),
            "{} holds a private key; give only the certificate",
            ca.display()
        );
        settings.bus.ca = Some(pem);
    }
    settings.bus.servers().and_then(|_| settings.bus.tls())?;
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&setup.dir);
    made.with_context(|| format!("cannot create {}", setup.dir.display()))?;
    settings.save()?;
    if !settings.folder().join(SERVER_FILE).exists() {
        settings.write_server_file(&[])?;
    }
    Ok(settings)
}

fn new_stream(bus: &Bus, stream: Stream) -> Value {
    // Nothing makes room by itself, and nothing can be deleted, but for heartbeats that are outdated.
    let mut config = json!({
        "name": bus.names.stream(stream), "subjects": [bus.names.subject(stream, "*")], "storage": "file",
        "num_replicas": if bus.server().cluster.is_some() { 3 } else { 1 },
        "discard": "new", "deny_delete": true, "deny_purge": true, "max_bytes": -1,
    });
    match stream {
        Stream::Log => {
            (config["max_bytes"], config["allow_direct"]) = (LOG_BYTES.into(), true.into())
        }
        Stream::Status => {
            (config["max_bytes"], config["discard"]) = (STATUS_BYTES.into(), "old".into());
            config["max_msgs_per_subject"] = 1.into();
        }
        Stream::Orders | Stream::Roster => {}
    }
    config
}

/// JetStream meets a lower limit by deleting the oldest messages, even in a stream like ours.
fn require_safe_limit(about: &Value, bytes: i64) -> Result<()> {
    let now = about["config"]["max_bytes"].as_i64().filter(|now| *now > 0).unwrap_or(i64::MAX);
    let least = about["state"]["bytes"].as_i64().unwrap_or(0).saturating_add(SPARE_BYTES).min(now);
    ensure!(bytes >= least, "--max-bytes {bytes} could delete entries; give {least} or more");
    let replicas = about["cluster"]["replicas"].as_array().into_iter().flatten();
    for replica in replicas.filter(|_| bytes != now) {
        let is_up = replica["offline"] != true
            && replica["active"].as_u64().is_some_and(|ns| ns < 5_000_000_000);
        ensure!(is_up, "server {} is down; change --max-bytes when all are up", replica["name"]);
    }
    Ok(())
}

/// A server of a 2.9 cluster that starts goes through a stream's earlier limits again, and so deletes
/// what came after one was raised. It forgets them when it next takes a snapshot, as it does when a
/// stream is deleted and its last snapshot is two seconds old.
async fn forget_earlier_limits(bus: &Bus) -> Result<()> {
    let name = format!("{}_scratch", bus.names.stream(Stream::Log));
    let config = json!({"name": name, "storage": "file"}).to_string();
    bus.ask(format!("$JS.API.STREAM.CREATE.{name}"), config.into()).await?;
    tokio::time::sleep(Duration::from_secs(3)).await;
    let answer = bus.ask(format!("$JS.API.STREAM.DELETE.{name}"), Vec::new()).await?;
    parse::<Value>(&answer).map(drop).with_context(|| format!("stream {name}"))
}

/// Gives its limit in bytes.
async fn provide(bus: &Bus, stream: Stream, setup: &Setup) -> Result<i64> {
    let whole_blocks = |bytes| bytes - bytes % BLOCK_BYTES as i64;
    let asked = setup.max_bytes.filter(|_| stream == Stream::Log).map(whole_blocks);
    let (verb, mut config) = match bus.api::<Value>("INFO", stream, &json!({})).await {
        Ok(about) if about["config"].is_object() => {
            asked.map_or(Ok(()), |bytes| require_safe_limit(&about, bytes))?;
            ("UPDATE", about["config"].clone())
        }
        Err(error) if code(&error) != Some(ErrorCode::STREAM_NOT_FOUND) => return Err(error),
        _ => ("CREATE", new_stream(bus, stream)),
    };
    let before = config.clone();
    if let Some(replicas) = setup.replicas {
        config["num_replicas"] = replicas.into();
    }
    let mut bytes = asked.or(config["max_bytes"].as_i64()).unwrap_or(-1);
    let no_room = [
        ErrorCode::STORAGE_RESOURCES_EXCEEDED,
        ErrorCode::INSUFFICIENT_RESOURCES,
        ErrorCode::CLUSTER_NO_PEERS,
    ];
    loop {
        config["max_bytes"] = bytes.into();
        if verb == "UPDATE" && config == before {
            return Ok(bytes);
        }
        let may_shrink = verb == "CREATE" && asked.is_none() && bytes > LEAST_BYTES;
        match bus.api::<Value>(verb, stream, &config).await {
            Err(error) if may_shrink && code(&error).is_some_and(|it| no_room.contains(&it)) => {
                bytes /= 4
            }
            outcome => return outcome.map(|_| bytes),
        }
    }
}

/// Gives what to tell the operator.
pub async fn init(setup: &Setup) -> Result<String> {
    let settings = write_settings(setup)?;
    let [own, servers] = ["operator.json", SERVER_FILE].map(|name| setup.dir.join(name));
    let wrote = |path: &Path| {
        format!("wrote {}, and {} for the servers to include", own.display(), path.display())
    };
    if setup.offline {
        return Ok(format!(
            "{}; start them, and run this again without --offline",
            wrote(&servers)
        ));
    }
    let finish = async {
        let (bus, mut bytes) = (settings.bus.connect(1).await?, 0);
        for stream in [Stream::Orders, Stream::Roster, Stream::Status, Stream::Log] {
            bytes = provide(&bus, stream, setup).await?;
        }
        if setup.max_bytes.is_some() && bus.server().cluster.is_some() {
            forget_earlier_limits(&bus).await?;
        }
        let operator = Operator::with(settings, bus).await?;
        let Operator { roster, orders, bus, .. } = &operator;
        let restored =
            roster.restore(bus, usize::MAX).await? + orders.restore(bus, usize::MAX).await?;
        operator.update_accounts().await?;
        let mut done = format!(
            "{}; the streams are ready, with {} MiB for logs",
            wrote(&servers),
            bytes >> 20
        );
        if restored > 0 {
            done += &format!(
                "; orders and enrolments that the bus had lost, and has again: {restored}"
            );
        }
        anyhow::Ok(done)
    };
    finish.await.with_context(|| {
        format!("{}, but the streams are not ready; mend this and run it again", wrote(&servers))
    })
}
