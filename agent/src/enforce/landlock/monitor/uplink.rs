//! The monitor's side of its connection to the broker, which may die and be replaced.

use std::collections::HashMap;
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, Sender};
use std::{io, thread};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::enforce::landlock::protocol::{Actor, Answer, MAX_WAITING, Question, Report};
use crate::sys::unix;

type OnAnswer = Box<dyn FnOnce(Answer) + Send>;

/// A line, and the descriptor that goes with it.
type Outgoing = (Vec<u8>, Option<OwnedFd>);

struct Connected {
    socket: Arc<UnixStream>,
    outbox: Sender<Outgoing>,
    waiting: HashMap<u64, OnAnswer>,
}

#[derive(Default)]
pub struct Uplink {
    connected: Mutex<Option<Connected>>,
    questions: AtomicU64,
}

/// Withdraws its question when dropped. `answer` is disconnected if the broker is lost.
pub struct Asked<'a> {
    uplink: &'a Uplink,
    id: u64,
    pub answer: Receiver<Answer>,
}

fn write_out(mut socket: &UnixStream, outbox: Receiver<Outgoing>) -> io::Result<()> {
    outbox.into_iter().try_for_each(|(line, descriptor)| {
        let sent = unix::send(socket, &line, descriptor.as_ref().map(AsFd::as_fd))?;
        socket.write_all(&line[sent..])
    })
}

fn encode(report: &Report) -> Vec<u8> {
    let mut line = serde_json::to_vec(report).unwrap_or_default();
    line.push(b'\n');
    line
}

impl Uplink {
    /// A thread of its own writes, so that a stopped broker holds up only those who wait for it.
    pub fn connect(&self, socket: UnixStream) -> io::Result<()> {
        let ((outbox, lines), socket) = (mpsc::channel(), Arc::new(socket));
        let theirs = socket.clone();
        thread::Builder::new().spawn(move || write_out(&theirs, lines))?;
        *self.connected.lock() = Some(Connected { socket, outbox, waiting: HashMap::new() });
        Ok(())
    }

    pub fn disconnect(&self) {
        let _dropped_outside_the_lock = self.connected.lock().take();
    }

    /// It asks the kernel, since the thread that reads may not have seen the broker's end yet.
    pub fn is_up(&self) -> bool {
        self.connected.lock().as_ref().is_some_and(|up| {
            let mut socket = [PollFd::new(&*up.socket, PollFlags::RDHUP)];
            poll(&mut socket, Some(&Timespec::default())) != Ok(1)
        })
    }

    fn send(&self, report: &Report, descriptor: Option<OwnedFd>) -> bool {
        let connected = self.connected.lock();
        connected.as_ref().is_some_and(|up| up.outbox.send((encode(report), descriptor)).is_ok())
    }

    /// False if there is no broker.
    pub fn report(&self, report: &Report) -> bool {
        self.send(report, None)
    }

    /// `on_answer` must not wait. It is dropped if no answer can come.
    pub fn ask_then(&self, tag: u64, actor: Actor, question: Question, on_answer: OnAnswer) -> u64 {
        let id = self.questions.fetch_add(1, SeqCst);
        if let Some(up) = &mut *self.connected.lock() {
            if up.waiting.len() >= MAX_WAITING {
                on_answer(Err(libc::EAGAIN));
            } else {
                up.waiting.insert(id, on_answer);
                let _ = up.outbox.send((encode(&Report::Ask { id, tag, actor, question }), None));
            }
        }
        id
    }

    pub fn ask(&self, tag: u64, actor: Actor, question: Question) -> Asked<'_> {
        let (tell, answer) = mpsc::channel();
        let id = self.ask_then(tag, actor, question, Box::new(move |one| drop(tell.send(one))));
        Asked { uplink: self, id, answer }
    }

    fn forget(&self, id: u64) -> Option<OnAnswer> {
        self.connected.lock().as_mut()?.waiting.remove(&id)
    }

    pub fn note_answer(&self, id: u64, answer: Answer) {
        if let Some(on_answer) = self.forget(id) {
            on_answer(answer);
        }
    }
}

impl Asked<'_> {
    /// After a yes to a connection.
    pub fn hand_over(&self, socket: OwnedFd) {
        self.uplink.send(&Report::Socket { id: self.id }, Some(socket));
    }
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.uplink.forget(self.id);
        self.uplink.report(&Report::Withdraw { id: self.id });
    }
}
