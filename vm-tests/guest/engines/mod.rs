//! Containers of the real Docker and Podman as runs, on a guest that systemd has booted and that has
//! the Debian package.

mod crowd;
mod host;
mod node_handler;

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use self::host::{DOCKER, Engine, IMAGE, PODMAN, set_policy};
use crate::support::{Lab, Output, Session, eventually, sh};

/// The guest's own address, which both engines' networks reach.
const HOST: &str = "192.0.2.1";

fn lab(name: &str) -> Lab {
    let lab = host::lab(name);
    set_policy("default", json!({"profiles": ["base"]}));
    lab
}

fn says_why_it_does_not_start(engine: &Engine) {
    let lab = lab(&format!("{}-refusals", engine.name));
    let start = |options: &str| {
        let made = format!("-v {}:/data {IMAGE} touch /data/started", lab.dir);
        Output::of(&mut engine.run(&format!("--rm --network none {options} {made}")))
    };
    let refused = |options: &str, words: &[&str]| {
        let output = start(options);
        assert_ne!(output.status, 0, "{output:?}");
        output.fails(output.status, words);
        assert!(!fs::exists(lab.path("started")).unwrap());
    };
    fs::remove_file("/etc/beadle/policies/default.json").unwrap();
    refused("", &["/etc/beadle/policies/default.json"]);
    set_policy("default", json!({"fs": {"wirte": ["/data/**"]}}));
    refused("", &["default.json", "wirte"]);
    let data = ["/data/**"];
    set_policy("default", json!({"profiles": ["base"], "fs": {"read": data, "write": data}}));
    refused("--privileged", &["beadle", "privileged"]);
    refused("--cap-add SYS_ADMIN", &["beadle", "CAP_SYS_ADMIN"]);
    refused("--pid host", &["beadle", "PID namespace"]);
    host::kill("beadle");
    refused("", &["no broker"]);
    sh("systemctl start beadle");
    start("").ok();
    assert!(fs::exists(lab.path("started")).unwrap());
    assert_eq!(engine.ask("ps -aq"), "");
}

fn confines_a_container(engine: &Engine) {
    let lab = lab(&format!("{}-confined", engine.name));
    lab.file("data/given", "text");
    lab.file("other/closed", "");
    let [server, other] = [0; 2].map(|port| TcpListener::bind((HOST, port)).unwrap());
    let [open, closed] = [&server, &other].map(|listener| listener.local_addr().unwrap());
    set_policy(
        "default",
        json!({
            "profiles": ["base"],
            "fs": {"read": ["/data/**"], "write": ["${CWD}/**"]},
            "net": {"connect": [format!("ip:{open}")], "listen": ["ip:*:8080"]},
        }),
    );
    let options = format!(
        "-i --name box -w /data -v {0}/data:/data -v {0}/other:/other -p 18080:8080 -p 18081:8081 \
         --pids-limit 77 --memory 200m {IMAGE} probe",
        lab.dir
    );
    let mut first = Session::start(&lab, &mut engine.run(&options));
    first.expect(&[
        ("cat /data/given", "ok text"),
        ("put made first", "ok"),
        ("read /other/closed", "EACCES"),
        ("read /etc/closed", "EACCES"),
        (&format!("dial out {open}"), &format!("ok {open}")),
        (&format!("connect {closed}"), "EACCES"),
        ("listen open 0.0.0.0:8080", "ok 0.0.0.0:8080"),
        ("listen closed 0.0.0.0:8081", "ok 0.0.0.0:8081"),
    ]);
    assert_eq!(lab.sh("cat data/made"), "first");
    let about = engine.ask("inspect -f {{.Id}},{{.NetworkSettings.IPAddress}},{{.State.Pid}} box");
    let [id, address, pid] = Vec::from_iter(about.split(','))[..] else { panic!("{about}") };
    assert_eq!(server.accept().unwrap().1.ip().to_string(), address);

    let mut client = TcpStream::connect((HOST, 18080)).unwrap();
    client.write_all(b"hello\n").unwrap();
    assert!(first.value("accept client open").starts_with(HOST));
    first.expect(&[("receive client", "ok hello"), ("send client back", "ok")]);
    client.read_exact(&mut [0; 4]).unwrap();
    assert!(TcpStream::connect((HOST, 18081)).is_err());

    let mut second = Session::start(&lab, &mut engine.command("exec -i -u 1000 box probe"));
    assert_eq!(second.id, first.id);
    second.expect(&[("cat /data/made", "ok first"), ("list /other", "EACCES")]);
    assert_eq!(second.wait(), Some(0));
    Output::of(&mut engine.command("exec box cat /etc/closed")).fails(1, &["Permission denied"]);
    let privileged = Output::of(&mut engine.command("exec --privileged box touch /data/escaped"));
    assert!(
        privileged.status != 0 && format!("{privileged:?}").contains("beadle"),
        "{privileged:?}"
    );
    assert!(!fs::exists(lab.path("data/escaped")).unwrap());

    let limits = format!(
        "cd /sys/fs/cgroup$(cut -d: -f3 /proc/{pid}/cgroup | sed 's/\\.scope.*/.scope/'); cat pids.max memory.max"
    );
    assert_eq!(sh(&limits), format!("77\n{}", 200 << 20));
    assert_eq!(lab.beadle(&["status", id, "--json"]).rows()[0]["run_id"], *first.id);
    let run = first.id.clone();
    let log = first.end();
    for (op, target, outcome) in [
        ("fs.write", "/data/made", "allow"),
        ("fs.read", "/etc/closed", "deny"),
        ("fs.read", "/other", "deny"),
        ("net.connect", &*open.to_string(), "allow"),
        ("net.connect", &closed.to_string(), "deny"),
        ("net.listen", ":8080", "allow"),
        ("net.listen", ":8081", "deny"),
    ] {
        let row = log.has(op, target, outcome);
        assert!(row["container"] == id && row["image"] == IMAGE, "{row}");
    }
    engine.ask("rm box");
    eventually("the run was closed", || lab.entries(&run, 11).pop());
}

