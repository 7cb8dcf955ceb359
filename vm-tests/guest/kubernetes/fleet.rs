//! The chart's settings for a fleet and for export.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::{io, thread};

use serde_json::{Value, json};

use super::cluster::{self, NODE, broker_pod, create, until, upgrade};

/// Accepts one OTLP request, and gives it as text.
fn receive(stream: TcpStream) -> io::Result<String> {
    let (mut stream, mut request) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut request)? > "\r\n".len() {}
    let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
    let length = length.map_or(0, |digits| digits.parse().unwrap());
    stream.by_ref().take(length).read_to_string(&mut request)?;
    let answer = "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n{}";
    stream.get_mut().write_all(answer.as_bytes()).map(|()| request)
}

#[test]
#[ignore = "needs the cluster's guest"]
fn a_node_joins_the_fleet_by_its_key_of_a_secret_and_exports_its_log() {
    let lab = cluster::with_chart();
    let (listener, (sender, requests)) = (TcpListener::bind((NODE, 0)).unwrap(), mpsc::channel());
    let port = listener.local_addr().unwrap().port();
    // It goes on for the later tests, as the bus does.
    thread::spawn(move || {
        listener.incoming().flatten().flat_map(receive).for_each(|text| drop(sender.send(text)))
    });
    lab.sh(
        "systemd-run --quiet $BEADLE_TEST_NATS/usr/sbin/nats-server -js -a 127.0.0.1 -sd $PWD/bus",
    );
    until("the bus was up", || TcpStream::connect("127.0.0.1:4222").map_err(|it| it.to_string()));
    lab.sh("beadle fleet init ops --url nats://127.0.0.1:4222");
    let fleet = |words: &str| lab.sh(&format!("beadle fleet --config ops/operator.json {words}"));
    let hosts = json!({"absent.json": fleet("enroll absent"), "one.json": fleet("enroll one")});
    let secret = json!({"metadata": {"name": "fleet"}, "stringData": hosts});
    create("/api/v1/namespaces/beadle/secrets", &secret);

    let variables = json!([
        {"name": "OTEL_EXPORTER_OTLP_PROTOCOL", "value": "http/json"},
        {"name": "OTEL_EXPORTER_OTLP_HEADERS", "value": "x-node=$(NODE_NAME)"},
    ]);
    let old = broker_pod(&Value::Null);
    upgrade(&format!(
        "--set fleet.secret=fleet,otlp.url=http://$(NODE_IP):{port} --set-json env={variables}"
    ));
    broker_pod(&old);
    assert!(fleet("halt --host one").contains("one: confirmed"));
    assert!(lab.sh(&format!("curl -sS http://{NODE}:9464/metrics")).contains("beadle_halted 1"));
    // A halted node is still ready, or a rollout would stop at it.
    lab.beadle(&["node", "check", "--ready"]).ok();
    assert!(fleet("resume --host one").contains("one: confirmed"));
    let request =
        until("the log was exported", || requests.try_recv().map_err(|it| it.to_string()));
    assert!(
        request.starts_with("POST /v1/logs") && request.contains("x-node: one"),
        "{request:.999}"
    );
    assert!(request.contains("class_uid"), "{request:.999}");
}
