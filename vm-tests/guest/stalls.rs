//! Descriptors whose `close` waits, passed to the broker.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{self, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sockopt};
use rustix::process::{self, Pid, PidfdFlags, PidfdGetfdFlags, Resource, Rlimit, Signal, Uid};
use serde_json::{Value, json};

use crate::support::{Background, Daemon, Lab, Output, Session, eventually, sh};

const STATUS: &[u8] = b"{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"broker.status\"}\n";

/// A TCP server that reads nothing, so that its clients' data stays unsent.
struct Deaf(TcpListener);

impl Deaf {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        sockopt::set_socket_recv_buffer_size(&listener, 1).unwrap();
        net::listen(&listener, 1000).unwrap();
        Self(listener)
    }

    /// A socket whose last `close` waits for an hour.
    fn lingering(&self) -> TcpStream {
        let mut socket = TcpStream::connect(self.0.local_addr().unwrap()).unwrap();
        sockopt::set_socket_send_buffer_size(&socket, 16 << 10).unwrap();
        socket.set_nonblocking(true).unwrap();
        while socket.write(&[0; 4096]).is_ok() {}
        sockopt::set_socket_linger(&socket, Some(Duration::from_secs(3600))).unwrap();
        socket
    }
}

/// A FUSE file system of one file, which answers a flush from anyone but the broker.
struct Mute {
    path: String,
    unanswered: Arc<AtomicUsize>,
}

impl Mute {
    fn mount(lab: &Lab) -> Self {
        const OPEN: u32 = 14;
        const FLUSH: u32 = 25;
        const INIT: u32 = 26;
        const INTERRUPT: u32 = 36;
        const ENOSYS: i32 = 38;
        sh("modprobe fuse");
        let (path, broker) = (lab.file("mute", ""), Daemon::shared().pid());
        let mut device = File::options().read(true).write(true).open("/dev/fuse").unwrap();
        let options =
            format!("fd={},rootmode=100666,user_id=0,group_id=0,allow_other", device.as_raw_fd());
        let options = std::ffi::CString::new(options).unwrap();
        rustix::mount::mount("mute", &path, "fuse", MountFlags::empty(), &*options).unwrap();
        let unanswered = Arc::new(AtomicUsize::new(0));
        let count = unanswered.clone();
        std::thread::spawn(move || {
            let mut request = vec![0; 1 << 16];
            while device.read(&mut request).is_ok() {
                let word = |at: usize| u32::from_ne_bytes(request[at..at + 4].try_into().unwrap());
                let (opcode, thread) = (word(4), word(32));
                let (error, body): (i32, &[u32]) = match opcode {
                    // Protocol 7.22, whose answer is the shortest, with writes of one page.
                    INIT => (0, &[7, 22, 0, 0, 0, 4096]),
                    OPEN => (0, &[0; 4]),
                    FLUSH if Path::new(&format!("/proc/{broker}/task/{thread}")).exists() => {
                        count.fetch_add(1, SeqCst);
                        continue;
                    }
                    FLUSH => (0, &[]),
                    INTERRUPT => continue,
                    _ => (-ENOSYS, &[]),
                };
                let length = 16 + 4 * body.len() as u32;
                let mut answer =
                    [&length.to_ne_bytes(), &error.to_ne_bytes(), &request[8..16]].concat();
                answer.extend(body.iter().flat_map(|word| word.to_ne_bytes()));
                let _ = device.write(&answer);
            }
        });
        Self { path, unanswered }
    }
}

impl Drop for Mute {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.path, UnmountFlags::FORCE | UnmountFlags::DETACH);
    }
}

/// Keeps the broker stopped, so that what is sent and closed meanwhile has no holder but its queue.
struct Paused;

impl Paused {
    fn new() -> Self {
        let daemon = Daemon::shared();
        daemon.signal(Signal::STOP);
        let status = format!("/proc/{}/status", daemon.pid());
        eventually("the broker stopped", || fs::read_to_string(&status).ok()?.find("T (stopped)"));
        Self
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        Daemon::shared().signal(Signal::CONT);
    }
}

