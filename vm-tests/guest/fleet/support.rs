//! A server, an operator and hosts, which all end with their test.

use std::fs::{self, File};
use std::ops::Deref;
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::{Background, Lab, Output, eventually, sh};

/// With `namespace`, in that network namespace.
fn command(namespace: Option<&str>, program: &str) -> Command {
    let mut command = Command::new(namespace.map_or(program, |_| "nsenter"));
    command.args(
        namespace.iter().flat_map(|name| [format!("--net=/run/netns/{name}"), program.into()]),
    );
    command
}

/// Starts a program, and waits for it to say `ready`.
fn start(command: &mut Command, messages: &str, ready: &str) -> Background {
    let mut child = Background(command.stderr(File::create(messages).unwrap()).spawn().unwrap());
    eventually(ready, || {
        let has_ended = child.0.try_wait().unwrap().is_some();
        let said = fs::read_to_string(messages).unwrap();
        assert!(!has_ended, "{command:?} ended: {said}");
        said.contains(ready).then_some(())
    });
    child
}

pub fn signal(process: &Option<Background>, signal: Signal) {
    kill_process(Pid::from_child(&process.as_ref().unwrap().0), signal).unwrap();
}

pub struct Server {
    pub dir: String,
    pub port: u16,
    pub namespace: Option<String>,
    pub process: Option<Background>,
}

impl Server {
    /// It is not started yet.
    pub fn new(dir: String, address: &str, settings: &str) -> Self {
        // Below those that the kernel hands out, so that it is still free after a restart.
        static PORT: AtomicU16 = AtomicU16::new(14_222);
        let port = PORT.fetch_add(1, Ordering::SeqCst);
        fs::create_dir_all(&dir).unwrap();
        let server = Self { dir, port, namespace: None, process: None };
        server.configure(address, settings);
        server
    }

    pub fn configure(&self, address: &str, settings: &str) {
        let all = format!(
            "listen: {address}:{}\njetstream {{ store_dir: store }}\n{settings}\n",
            self.port
        );
        fs::write(format!("{}/conf", self.dir), all).unwrap();
    }

    pub fn start(&mut self) {
        self.process = None;
        let program = std::env::var("BEADLE_TEST_NATS").unwrap() + "/usr/sbin/nats-server";
        let mut server = command(self.namespace.as_deref(), &program);
        server.args(["-c", "conf"]).current_dir(&self.dir);
        self.process = Some(start(&mut server, &format!("{}/out", self.dir), "Server is ready"));
    }

    /// Lets it write out what it has acknowledged.
    pub fn stop(&mut self) {
        signal(&self.process, Signal::INT);
        self.process.take().unwrap().0.wait().unwrap();
    }
}

/// For a server beside the operator's folder.
pub const ACCOUNTS: &str =
    "resolver { type: full, dir: accounts }\ninclude ../operator/nats-server.conf";
pub const TLS: &str = "tls { cert_file: '../cert.pem', key_file: '../key.pem' }";

pub fn certify(lab: &Lab, file: &str, addresses: &[&str]) {
    lab.sh(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out {file} \
         -subj /CN=bus -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{} 2>/dev/null",
        addresses.join(",IP:")
    ));
}

/// Its runs work in a folder of their own.
pub struct Host {
    lab: Lab,
    pub name: String,
    /// What `enroll` printed.
    pub file: String,
    pub namespace: Option<String>,
    pub broker: Option<Background>,
}

impl Deref for Host {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if self.broker.is_some() {
            self.stop();
        }
        // One may have started on demand.
        self.beadle(&["stop"]);
    }
}

impl Host {
    pub fn start_with(&mut self, options: &[&str]) {
        self.broker = None;
        let mut daemon = command(self.namespace.as_deref(), "beadle");
        daemon.args(["--state-dir", &self.state, "daemon"]).args(options);
        self.broker = Some(start(&mut daemon, &format!("{}.out", self.state), "ready: serving"));
    }

    /// Kills the broker first, if it runs.
    pub fn start(&mut self) {
        self.start_with(&["--fleet", &self.file.clone()]);
    }

    pub fn stop(&mut self) {
        signal(&self.broker, Signal::TERM);
        self.broker.take().unwrap().0.wait().unwrap();
    }

    pub fn messages(&self) -> String {
        fs::read_to_string(format!("{}.out", self.state)).unwrap()
    }

    pub fn settings(&self) -> Value {
        serde_json::from_slice(&fs::read(&self.file).unwrap()).unwrap()
    }

    /// What the orders in its log say.
    pub fn obeyed(&self) -> Vec<String> {
        let orders = self.entries(&"0".repeat(32), 8);
        orders.iter().map(|order| order["action"].as_str().unwrap().into()).collect()
    }

    /// 0, or 125 during a halt.
    pub fn status_of_a_run(&self) -> i32 {
        self.run(&serde_json::json!({}), &["true"]).status
    }
}

