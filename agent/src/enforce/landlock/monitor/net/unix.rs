//! Unix sockets. A rule must name one unless both ends are in the same run.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::thread;

use beadle_common::record::Action;
use beadle_common::rights::{Rights, UNIX, WRITE};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use rustix::fs::{Access, FileType, Mode, OFlags, fstat};
use rustix::io::{Errno, Result};
use rustix::net::{SocketAddrUnix, getsockname};
use rustix::process::fchdir;

use super::message::{Address, unix_address};
use super::socket::Socket;
use crate::enforce::landlock::floor;
use crate::enforce::landlock::monitor::call::{Call, errno};
use crate::enforce::landlock::monitor::judge::Case;
use crate::enforce::landlock::monitor::kept::{Known, held_by};
use crate::enforce::landlock::monitor::lookup::{How, handle_path};
use crate::enforce::landlock::monitor::object::{Name, Node, Object, Reach};
use crate::enforce::landlock::protocol::{CALLER_PREFIX, OWN_SOCKET};
use crate::sys::{clock, socket as raw};

/// An address that leads to exactly the socket that was judged, while this lives.
pub struct Route {
    pub address: Vec<u8>,
    _pinned: Option<OwnedFd>,
}

fn named(subject: Vec<u8>) -> Object {
    Object { path: subject, about: None, reach: Reach::Named, sealed: Rights::empty() }
}

fn decide(call: &Call, object: &Object, action: Action) -> Result<()> {
    let case = Case::new(call, object, Rights::empty());
    if action == Action::Send {
        case.decide_once(action, UNIX)
    } else {
        case.decide(action, UNIX)
    }?;
    case.note_given(action, UNIX)
}

/// Each type of socket has abstract names of its own, and a name is free once its socket is closed.
fn has_abstract_name(call: &Call, socket: &Socket, subject: &[u8]) -> bool {
    let is_it = |known: &Known| {
        known.tag == call.run.tag
            && known
                .name
                .as_ref()
                .is_some_and(|(name, kind)| name == subject && *kind == socket.kind)
    };
    let keys = call.family.kept.find(is_it);
    !keys.is_empty() && held_by(call.family.processes()).keys().any(|key| keys.contains(key))
}

pub fn route(call: &Call, socket: &Socket, address: Address, action: Action) -> Result<Route> {
    let own_socket = call.run.socket.as_os_str().as_bytes();
    let path = match address {
        Address::Path(path) if path == OWN_SOCKET.as_bytes() => own_socket,
        Address::Path(path) => path,
        Address::Abstract(name) => {
            let subject = [b"@", name].concat();
            if !has_abstract_name(call, socket, &subject) {
                decide(call, &named(subject), action)?;
            }
            return Ok(Route { address: unix_address(&[b"\0", name].concat()), _pinned: None });
        }
        _ => return Err(Errno::INVAL),
    };
    let mut node = Node::find(call, libc::AT_FDCWD, path, true)?;
    if node.object.path == own_socket {
        node.object.sealed = Rights::empty();
    }
    node.require_access(Access::WRITE_OK)?;
    if node.about.kind != FileType::Socket {
        return Err(Errno::CONNREFUSED);
    }
    if !call.run.sockets.lock().contains_key(&node.about.id) {
        decide(call, &node.object, action)?;
    }
    // The broker would otherwise see the monitor as its caller.
    if node.object.path == own_socket {
        let name = format!("\0{CALLER_PREFIX}{}-{}", call.process(), clock::random_id());
        raw::bind(socket.file.as_fd(), &unix_address(name.as_bytes()))?;
    }
    Ok(Route {
        address: unix_address(handle_path(&node.file).as_bytes()),
        _pinned: Some(node.file),
    })
}

