//! The guest's part of `cargo xtask bench`. The guest's clock counts instructions, the broker's
//! included. All that Beadle is compared with runs first, before any hook is loaded.

mod containers;
mod contenders;
mod mirror;
mod native;
mod workloads;

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use rustix::process::{Resource, Rlimit, setrlimit};

use self::contenders::{BARE, Contender, beadle, peers, settle, workspace};
use self::workloads::COMMANDS;

const STARTS: usize = 20;

/// A workload's cost with no confinement, and each peer's against that.
struct Baseline {
    workload: &'static str,
    count: usize,
    cost: f64,
    peers: String,
}

fn each_peer(figure: impl Fn(&Contender) -> String) -> String {
    peers()
        .map(|(name, peer)| format!("{name} {}", peer.as_ref().map_or("missing".into(), &figure)))
        .join(", ")
}

impl Baseline {
    fn measure(workload: &'static str, count: usize) -> Self {
        // Once to fill the caches.
        let (_, cost) = (BARE.cost(workload, count), BARE.cost(workload, count));
        Self {
            workload,
            count,
            cost,
            peers: each_peer(|peer| format!("{:.2}", peer.cost(workload, count) / cost)),
        }
    }

    fn ratio(&self, contender: &Contender) -> f64 {
        contender.cost(self.workload, self.count) / self.cost
    }

    fn report(&self, what: &str) {
        println!(
            "{what}: {:.3} (bare {:.0}; {})",
            self.ratio(&beadle(0, "")),
            self.cost,
            self.peers
        );
    }
}

fn files([reopen, first, more]: &[Baseline; 3]) {
    println!("open and close outside any run: {:.3}", reopen.ratio(&BARE));
    reopen.report("open and close of a file already seen");
    for rules in [200, 2000, 10_000] {
        println!(
            "the same with {rules} rules and a deny inside an allow: {:.3}",
            reopen.ratio(&beadle(rules, ""))
        );
    }
    first.report("first open of each of 1,000 files");
    more.report("first open of each of 10,000 files");
    println!(
        "a mediated open, with its log on tmpfs: {:.1}",
        beadle(0, "--strict ").cost("reopen", 500) / reopen.cost
    );
}

fn millions(instructions: f64) -> String {
    format!("{:.1} M", instructions / 1e6)
}

fn starts(peers: &str) {
    for (folder, what) in
        [("empty", "an empty directory"), ("repository", "a repository of 20,000 files")]
    {
        let (first, later) = (workspace().start(1, folder), workspace().start(STARTS, folder));
        println!(
            "run -- true in {what}: {}, and the first there {} ({peers})",
            millions(later),
            millions(first)
        );
    }
    for rules in [200, 2000] {
        let contender = beadle(rules, "--name again ");
        let (first, later) = (contender.start(1, "empty"), contender.start(3, "empty"));
        println!(
            "the same with {rules} rules: {}, and the first {}",
            millions(later),
            millions(first)
        );
    }
}

/// A broker that `run` started leaves its hooks loaded.
fn starts_with_no_broker() {
    let start = || {
        let cost = workspace().start(1, "empty");
        let socket =
            fs::read_dir("/run/beadle").unwrap().next().unwrap().unwrap().path().join("control");
        workloads::call(socket, "broker.stop");
        thread::sleep(Duration::from_millis(200));
        millions(cost)
    };
    let (cold, warm) = (start(), start());
    println!("run -- true with no broker up: {warm}, and {cold} when the hooks must be loaded too");
}

fn status_mb(broker: &Child, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", broker.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

/// The broker's memory while so many runs each hold so many connections.
fn resident_with(broker: &Child, contender: &Contender, runs: usize, connections: usize) -> f64 {
    let hold = |_| {
        let mut run = contender.command(&["bench", "--workload", "hold", &connections.to_string()]);
        let mut run = run.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        run.stdout.as_mut().unwrap().read_exact(&mut [0; 4]).map(|()| run).unwrap()
    };
    let (holders, resident) = (Vec::from_iter((0..runs).map(hold)), status_mb(broker, "VmRSS:"));
    holders.into_iter().for_each(|mut run| assert!(run.wait().unwrap().success()));
    resident
}

fn memory(broker: &Child) {
    settle();
    let [idle, private] = ["VmRSS:", "RssAnon:"].map(|field| status_mb(broker, field));
    let connected = resident_with(broker, &beadle(0, ""), 1, 1000);
    println!(
        "the broker's resident MB: {idle:.0} idle ({private:.0} of them anonymous), {connected:.0} with 1,000 connections"
    );
    for runs in [20, 200] {
        println!("the same with {runs} runs: {:.0}", resident_with(broker, &workspace(), runs, 0));
    }
}

fn main() -> io::Result<()> {
    let parts = Vec::from_iter(env::args().skip(1));
    if let [flag, workload, count] = &parts[..]
        && flag == "--workload"
    {
        return workloads::run(workload, count.parse().unwrap());
    }
    setrlimit(Resource::Nofile, Rlimit { current: Some(4096), maximum: Some(4096) })?;
    let wanted = |part: &str| parts.is_empty() || parts.iter().any(|asked| asked == part);
    fs::create_dir_all("/run/bench/home")?;
    if parts == ["landlock"] {
        return native::run();
    }
    workloads::prepare(wanted("work") || wanted("start"))?;
    let scripts = COMMANDS
        .iter()
        .filter(|_| wanted("work"))
        .map(|(_, script)| BARE.command(&["sh", "-ec", script]));
    let confined = peers().into_iter().filter_map(|(_, peer)| Some(peer?.command(&["true"])));
    let ours = [&["beadle", "--version"][..], &["bench", "--workload", "first", "1"]]
        .map(|words| BARE.command(words));
    let runtimes = wanted("containers").then(containers::prepare).into_iter().flatten();
    mirror::keep_only(scripts.chain(confined).chain(ours).chain(runtimes))?;

    let opens = wanted("files").then(|| {
        [("reopen", 50_000), ("first", 1000), ("first", 10_000)]
            .map(|(name, count)| Baseline::measure(name, count))
    });
    let commands =
        wanted("work").then(|| [0, 1, 2].map(|command| Baseline::measure("command", command)));
    let download = wanted("relay").then(|| BARE.cost("download", 4096));
    let started = wanted("start").then(|| {
        each_peer(|peer| millions((peer.start(1, "empty"), peer.start(STARTS, "empty")).1))
    });
    let contained = wanted("containers").then(|| containers::measure(false));
    if started.is_some() {
        starts_with_no_broker();
    }

    let mut broker = Command::new("beadle").arg("daemon").stderr(Stdio::piped()).spawn()?;
    let mut messages = BufReader::new(broker.stderr.take().unwrap());
    messages.read_line(&mut String::new())?;
    started.inspect(|peers| starts(peers));
    contained.inspect(|bare| containers::report(bare));
    opens.as_ref().inspect(|opens| files(opens));
    commands.iter().flatten().zip(COMMANDS).for_each(|(baseline, (what, _))| baseline.report(what));
    download.inspect(|direct| {
        println!(
            "throughput through the relay, against direct: {:.2}",
            direct / beadle(0, "").cost("download", 4096)
        )
    });
    // Last, since the kernel goes on tidying after so many runs.
    if wanted("memory") {
        memory(&broker);
    }
    broker.kill().and_then(|()| broker.wait()).map(drop)
}