fn control_socket() -> PathBuf {
    let folders =
        fs::read_dir("/run/beadle").unwrap().map(|entry| entry.unwrap().path().join("control"));
    let is_shared = |path: &PathBuf| {
        let peer =
            UnixStream::connect(path).ok().and_then(|socket| sockopt::socket_peercred(socket).ok());
        peer.is_some_and(|peer| peer.pid.as_raw_pid() as u32 == Daemon::shared().pid())
    };
    folders.into_iter().find(is_shared).unwrap()
}

fn as_stranger<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let stranger = || {
        rustix::thread::set_thread_res_uid(None, Uid::from_raw(1002), None).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(stranger).join().unwrap())
}

/// A connection that a live member of the group `beadle` made.
fn as_member(control: &Path) -> (UnixStream, Background) {
    let socket = net::socket_with(
        net::AddressFamily::UNIX,
        net::SocketType::STREAM,
        net::SocketFlags::CLOEXEC,
        None,
    )
    .unwrap();
    let script = "$| = 1; connect(STDIN, pack('Sa108', 1, shift)) or die; print 1; sleep";
    let mut member = Command::new("setpriv");
    member
        .args(["--reuid=1001", "--regid=1001", "--groups=977", "perl", "-e", script])
        .arg(control);
    let mut member = Background(
        member.stdin(socket.try_clone().unwrap()).stdout(Stdio::piped()).spawn().unwrap(),
    );
    member.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    (socket.into(), member)
}

fn attach(connection: impl AsFd, bytes: &[u8], files: &[BorrowedFd], flags: SendFlags) {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(16))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    assert!(control.push(SendAncillaryMessage::ScmRights(files)));
    net::sendmsg(connection, &[IoSlice::new(bytes)], &mut control, flags).unwrap();
}

fn pass(connection: impl AsFd, file: impl AsFd) {
    attach(connection, STATUS, &[file.as_fd()], SendFlags::empty());
}

/// Why the broker refused. It must then have ended the connection.
fn refusal(connection: &UnixStream) -> String {
    connection.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    // Once the broker has closed with our bytes unread, the end shows as a reset.
    let is_end = |error: &io::Error| error.kind() == io::ErrorKind::ConnectionReset;
    let lines = BufReader::new(connection).lines();
    let lines = lines.take_while(|line| !line.as_ref().is_err_and(is_end));
    let lines = Vec::from_iter(lines.map(Result::unwrap));
    let answer: Value = serde_json::from_str(lines.last().unwrap()).unwrap();
    answer["error"]["data"]["reason"].as_str().unwrap().into()
}

fn side_threads() -> usize {
    let names = sh(&format!("cat /proc/{}/task/*/comm || true", Daemon::shared().pid()));
    names.lines().filter(|name| *name == "isolated").count()
}

/// `kill`, a time budget, `halt`, and a launcher that passes its seccomp listener.
fn assert_broker_works(lab: &Lab) {
    Output::of(Command::new("timeout").args(["90", "beadle", "ps"])).ok();
    let mut killed = lab.session(&json!({}), &["--strict"]);
    lab.beadle(&["kill", &killed.id]).ok();
    assert_eq!(killed.wait(), Some(137));
    lab.script(&json!({"budgets": {"cpu_ns": 200_000_000}}), "while :; do :; done")
        .fails(124, &["cpu_ns"]);
    let halted = lab.session(&json!({}), &[]);
    lab.beadle(&["halt"]).ok();
    let state = lab.beadle(&["status", &halted.id, "--json"]).rows()[0]["state"].take();
    lab.beadle(&["kill", &halted.id]).ok();
    lab.beadle(&["resume"]).ok();
    assert_eq!(state, "frozen");
}