pub struct Fleet {
    pub lab: Lab,
    pub server: Server,
    pub config: String,
}

impl Fleet {
    /// Nothing is started yet.
    pub fn plan(address: &str, settings: &str) -> Self {
        let lab = Lab::new();
        let server = Server::new(lab.path("server"), address, settings);
        Self { config: lab.path("operator/operator.json"), lab, server }
    }

    /// On loopback, with no accounts.
    pub fn new() -> Self {
        Self::with("", &[])
    }

    pub fn with(settings: &str, options: &[&str]) -> Self {
        let mut fleet = Self::plan("127.0.0.1", settings);
        if settings.contains(ACCOUNTS) {
            fleet.init(&["--offline"]).ok();
        }
        fleet.server.start();
        fleet.init(options).ok();
        fleet
    }

    pub fn init(&self, options: &[&str]) -> Output {
        self.init_at(&format!("nats://127.0.0.1:{}", self.server.port), options)
    }

    pub fn init_at(&self, url: &str, options: &[&str]) -> Output {
        self.lab.beadle(&[&["fleet", "init", "operator", "--url", url], options].concat())
    }

    pub fn under(&self, config: &str, arguments: &[&str]) -> Output {
        self.lab.beadle(&[&["fleet", "--config", config], arguments].concat())
    }

    pub fn beadle(&self, arguments: &[&str]) -> Output {
        self.under(&self.config, arguments)
    }

    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        self.beadle(arguments).ok()
    }

    #[track_caller]
    pub fn rows(&self, arguments: &[&str]) -> Vec<Value> {
        self.beadle(&[arguments, &["--json"]].concat()).rows()
    }

    /// For an order that all should confirm.
    pub fn order(&self, arguments: &[&str]) -> Output {
        self.beadle(&[arguments, &["--timeout", "2m"]].concat())
    }

    /// For an order that `absent` cannot confirm.
    #[track_caller]
    pub fn order_without(&self, absent: &str, arguments: &[&str]) {
        let output = self.beadle(&[arguments, &["--timeout", "1s"]].concat());
        output.fails(1, &[&format!("{absent}: NOT CONFIRMED")]);
    }

    #[track_caller]
    pub fn host(&self, name: &str) -> Value {
        self.rows(&["hosts", "--host", name]).remove(0)
    }

    pub fn await_confirmations(&self, name: &str) {
        eventually("the host caught up", || {
            self.host(name)["unconfirmed"].as_array()?.is_empty().then_some(())
        });
    }

    /// Its broker is not started yet.
    pub fn enroll(&self, name: &str, options: &[&str]) -> Host {
        let file = self.lab.path(&format!("{name}.json"));
        fs::write(&file, self.ok(&[&["enroll", name], options].concat())).unwrap();
        let lab = Lab { dir: self.lab.path(name), state: self.lab.path(&format!("{name}.state")) };
        fs::create_dir_all(&lab.dir).unwrap();
        Host { lab, name: name.into(), file, namespace: None, broker: None }
    }

    pub fn join(&self, name: &str) -> Host {
        let mut host = self.enroll(name, &[]);
        host.start();
        self.await_heartbeat(name);
        host
    }

    pub fn await_heartbeat(&self, name: &str) {
        eventually("the host was heard", || self.host(name)["last_seen"].as_str().map(drop));
    }

    /// The row of `verify`, whatever the age of the last heartbeat.
    pub fn finding(&self, name: &str) -> Value {
        let output = self.beadle(&["verify", "--json", "--host", name, "--silent-after", "1h"]);
        serde_json::from_str(&output.stdout).unwrap_or_default()
    }

    /// Waits until the stream has exactly the host's own export, and no entry twice.
    #[track_caller]
    pub fn has_all_of(&self, host: &Host) {
        let mut said = Value::Null;
        eventually(&format!("the stream had all of the log of {}", host.name), || {
            let finding = self.finding(&host.name);
            if finding["fault"] != said {
                println!("{finding}");
                said = finding["fault"].clone();
            }
            let own = host.beadle(&["audit", "export"]).ok();
            let shipped = self.beadle(&["export", "--host", &host.name]).stdout;
            (own == shipped && finding["ok"] == true).then_some(())
        });
        let finding = self.finding(&host.name);
        assert_eq!(finding["doubled"], 0, "{finding}");
    }

    /// The fleet's part of each name on the bus.
    pub fn id(&self) -> String {
        let settings: Value = serde_json::from_str(&sh(&format!("cat {}", self.config))).unwrap();
        settings["bus"]["fleet"].as_str().unwrap()[..8].into()
    }

    pub fn subject(&self, kind: &str, last: &str) -> String {
        format!("beadle.{}.{kind}.{last}", self.id())
    }

    pub fn api(&self, verb: &str, kind: &str) -> String {
        format!("$JS.API.STREAM.{verb}.beadle_{}_{kind}", self.id())
    }
}