/// The image's labels and annotations ask for the policy `wide`, and pose as a pod's.
fn lets_only_its_administrator_pick_the_policy(engine: &Engine) {
    let lab = lab(&format!("{}-choice", engine.name));
    let wide = json!({"profiles": ["base"], "fs": {"read": ["/etc/closed"]}});
    set_policy("wide", wide);
    let map = json!({"version": 1, "namespaces": {"team": {"policies": ["wide"]}}});
    fs::write("/etc/beadle/namespaces.json", map.to_string()).unwrap();
    let read_under = |[before, after]: [&str; 2]| {
        let run = format!("{before} run {after} --rm --network none localhost/greedy:1 probe");
        Output::of(engine.command(&run).arg("read /etc/closed")).ok()
    };
    assert_eq!(read_under(engine.runtime), "EACCES");
    assert!(lab.log("last").has("fs.read", "/etc/closed", "deny")["namespace"].is_null());
    assert_eq!(read_under(engine.wide), "ok");
    lab.log("last").has("fs.read", "/etc/closed", "allow");
}

#[test]
#[ignore = "needs the engines' guest"]
fn docker_says_why_a_container_does_not_start() {
    says_why_it_does_not_start(&DOCKER);
}

#[test]
#[ignore = "needs the engines' guest"]
fn podman_says_why_a_container_does_not_start() {
    says_why_it_does_not_start(&PODMAN);
}

#[test]
#[ignore = "needs the engines' guest"]
fn docker_confines_a_container_with_its_execs_volumes_and_ports() {
    confines_a_container(&DOCKER);
}

#[test]
#[ignore = "needs the engines' guest"]
fn podman_confines_a_container_with_its_execs_volumes_and_ports() {
    confines_a_container(&PODMAN);
}

#[test]
#[ignore = "needs the engines' guest"]
fn no_image_picks_its_policy_in_docker_or_podman() {
    [DOCKER, PODMAN].iter().for_each(lets_only_its_administrator_pick_the_policy);
}

/// Docker's resolver listens inside each container's own network namespace.
#[test]
#[ignore = "needs the engines' guest"]
fn dockers_own_resolver_names_the_containers_of_a_network() {
    let lab = lab("network");
    set_policy("default", json!({"profiles": ["base"], "net": {"connect": ["dns:server:80"]}}));
    DOCKER.ask("network create both");
    let common = "-i --rm --network both";
    let plain = format!("run {common} --name server --network-alias other -e BEADLE_RUN_ID=none");
    let mut server = Session::start(&lab, &mut DOCKER.command(&format!("{plain} {IMAGE} probe")));
    server.value("listen all 0.0.0.0:80");
    let mut client =
        Session::start(&lab, &mut DOCKER.run(&format!("{common} --name client {IMAGE} probe")));
    client.value("dial server server:80");
    client.expect(&[("resolve other", "unknown")]);
    let address = DOCKER.ask("inspect -f {{.NetworkSettings.Networks.both.IPAddress}} client");
    assert!(server.value("accept client all").starts_with(&format!("{address}:")));
    client.end().has("net.connect", "server:80", "allow");
    server.wait();
    DOCKER.ask("network rm both");
}

#[test]
#[ignore = "needs the engines' guest"]
fn the_chart_leaves_a_node_alone_that_has_the_package() {
    let lab = lab("node");
    lab.beadle(&["node", "install"]).fails(1, &["already serves this node"]);
    lab.beadle(&["node", "remove"]).ok();
    assert_eq!(sh("[ ! -e /opt/beadle ]; systemctl is-active beadle"), "active");
}
