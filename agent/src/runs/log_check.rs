//! Checking the whole chain while the broker runs.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use beadle_authority::audit::{Break, Verifier};
use beadle_authority::operation::{Reason, Refusal};
use serde::{Deserialize, Serialize};

use crate::events::error::{failed, spawn_blocking};
use crate::store::{Health, Log, reader};
use crate::sys::clock;

/// The least pause between a broker's start and a check of the whole chain.
const FIRST_CHECK: Duration = Duration::from_secs(1);
const LATER_CHECKS: Duration = Duration::from_secs(3600);

/// What any write to a file changes.
#[derive(PartialEq, Serialize, Deserialize)]
struct FileStamp {
    ctime: (i64, i64),
    size: u64,
    inode: u64,
}

/// What one broker leaves for the next.
#[derive(Serialize, Deserialize)]
struct Note {
    /// When the last check that found no break ended, in milliseconds since boot.
    checked_ms: u64,
    /// The database as a clean stop left it.
    stopped: Option<FileStamp>,
}

/// Keeps the checks an hour apart across brokers. A note that is lost only brings one forward.
pub struct Schedule {
    note: PathBuf,
    log: PathBuf,
    checked_ms: Cell<Option<u64>>,
}

impl Schedule {
    /// Must come before this broker opens the log.
    pub fn take_over(note: PathBuf, log: PathBuf) -> Self {
        let left = fs::read(&note).ok().and_then(|text| serde_json::from_slice::<Note>(&text).ok());
        let schedule = Self { note, log, checked_ms: Cell::new(None) };
        let is_untouched = |left: &Note| left.stopped.is_some() && left.stopped == schedule.stamp();
        let trusted = left.filter(|left| is_untouched(left) && left.checked_ms <= clock::boot_ms());
        schedule.checked_ms.set(trusted.map(|left| left.checked_ms));
        schedule.save(None);
        schedule
    }

    /// `None` if the write-ahead log holds changes, which the database's own file does not show.
    fn stamp(&self) -> Option<FileStamp> {
        let mut wal = self.log.clone().into_os_string();
        wal.push("-wal");
        if fs::metadata(wal).is_ok_and(|about| about.len() > 0) {
            return None;
        }
        let about = fs::metadata(&self.log).ok()?;
        Some(FileStamp {
            ctime: (about.ctime(), about.ctime_nsec()),
            size: about.len(),
            inode: about.ino(),
        })
    }

    fn save(&self, stopped: Option<FileStamp>) {
        let _ = fs::remove_file(&self.note);
        if let Some(checked_ms) = self.checked_ms.get()
            && let Ok(text) = serde_json::to_vec(&Note { checked_ms, stopped })
        {
            let _ = fs::write(&self.note, text);
        }
    }

    fn first_pause(&self, now_ms: u64) -> Duration {
        let left = |checked_ms| {
            LATER_CHECKS.saturating_sub(Duration::from_millis(now_ms.saturating_sub(checked_ms)))
        };
        self.checked_ms.get().map_or(FIRST_CHECK, left).max(FIRST_CHECK)
    }

    fn note_good_check(&self) {
        self.checked_ms.set(Some(clock::boot_ms()));
        self.save(None);
    }

    /// Must come after the last write to a sound log.
    pub fn note_clean_stop(&self) {
        self.save(self.stamp());
    }
}

/// A break also stops the writer. `key` is the public key that must have signed it.
pub async fn verify(log: &Log, path: PathBuf, key: [u8; 32]) -> Result<(), Refusal> {
    let verify = move || {
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
        reader::verify(&reader::open(&path)?, Verifier::new().with_key(key), |_| ())
    };
    // On a thread of its own, since its priority cannot be raised again.
    let found = spawn_blocking(move || match std::thread::spawn(verify).join() {
        Ok(Ok(_)) => Ok(None),
        Ok(Err(error)) => error.downcast::<Break>().map(Some).map_err(failed),
        Err(_) => Err(Reason::Failed.because("the log's check failed")),
    });
    let Some(found) = found.await? else { return Ok(()) };
    log.health.send_replace(Health::Broken(found));
    Err(log.health.borrow().refusal())
}

/// Ends once the chain is known to be broken, whoever has found that.
pub async fn until_broken(log: &Log, schedule: &Schedule, key: [u8; 32]) {
    let mut health = log.health.subscribe();
    let patrol = async {
        tokio::time::sleep(schedule.first_pause(clock::boot_ms())).await;
        loop {
            match verify(log, schedule.log.clone(), key).await {
                Ok(()) => schedule.note_good_check(),
                Err(refusal) => tracing::warn!("{refusal}"),
            }
            tokio::time::sleep(LATER_CHECKS).await;
        }
    };
    tokio::select! {
        _ = health.wait_for(|health| matches!(health, Health::Broken(_))) => {}
        () = patrol => {}
    }
}

#[test]
fn only_a_clean_stop_and_an_untouched_log_put_the_check_off() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name| folder.path().join(name);
    let start = || Schedule::take_over(file("note"), file("audit.db"));
    let is_put_off = || start().first_pause(clock::boot_ms()) > FIRST_CHECK;
    let check_and_stop = || {
        let broker = start();
        broker.note_good_check();
        broker.note_clean_stop();
    };
    fs::write(file("audit.db"), "log").unwrap();
    assert!(!is_put_off(), "no note");

    check_and_stop();
    let second = start();
    let checked_ms = second.checked_ms.get().unwrap();
    assert_eq!(second.first_pause(checked_ms + 600_000), Duration::from_secs(3000));
    assert_eq!(second.first_pause(checked_ms + 4_000_000), FIRST_CHECK);
    second.note_clean_stop();
    assert!(is_put_off());
    assert!(!is_put_off(), "the last broker did not stop cleanly");

    let broker = start();
    broker.checked_ms.set(Some(u64::MAX));
    broker.note_clean_stop();
    assert!(!is_put_off(), "a time in the future");

    for changed in ["audit.db", "audit.db-wal"] {
        check_and_stop();
        fs::write(file(changed), "changed").unwrap();
        start().note_clean_stop();
        assert!(!is_put_off(), "{changed} was changed, and nobody has checked it");
    }
}
