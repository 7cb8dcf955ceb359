//! `daemon --otlp`, against a receiver that decodes with opentelemetry-proto.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::ocsf::{events, python};
use crate::support::{Background, Lab, Output, eventually, sh};

/// With a state directory of its own.
fn lab() -> Lab {
    let shared = Lab::new();
    Lab { state: shared.path("state"), ..shared }
}

struct Receiver<'a> {
    lab: &'a Lab,
    port: String,
    _process: Background,
}

impl<'a> Receiver<'a> {
    /// See `support/otlp.py` for the `answers`.
    fn start(lab: &'a Lab, port: &str, answers: &str) -> Self {
        lab.file("answers", answers);
        let mut command = python("otlp.py");
        command.arg(port).current_dir(&lab.dir).stdout(Stdio::piped());
        let mut process = Background(command.spawn().unwrap());
        let port =
            BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { lab, port, _process: process }
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn answer(&self, answers: &str) {
        fs::rename(self.lab.file("answers.new", answers), self.lab.path("answers")).unwrap();
    }

    fn requests(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.lab.path("requests")).unwrap_or_default();
        text.lines().map_while(|line| line.parse().ok()).collect()
    }

    /// The events of the requests that got one of these answers.
    fn events(&self, answers: &[&str]) -> Vec<Value> {
        let answered = |request: &Value| answers.iter().any(|answer| request["answer"] == *answer);
        let records = |request: Value| request["records"].as_array().unwrap().clone();
        let requests = self.requests().into_iter().filter(answered);
        requests.flat_map(records).map(|record| record["body"].clone()).collect()
    }
}

struct Broker<'a> {
    lab: &'a Lab,
    process: Background,
}

impl<'a> Broker<'a> {
    /// In `variables`, `%` stands for the exporter's prefix.
    fn start(lab: &'a Lab, options: &[&str], variables: &[(&str, &str)]) -> Self {
        let mut command = lab.command(&["daemon"]);
        command.args(options).stderr(File::create(lab.path("broker.out")).unwrap());
        command.envs(
            variables.iter().map(|(name, value)| (name.replace('%', "OTEL_EXPORTER_OTLP_"), value)),
        );
        let broker = Self { lab, process: Background(command.spawn().unwrap()) };
        eventually("the broker was ready", || {
            broker.output().contains("ready: serving").then_some(())
        });
        broker
    }

    fn output(&self) -> String {
        fs::read_to_string(self.lab.path("broker.out")).unwrap()
    }

    fn export(&self) -> Value {
        self.lab.beadle(&["status", "--json"]).rows()[0]["export"].clone()
    }

    fn caught_up(&self) -> Value {
        eventually("the export caught up", || {
            Some(self.export()).filter(|export| export["behind"] == 0)
        })
    }

    fn has_problem(&self, words: &str) {
        eventually(words, || self.export()["problem"].as_str()?.contains(words).then_some(()));
    }

    fn stop(mut self) {
        kill_process(Pid::from_child(&self.process.0), Signal::TERM).unwrap();
        assert!(self.process.0.wait().unwrap().success());
    }
}

fn work(lab: &Lab) {
    lab.run(&json!({}), &["cat", "/etc/shadow"]).fails(1, &["shadow"]);
}

const CERTIFICATES: &str = "
    new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name \\
        -keyout $name.key -out $name.pem \"$@\" 2>/dev/null; }
    new ca; new stranger
    for name in server client; do
        new $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
    done
    cp stranger.pem trusted.pem";

