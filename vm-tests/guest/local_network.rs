//! Traffic within a run needs no rule. Everything else on the host needs one.

use std::io::{self, Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};

use serde_json::json;

use crate::files::workspace;
use crate::support::hosts::{self, HERE, PEER, from_peer, local_echo};
use crate::support::{Lab, Session};
use crate::support::{either, is_landlock};

/// The hooks refuse such clients at once. Under Landlock they are reset when the run next accepts.
fn are_turned_away<const N: usize>(
    session: &mut Session,
    listener: &str,
    at: &str,
    clients: [io::Result<TcpStream>; N],
) {
    session.value(&format!("dial own {at}"));
    session.value(&format!("accept next {listener}"));
    session.expect(&[("send own hi", "ok"), ("receive next", "ok hi")]);
    for client in clients {
        assert_eq!(client.is_ok(), is_landlock());
        assert!(client.and_then(|mut stream| stream.read(&mut [0])).is_err());
    }
}

#[test]
fn a_run_reaches_its_own_sockets() {
    let lab = Lab::new();
    let mut session = lab.session(&workspace(), &[]);
    for (bound, dialled) in [
        ("127.0.0.1", "127.0.0.1"),
        ("[::1]", "[::1]"),
        ("[::]", "127.0.0.1"),
        ("0.0.0.0", "0.0.0.0"),
    ] {
        let port = session
            .value(&format!("listen server {bound}:0"))
            .rsplit(':')
            .next()
            .unwrap()
            .to_owned();
        session.value(&format!("dial client {dialled}:{port}"));
        session.value("accept peer server");
        session.expect(&[("send client hello", "ok"), ("receive peer", "ok hello")]);
    }
    let (one, other) =
        (session.value("udp-bind one 127.0.0.1:0"), session.value("udp-bind other 127.0.0.1:0"));
    session.expect(&[
        (&format!("udp-send one {other} hi"), "ok"),
        ("udp-receive other 30", &format!("ok 2 {one}")),
    ]);
    session.expect(&[
        ("socketpair", "ok"),
        ("unix-listen a sock", "ok"),
        ("unix sock", "ok"),
        ("unix-listen b @own", "ok"),
        ("unix @own", "ok"),
    ]);
    assert!(session.end().0.iter().all(|row| row["verdict"] == "allow"));
}

#[test]
fn the_hosts_loopback_services_are_closed_unless_named() {
    let lab = Lab::new();
    let (named, other, six) = (local_echo("127.0.0.1"), local_echo("127.0.0.1"), local_echo("::1"));
    let port = other.rsplit(':').next().unwrap();
    let closed =
        [other.clone(), six, format!("0.0.0.0:{port}"), format!("[::ffff:127.0.0.1]:{port}")]
            .map(|to| format!("connect {to}"));
    lab.expect_unconfined(&closed.each_ref().map(String::as_str));
    let mut session =
        lab.session(&json!({"net": {"connect": [format!("ip:{named}"), "ip:*:*"]}}), &[]);
    session.expect(&closed.each_ref().map(|command| (command.as_str(), "EACCES")));
    session.expect(&[
        (&format!("dial c {named}"), &format!("ok {named}")),
        ("send c hi", "ok"),
        ("receive c", "ok hi"),
    ]);
    let log = session.end();
    log.has("net.connect", &named, "allow");
    log.has("net.connect", &other, "E_CAP_MISSING");
}

#[test]
fn a_runs_sockets_are_closed_to_the_host_and_to_other_runs() {
    hosts::start();
    let lab = Lab::new();
    let mut session = lab.session(&workspace(), &[]);
    session.expect(&[
        ("listen a 0.0.0.0:8101", "ok 0.0.0.0:8101"),
        ("unix-listen b sock", "ok"),
        ("unix-listen c @private", "ok"),
    ]);
    session.value("udp-bind u 0.0.0.0:8101");
    let strangers =
        [TcpStream::connect("127.0.0.1:8101"), from_peer(|| TcpStream::connect((HERE, 8101)))];
    are_turned_away(&mut session, "a", "127.0.0.1:8101", strangers);
    let stranger = UnixStream::connect(lab.path("sock"));
    session.expect(&[
        ("unix-dial own sock", "ok"),
        ("unix-accept next b", "ok"),
        ("send own hi", "ok"),
        ("receive next", "ok hi"),
    ]);
    assert!(!stranger.and_then(|mut stream| stream.read(&mut [0])).is_ok_and(|count| count > 0));
    from_peer(|| UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b"x", (HERE, 8101)).unwrap());
    // Landlock can close a UDP socket only to other hosts.
    if !is_landlock() {
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"x", "127.0.0.1:8101").unwrap();
    }
    let attempts = [
        ("connect 127.0.0.1:8101", "EACCES"),
        ("unix sock", "EACCES"),
        ("unix @private", "EACCES"),
        ("udp-connected 127.0.0.1:8101", either("EPERM", "EPIPE")),
    ];
    lab.expect(&workspace(), &attempts);
    session.expect(&[("udp-receive u 2", "EAGAIN")]);
    session.end().has("net.listen", &format!("{HERE}:8101"), "E_CAP_MISSING");
}

