//! No argument that another thread swaps after the check decides anything.

use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixListener};

use serde_json::json;

use crate::files::on_disk;
use crate::support::Lab;
use crate::support::hosts::local_echo;

/// Races each kind of call between the folder `a`, which is open, and `b`, which is denied.
fn race(lab: &Lab, kinds: &[&str], ports: [u16; 2]) {
    lab.file("races.c", include_str!("races.c"));
    lab.sh("cc -w -o races races.c; mkdir -p a b; echo b > b/f; touch readonly; cp /bin/true a/p; cp /bin/false b/p
        setfattr -n user.side -v b b/f; ln -s . a/in; ln -s ../b a/out");
    let policy = json!({
        "fs": {"read": ["${CWD}/**"], "write": ["${CWD}/a/**"], "deny": ["${CWD}/b/**"]},
        "net": {"connect": [format!("ip:127.0.0.1:{}", ports[0])], "unix": ["${CWD}/a/*"]},
    });
    let closed = || lab.sh("stat -c '%n %s %a %h %y %z' b b/* readonly; lsattr readonly");
    let (before, ports) = (closed(), ports.map(|port| port.to_string()));
    for kind in kinds {
        lab.sh("rm -rf a/n; echo a > a/f; setfattr -n user.side -v a a/f");
        assert_eq!(
            lab.run(&policy, &["./races", kind, &ports[0], &ports[1]]).ok(),
            "both",
            "{kind}"
        );
        assert_eq!(closed(), before, "{kind}");
    }
}

#[test]
fn a_swapped_path_link_or_descriptor_never_reaches_a_closed_file() {
    let kinds = [
        "open",
        "link-swap",
        "create",
        "mkdir",
        "symlink",
        "link",
        "rename",
        "unlink",
        "truncate",
        "chmod",
        "chown",
        "times",
        "setxattr",
        "getxattr",
        "watch",
        "fchmod",
        "ioctl",
        "unix-bind",
    ];
    race(&on_disk("races"), &kinds, [1, 2]);
}

/// Under Landlock the closed program is inside the floor, so it starts, and is killed at its first call.
#[test]
fn a_swapped_program_that_is_denied_never_gets_to_run() {
    let lab = on_disk("exec-races");
    race(&lab, &["exec"], [1, 2]);
    lab.log("last").has("fs.exec", "b/p", "E_POLICY_DENIED");
}

#[test]
fn a_swapped_address_or_socket_never_reaches_a_closed_one() {
    let lab = on_disk("socket-races");
    lab.sh("mkdir a b");
    let (open, closed) = (
        UnixListener::bind(lab.path("a/s")).unwrap(),
        UnixListener::bind(lab.path("b/s")).unwrap(),
    );
    std::thread::spawn(move || open.incoming().for_each(drop));
    let datagrams = ["a/d", "b/d"].map(|name| UnixDatagram::bind(lab.path(name)).unwrap());
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind(tcp.local_addr().unwrap()).unwrap();
    let allowed = local_echo("127.0.0.1").rsplit(':').next().unwrap().parse().unwrap();

    let kinds = ["connect", "sendto", "sendmsg", "socket-swap", "unix-connect", "unix-send"];
    race(&lab, &kinds, [allowed, tcp.local_addr().unwrap().port()]);
    [
        closed.set_nonblocking(true),
        tcp.set_nonblocking(true),
        udp.set_nonblocking(true),
        datagrams[1].set_nonblocking(true),
    ]
    .into_iter()
    .for_each(Result::unwrap);
    assert!(closed.accept().is_err() && tcp.accept().is_err());
    assert!(udp.recv(&mut [0]).is_err() && datagrams[1].recv(&mut [0]).is_err());
    assert_eq!(datagrams[0].recv(&mut [0]).unwrap(), 1);
}
