//! The broker's end of its connection to a monitor, which is trusted with its own family only.

use beadle_common::file::Leftover;
use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_common::record::Action;
use beadle_common::rights::Rights;
use rustix::net::{ipproto, sockopt};
use rustix::process::Signal;
use tokio::net::TcpStream;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::spawn_local;

use super::link::{Link, Outgoing};
use super::protocol::{
    Actor, Answer, MAX_IPC_OBJECTS, MAX_REPORT, MAX_WAITING, Notice, Question, Report,
};
use super::registry::{Member, Registry};
use crate::enforce::files::{ConfigChange, FileAccess};
use crate::enforce::network::{Attempt, Direction, HeldConnection, Query, Sender};
use crate::enforce::{Pending, mark};
use crate::ipc::wire::Inbox;
use crate::sys::ipc;
use crate::sys::isolated;
use crate::sys::unix::{ATTACHED, Connection};

/// The questions that the monitor waits for, each with the way for its sockets.
type Open = Rc<RefCell<HashMap<u64, UnboundedSender<TcpStream>>>>;

/// A question that is refused unless it is answered before it is dropped.
struct Asked {
    id: u64,
    link: Rc<Link>,
    open: Open,
    is_answered: bool,
    sockets: UnboundedReceiver<TcpStream>,
}

impl Asked {
    fn answer(&mut self, answer: Answer) {
        if !std::mem::replace(&mut self.is_answered, true) {
            self.link.tell(Notice::Answer { id: self.id, answer });
        }
    }
}

impl Drop for Asked {
    fn drop(&mut self) {
        self.answer(Err(libc::ECONNREFUSED));
        self.open.borrow_mut().remove(&self.id);
    }
}

impl HeldConnection for Asked {
    fn dial_listener(&mut self) -> Pending<'_, io::Result<TcpStream>> {
        self.accept()
    }

    fn accept(&mut self) -> Pending<'_, io::Result<TcpStream>> {
        self.answer(Ok(Vec::new()));
        Box::pin(async {
            self.sockets.recv().await.ok_or_else(|| io::Error::other("the client gave up"))
        })
    }
}

/// Closing anything else, or a socket that lingers, could make the broker wait.
fn as_stream(socket: OwnedFd) -> Option<TcpStream> {
    if sockopt::socket_protocol(&socket) != Ok(Some(ipproto::TCP)) {
        isolated::discard(socket);
        return None;
    }
    sockopt::set_socket_linger(&socket, None).ok()?;
    let stream = std::net::TcpStream::from(socket);
    stream.set_nonblocking(true).and_then(|()| stream.set_nodelay(true)).ok()?;
    TcpStream::from_std(stream).ok()
}

struct Conversation {
    registry: Rc<Registry>,
    link: Rc<Link>,
    family: u64,
    outermost: u64,
    open: Open,
}

impl Conversation {
    fn member(&self, tag: u64) -> Option<Rc<Member>> {
        self.registry.member(tag).filter(|_| mark::family_of(tag) == self.family)
    }