#[test]
fn the_variables_choose_the_address_the_headers_the_encoding_and_the_certificates() {
    let lab = lab();
    lab.sh(CERTIFICATES);
    let receiver = Receiver::start(&lab, "0", "partial\n200");
    let url = format!("https://127.0.0.1:{}/in?k=v", receiver.port);
    let variables = [
        ("%LOGS_ENDPOINT", url.as_str()),
        ("%HEADERS", "authorization=Bearer%20a=b, x-team = red"),
        ("%PROTOCOL", "http/json"),
        ("%COMPRESSION", "gzip"),
        ("%CERTIFICATE", "trusted.pem"),
        ("%CLIENT_CERTIFICATE", "client.pem"),
        ("%CLIENT_KEY", "client.key"),
        ("OTEL_RESOURCE_ATTRIBUTES", "service.name=lost,team=a%2Cb"),
        ("OTEL_SERVICE_NAME", "guard"),
        ("OTEL_BLRP_MAX_EXPORT_BATCH_SIZE", "5"),
    ];
    let broker = Broker::start(&lab, &["--otlp"], &variables);
    work(&lab);
    broker.has_problem("invalid peer certificate");
    assert!(receiver.requests().is_empty());
    lab.sh("mv ca.pem trusted.pem");
    assert_eq!(broker.caught_up()["rejected"], 1);
    assert_eq!(receiver.events(&["partial", "200"]), events(&lab, 0));

    let requests = receiver.requests();
    for request in &requests {
        let Value::Object(headers) = &request["headers"] else { panic!("{request}") };
        let names = ["authorization", "x-team", "content-type", "content-encoding"];
        assert_eq!(
            names.map(|name| &headers[name]),
            ["Bearer a=b", "red", "application/json", "gzip"]
        );
        let resource = ["service.name", "team", "host.name"].map(|name| &request["resource"][name]);
        assert_eq!(resource, ["guard", "a,b", &sh("uname -n")]);
        assert!(request["path"] == "/in?k=v" && request["records"].as_array().unwrap().len() <= 5);
        assert_eq!(request["port"], requests[0]["port"], "the connection was not kept");
    }
    assert!(!broker.output().contains("Bearer"));
    broker.stop();

    // The variables alone send nothing, and what is not supported is refused.
    let broker = Broker::start(&lab, &[], &variables);
    assert_eq!(broker.export(), Value::Null);
    broker.stop();
    let mut grpc = lab.command(&["daemon", "--otlp", &receiver.url()]);
    Output::of(grpc.env("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"))
        .fails(125, &["grpc is not supported"]);
}

#[test]
fn outages_of_the_receiver_and_of_the_broker_leave_no_gap_and_hold_up_no_run() {
    let lab = lab();
    let receiver = Receiver::start(&lab, "0", "200");
    let (url, port) = (receiver.url(), receiver.port.clone());
    // With no timeout, a run that waited for the receiver would never end.
    let start = || Broker::start(&lab, &["--otlp", &url], &[("%TIMEOUT", "0")]);
    let broker = start();
    work(&lab);
    broker.caught_up();
    receiver.answer("hang");
    for _ in 0..3 {
        work(&lab);
        eventually("a request hung", || receiver.events(&["hang"]).pop());
    }
    assert_eq!(receiver.requests().iter().filter(|request| request["answer"] == "hang").count(), 1);

    // Only what has arrived can be archived.
    let cursor = lab.beadle(&["audit", "cursors", "--json"]).rows().remove(0);
    assert!(cursor["name"] == "otlp" && cursor["behind"] == broker.export()["behind"], "{cursor}");
    let mut expected = events(&lab, 0);
    let archived = lab.beadle(&["audit", "archive", "first", "--json"]);
    archived.fails(0, &["stops early", "audit cursors --drop otlp"]);
    assert_eq!(archived.rows()[0]["last"].as_u64().unwrap() + 1, cursor["next"]);
    lab.beadle(&["audit", "archive", "second"]).fails(1, &["have not been sent to `otlp`"]);
    lab.beadle(&["audit", "cursors", "--drop", "otlp"]).fails(1, &["restart it without"]);
    let length = expected.last().unwrap()["metadata"]["sequence"].as_u64().unwrap() + 1;

    // Both are killed. One broker then has no `--otlp`, and the next finds nobody listening.
    drop((broker, receiver));
    let broker = Broker::start(&lab, &[], &[]);
    work(&lab);
    broker.stop();
    let broker = start();
    broker.has_problem("Connection refused");
    for status in [&["status"][..], &["status", "last"]] {
        lab.beadle(status).fails(0, &["export  ", "entries behind; cannot send to 127.0.0.1"]);
    }
    let receiver = Receiver::start(&lab, &port, "200");
    assert_eq!(broker.caught_up()["problem"], Value::Null);
    expected.extend(events(&lab, length));
    assert_eq!(receiver.events(&["200"]), expected);

    for request in receiver.requests() {
        assert_eq!(request["path"], "/v1/logs");
        assert_eq!(request["headers"]["content-type"], "application/x-protobuf");
        for record in request["records"].as_array().unwrap() {
            let event = &record["body"];
            assert_eq!(record["time"].as_u64().unwrap() / 1_000_000, event["time"]);
            assert_eq!(record["severity"], if event["action"] == "Denied" { 13 } else { 9 });
            assert_eq!(record["log.record.uid"], event["metadata"]["uid"]);
        }
    }

    // A cursor that is given up holds nothing back.
    drop(receiver);
    work(&lab);
    broker.stop();
    lab.beadle(&["audit", "cursors", "--drop", "otlp"]).ok();
    assert_eq!(lab.beadle(&["audit", "archive", "second"]).stderr, "");
    lab.beadle(&["audit", "verify", "--archive", "first", "--archive", "second"]).ok();
}

