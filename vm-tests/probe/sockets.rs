//! The probe's socket commands.

use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, TcpListener, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};
use std::time::Duration;

use rustix::net::{
    AddressFamily, Protocol, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SocketType,
};

use crate::{Held, Outcome, done};

const PATIENCE: Option<Duration> = Some(Duration::from_secs(30));

fn unix(name: &str) -> io::Result<SocketAddr> {
    name.strip_prefix('@')
        .map_or_else(|| SocketAddr::from_pathname(name), SocketAddr::from_abstract_name)
}

fn stream(held: &Held, name: &str) -> io::Result<TcpStream> {
    let stream = TcpStream::from(held[name].try_clone()?);
    stream.set_read_timeout(PATIENCE).map(|()| stream)
}

fn keep(
    held: &mut Held,
    name: &str,
    socket: impl Into<std::os::fd::OwnedFd>,
    shown: impl ToString,
) -> String {
    held.insert(name.into(), socket.into());
    shown.to_string()
}

/// Gives the bytes that come next. A descriptor with them is held as `passed`.
fn receive(held: &mut Held, socket: &UnixStream) -> io::Result<Vec<u8>> {
    let (mut chunk, mut space) =
        ([0; 65536], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let count = rustix::net::recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut chunk)],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    )?
    .bytes;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(descriptors) = message {
            held.extend(descriptors.map(|descriptor| ("passed".into(), descriptor)));
        }
    }
    Ok(chunk.get(..count).filter(|_| count > 0).ok_or(io::ErrorKind::UnexpectedEof)?.into())
}

/// Sends a line to the broker, and gives its answer. A descriptor in it is held as `passed`.
fn call(held: &mut Held, line: &str) -> Outcome {
    if !held.contains_key("broker") {
        keep(
            held,
            "broker",
            UnixStream::connect(std::env::var("BEADLE_SOCKET").map_err(io::Error::other)?)?,
            "",
        );
    }
    let (mut broker, mut answer) = (UnixStream::from(held["broker"].try_clone()?), Vec::new());
    writeln!(
        broker,
        "{}",
        line.replace("HUGE", &"x".repeat(usize::from(line.contains("HUGE")) * (9 << 20)))
    )?;
    while !answer.ends_with(b"\n") {
        answer.extend(receive(held, &broker)?);
    }
    Ok(String::from_utf8_lossy(&answer).trim().into())
}

/// Reads to the end, and gives the count and how it ended.
fn drain(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let ending =
        stream.read_to_end(&mut bytes).map_or_else(|error| crate::name(&error), |_| "EOF".into());
    format!("{} {ending}", bytes.len())
}