#[test]
fn unix_sockets_open_by_path_or_abstract_name() {
    let lab = Lab::new();
    let by_name = |name: &str| {
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap()
    };
    let _streams = [
        UnixListener::bind(lab.path("db.sock")).unwrap(),
        UnixListener::bind(lab.path("engine")).unwrap(),
        by_name("named"),
        by_name("bus"),
    ];
    let _datagrams =
        ["log.sock", "journal"].map(|name| UnixDatagram::bind(lab.path(name)).unwrap());
    let policy = json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"]}, "net": {"unix": ["${CWD}/*.sock", "@named"]}});
    let closed = [
        ("unix engine", "EACCES"),
        ("unix @bus", "EACCES"),
        ("unix-send journal", "EACCES"),
        ("rename engine engine.sock", "EACCES"),
    ];
    let log = lab.expect(
        &policy,
        &[
            &[("unix db.sock", "ok"), ("unix @named", "ok"), ("unix-send log.sock", "ok")],
            &closed[..],
        ]
        .concat(),
    );
    log.has("net.unix", "db.sock", "allow");
    log.has("net.unix", "@bus", "E_CAP_MISSING");
    lab.expect_unconfined(&closed.map(|(command, _)| command));
}

#[test]
fn other_protocols_are_refused_at_once() {
    hosts::start();
    let lab = Lab::new();
    crate::support::sh("echo 0 1000 > /proc/sys/net/ipv4/ping_group_range; modprobe vsock");
    // ICMP, raw, packet, vsock, MPTCP, and netlink other than routes.
    let families = ["2 2 1", "2 3 6", "17 3 0", "40 1 0", "2 1 262", "16 3 15"]
        .map(|kind| format!("socket {kind}"));
    lab.expect_unconfined(&families.each_ref().map(String::as_str));
    let mut session = lab.session(&json!({"net": {"connect": [format!("ip:{PEER}:*")]}}), &[]);
    session.expect(&families.each_ref().map(|command| (command.as_str(), "EACCES")));
    session.value("udp-bind u 0.0.0.0:0");
    session.expect(&[
        (&format!("udp-send u {PEER}:443 x"), "EACCES"),
        (&format!("udp-connected {PEER}:444"), either("EPERM", "EPIPE")),
    ]);
    let log = session.end();
    log.has("net.connect send", ":443", "E_CAP_MISSING");
    log.has("net.connect send", ":444", "E_CAP_MISSING");
    log.has("net.connect socket", "(family 40, type 1, protocol 0)", "E_CAP_MISSING");
}

#[test]
fn net_listen_opens_a_port_and_its_bytes_are_counted() {
    hosts::start();
    let lab = Lab::new();
    let policy = json!({"net": {"listen": ["ip:*:8102", "ip:127.0.0.1:8103"]}, "budgets": {"network_bytes": 1000}});
    let mut session = lab.session(&policy, &[]);
    session.expect(&[
        ("listen wide [::]:8102", "ok [::]:8102"),
        ("listen near 0.0.0.0:8103", "ok 0.0.0.0:8103"),
    ]);
    are_turned_away(
        &mut session,
        "near",
        "127.0.0.1:8103",
        [from_peer(|| TcpStream::connect((HERE, 8103)))],
    );
    let clients = [
        ("wide", from_peer(|| TcpStream::connect((HERE, 8102)))),
        ("wide", from_peer(|| TcpStream::connect("[2001:db8::1]:8102"))),
        ("near", TcpStream::connect("127.0.0.1:8103")),
    ];
    let mut clients = clients.map(|(listener, client)| (listener, client.unwrap()));
    for (listener, client) in &mut clients {
        let seen: std::net::SocketAddr =
            session.value(&format!("accept c {listener}")).parse().unwrap();
        assert_eq!(
            std::net::SocketAddr::new(seen.ip().to_canonical(), seen.port()),
            client.local_addr().unwrap()
        );
        client.write_all(b"ping").unwrap();
        session.expect(&[("receive c", "ok ping"), ("send c pong!", "ok")]);
        client.read_exact(&mut [0; 5]).unwrap();
    }
    assert_eq!(session.used("network_bytes"), 27);
    session.expect(&[("fill c 5000", "ok")]);
    let mut rest = Vec::new();
    assert!(clients[2].1.read_to_end(&mut rest).is_err());
    assert_eq!(rest.len(), 1000 - 27);
    let log = session.end();
    assert!(
        log.has("net.listen", &format!("{HERE}:8102"), "allow")["peer"]
            .as_str()
            .unwrap()
            .starts_with(PEER)
    );
    assert_eq!(
        log.has("net.close", "127.0.0.1:8103", "E_BUDGET_EXCEEDED")["bytes_out"],
        1000 - 27 + 5
    );
}