#[test]
fn a_busy_receiver_gets_the_same_again_after_a_pause_that_grows_or_that_it_names() {
    let lab = lab();
    let receiver = Receiver::start(&lab, "0", "429 2\ndrop\n502\n200\nhang\n200");
    let broker = Broker::start(&lab, &["--otlp", &receiver.url()], &[("%TIMEOUT", "3000")]);
    broker.caught_up();
    let requests = receiver.requests();
    for (pair, least) in requests.windows(2).zip([2.0, 0.5, 1.0]) {
        assert_eq!(pair[0]["records"], pair[1]["records"]);
        let pause = pair[1]["at"].as_f64().unwrap() - pair[0]["at"].as_f64().unwrap();
        assert!(pause >= least, "it paused for {pause} s after {}", pair[0]["answer"]);
    }
    work(&lab);
    broker.caught_up();
    for words in ["429 Too Many Requests (not now)", "no answer within 3s"] {
        assert!(broker.output().contains(words), "{}", broker.output());
    }
    // A slow machine can time out on a request that was taken.
    let mut seen = std::collections::BTreeSet::new();
    let mut taken = receiver.events(&["200"]);
    taken.retain(|event| seen.insert(event["metadata"]["uid"].to_string()));
    assert_eq!(taken, events(&lab, 0));
    broker.stop();
}

#[test]
fn what_is_rejected_is_counted_and_never_sent_again_but_a_refusal_loses_nothing() {
    let lab = lab();
    let receiver = Receiver::start(&lab, "0", "400\npartial\nsmall");
    let options = ["--otlp", &receiver.url(), "--metrics", "127.0.0.1:9465"];
    let broker = Broker::start(&lab, &options, &[]);
    for _ in 0..3 {
        broker.caught_up();
        work(&lab);
    }
    let export = broker.caught_up();
    let (all, rejected) = (events(&lab, 0), receiver.events(&["400"]).len() + 1);
    assert_eq!(receiver.events(&["400", "partial", "200"]), all);
    assert!(!receiver.events(&["413"]).is_empty() && export["rejected"] == rejected, "{export}");
    for words in ["of entries 0 to", "400 Bad Request (not now)", "one is too old"] {
        assert!(broker.output().contains(words), "{}", broker.output());
    }

    receiver.answer("401");
    work(&lab);
    broker.has_problem("401 Unauthorized (not now); suspended");
    let page = sh("curl -s http://127.0.0.1:9465/metrics");
    for line in [
        format!("beadle_export_lag_entries {}\n", broker.export()["behind"]),
        format!("beadle_export_accepted_events_total {}\n", all.len() - rejected),
        format!("beadle_export_rejected_events_total {rejected}\n"),
        "beadle_export_failures_total 1\n".into(),
    ] {
        assert!(page.contains(&line) && !line.ends_with(" 0\n"), "no {line} in {page}");
    }
    broker.stop();
    receiver.answer("200");
    let broker = Broker::start(&lab, &options, &[]);
    broker.caught_up();
    assert_eq!(receiver.events(&["400", "partial", "200"]), events(&lab, 0));
    broker.stop();
}