/// A socket keeps its path as it was spelled, and programs pass that on. So it is bound under that
/// spelling, from the caller's directory, by a thread that can make a socket in no other place.
fn bind_as_spelled(call: &Call, socket: &Socket, path: &[u8], name: &Name) -> Result<OwnedFd> {
    let (socket, folder) = (socket.file.try_clone().map_err(errno)?, name.folder.clone());
    let by_handle = [handle_path(&folder).as_bytes(), b"/", name.bare()].concat();
    let address = unix_address(if path.starts_with(b"/proc/") || path.starts_with(b"/dev/fd/") {
        &by_handle
    } else {
        path
    });
    let bind = move || {
        floor::bind_only_below(folder.as_fd()).map_err(|_| Errno::ACCESS)?;
        raw::bind(socket.as_fd(), &address)
    };
    let (theirs, _alone) = (call.descriptor(libc::AT_FDCWD)?, call.hold_names(call.umask()?));
    let ours = rustix::fs::open("/proc/self/cwd", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    // From here on the run can change no name, so the spelling keeps this meaning.
    let now = Name::from(call, theirs.as_fd(), path, How::FOLDER, Errno::EXIST)?;
    if now.object.path != name.object.path || now.folder_about.id != name.folder_about.id {
        return Err(Errno::ACCESS);
    }
    if !path.starts_with(b"/") {
        fchdir(theirs)?;
    }
    let bound = call.act(|| {
        thread::Builder::new().spawn(bind).map_err(errno)?.join().unwrap_or(Err(Errno::ACCESS))
    });
    let _ = fchdir(ours);
    // Pinned before the run can put another's socket in its place.
    bound.and_then(|()| name.pin())
}

fn bind_path(call: &Call, socket: &Socket, path: &[u8]) -> Result<Vec<u8>> {
    let in_use = |error| if error == Errno::EXIST { Errno::ADDRINUSE } else { error };
    let name = Name::free(call, libc::AT_FDCWD, path).map_err(in_use)?;
    let case = Case::new(call, &name.object, Rights::all());
    case.decide(Action::Mknod, WRITE)?;
    let made = bind_as_spelled(call, socket, path, &name).map_err(in_use)?;
    case.claim(|| name.pin());
    let (about, mut sockets) = (fstat(&made)?, call.run.sockets.lock());
    sockets.retain(|_, file| fstat(file).is_ok_and(|about| about.st_nlink != 0));
    sockets.insert((about.st_dev, about.st_ino), made);
    Ok(name.object.path.clone())
}

pub fn bind(call: &Call, socket: &Socket, address: Address, bytes: &[u8]) -> Result<()> {
    let subject = match address {
        Address::Path(path) => bind_path(call, socket, path)?,
        Address::Abstract(name) if name.starts_with(CALLER_PREFIX.as_bytes()) => {
            return Err(Errno::ADDRINUSE);
        }
        Address::Abstract(_) | Address::Unnamed => {
            // An accepted socket has its listener's name, but does not hold it.
            let had_name = getsockname(&socket.file)?.addr_len() as usize > unix_address(b"").len();
            raw::bind(socket.file.as_fd(), bytes)?;
            if had_name {
                return Ok(());
            }
            let bound = SocketAddrUnix::try_from(getsockname(&socket.file)?)?;
            [b"@", bound.abstract_name().unwrap_or_default()].concat()
        }
        _ => return Err(Errno::INVAL),
    };
    call.family.kept.change(socket.key, |known| {
        (known.tag, known.name) = (call.run.tag, Some((subject, socket.kind)))
    });
    Ok(())
}

/// A client of the family was judged as it connected.
pub fn admits(call: &Call, listener: &Socket, client: &OwnedFd) -> bool {
    let name = || call.family.kept.look(listener.key, |known| Some(known.name.as_ref()?.0.clone()));
    getsockopt(client, PeerCredentials).is_ok_and(|peer| peer.pid() as u32 == std::process::id())
        || decide(call, &named(name().unwrap_or_default()), Action::Accept).is_ok()
}
