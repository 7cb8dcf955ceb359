//! The benchmark of a fleet: one server with TLS and accounts, and its hosts, all on this machine.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::arch::Arch;
use crate::{clients, host};

const HOSTS: usize = 20;
const HALTS: usize = 15;
/// The disk's speed drifts, so the two sides of the ratio take turns.
const ROUNDS: usize = 5;
const CALLERS: usize = 64;
const CALLS: usize = 250;
const IDLE: Duration = Duration::from_secs(30);
const CALL: &str = r##"{"jsonrpc":"2.0","id":1#,"method":"tool.authorize","params":{"server":"files","tool":"read_file","arguments":{"path":"/work/#"}}}"##;
const CERTIFICATE: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
    -subj /CN=bus -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";

/// Is asked to end, and waited for, on drop.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = Command::new("kill").arg(self.0.id().to_string()).status();
        let _ = self.0.wait();
    }
}

impl Process {
    /// Of all its threads.
    fn cpu(&self) -> Result<Duration> {
        let mut total = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let counts = fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            total += counts.split(' ').next().and_then(|ns| ns.parse().ok()).unwrap_or(0);
        }
        Ok(Duration::from_nanos(total))
    }

    fn anonymous_kb(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        Ok(line.context("no RssAnon")?.trim_end_matches("kB").trim().parse()?)
    }
}

