//! A container's network: its own namespace and resolver, its pod, its ports, and a new broker.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::process::Command;

use serde_json::json;

use crate::approvals::{answered, waiting};
use crate::oci::traces;
use crate::support::bundle::{Bundle, PodNetwork, RUNTIMES, process};
use crate::support::hosts::{self, HERE, PEER, from_peer, local_echo};
use crate::support::{Background, Daemon, Lab, Output, Session, eventually, sh};

/// A server of the test hosts that tells each client its address. Gives its port.
fn mirror() -> u16 {
    hosts::start();
    let listener = from_peer(|| TcpListener::bind((PEER, 0)).unwrap());
    let port = listener.local_addr().unwrap().port();
    hosts::serve(listener, |mut stream| writeln!(stream, "{}", stream.peer_addr()?.ip()));
    port
}

/// On the pod's own loopback, as Docker's is. Only it knows the names of `cluster.test`.
fn resolver(lab: &Lab, network: &PodNetwork, bundle: &mut Bundle) -> Background {
    let settings = "nameserver 127.0.0.11\nsearch cluster.test\noptions timeout:30\n";
    bundle.mount(&lab.file("resolv.conf", settings), "/etc/resolv.conf");
    let records = format!("--host-record=db.cluster.test,other.cluster.test,{PEER}");
    let server = [
        "netns",
        "exec",
        &network.name,
        "dnsmasq",
        "-kzRh",
        "-C/dev/null",
        "-uroot",
        "-a127.0.0.11",
    ];
    let server =
        Command::new("ip").args(server).args([&records, "--local=/test/", "--pid-file"]).spawn();
    eventually("the pod's resolver listened", || {
        sh(&format!("ip netns exec {} cat /proc/net/udp", network.name))
            .contains(":0035 ")
            .then_some(())
    });
    Background(server.unwrap())
}

#[test]
fn names_and_connections_are_those_of_its_own_namespace() {
    let (lab, port) = (Lab::new(), mirror());
    let on_host = local_echo("127.0.0.1");
    let rules = [
        format!("dns:db.cluster.test:{port}"),
        "dns:aliased.test:7".into(),
        "dns:web.test:80".into(),
        format!("ip:{on_host}"),
    ];
    for runtime in RUNTIMES {
        let policy = json!({"net": {"connect": rules}, "fs": {"write": ["/etc/**"]}});
        let (network, mut bundle) = (PodNetwork::new(), Bundle::new(&lab, runtime, &policy));
        bundle.join(&network);
        bundle.mount(&lab.file("hosts", format!("{PEER} aliased.test\n")), "/etc/hosts");
        let _resolver = resolver(&lab, &network, &mut bundle);
        let mut session = bundle.session();
        session.expect(&[
            (&format!("dial c db:{port}"), &format!("ok {PEER}:{port}")),
            ("receive c", &format!("ok {}", network.address)),
            ("connect aliased.test:7", "ok"),
            (&format!("connect {PEER}:25"), "EACCES"),
            // The host's loopback is not the container's.
            (&format!("connect {on_host}"), "ECONNREFUSED"),
        ]);
        // The first has no rule, and only the host's resolver knows the second.
        for name in ["other.cluster.test", "web.test"] {
            assert_eq!(session.ask(&format!("resolve {name}")), "unknown");
        }
        for file in ["resolv.conf", "hosts"] {
            assert!(session.ask(&format!("write /etc/{file}")).contains("Read-only"));
        }
        let log = session.end();
        let row = log.has("net.connect", &format!("db.cluster.test:{port}"), "allow");
        assert_eq!(row["container"], *bundle.id);
        log.has("net.dns", "other.cluster.test", "E_CAP_MISSING");
        log.has("net.connect", &format!("{PEER}:25"), "E_CAP_MISSING");
    }
}

/// Sends a line from the test hosts, and gives the connection with its own address.
fn knock(at: &str) -> std::io::Result<(TcpStream, String)> {
    let mut stream = from_peer(|| TcpStream::connect(at))?;
    writeln!(stream, "knock")?;
    stream.local_addr().map(|from| (stream, from.to_string()))
}

fn assert_served(session: &mut Session, listener: &str, at: &str) {
    let (stream, from) = knock(at).unwrap();
    session.expect(&[
        (&format!("accept in {listener}"), &format!("ok {from}")),
        ("receive in", "ok knock"),
        ("send in hello\\n", "ok"),
    ]);
    assert_eq!(BufReader::new(stream).lines().next().unwrap().unwrap(), "hello");
}

#[test]
fn a_pod_shares_its_loopback_and_its_ports_follow_net_listen() {
    let (lab, network, far) = (Lab::new(), PodNetwork::new(), PodNetwork::new());
    let listening = json!({"net": {"listen": ["ip:*:80"]}});
    let mut bundles = [(&listening, &network), (&json!({}), &network), (&listening, &far)].map(
        |(policy, network)| {
            let mut bundle = Bundle::new(&lab, "crun", policy);
            bundle.join(network);
            bundle
        },
    );
    let [mut server, mut sidecar, mut stranger] = bundles.each_mut().map(|bundle| bundle.session());
    for command in ["listen open 0.0.0.0:80", "listen closed 0.0.0.0:81", "udp-bind u 127.0.0.1:82"]
    {
        server.value(command);
    }
    sidecar.value("udp-bind u 127.0.0.1:83");
    sidecar.expect(&[("connect 127.0.0.1:81", "ok"), ("udp-send u 127.0.0.1:82 hi", "ok")]);
    assert_eq!(server.value("udp-receive u 60"), "2 127.0.0.1:83");
    stranger.expect(&[
        ("connect 127.0.0.1:81", "ECONNREFUSED"),
        (&format!("connect {}:80", network.address), "EACCES"),
    ]);

    stranger.value("listen open 0.0.0.0:80");
    assert_served(&mut server, "open", &format!("{}:80", network.address));
    assert_served(&mut stranger, "open", &format!("{}:80", far.address));
    let refused = knock(&format!("{}:81", network.address)).unwrap_err();
    assert_eq!(refused.kind(), std::io::ErrorKind::ConnectionRefused);

    // The broker's sockets there last as long as any of the pod's containers.
    sidecar.end();
    bundles[1].ending();
    assert_served(&mut server, "open", &format!("{}:80", network.address));
    let log = server.end();
    log.has("net.listen", &format!("{}:80", network.address), "allow");
    log.has("net.listen", &format!("{}:81", network.address), "E_CAP_MISSING");
    let listeners = format!("ip netns exec {} ss -Hlntuw", network.name);
    eventually("the broker left the pod's network", || sh(&listeners).is_empty().then_some(()));
}

