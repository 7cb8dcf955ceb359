//! Descriptors that come from outside, and devices.

use std::fs::File;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;

use rustix::event::EventfdFlags;
use rustix::mount::{FsOpenFlags, fsopen};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde_json::json;

use crate::doors::generous;
use crate::support::hosts::local_echo;
use crate::support::{Lab, Output, Session};

#[test]
fn a_passed_descriptor_is_judged_like_an_open() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    let listener = UnixListener::bind(lab.path("door")).unwrap();
    let (open, closed) = (lab.file("open", ""), lab.file("closed", ""));
    let offers: [OwnedFd; 9] = [
        File::open(&open).unwrap().into(),
        rustix::pipe::pipe().unwrap().0,
        rustix::event::eventfd(0, EventfdFlags::CLOEXEC).unwrap(),
        File::options().write(true).open(&open).unwrap().into(),
        File::open(&closed).unwrap().into(),
        TcpStream::connect(echo).unwrap().into(),
        File::open("/proc/self/ns/net").unwrap().into(),
        File::open("/proc/self/ns/user").unwrap().into(),
        fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC).unwrap(),
    ];
    let taken = |session: &mut Session| {
        session.expect(&[("unix-dial s door", "ok")]);
        let peer = listener.accept().unwrap().0;
        offers.each_ref().map(|offer| {
            let (mut space, offer) =
                ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [offer.as_fd()]);
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&offer));
            sendmsg(&peer, &[IoSlice::new(b"x")], &mut control, SendFlags::empty()).unwrap();
            session.value("take s") == "true"
        })
    };
    assert_eq!(taken(&mut lab.free_session()), [true; 9]);
    let mut session =
        lab.session(&json!({"fs": {"read": [open]}, "net": {"unix": ["${CWD}/door"]}}), &[]);
    assert_eq!(taken(&mut session), [true, true, true, false, false, false, false, false, false]);
    let log = session.end();
    log.has("fs.read receive", "/open", "allow");
    log.has("fs.read receive", "/closed", "E_CAP_MISSING");
    log.has("sys receive", "", "E_POLICY_DENIED");
}

#[test]
fn no_rule_opens_a_disk_and_only_a_rule_for_dev_opens_another_device() {
    let lab = Lab::new();
    lab.sh("modprobe loop; mknod disk b 7 0; mknod console c 4 1; mknod /dev/sg0 c 21 0");
    let attempts = [
        ("open /dev/loop0 rw", "EPERM"),
        ("read disk", "EPERM"),
        ("open /dev/tty1 rw", "EACCES"),
        ("read console", "EACCES"),
        ("write /dev/kmsg", "EACCES"),
    ];
    lab.expect_unconfined(&attempts.map(|(command, _)| command));
    lab.expect(&generous(), &attempts).has("fs.write", "/dev/kmsg", "E_CAP_MISSING");
    let named = json!({"fs": {"read": ["/**", "/dev/**"], "write": ["/**", "/dev/kmsg"]}});
    lab.expect(
        &named,
        &[
            ("write /dev/kmsg", "ok"),
            ("read /dev/tty1", "ok"),
            ("write /dev/tty1", "EACCES"),
            ("read /dev/loop0", "EPERM"),
            ("read /dev/sg0", "EPERM"),
        ],
    );

    let own_terminal = "use POSIX; sysopen(L, '/dev/ptmx', 2); $n = pack('l', 0); ioctl(L, 0x40045431, $n); ioctl(L, 0x80045430, $n); \
print sysopen(T, '/dev/pts/' . unpack('l', $n), 2 | O_NOCTTY)";
    assert_eq!(lab.run(&generous(), &["perl", "-e", own_terminal]).ok(), "1");
    // A sub-run does not get a device by naming what its parent's `/**` matches.
    let inner = lab.file("inner.json", named.to_string());
    let sub_run =
        ["beadle", "run", "--policy", &inner, "--", "probe", "write /dev/kmsg", "write /dev/null"];
    assert_eq!(Output::of(&mut lab.confined(&generous(), &[], &sub_run)).ok(), "EACCES\nok");
}
