//! The command of the trial's run. It makes one system call for each line, and answers with the
//! outcome.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSliceMut, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};
use rustix::net::{self, RecvFlags, SendFlags};
use serde::{Deserialize, Serialize};

use crate::cli::output;
use crate::sys::os;

/// What to do with a file in the current directory, or with what was opened under its name.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Step {
    OpenToRead,
    OpenToChange,
    SetTimes,
    Read(usize),
    ReadVector(usize),
    Write(usize),
    /// Of all from this offset on, into a pipe.
    CopyFrom(u64),
    Map,
    Resize(u64),
    /// To a unix socket.
    Connect,
    /// On a free loopback port, which is the outcome.
    Listen,
    /// The connection takes its listener's place. The outcome is the client's port.
    Accept,
    Send(usize),
    Receive(usize),
}

/// A count of bytes, a port or 0; or else the error's number.
pub type Outcome = Result<usize, i32>;

#[derive(Default)]
struct Probe(HashMap<String, File>);

impl Probe {
    fn keep(&mut self, name: &str, descriptor: impl Into<OwnedFd>) -> usize {
        self.0.insert(name.into(), descriptor.into().into());
        0
    }

    fn held(&self, name: &str) -> io::Result<&File> {
        self.0.get(name).ok_or(rustix::io::Errno::BADF.into())
    }

    fn take(&mut self, step: Step, name: &str) -> io::Result<usize> {
        Ok(match step {
            Step::OpenToRead => self.keep(name, File::open(name)?),
            Step::OpenToChange => {
                self.keep(name, File::options().read(true).write(true).open(name)?)
            }
            Step::SetTimes => {
                let time = Timespec { tv_sec: 1, tv_nsec: 0 };
                let times = Timestamps { last_access: time, last_modification: time };
                rustix::fs::utimensat(CWD, name, &times, AtFlags::empty()).map(|()| 0)?
            }
            Step::Read(count) => self.held(name)?.read(&mut vec![0; count])?,
            Step::ReadVector(count) => {
                let mut buffer = vec![0; count];
                let (first, second) = buffer.split_at_mut(count / 2);
                self.held(name)?
                    .read_vectored(&mut [IoSliceMut::new(first), IoSliceMut::new(second)])?
            }
            Step::Write(count) => self.held(name)?.write(&vec![0; count])?,
            Step::CopyFrom(mut offset) => {
                let (_reader, writer) = io::pipe()?;
                rustix::fs::sendfile(writer, self.held(name)?, Some(&mut offset), 1 << 30)?
            }
            Step::Map => os::map_and_unmap(self.held(name)?).map(|()| 0)?,
            Step::Resize(size) => self.held(name)?.set_len(size).map(|()| 0)?,
            Step::Connect => self.keep(name, UnixStream::connect(name)?),
            Step::Listen => {
                let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
                let port = listener.local_addr()?.port();
                self.keep(name, listener);
                port.into()
            }
            Step::Accept => {
                let listener = TcpListener::from(OwnedFd::from(self.held(name)?.try_clone()?));
                let (connection, client) = listener.accept()?;
                self.keep(name, connection);
                client.port().into()
            }
            Step::Send(count) => net::send(self.held(name)?, &vec![0; count], SendFlags::NOSIGNAL)?,
            Step::Receive(count) => {
                net::recv(self.held(name)?, &mut vec![0; count][..], RecvFlags::WAITALL)?.0
            }
        })
    }
}

pub fn serve() -> Result<()> {
    let mut probe = Probe::default();
    for line in io::stdin().lines() {
        let (step, name): (Step, String) = serde_json::from_str(&line?)?;
        let outcome: Outcome =
            probe.take(step, &name).map_err(|error| error.raw_os_error().unwrap_or(libc::EIO));
        output::json(&outcome)?;
    }
    Ok(())
}
