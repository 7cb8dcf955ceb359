//! Things of the host's that a process can reach with no capability, tried as uid 0 with every path
//! granted.

use std::fs::{self, File};
use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use serde_json::json;

use crate::doors::generous;
use crate::support::arch::numbered;
use crate::support::{Background, Lab, Output, either, eventually, kernel_is_at_least, sh};

struct CorePattern(String);

impl CorePattern {
    fn set(pattern: &str) -> Self {
        let before = sh("cat /proc/sys/kernel/core_pattern");
        // With a limit, the crashing process waits for its helper.
        fs::write("/proc/sys/kernel/core_pipe_limit", "4").unwrap();
        fs::write("/proc/sys/kernel/core_pattern", pattern).unwrap();
        Self(before)
    }
}

impl Drop for CorePattern {
    fn drop(&mut self) {
        fs::write("/proc/sys/kernel/core_pattern", &self.0).unwrap();
    }
}

#[test]
fn no_core_limit_starts_the_hosts_helper() {
    let lab = Lab::new();
    let helper = lab
        .file("helper", format!("#!/bin/sh\ncat > /dev/null; echo ran >> {}\n", lab.path("mark")));
    let _pattern = CorePattern::set(&format!("|{helper}"));
    let crash = "sh -ec 'ulimit -c 0; echo set; kill -SEGV $$' || true";
    assert_eq!(lab.script(&generous(), crash).ok(), "set");
    // Setting and reading in one call cannot be ignored, so it is refused.
    let both = "($new, $old) = (pack('QQ', 0, 0)) x 2; print syscall(SYS_prlimit64, 0, 4, $new, $old) ? 0 + $! : 'ok'; kill 11, $$ if !fork; wait";
    assert_eq!(lab.perl(Some(&generous()), both), "1");
    lab.log("last").has("sys core-dump", "", "E_POLICY_DENIED");
    // Nor does a caller pass its own limit of 0 on, whichever way the command is started.
    lab.file("all.json", generous().to_string());
    for options in ["", "--strict"] {
        lab.sh(&format!(
            "ulimit -c 0; beadle run -q {options} --policy all.json -- sh -c 'kill -SEGV $$' || test $? = 139"
        ));
    }
    assert!(!fs::exists(lab.path("mark")).unwrap());
    assert_eq!(lab.sh(&format!("{crash}; cat mark")), "set\nran");

    // The kernel takes a socket as its pattern only from the first mount namespace, which the suite
    // leaves to run in a PID namespace. Only outside that does it see the kernel's threads.
    let is_outermost = fs::read_to_string("/proc/2/comm").is_ok_and(|name| name == "kthreadd\n");
    // Only the hooks see that connection.
    if either(true, false) && kernel_is_at_least([6, 16]) && is_outermost {
        let collector = std::os::unix::net::UnixListener::bind(lab.path("collector")).unwrap();
        collector.set_nonblocking(true).unwrap();
        let _pattern = CorePattern::set(&format!("@{}", lab.path("collector")));
        lab.script(&generous(), crash).ok();
        assert!(collector.accept().is_err());
        lab.log("last").has("sys core-dump", "", "E_POLICY_DENIED");
        let _free = Background(Command::new("sh").args(["-c", "kill -SEGV $$"]).spawn().unwrap());
        eventually("an unconfined crash reached the socket", || collector.accept().ok());
    }
}

#[test]
fn of_its_own_part_of_proc_a_run_writes_only_what_affects_one_process() {
    let lab = Lab::new();
    lab.sh("modprobe pktgen; mkdir proc; mount -t proc none proc");
    let refused = [
        "put /proc/self/autogroup 0",
        "write /proc/self/net/pktgen/pgctrl",
        "write proc/self/autogroup",
        "write /proc/self/timens_offsets",
    ];
    let allowed = [
        "put /proc/self/comm x",
        "put /proc/thread-self/comm y",
        "put /proc/self/oom_score_adj 9",
        "open /proc/self/mem rw",
    ];
    for policy in [generous(), json!({})] {
        let mut session = lab.session(&policy, &[]);
        session.expect(&refused.map(|command| (command, "EPERM")));
        session.expect(&allowed.map(|command| (command, "ok")));
        session.end().has("fs.write", "/proc/self/autogroup", "E_POLICY_DENIED");
    }
    lab.expect(
        &generous(),
        &[("put proc/self/comm x", either("ok", "EPERM")), ("chmod proc/self/net/dev", "EPERM")],
    );
    lab.expect_unconfined(&refused);
    lab.sh("umount proc; rmmod pktgen");
}

