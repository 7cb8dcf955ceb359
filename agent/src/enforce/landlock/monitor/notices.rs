//! Doing as the broker says.

use std::io;

use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};

use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_common::rights::Rights;

use super::family::Family;
use super::ipc;
use super::lease::Lease;
use super::run::Run;
use crate::enforce::landlock::protocol::{Notice, Report};
use crate::enforce::mark;
use crate::ipc::wire::Inbox;

/// To one broker.
pub struct Connection {
    pub socket: UnixStream,
    /// Told, or dropped, once there is no more to wait for.
    pub ready: mpsc::Sender<()>,
}

/// A lease that cannot be read grants nothing.
fn decode(cells: &str) -> Vec<u32> {
    let bytes = BASE64_STANDARD.decode(cells).unwrap_or_default();
    bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

fn obey(
    family: &Family,
    notice: Notice,
    inbox: &mut Inbox,
    ready: &mpsc::Sender<()>,
) -> Option<()> {
    match notice {
        Notice::Hello(live) => {
            family.runs.write().retain(|tag, _| live.contains(tag));
            family.journal.open(inbox.descriptor.take()?.into());
        }
        Notice::Run { tag, parent, socket } => {
            let run = Run::new(tag, parent.and_then(|tag| family.run(tag)), socket);
            if parent.is_none() {
                run.note_streams(std::process::id());
            }
            family.runs.write().entry(tag).or_insert(Arc::new(run));
        }
        Notice::Lease { tag, cells, lists_programs } => {
            family.run(tag)?.set_lease(Lease { cells: decode(&cells), lists_programs })
        }
        Notice::Opened { tag, path, rights } => {
            let run = family.run(tag)?;
            run.give(&path, Rights::from_byte(rights), &run.lease());
        }
        Notice::Admit { tag, is_admitted: true } => {
            family.run(tag)?.is_admitted.store(true, SeqCst)
        }
        Notice::Admit { tag, is_admitted: false } => family.journal.withdraw(&*family.run(tag)?),
        Notice::Release { tag } => drop(family.runs.write().remove(&tag)),
        // The broker looks whether it worked.
        Notice::Take { tag, pid } => {
            let (_, own_rules) = mark::both(pid).ok().filter(|(before, _)| family.has(*before))?;
            family.run(tag)?.note_streams(pid);
            mark::set(pid, tag, own_rules).ok()?;
        }
        Notice::Route { tag, to, is_open } => {
            let run = family.run(tag)?;
            _ = if is_open { run.routes.lock().insert(to) } else { run.routes.lock().remove(&to) };
        }
        Notice::Committed(bytes) => family.journal.note_committed(bytes, &family.uplink),
        Notice::Stalled(is_stalled) => family.journal.set_stalled(is_stalled),
        Notice::Ready => {
            ipc::report_all(family);
            ready.send(()).ok()?
        }
        Notice::Sync(id) => {
            report_unrecorded(family);
            let runs = family.runs.read();
            let holding = runs.values().filter(|run| run.holds_revoked.load(SeqCst));
            family
                .uplink
                .report(&Report::Synced { id, holding: holding.map(|run| run.tag).collect() });
        }
        Notice::Answer { id, answer } => family.uplink.note_answer(id, answer),
    }
    Some(())
}

pub fn report_unrecorded(family: &Family) {
    for run in family.runs.read().values() {
        let count = run.unrecorded.swap(0, SeqCst);
        if count > 0 && !family.uplink.report(&Report::Unrecorded { tag: run.tag, count }) {
            run.unrecorded.fetch_add(count, SeqCst);
        }
    }
}

/// Until that broker is lost.
pub fn follow(family: &Family, Connection { socket, ready }: Connection) {
    let listen = || -> io::Result<()> {
        family.uplink.connect(socket.try_clone()?)?;
        let mut inbox = Inbox::default();

        while inbox.receive(&socket)? > 0 {
            while let Some(line) = inbox.line() {
                obey(family, serde_json::from_slice(&line)?, &mut inbox, &ready);
            }
        }
        Ok(())
    };
    let _ = listen();
    family.uplink.disconnect();
}