fn until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !holds()? {
        ensure!(began.elapsed() < Duration::from_secs(120), "it never happened that {what}");
        sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn timed(command: &mut Command) -> Result<Duration> {
    let began = Instant::now();
    host::output(command).map(|_| began.elapsed())
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

struct Bench<'a> {
    binary: PathBuf,
    probe: PathBuf,
    folder: &'a Path,
    monitor_port: u16,
}

impl Bench<'_> {
    fn beadle(&self, host: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(self.folder.join("work")).env("BEADLE_ENFORCER", "landlock");
        command.env("BEADLE_FLEET_CONFIG", self.folder.join("operator.json"));
        command.arg("--state-dir").arg(self.folder.join(host)).args(arguments);
        command
    }

    fn fleet(&self, arguments: &[&str]) -> Command {
        self.beadle("operator", &[&["fleet"], arguments].concat())
    }

    fn start_server(&self, port: u16) -> Result<Process> {
        let (folder, url) = (self.folder.to_string_lossy(), format!("tls://127.0.0.1:{port}"));
        let mut openssl = Command::new("openssl");
        host::run(
            openssl
                .args(CERTIFICATE.split_whitespace())
                .current_dir(self.folder)
                .stderr(Stdio::null()),
        )?;
        let init = ["init", &folder, "--url", &url, "--ca", "../cert.pem"];
        host::output(self.fleet(&init).arg("--offline"))?;
        let settings = format!(
            "listen: 127.0.0.1:{port}\nhttp: 127.0.0.1:{}\njetstream {{ store_dir: streams }}\n\
             tls {{ cert_file: cert.pem, key_file: key.pem }}\nresolver {{ type: full, dir: accounts }}\n\
             include nats-server.conf\n",
            self.monitor_port
        );
        fs::write(self.folder.join("server.conf"), settings)?;
        let mut server =
            Command::new(clients::nats_server(Arch::HOST)?.join("usr/sbin/nats-server"));
        server.args(["-c", "server.conf"]).current_dir(self.folder).stderr(Stdio::null());
        let server = Process(server.spawn()?);
        until("the server listened", || Ok(TcpStream::connect(("127.0.0.1", port)).is_ok()))?;
        host::output(&mut self.fleet(&init)).map(|_| server)
    }

    /// A figure from one of the server's own pages.
    fn counted(&self, page: &str, field: &str) -> Result<f64> {
        let (mut server, mut answer) =
            (TcpStream::connect(("127.0.0.1", self.monitor_port))?, String::new());
        write!(server, "GET /{page} HTTP/1.0\r\n\r\n")?;
        server.read_to_string(&mut answer)?;
        let body: Value =
            serde_json::from_str(answer.split_once("\r\n\r\n").unwrap_or_default().1)?;
        body[field].as_f64().with_context(|| format!("the server's {page} has no {field}"))
    }

    fn start_broker(&self, host: &str, is_enrolled: bool) -> Result<Process> {
        let (mut daemon, messages) =
            (self.beadle(host, &["daemon"]), self.folder.join(format!("{host}.out")));
        if is_enrolled {
            let settings = self.folder.join(format!("{host}.json"));
            fs::write(&settings, host::output(&mut self.fleet(&["enroll", host]))?)?;
            daemon.arg("--fleet").arg(settings);
        }
        let broker = Process(daemon.stderr(File::create(&messages)?).spawn()?);
        until("a broker was ready", || Ok(fs::read_to_string(&messages)?.contains("ready")))?;
        Ok(broker)
    }

    fn start_run(&self, host: &str) -> Result<Process> {
        let mut run = self.beadle(host, &["run", "-q", "--", "sh", "-c", "echo; exec sleep 600"]);
        let mut run = Process(run.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?);
        let output = run.0.stdout.take().context("the run has no output")?;
        ensure!(BufReader::new(output).read_line(&mut String::new())? == 1, "a run did not start");
        Ok(run)
    }

    fn idle(&self, server: &Process, hosts: &[Process], alone: &Process) -> Result<()> {
        let read = || {
            let [bytes_in, bytes_out, messages] =
                ["in_bytes", "out_bytes", "in_msgs"].map(|field| self.counted("varz", field));
            let of_hosts = hosts.iter().map(Process::cpu).sum::<Result<Duration>>()?;
            let [servers, of_hosts, alones] =
                [server.cpu()?, of_hosts, alone.cpu()? * HOSTS as u32]
                    .map(|cpu| cpu.as_secs_f64() * 1e6);
            anyhow::Ok([bytes_in? + bytes_out?, messages?, servers, of_hosts, alones])
        };
        let before = read()?;
        sleep(IDLE);
        let after = read()?;
        let [bytes, messages, servers, of_hosts, alones] =
            std::array::from_fn(|at| (after[at] - before[at]) / IDLE.as_secs_f64() / HOSTS as f64);
        println!(
            "each idle host, a second: {messages:.2} messages, {bytes:.0} bytes, {servers:.0} µs of the server's CPU"
        );
        println!(
            "an idle broker in a fleet, and in none: {of_hosts:.0} and {alones:.0} µs of CPU a second, {:.1} and {:.1} anonymous MB",
            hosts[0].anonymous_kb()? / 1024.0,
            alone.anonymous_kb()? / 1024.0
        );
        Ok(())
    }

    fn halts(&self, names: &[String], server: &Process) -> Result<()> {
        let (mut all, mut one, mut cpu) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..HALTS {
            let names = names.iter().map(String::as_str).chain(["alone"]);
            let _runs = names.map(|host| self.start_run(host)).collect::<Result<Vec<_>>>()?;
            one.push(timed(&mut self.beadle("alone", &["halt"]))?.as_secs_f64() * 1000.0);
            let before = server.cpu()?;
            all.push(timed(&mut self.fleet(&["halt"]))?.as_secs_f64() * 1000.0);
            cpu.push(server.cpu()?.saturating_sub(before).as_secs_f64() * 1e6 / HOSTS as f64);
            host::output(&mut self.beadle("alone", &["resume"]))?;
            host::output(&mut self.fleet(&["resume", "--timeout", "60s"]))?;
        }
        let (worst, all, one) = (all.iter().copied().fold(0.0, f64::max), median(all), median(one));
        println!(
            "`fleet halt`, confirmed by {HOSTS} hosts with a run each: {all:.0} ms at the median, {worst:.0} ms at worst; \
             {:.1} times one host's own `halt` ({one:.0} ms); {:.0} µs of the server's CPU for each host",
            all / one,
            median(cpu)
        );
        Ok(())
    }

    /// Gives the decisions a second.
    fn decide(&self, host: &str) -> Result<f64> {
        let script =
            format!("for _ in $(seq {CALLERS}); do \"$0\" \"times {CALLS} call $1\" & done; wait");
        let mut run = self.beadle(host, &["run", "-q", "--policy", "../tools.json", "--read"]);
        run.arg(&self.probe).args(["--", "sh", "-c", &script]).arg(&self.probe).arg(CALL);
        let began = Instant::now();
        let output = host::output(&mut run)?;
        ensure!(
            output == format!("ok {CALLS}\n").repeat(CALLERS),
            "not every call was answered: {output}"
        );
        Ok((CALLERS * CALLS) as f64 / began.elapsed().as_secs_f64())
    }

    /// How long after `began` the stream got its last message.
    fn settled(&self, began: Instant) -> Result<Duration> {
        let (mut count, mut changed) = (self.counted("jsz", "messages")?, Instant::now());
        until("the stream stopped growing", || {
            let now = self.counted("jsz", "messages")?;
            if now != std::mem::replace(&mut count, now) {
                changed = Instant::now();
            }
            Ok(changed.elapsed() > Duration::from_secs(2))
        })?;
        Ok(changed - began)
    }

    /// How many entries the stream has of a host, which must be all, and how long the check took.
    fn verified(&self, host: &str) -> Result<(f64, Duration)> {
        let began = Instant::now();
        let row = host::output(&mut self.fleet(&["verify", "--json", "--host", host]))?;
        let (taken, row) = (began.elapsed(), serde_json::from_str::<Value>(&row)?);
        let own: Value = serde_json::from_str(&host::output(
            &mut self.beadle(host, &["audit", "verify", "--json"]),
        )?)?;
        ensure!(
            row["entries"] == own["entries"] && row["doubled"] == 0,
            "the stream has {row}, and the host {own}"
        );
        Ok((row["entries"].as_f64().unwrap_or(0.0), taken))
    }

    fn shipping(&self, server: &Process, alone: Process) -> Result<()> {
        fs::write(self.folder.join("tools.json"), r#"{"tools": {"allow": ["read_*"]}}"#)?;
        let _broker = self.start_broker("busy", true)?;
        let (mut rates, mut ratios, mut lag) = (Vec::new(), Vec::new(), Duration::ZERO);
        for _ in 0..ROUNDS {
            let (without, with) = (self.decide("alone")?, self.decide("busy")?);
            lag = lag.max(self.settled(Instant::now())?);
            rates.push(without);
            ratios.push(with / without);
        }
        self.verified("busy")?;
        let top = median(rates);
        println!(
            "decisions a second from {CALLERS} callers: {top:.0} in no fleet; while shipping, {:.2} of that, and all \
             on the bus at most {lag:.0?} after the last",
            median(ratios)
        );

        drop(alone);
        let (bytes, cpu, began) = (self.counted("jsz", "bytes")?, server.cpu()?, Instant::now());
        let _broker = self.start_broker("alone", true)?;
        let taken = self.settled(began)?;
        let (bytes, cpu) = (self.counted("jsz", "bytes")? - bytes, server.cpu()? - cpu);
        let (entries, checking) = self.verified("alone")?;
        let rate = entries / taken.as_secs_f64();
        println!(
            "shipping a backlog of {entries} entries: {rate:.0} a second, {:.1} times that top rate; each takes {:.0} \
             bytes of the stream and {:.1} µs of the server's CPU",
            rate / top,
            bytes / entries,
            cpu.as_secs_f64() * 1e6 / entries
        );
        println!("`fleet verify`: {:.0} entries a second", entries / checking.as_secs_f64());
        Ok(())
    }
}

pub fn bench(binary: &Path, probe: &Path) -> Result<()> {
    host::install(&[("openssl", "/usr/bin/openssl"), ("procps", "/usr/bin/ps")])?;
    println!(
        "A fleet, natively on the Landlock enforcer, with all logs and streams on the disk of the target folder:"
    );
    let folder = tempfile::tempdir_in(host::target())?;
    fs::create_dir(folder.path().join("work"))?;
    let free = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
    let [port, monitor_port] = free.map(|listener| listener.local_addr().map(|at| at.port()));
    let found = |path: &Path| {
        path.canonicalize().with_context(|| format!("there is no {}", path.display()))
    };
    let bench = Bench {
        binary: found(binary)?,
        probe: found(probe)?,
        folder: folder.path(),
        monitor_port: monitor_port?,
    };
    let server = bench.start_server(port?)?;
    let (alone, before_kb) = (bench.start_broker("alone", false)?, server.anonymous_kb()?);
    let names = Vec::from_iter((0..HOSTS).map(|number| format!("host{number}")));
    let hosts =
        names.iter().map(|host| bench.start_broker(host, true)).collect::<Result<Vec<_>>>()?;
    bench.idle(&server, &hosts, &alone)?;
    println!(
        "the server's memory for each host, at most: {:.0} kB",
        (server.anonymous_kb()? - before_kb) / HOSTS as f64
    );
    bench.halts(&names, &server)?;
    drop(hosts);
    bench.shipping(&server, alone)
}