#[test]
fn on_the_hosts_network_it_is_like_any_run_and_a_volume_can_hold_a_socket() {
    let (lab, port) = (Lab::new(), mirror());
    let echo = local_echo("127.0.0.1");
    lab.sh("mkdir sockets");
    let _servers = ["open", "closed"]
        .map(|name| UnixListener::bind(lab.path(&format!("sockets/{name}"))).unwrap());
    let policy = json!({
        "net": {"connect": [format!("dns:web.test:{port}")], "listen": ["ip:*:8099"], "unix": ["/s/{open,mine}"]},
        "fs": {"write": ["/s/*"]},
    });
    let mut bundle = Bundle::new(&lab, "crun", &policy);
    bundle.share("network", None);
    bundle.mount(&lab.path("sockets"), "/s");
    bundle.mount("/etc/resolv.conf", "/etc/resolv.conf");
    let mut session = bundle.session();
    session.expect(&[
        (&format!("dial c web.test:{port}"), &format!("ok {PEER}:{port}")),
        ("receive c", &format!("ok {HERE}")),
        (&format!("connect {echo}"), "EACCES"),
        ("listen l 0.0.0.0:8099", "ok 0.0.0.0:8099"),
        ("unix /s/open", "ok"),
        ("unix /s/closed", "EACCES"),
        ("unix-listen mine /s/mine", "ok"),
        ("unix-listen other /s/other", "ok"),
    ]);
    assert_served(&mut session, "l", &format!("{HERE}:8099"));
    assert_eq!(lab.sh("probe 'unix sockets/mine' 'unix sockets/other'"), "ok\nEACCES");
    assert_eq!(session.end().has("net.unix", "closed", "E_CAP_MISSING")["target"], "/s/closed");
}

#[test]
fn a_new_broker_adopts_live_containers_and_clears_up_after_the_others() {
    let (lab, port, network) = (Lab::new(), mirror(), PodNetwork::new());
    let policy = json!({
        "net": {"connect": [format!("dns:db.cluster.test:{port}")], "listen": ["ip:*:80"]},
        "fs": {"read": ["/opt/*"], "write": [{"pattern": "/work/*", "approve": true}]},
    });
    let mut bundle = Bundle::new(&lab, "runc", &policy);
    bundle.join(&network);
    let _resolver = resolver(&lab, &network, &mut bundle);
    let mut session = bundle.session();
    session.value("listen l 0.0.0.0:80");
    let [mut ending, mut paused] =
        [(); 2].map(|()| Bundle::bare(&lab, "crun", &json!({"fs": {"read": ["/opt/*"]}})));
    [&mut ending, &mut paused]
        .into_iter()
        .for_each(|it| it.start(&["/opt/busybox", "sleep", "1000"]));
    Output::of(&mut paused.oci(&["pause", &paused.id])).ok();
    let brokers_port =
        sh(&format!("ip netns exec {} ss -Hlnt | grep -o '127.0.0.1:[0-9]*'", network.name));
    session.tell("put /work/asked x");
    waiting(&lab, &session);

    Daemon::shared().kill();
    // With no broker a container stays confined, can be entered, and can be ended.
    let reading = process(&["/opt/busybox", "cat", "/etc/passwd", "/work"]);
    Output::of(&mut ending.exec(&reading)).fails(1, &["root:x", "Permission denied"]);
    Output::of(&mut ending.oci(&["delete", "--force", &ending.id])).ok();
    drop(Daemon::shared());

    // The call that the last broker had taken is refused, and the next is asked about.
    assert_eq!(session.hear(), "EACCES");
    assert_eq!(answered(&lab, &mut session, "put /work/asked x", "approve"), "ok");
    session.expect(&[
        (&format!("dial c db:{port}"), &format!("ok {PEER}:{port}")),
        ("receive c", &format!("ok {}", network.address)),
        ("list /root", "EACCES"),
    ]);
    assert!(session.ask(&format!("listen b {brokers_port}")).contains("in use"));
    assert_served(&mut session, "l", &format!("{}:80", network.address));
    session.call("budget.status", json!({})).unwrap();
    assert_eq!(paused.cgroup("cgroup.freeze"), "1");
    ending.ending();
    lab.log(&ending.id).has("fs.read", "/work", "E_CAP_MISSING");

    // Without its helper a broker would only seem to serve.
    let broker = Daemon::shared().pid();
    sh(&format!("kill -KILL $(pgrep -P {broker} -x beadle-sockets)"));
    eventually("it stopped", || {
        Daemon::output().contains("beadle-sockets has ended").then_some(())
    });
    Daemon::shared().restart(&[]);
    session.end();
    Output::of(&mut paused.oci(&["resume", &paused.id])).ok();
    drop(paused);
    eventually("nothing was left", || {
        (traces() + &sh("pgrep -af 'beadle oc[i]' || true")).is_empty().then_some(())
    });
}
