//! Who on this host has a port, as `/proc/net` says.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use rustix::io::{Errno, Result};

use super::socket::Class;
use crate::enforce::landlock::monitor::call::{Call, errno};

const LISTENING: &str = "0A";
const ROWS_IN_A_PAGE: usize = 16;
const TRIES: usize = 64;

#[derive(PartialEq)]
pub enum Holder {
    Nobody,
    ThisRun,
    Another,
}

/// A socket's address, its state and its inode.
fn parse(line: &str) -> Option<(SocketAddr, &str, u64)> {
    let fields = Vec::from_iter(line.split_whitespace());
    let (digits, port) = fields.get(1)?.split_once(':')?;
    let mut bytes = hex::decode(digits).ok()?;
    bytes
        .as_chunks_mut()
        .0
        .iter_mut()
        .for_each(|word| *word = u32::from_be_bytes(*word).to_ne_bytes());
    let four = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
    let ip = four.or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from)).ok()?;
    Some((
        (ip.to_canonical(), u16::from_str_radix(port, 16).ok()?).into(),
        fields.get(3)?,
        fields.get(9)?.parse().ok()?,
    ))
}

/// The addresses and inodes of the sockets that take new peers.
fn read(class: Class) -> Result<Vec<(SocketAddr, u64)>> {
    let mut found = Vec::new();
    for table in if class == Class::Tcp { ["tcp", "tcp6"] } else { ["udp", "udp6"] } {
        let file = match File::open(format!("/proc/self/net/{table}")) {
            Err(error) if error.kind() == ErrorKind::NotFound && table.ends_with('6') => continue,
            file => file.map_err(errno)?,
        };
        for line in BufReader::new(file).lines().skip(1) {
            match parse(&line.map_err(errno)?) {
                // Listeners come first.
                Some((_, state, _)) if class == Class::Tcp && state != LISTENING => break,
                row => found.extend(row.map(|(at, _, inode)| (at, inode))),
            }
        }
    }
    Ok(found)
}

/// Those at `port`. A table is read a page at a time, and a run could make a row be skipped by closing
/// its own sockets meanwhile. So a long one is read until the run's rows stand still.
fn receivers(call: &Call, class: Class, port: u16) -> Result<Vec<(IpAddr, u64)>> {
    let own = |rows: &[(SocketAddr, u64)]| {
        Vec::from_iter(
            rows.iter()
                .map(|row| row.1)
                .filter(|inode| call.family.kept.look(*inode, |_| Some(())).is_some()),
        )
    };
    let (mut rows, mut before) = (read(class)?, None);
    for _ in 0..TRIES {
        if rows.len() <= ROWS_IN_A_PAGE || before == Some(own(&rows)) {
            return Ok(rows
                .into_iter()
                .filter(|(at, _)| at.port() == port)
                .map(|(at, inode)| (at.ip(), inode))
                .collect());
        }
        (before, rows) = (Some(own(&rows)), read(class)?);
    }
    Err(Errno::NOBUFS)
}

pub fn has_listener(call: &Call, port: u16) -> Result<bool> {
    Ok(!receivers(call, Class::Tcp, port)?.is_empty())
}

fn holder(call: &Call, inodes: impl Iterator<Item = u64>) -> Holder {
    let is_ours =
        |inode| call.family.kept.look(inode, |known| Some(known.tag)) == Some(call.run.tag);
    match inodes.map(is_ours).reduce(|all, next| all && next) {
        None => Holder::Nobody,
        Some(true) => Holder::ThisRun,
        Some(false) => Holder::Another,
    }
}

/// How well a socket that is bound to `bound` fits `to`. 0 is best.
fn rank(bound: IpAddr, to: IpAddr) -> Option<u8> {
    let fits = [
        bound == to,
        bound.is_unspecified() && bound.is_ipv4() == to.is_ipv4(),
        bound.is_unspecified() && bound.is_ipv6(),
    ];
    fits.into_iter().position(|fits| fits).map(|rank| rank as u8)
}

/// Who gets what is sent to `to`. Beyond loopback, that is never the run.
pub fn receiver_of(call: &Call, class: Class, to: SocketAddr) -> Result<Holder> {
    if !to.ip().is_loopback() {
        return Ok(Holder::Another);
    }
    let all = receivers(call, class, to.port())?.into_iter();
    let ranked =
        Vec::from_iter(all.filter_map(|(bound, inode)| Some((rank(bound, to.ip())?, inode))));
    // A UDP socket that is connected leaves other senders to the next best.
    let best = ranked
        .iter()
        .map(|(rank, _)| *rank)
        .min()
        .filter(|_| class == Class::Tcp)
        .unwrap_or(u8::MAX);
    Ok(holder(call, ranked.into_iter().filter(|(rank, _)| *rank <= best).map(|(_, inode)| inode)))
}

/// With whom a socket that is bound to `at` would share its traffic.
pub fn sharer_of(call: &Call, class: Class, at: SocketAddr) -> Result<Holder> {
    let overlaps =
        |(bound, _): &(IpAddr, u64)| rank(*bound, at.ip()).or(rank(at.ip(), *bound)).is_some();
    Ok(holder(
        call,
        receivers(call, class, at.port())?.into_iter().filter(overlaps).map(|(_, inode)| inode),
    ))
}