#[test]
fn message_queues_namespaces_and_the_kernels_file_systems_are_closed_wherever_they_are_mounted() {
    let lab = Lab::new();
    lab.sh("mkdir queues pstore fusectl; touch net; modprobe fuse; mount -t mqueue none queues; touch queues/host
            mount -t pstore none pstore; mount -t fusectl none fusectl; mount --bind /proc/self/ns/net net");
    let attempts = [
        "read queues/host",
        "write queues/host",
        "list queues",
        "read net",
        "chown pstore",
        "chown fusectl",
    ];
    let log = lab.expect(&generous(), &attempts.map(|command| (command, "EPERM")));
    log.has("fs.read", "queues/host", "E_POLICY_DENIED");
    lab.expect_unconfined(&attempts);
    lab.sh("rm queues/host; umount queues pstore fusectl net");
}

#[test]
fn a_user_namespace_of_the_same_user_cannot_be_joined() {
    let lab = Lab::new();
    let owner =
        Background(Command::new("unshare").args(["--user", "sleep", "1000"]).spawn().unwrap());
    let pid = owner.0.id();
    eventually("it had its namespace", || {
        sh(&format!("cat /proc/{pid}/comm")).eq("sleep").then_some(())
    });
    let join = |command: &mut Command| {
        Output::of(command.stdin(File::open(format!("/proc/{pid}/ns/user")).unwrap())).ok()
    };
    let perl = ["perl", "-e", &numbered("print syscall(SYS_setns, 0, 0) ? 0 + $! : 'ok'")];
    assert_eq!(join(&mut lab.confined(&generous(), &[], &perl)), "1");
    assert_eq!(
        join(Command::new("setpriv").args(["--bounding-set=-all", "--inh-caps=-all"]).args(perl)),
        "ok"
    );
}

#[test]
fn a_process_of_a_run_that_has_every_capability_still_cannot_mount() {
    let lab = Lab::new();
    lab.sh("mkdir m n; mount -t tmpfs none m; mount -t tmpfs none n; mkdir m/old");
    let mut session = lab.session(&generous(), &[]);
    let cgroup = session
        .value("cat /proc/self/cgroup")
        .lines()
        .last()
        .unwrap()
        .replace("0::", "/sys/fs/cgroup");
    // mount, remount, move_mount, pivot_root, umount and chroot.
    let calls = "($m, $n, $t, $e, $o, $r) = ('m', 'n', 'tmpfs', '', 'm/old', '/'); sub try { print $_[0] < 0 ? 0 + $! : 'ok', ' ' }
        syscall(SYS_unshare, 0x20000); try syscall(SYS_mount, 0, $r, 0, 0x44000, 0); try syscall(SYS_mount, $t, $n, $t, 0, 0);
        $p = syscall(433, -100, $m, 0); try syscall(431, $p, 7, 0, 0, 0); syscall(SYS_close, $p);
        try syscall(429, syscall(428, -100, $m, 1), $e, -100, $n, 4); try syscall(SYS_umount2, $n, 2); try syscall(SYS_chroot, $r);
        try syscall(SYS_pivot_root, $m, $o)";
    let enter = format!("open(G, '>', '{cgroup}/cgroup.procs'); syswrite(G, 0) or die $!; {calls}");
    assert_eq!(lab.perl(None, &enter), "1 1 1 1 1 1 1");
    assert_eq!(lab.perl(None, calls), "ok ok ok ok ok ok ok");
    lab.sh("umount m n");
    session.end().has("sys mount", "", "E_POLICY_DENIED");
}

#[test]
fn a_port_can_be_shared_within_a_run_but_not_with_the_host() {
    use rustix::net::sockopt::{set_socket_reuseaddr, set_socket_reuseport};
    use rustix::net::{AddressFamily, SocketType, bind, listen, socket};
    let lab = Lab::new();
    let serve = |family, kind, address: &str| {
        let socket = socket(family, kind, None).unwrap();
        set_socket_reuseport(&socket, true)
            .and_then(|()| set_socket_reuseaddr(&socket, true))
            .unwrap();
        bind(&socket, &address.parse::<std::net::SocketAddr>().unwrap()).unwrap();
        let _ = listen(&socket, 1);
        socket
    };
    let four = TcpListener::from(serve(AddressFamily::INET, SocketType::STREAM, "0.0.0.0:0"));
    let six = TcpListener::from(serve(AddressFamily::INET6, SocketType::STREAM, "[::]:0"));
    let datagrams = UdpSocket::from(serve(AddressFamily::INET, SocketType::DGRAM, "0.0.0.0:0"));
    let [four, six, udp] =
        [four.local_addr(), six.local_addr(), datagrams.local_addr()].map(|at| at.unwrap().port());
    let script = format!(
        "sub share {{ my ($family, $kind, $option, $port, $host) = @_; socket(my $s, $family, $kind, 0); push @all, $s if $kind == 1;
            setsockopt($s, 1, $option, 1); $done = bind($s, pack('SnNx20', $family, $port, $host)); print $done ? 'ok' : 0 + $!, ' ';
            listen($s, 1); unpack('x2n', getsockname($s)) }}
        share(2, 1, 15, {four}, 0); share(2, 1, 15, {four}, 0x7f000001); share(10, 1, 15, {six}, 0); share(2, 1, 15, {six}, 0);
        share(2, 2, 15, {udp}, 0); share(2, 2, 2, {udp}, 0); share(2, 1, 15, share(2, 1, 15, 0, 0), 0)"
    );
    assert_eq!(lab.perl(Some(&generous()), &script), "98 98 98 98 98 98 ok ok");
    lab.log("last").has("net.listen bind", &format!("0.0.0.0:{four}"), "E_POLICY_DENIED");
    assert_eq!(lab.perl(None, &script), ["ok"; 8].join(" "));
}
