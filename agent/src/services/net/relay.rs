//! Moves bytes between two sockets with `splice`, and counts each against the run's budgets.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use beadle_authority::budget::Budget;
use beadle_authority::operation::Refusal;
use rustix::net::{RecvFlags, Shutdown};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::routes::Routes;
use crate::decide::{Decisions, Permission, Pipeline, Run};
use crate::events::decision::Outcome;
use crate::sys::os;

pub const NETWORK: &[Budget] = &[Budget::NetworkBytes, Budget::Bytes];
const PIPE_BYTES: usize = 1 << 20;
const SPARE_PIPES: usize = 16;
/// For a run's last bytes to go out, once it has ended.
const GRACE: Duration = Duration::from_secs(2);
/// For bytes that are already paid for to arrive, before a connection is reset.
const DELIVERY: Duration = Duration::from_secs(15);

/// A connection holds a pipe only while bytes are in it, so an idle one costs next to nothing.
#[derive(Default)]
pub struct Pipes(RefCell<Vec<(OwnedFd, OwnedFd)>>);

impl Pipes {
    fn take(&self) -> io::Result<(OwnedFd, OwnedFd)> {
        self.0.borrow_mut().pop().map_or_else(
            || {
                let pipe = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
                let _ = fcntl_setpipe_size(&pipe.1, PIPE_BYTES);
                Ok(pipe)
            },
            Ok,
        )
    }

    fn put_back(&self, empty: (OwnedFd, OwnedFd)) {
        let mut spare = self.0.borrow_mut();
        if spare.len() < SPARE_PIPES {
            spare.push(empty);
        }
    }
}

/// Why a connection ended before both sides had closed.
pub enum Interruption {
    Refused(Refusal),
    Failed(io::Error),
}

impl From<io::Error> for Interruption {
    fn from(error: io::Error) -> Self {
        error.downcast().map_or_else(Self::Failed, Self::Refused)
    }
}

impl From<Refusal> for Interruption {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// One direction of a connection.
pub struct Flow<'a> {
    run: &'a Run,
    pipes: &'a Pipes,
    pub from: &'a TcpStream,
    to: &'a TcpStream,
    moved: Cell<u64>,
    /// Bytes are charged but not yet handed on.
    in_flight: Cell<bool>,
}