    fn ask(&self, id: u64, tag: u64, actor: Actor, question: Question) -> Option<()> {
        let ((way, sockets), link) = (mpsc::unbounded_channel(), self.link.clone());
        let mut asked = Asked { id, link, open: self.open.clone(), is_answered: false, sockets };
        self.member(tag).filter(|_| Rc::strong_count(&self.open) <= 2 * MAX_WAITING)?;
        self.open.borrow_mut().insert(id, way);
        let sender = Sender { tag, pid: actor.pid, program: actor.program };
        let (files, network) =
            (self.registry.files.get()?.clone(), self.registry.network.get()?.clone());
        let (direction, to) = match question {
            Question::Connect { to } => (Direction::Outbound, to),
            Question::Accept { client, to } => (Direction::Inbound(client), to),
            Question::Query { bytes } => {
                let reply = move |response| -> Pending<'static, ()> {
                    Box::pin(async move { asked.answer(Ok(response)) })
                };
                network.query(Query { sender, bytes, reply: Box::new(reply) });
                return Some(());
            }
            Question::Config { path } => {
                spawn_local(async move {
                    let change = ConfigChange { sender, path, waiter: None };
                    let is_done = files.change_config(change).await;
                    asked.answer(is_done.then(Vec::new).ok_or(libc::EPERM))
                });
                return Some(());
            }
            Question::Leftover { number, changed_ns, user } => {
                let file = Leftover { number, changed_ns, user: user.into() };
                let is_one = self.registry.leftovers.borrow().contains(&file);
                asked.answer(is_one.then(Vec::new).ok_or(libc::EACCES));
                return Some(());
            }
            Question::Ipc { object, namespace, is_there } => {
                let outermost = self.member(self.outermost)?;
                let mut objects = outermost.ipc_objects.borrow_mut();
                if !is_there {
                    objects.remove(&object);
                } else if namespace == ipc::namespace() && objects.len() < MAX_IPC_OBJECTS {
                    objects.insert(object);
                }
                asked.answer(Ok(Vec::new()));
                return Some(());
            }
            Question::File { path, action, rights } => {
                let (open, action) = (Rc::downgrade(&self.open), Action::from_code(action)?);
                let is_waiting = Rc::new(move || {
                    open.upgrade().is_some_and(|open| open.borrow().contains_key(&id))
                });
                let access = FileAccess {
                    sender,
                    path,
                    action,
                    rights: Rights::from_byte(rights),
                    is_waiting,
                };
                spawn_local(async move {
                    asked.answer(files.decide_access(access).await.map(|()| Vec::new()))
                });
                return Some(());
            }
        };
        network.connection(Attempt { sender, direction, to, held: Box::new(asked) });
        Some(())
    }

    fn hear(&self, report: Report, socket: &mut Option<TcpStream>) -> Option<()> {
        match report {
            Report::Synced { id, holding } => self.link.note_synced(id, holding),
            Report::Recorded => self.registry.journals.arrivals.notify_one(),
            Report::Unrecorded { tag, count } => {
                _ = self.member(tag)?.slot.unrecorded.fetch_add(count.min(1 << 32), SeqCst)
            }
            Report::Ask { id, tag, actor, question } => self.ask(id, tag, actor, question)?,

            Report::Withdraw { id } => drop(self.open.borrow_mut().remove(&id)),
            Report::Socket { id } => {
                socket.take().and_then(|socket| self.open.borrow().get(&id)?.send(socket).ok())?
            }
        }
        Some(())
    }

    async fn listen(&self, connection: &Connection) -> io::Result<()> {
        let (mut inbox, mut socket) = (Inbox::default(), None);
        while inbox.waiting() <= MAX_REPORT {
            let count = match connection.receive(|bytes| inbox.push(bytes)).await {
                Err(error) if error.kind() == ATTACHED => inbox.receive(connection)?,
                other => other?,
            };
            if count == 0 {
                break;
            }
            if let Some(attached) = inbox.descriptor.take() {
                socket = as_stream(attached);
            }
            while let Some(line) = inbox.line() {
                self.hear(serde_json::from_slice(&line)?, &mut socket);
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }
}

async fn speak(connection: &Connection, mut queue: UnboundedReceiver<Outgoing>) -> io::Result<()> {
    while let Some((notice, mut file)) = queue.recv().await {
        let line = [serde_json::to_vec(&notice)?, vec![b'\n']].concat();
        let mut rest = &line[..];
        while !rest.is_empty() {
            let attached = file.take();
            rest = &rest[connection.send(rest, attached.as_deref().map(AsFd::as_fd)).await?..];
        }
    }
    Ok(())
}

/// The last broker may have died between a revocation and the end that follows from it.
async fn end_those_that_hold_revoked_files(registry: &Registry, link: &Link, family: u64) {
    let holding = link.sync().await.filter(|_| !registry.is_frozen.get()).unwrap_or_default();
    if !holding.is_empty() {
        mark::signal_all(Signal::KILL, &|tag| {
            mark::family_of(tag) == family && holding.contains(&tag)
        });
    }
}

/// Gives the monitor's end of a new connection, on which it is first told all of its family.
pub fn begin(registry: &Rc<Registry>, outermost: &Member) -> io::Result<OwnedFd> {
    let ((ours, theirs), link) = (Connection::pair()?, outermost.link.clone());
    let (queue, family, members) =
        (link.connect(), mark::family_of(outermost.tag), registry.family(outermost.tag));
    registry.journals.greet(family, members.iter().map(|member| member.tag).collect());
    members.iter().for_each(|member| member.tell_all(&registry.places));
    link.tell(Notice::Ready);

    let talk = Conversation {
        registry: registry.clone(),
        link,
        family,
        outermost: outermost.tag,
        open: Open::default(),
    };
    spawn_local(async move {
        let review = end_those_that_hold_revoked_files(&talk.registry, &talk.link, family);
        tokio::select! {
            _ = talk.listen(&ours) => {}
            _ = async { tokio::join!(speak(&ours, queue), review) } => {}
        }
        talk.open.borrow_mut().clear();
        // The monitor may have died before it could announce its last records.
        talk.registry.journals.arrivals.notify_one();
    });
    Ok(theirs.into())
}
