//! Three servers and twenty brokers, each in a network namespace of its own, with TLS and accounts.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use serde_json::json;

use super::support::{ACCOUNTS, Fleet, Host, Server, TLS, certify};
use crate::support::{eventually, sh};

const SERVERS: [&str; 3] = ["10.78.0.1", "10.78.0.2", "10.78.0.3"];
const HOSTS: usize = 20;

fn add_namespace(name: &str, address: &str) {
    sh(&format!(
        "ip netns add {name}; ip link add {name} type veth peer name eth0 netns {name}
         ip link set {name} master main up; ip -n {name} address add {address}/24 dev eth0
         ip -n {name} link set eth0 up; ip -n {name} link set lo up"
    ));
}

/// Those on the bridge `apart` reach each other, and nothing else. The operator is on `main`.
fn plug(names: &[&str], bridge: &str) {
    names.iter().for_each(|name| drop(sh(&format!("ip link set {name} master {bridge}"))));
}

/// Gives an order until the cluster has taken it and each host that is named has confirmed.
fn insist(fleet: &Fleet, order: &[&str], hosts: &[&str]) -> String {
    let mut outputs = Vec::new();
    for _ in 0..20 {
        let output = fleet.beadle(&[order, &["--timeout", "15s"]].concat());
        if hosts.iter().all(|host| output.stdout.contains(&format!("{host}: confirmed"))) {
            return output.stdout;
        }
        outputs.push(output);
        thread::sleep(Duration::from_secs(1));
    }
    panic!("{order:?} was never confirmed: {outputs:#?}");
}

/// Does `trouble` while every host makes entries, as it does for a while before and after.
fn under_load(hosts: &[Host], trouble: impl FnOnce()) {
    struct Ends<'a>(&'a AtomicBool);
    impl Drop for Ends<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _ends = Ends(&is_over);
        for host in hosts {
            let mut session = host.session(&json!({}), &[]);
            let is_over = &is_over;
            scope.spawn(move || {
                // The run is served throughout.
                while !is_over.load(SeqCst) {
                    let answer =
                        session.call("tool.authorize", json!({"server": "s", "tool": "t"}));
                    assert_eq!(answer.unwrap_err(), "E_CAP_MISSING");
                    thread::sleep(Duration::from_millis(120));
                }
                assert_eq!(session.wait(), Some(0));
            });
        }
        thread::sleep(Duration::from_secs(2));
        trouble();
        thread::sleep(Duration::from_secs(2));
    });
}

#[test]
#[ignore = "slow"]
fn a_cluster_loses_and_doubles_nothing_through_kills_a_partition_and_a_full_stream() {
    sh("for bridge in main apart; do ip link add $bridge type bridge; ip link set $bridge up; done
        ip address add 10.78.0.254/24 dev main");
    let fleet = Fleet::plan("127.0.0.1", "");
    certify(&fleet.lab, "cert.pem", &SERVERS);
    let routes = SERVERS.map(|address| format!("nats://{address}:6222")).join(", ");
    let mut servers = [0, 1, 2].map(|at| {
        let (name, address) = (format!("server{at}"), SERVERS[at]);
        add_namespace(&name, address);
        let cluster =
            format!("cluster {{ name: fleet, listen: {address}:6222, routes: [{routes}] }}");
        let settings = format!("server_name: {name}\n{cluster}\n{TLS}\n{ACCOUNTS}");
        let mut server = Server::new(fleet.lab.path(&name), address, &settings);
        server.namespace = Some(name);
        server
    });
    let urls = [0, 1, 2].map(|at| format!("tls://{}:{}", SERVERS[at], servers[at].port)).join(",");
    fleet.init_at(&urls, &["--ca", "cert.pem", "--offline"]).ok();
    servers.iter_mut().for_each(Server::start);
    let init = |bytes: u64| {
        let options = ["--max-bytes", &bytes.to_string()];
        eventually("the streams were ready", || {
            (fleet.init_at(&urls, &options).status == 0).then_some(())
        })
    };
    init(3 << 20);

    let names = Vec::from_iter((0..HOSTS).map(|at| format!("host{at:02}")));
    let names = Vec::from_iter(names.iter().map(String::as_str));
    let join = |(name, at): (&&str, usize)| {
        add_namespace(name, &format!("10.78.0.{at}"));
        let mut host = fleet.enroll(name, &["--heartbeat", "2s"]);
        host.namespace = Some(host.name.clone());
        host.start();
        host
    };
    let mut hosts = Vec::from_iter(names.iter().zip(10..).map(join));
    let harmless = ["halt-after", "--never"];

    // The stream fills.
    under_load(&hosts, || {
        let is_stuck =
            |name: &&str| fleet.host(name)["trouble"].to_string().contains("maximum bytes");
        names.iter().for_each(|name| eventually("it was stuck", || is_stuck(name).then_some(())));
        insist(&fleet, &harmless, &names);
        init(200 << 20);
    });
    hosts.iter().for_each(|host| fleet.has_all_of(host));

    // Each server is killed in turn, and so the streams' leaders are.
    under_load(&hosts, || {
        for server in &mut servers {
            server.process = None;
            insist(&fleet, &harmless, &names);
            server.start();
            thread::sleep(Duration::from_secs(8));
        }
    });
    hosts.iter_mut().step_by(4).for_each(Host::start);
    hosts.iter().for_each(|host| fleet.has_all_of(host));

    // One server and five hosts are cut off from the rest, and miss a halt.
    let (away, near) = names.split_at(5);
    under_load(&hosts, || {
        plug(&[away, &["server0"]].concat(), "apart");
        insist(&fleet, &harmless, near);
    });
    let report = insist(&fleet, &["halt"], near);
    for (at, host) in hosts.iter().enumerate() {
        assert_eq!(report.contains(&format!("{}: NOT CONFIRMED", host.name)), at < 5, "{report}");
        assert_eq!(host.status_of_a_run(), if at < 5 { 0 } else { 125 });
    }
    let silent = Vec::from_iter(away.iter().map(|name| format!("{name}: silent")));
    eventually("they were named", || {
        let found = fleet.beadle(&["verify"]);
        (found.status == 1 && silent.iter().all(|words| found.stdout.contains(words))).then_some(())
    });
    plug(&[away, &["server0"]].concat(), "main");
    for host in &hosts {
        // A run that started just before the halt would stay frozen.
        eventually("it caught up", || {
            fleet.beadle(&["hosts", "--host", &host.name]).stdout.contains("halted").then_some(())
        });
        assert_eq!(host.status_of_a_run(), 125);
    }
    insist(&fleet, &["resume"], &names);

    for host in &hosts {
        assert_eq!(host.status_of_a_run(), 0);
        fleet.has_all_of(host);
        assert_eq!(host.obeyed(), hosts[0].obeyed());
    }
    let verdict = eventually("all verified", || {
        Some(fleet.beadle(&["verify"])).filter(|found| found.status == 0)
    });
    assert!(verdict.stdout.contains("20 of 20"), "{verdict:?}");
    drop((hosts, servers));
    sh(
        "ip link del main; ip link del apart; for name in $(ls /run/netns | grep '^host\\|^server'); do ip netns del $name; done",
    );
}