impl Flow<'_> {
    /// Hands on bytes that were read by other means, as far as the budget goes.
    pub async fn send(&self, mut bytes: &[u8]) -> Result<(), Interruption> {
        while !bytes.is_empty() {
            self.to.writable().await?;
            let reservation = self.run.ledger.reserve_up_to(NETWORK, bytes.len() as u64)?;
            let written = self.to.try_write(&bytes[..reservation.amount() as usize]);
            let count = *written.as_ref().unwrap_or(&0);
            reservation.settle(count as u64);
            self.moved.set(self.moved.get() + count as u64);
            bytes = &bytes[count..];
            written.or_else(|error| {
                if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) }
            })?;
        }
        Ok(())
    }

    /// Reserves, moves and settles with no pause between, so no connection holds what another could
    /// use.
    fn fill(&self, pipe: &OwnedFd) -> io::Result<Result<usize, Refusal>> {
        let most = if self.run.ledger.is_limited(NETWORK) {
            // The end of the stream needs no budget.
            if rustix::net::recv(self.from, &mut [0], RecvFlags::PEEK)?.1 == 0 {
                return Ok(Ok(0));
            }
            rustix::io::ioctl_fionread(self.from)?.max(1)
        } else {
            PIPE_BYTES as u64
        };
        let reservation = match self.run.ledger.reserve_up_to(NETWORK, most) {
            Ok(reservation) => reservation,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let filled = splice(
            self.from,
            None,
            pipe,
            None,
            reservation.amount() as usize,
            SpliceFlags::NONBLOCK,
        );
        reservation.settle(filled.unwrap_or(0) as u64);
        Ok(Ok(filled?))
    }

    /// Until the sender closes its half, which is then passed on.
    async fn pump(&self) -> Result<(), Interruption> {
        loop {
            self.from.readable().await?;
            let pipe = self.pipes.take()?;
            let filled = self.from.try_io(Interest::READABLE, || self.fill(&pipe.1));
            let mut waiting = match filled {
                Ok(Ok(0)) => {
                    self.pipes.put_back(pipe);
                    return Ok(
                        rustix::net::shutdown(self.to, Shutdown::Write).map_err(io::Error::from)?
                    );
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                other => other??,
            };
            self.moved.set(self.moved.get() + waiting as u64);
            self.in_flight.set(true);
            while waiting > 0 {
                waiting -= self
                    .to
                    .async_io(Interest::WRITABLE, || {
                        Ok(splice(&pipe.0, None, self.to, None, waiting, SpliceFlags::NONBLOCK)?)
                    })
                    .await
                    .inspect_err(|_| self.in_flight.set(false))?;
            }
            self.in_flight.set(false);
            self.pipes.put_back(pipe);
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn delivered(&self) {
        while self.in_flight.get() || os::unsent(self.to) > 0 && self.to.peer_addr().is_ok() {
            sleep(Duration::from_millis(5)).await;
        }
    }
}

/// Refuses a connection at once if not one byte could pass.
pub(super) fn spent(run: &Run) -> Option<Refusal> {
    run.ledger.reserve(NETWORK, 1).map(|reservation| reservation.settle(0)).err()
}

pub struct Relay {
    pipeline: Rc<Pipeline>,
    routes: Rc<Routes>,
    pipes: Pipes,
}

impl Relay {
    pub fn new(decisions: &Decisions, routes: Rc<Routes>) -> Self {
        Self { pipeline: decisions.pipeline.clone(), routes, pipes: Pipes::default() }
    }

    /// Connects the far side, and only then the client. Logs the close if that is as far as it
    /// gets.
    pub(super) async fn join<T>(
        &self,
        run: &Run,
        permission: &Permission,
        joining: impl Future<Output = io::Result<T>>,
    ) -> Option<T> {
        let error = tokio::select! {
            biased;
            joined = joining => match joined {
                Ok(pair) => return Some(pair),
                Err(error) => error,
            },
            () = run.closing() => io::Error::other("the run ended"),
        };
        log_close(&self.pipeline, run, permission, (0, 0), Some(error.into())).await;
        None
    }

    /// Relays until both sides have closed, and logs the close. `inside` is the run's end. `open`
    /// may look at the first bytes from there.
    pub(super) async fn relay(
        &self,
        run: &Rc<Run>,
        permission: &Permission,
        (inside, outside): (TcpStream, TcpStream),
        open: impl AsyncFnOnce(&Flow) -> Result<(), Interruption>,
    ) {
        let flow = |from, to| Flow {
            run,
            pipes: &self.pipes,
            from,
            to,
            moved: Cell::new(0),
            in_flight: Cell::new(false),
        };
        let (out, back) = (flow(&inside, &outside), flow(&outside, &inside));
        let (cut, out_done) = (RefCell::new(None), tokio::sync::Notify::new());
        // A reset would discard what the other direction has yet to deliver.
        let wind_down = async |outcome: Result<(), Interruption>| {
            let Err(cause) = outcome else { return Ok(()) };
            cut.borrow_mut().get_or_insert(cause);
            let _ = tokio::time::timeout(DELIVERY, async {
                tokio::join!(out.delivered(), back.delivered())
            })
            .await;
            Err(())
        };
        let outward = async {
            let outcome = async { open(&out).await.map(|()| out.pump())?.await }.await;
            wind_down(outcome).await.inspect(|()| out_done.notify_one())
        };
        tokio::select! {
            biased;
            refusal = self.routes.lapse(run, permission) => drop(cut.replace(Some(Interruption::Refused(refusal)))),
            _ = async { tokio::try_join!(outward, async { wind_down(back.pump().await).await }) } => {}
            // What a program wrote just before it ended still goes out.
            () = async {
                run.closing().await;
                if tokio::time::timeout(GRACE, out_done.notified()).await.is_err() {
                    cut.borrow_mut().get_or_insert(Interruption::Failed(io::Error::other("the run ended")));
                }
            } => {}
        }

        let (moved, cut) = ((out.moved.get(), back.moved.get()), cut.into_inner());
        let ends = (inside, outside);
        if cut.is_some() {
            reset(&ends);
        }
        drop(ends);
        log_close(&self.pipeline, run, permission, moved, cut).await;
    }
}

/// Makes the close of both ends a reset.
pub(super) fn reset((inside, outside): &(TcpStream, TcpStream)) {
    for stream in [inside, outside] {
        let _ = rustix::net::sockopt::set_socket_linger(stream, Some(Duration::ZERO));
    }
}

/// `moved` is the bytes out and in.
pub async fn log_close(
    pipeline: &Pipeline,
    run: &Run,
    permission: &Permission,
    moved: (u64, u64),
    cut: Option<Interruption>,
) {
    let (refusal, error) = match cut {
        Some(Interruption::Refused(refusal)) => (Some(refusal), None),
        Some(Interruption::Failed(error)) => (None, Some(error.to_string())),
        None => (None, None),
    };
    let outcome = Outcome::Closed { bytes_out: moved.0, bytes_in: moved.1, error };
    let _ = pipeline.conclude(run, permission, outcome, refusal).await;
}