fn run(held: &mut Held, words: &[&str]) -> io::Result<Option<String>> {
    let number = |text: &str| text.parse::<u32>().unwrap();
    Ok(Some(match *words {
        ["connect", to] => done(TcpStream::connect(to)?),
        ["dial", name, to] => TcpStream::connect(to)
            .and_then(|stream| Ok((stream.peer_addr()?, stream)))
            .map(|(peer, stream)| keep(held, name, stream, peer))?,
        ["listen", name, at] => TcpListener::bind(at)
            .and_then(|socket| Ok((socket.local_addr()?, socket)))
            .map(|(at, socket)| keep(held, name, socket, at))?,
        ["accept", name, listener] => TcpListener::from(held[listener].try_clone()?)
            .accept()
            .map(|(stream, peer)| keep(held, name, stream, peer))?,
        ["send", name, ref text @ ..] => done(
            stream(held, name)?
                .write_all(text.join(" ").replace("\\r", "\r").replace("\\n", "\n").as_bytes())?,
        ),
        ["sendhex", name, digits] => {
            let bytes = (0..digits.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap());
            done(stream(held, name)?.write_all(&Vec::from_iter(bytes))?)
        }
        ["fill", name, count] => {
            done(stream(held, name)?.write_all(&vec![0; number(count) as usize])?)
        }
        ["receive", name] => {
            let mut bytes = [0; 4096];
            let count = stream(held, name)?.read(&mut bytes)?;
            String::from_utf8_lossy(&bytes[..count]).lines().next().unwrap_or("EOF").into()
        }
        // The next line that starts so, in any case.
        ["find", name, start] => io::BufRead::lines(io::BufReader::new(stream(held, name)?))
            .map_while(Result::ok)
            .find(|line| line.to_lowercase().starts_with(start))
            .ok_or(io::ErrorKind::UnexpectedEof)?,
        ["drain", name] => drain(stream(held, name)?),
        // So many connections at once: the bytes that they got together.
        ["download", to, count] => {
            let streams =
                Vec::from_iter((0..number(count)).filter_map(|_| TcpStream::connect(to).ok()));
            streams.iter().for_each(|mut stream| drop(stream.write_all(b"\0")));
            let threads = Vec::from_iter(
                streams.into_iter().map(|stream| std::thread::spawn(|| drain(stream))),
            );
            threads
                .into_iter()
                .map(|thread| number(thread.join().unwrap().split(' ').next().unwrap()))
                .sum::<u32>()
                .to_string()
        }
        ["shutdown", name] => done(stream(held, name)?.shutdown(Shutdown::Write)?),
        ["resolve", name] => Vec::from_iter(
            (name, 0)
                .to_socket_addrs()
                .map_err(|_| io::Error::other("unknown"))?
                .map(|found| found.ip().to_string()),
        )
        .join(" "),
        ["udp-bind", name, at] => UdpSocket::bind(at)
            .and_then(|socket| Ok((socket.local_addr()?, socket)))
            .map(|(at, socket)| keep(held, name, socket, at))?,
        ["udp-send", name, to, text] => {
            done(UdpSocket::from(held[name].try_clone()?).send_to(text.as_bytes(), to)?)
        }
        ["udp-connected", to] => done(
            UdpSocket::bind("0.0.0.0:0")
                .and_then(|socket| socket.connect(to).and_then(|()| socket.send(b"x")))?,
        ),
        ["udp-receive", name, seconds] => {
            let (socket, mut bytes) = (UdpSocket::from(held[name].try_clone()?), [0; 512]);
            socket.set_read_timeout(Some(Duration::from_secs(number(seconds).into())))?;
            socket.recv_from(&mut bytes).map(|(count, from)| format!("{count} {from}"))?
        }
        ["unix", to] => done(UnixStream::connect_addr(&unix(to)?)?),
        ["unix-dial", name, to] => keep(held, name, UnixStream::connect_addr(&unix(to)?)?, ""),
        ["take", name] => {
            held.remove("passed");
            receive(held, &UnixStream::from(held[name].try_clone()?))?;
            held.contains_key("passed").to_string()
        }
        ["unix-send", to] => done(UnixDatagram::unbound()?.send_to_addr(b"x", &unix(to)?)?),
        ["unix-listen", name, at] => keep(held, name, UnixListener::bind_addr(&unix(at)?)?, ""),
        ["unix-accept", name, listener] => UnixListener::from(held[listener].try_clone()?)
            .accept()
            .map(|(stream, _)| keep(held, name, stream, ""))?,
        ["socketpair"] => done(UnixDatagram::pair().and_then(|(one, _other)| one.send(b"x"))?),
        ["socket", family, kind, protocol] => {
            let protocol = std::num::NonZero::new(number(protocol)).map(Protocol::from_raw);
            done(rustix::net::socket(
                AddressFamily::from_raw(number(family) as u16),
                SocketType::from_raw(number(kind)),
                protocol,
            )?)
        }
        // So many connections send one request at once: how many succeed.
        ["race", count, line] => {
            let socket = std::env::var("BEADLE_SOCKET").map_err(io::Error::other)?;
            let callers = (0..number(count))
                .map(|_| UnixStream::connect(&socket))
                .collect::<io::Result<Vec<_>>>()?;
            callers
                .iter()
                .try_for_each(|mut caller| caller.write_all(format!("{line}\n").as_bytes()))?;
            let answers = callers
                .iter()
                .map(|caller| io::BufRead::lines(io::BufReader::new(caller)).next().unwrap());
            answers
                .filter(|answer| answer.as_ref().unwrap().contains("\"result\""))
                .count()
                .to_string()
        }
        // Gives the whole response, on one line.
        ["post", url, body] => {
            let (server, path) = url.trim_start_matches("http://").split_once('/').unwrap();
            let (mut stream, mut response) = (TcpStream::connect(server)?, Vec::new());
            write!(
                stream,
                "POST /{path} HTTP/1.1\r\nhost: {server}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            )?;
            let _ = stream.read_to_end(&mut response);
            String::from_utf8_lossy(&response).replace(['\r', '\n'], " ")
        }
        ["call", ref line @ ..] => call(held, &line.join(" "))?,
        _ => return Ok(None),
    }))
}

pub fn execute(held: &mut Held, words: &[&str]) -> Option<Outcome> {
    run(held, words).transpose()
}
