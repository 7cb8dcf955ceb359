//! Finding the broker, and doing as it says.

use std::convert::Infallible;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::family::Family;
use super::lease::Lease;
use super::run::Run;
use crate::enforce::landlock::mark;
use crate::enforce::landlock::protocol::{self, Notice, Report};
use crate::ipc::wire::Inbox;
use crate::sys::places::Places;

const RETRY: Duration = Duration::from_millis(50);

/// A lease that cannot be read grants nothing.
fn decode(cells: &str) -> Vec<u32> {
    let bytes = BASE64_STANDARD.decode(cells).unwrap_or_default();
    bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

fn obey(family: &Family, notice: Notice, inbox: &mut Inbox) -> Option<()> {
    match notice {
        Notice::Hello => family.journal.open(inbox.descriptor.take()?.into()),
        Notice::Run { tag, parent, socket } => {
            family.id.get_or_init(|| mark::family_of(tag));
            let run = Run::new(tag, parent.and_then(|tag| family.run(tag)), socket);
            family.runs.write().entry(tag).or_insert(Arc::new(run));
        }
        Notice::Lease { tag, cells, lists_programs } => {
            family.run(tag)?.set_lease(Lease { cells: decode(&cells), lists_programs })
        }
        Notice::Admit { tag, is_admitted: true } => family.run(tag)?.is_admitted.store(true, SeqCst),
        Notice::Admit { tag, is_admitted: false } => family.journal.withdraw(&*family.run(tag)?),
        Notice::Release { tag } => drop(family.runs.write().remove(&tag)),
        // The broker looks whether it worked.
        Notice::Take { tag, pid } => {
            family.run(tag)?.note_streams(pid);
            mark::set(pid, tag).ok()?;
        }
        Notice::Route { tag, to, is_open } => {
            let run = family.run(tag)?;
            _ = if is_open { run.routes.lock().insert(to) } else { run.routes.lock().remove(&to) };
        }
        Notice::Committed(bytes) => family.journal.note_committed(bytes, &family.uplink),
        Notice::Stalled(is_stalled) => family.journal.set_stalled(is_stalled),
        Notice::Freeze(is_frozen) => {
            family.is_frozen.store(is_frozen, SeqCst);
            family.keep_frozen();
        }
        Notice::Sync(id) => {
            report_unrecorded(family);
            let runs = family.runs.read();
            let holding = runs.values().filter(|run| run.holds_revoked.load(SeqCst));
            let holding = holding.map(|run| run.tag).collect();
            family.uplink.report(&Report::Synced { id, holding });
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

fn follow_one(family: &Family, places: &Places) -> io::Result<()> {
    let socket = UnixStream::connect(protocol::socket(places))?;
    places.require_own_broker(&socket)?;
    family.uplink.connect(socket.try_clone()?)?;
    let mut inbox = Inbox::default();
    while inbox.receive(&socket)? > 0 {
        while let Some(line) = inbox.line() {
            obey(family, serde_json::from_slice(&line)?, &mut inbox);
        }
    }
    Ok(())
}

/// Follows one broker after another.
pub fn follow(family: &Family, places: &Places) -> Infallible {
    loop {
        let _ = follow_one(family, places);
        family.uplink.disconnect();
        std::thread::sleep(RETRY);
    }
}