#[test]
fn a_strangers_lingering_sockets_hold_up_nothing() {
    let (lab, deaf, control) = (Lab::new(), Deaf::new(), control_socket());
    process::setrlimit(
        Resource::Nofile,
        Rlimit { current: Some(4096), maximum: process::getrlimit(Resource::Nofile).maximum },
    )
    .unwrap();
    let connect = || UnixStream::connect(&control).unwrap();
    let paused = Paused::new();
    let (open, _idle, beyond) = as_stranger(|| {
        let open = [(); 4].map(|()| connect());
        pass(&open[0], deaf.lingering());
        let many = [(); 16].map(|()| deaf.lingering());
        attach(&open[1], STATUS, &many.each_ref().map(AsFd::as_fd), SendFlags::empty());
        attach(&open[2], b"!", &[deaf.lingering().as_fd()], SendFlags::OOB);
        // Behind more than one read takes, and behind one another.
        (&open[3]).write_all(&[b' '; 50_000]).unwrap();
        (0..4).for_each(|_| pass(&open[3], deaf.lingering()));
        (0..40).for_each(|_| pass(connect(), deaf.lingering()));
        (open, Vec::from_iter((0..1100).map(|_| connect())), connect())
    });
    pass(&beyond, deaf.lingering());
    drop(paused);
    assert_eq!(open.each_ref().map(refusal), ["E_POLICY_DENIED"; 4]);
    assert_eq!(refusal(&beyond), "E_LIMIT");
    assert_broker_works(&lab);
    eventually("the broker had closed them all", || (side_threads() == 0).then_some(()));
}

#[test]
fn a_file_that_never_closes_costs_few_threads_and_only_its_sender() {
    let (lab, deaf, control) = (Lab::new(), Deaf::new(), control_socket());
    sh("echo 'beadle:x:977:' >> /etc/group");
    let mute = Mute::mount(&lab);
    let file = File::open(&mute.path).unwrap();
    for _ in 0..20 {
        let connection = as_stranger(|| UnixStream::connect(&control).unwrap());
        pass(&connection, &file);
        assert_eq!(refusal(&connection), "E_POLICY_DENIED");
    }
    assert_eq!(mute.unanswered.load(SeqCst), 0);

    let (connection, _member) = as_member(&control);
    let paused = Paused::new();
    pass(&connection, deaf.lingering());
    drop(paused);
    assert_eq!(refusal(&connection), "E_MALFORMED");
    eventually("the socket was closed", || (side_threads() == 0).then_some(()));
    for sent in 0..10 {
        let (connection, _member) = as_member(&control);
        pass(&connection, &file);
        assert_eq!(refusal(&connection), if sent < 8 { "E_MALFORMED" } else { "E_LIMIT" });
    }
    eventually("eight threads were stuck", || (mute.unanswered.load(SeqCst) == 8).then_some(()));
    assert_broker_works(&lab);
    let strict_run_as = |uid: u32| {
        sh(&format!(
            "cd {}; HOME=/nowhere setpriv --reuid {uid} --regid {uid} --groups 977 beadle run --strict -- id -u",
            lab.dir
        ))
    };
    assert_eq!(strict_run_as(1003), "1003");
    drop(mute);
    eventually("the threads came free", || (side_threads() == 0).then_some(()));
    assert_eq!(strict_run_as(1001), "1001");
}

#[test]
fn lingering_sockets_on_a_runs_socket_and_gateway_hold_up_nothing() {
    let (lab, deaf) = (Lab::new(), Deaf::new());
    let server = json!({"command": ["probe", "mcp"], "policy": lab.file("server.json", "{}")});
    let policy = json!({"tools": {"allow": ["echo"], "servers": {"odd": server}}});
    let script = "read line; echo ok $BEADLE_RUN_ID; exec beadle mcp odd";
    let mut session = Session::start(&lab, &mut lab.confined(&policy, &[], &["sh", "-c", script]));
    assert!(session.ask(r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#).contains("result"));
    // No socket of a run can linger, so the test writes to the run's two connections itself.
    let pid = lab.beadle(&["status", &session.id, "--json"]).rows()[0]["pid"].as_i64().unwrap();
    let client =
        process::pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let [calls, gateway]: [OwnedFd; 2] = [3, 4]
        .map(|number| process::pidfd_getfd(&client, number, PidfdGetfdFlags::empty()).unwrap());
    let paused = Paused::new();
    pass(&calls, deaf.lingering());
    pass(&gateway, deaf.lingering());
    drop(paused);
    assert_eq!(refusal(&calls.into()), "E_MALFORMED");
    eventually("the gateway closed", || session.launcher.0.try_wait().unwrap());
    assert_broker_works(&lab);
}
