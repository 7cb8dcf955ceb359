//! Erasing, paging, following and archiving, on a real database.

use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use beadle_authority::audit::{Op, Verifier};
use beadle_authority::id::Id;
use beadle_authority::operation::Reason;
use ed25519_dalek::SigningKey;
use rusqlite::Connection;
use serde_json::json;
use tempfile::TempDir;

use super::archive::{self, Archived};
use super::cursors::{self, Follower};
use super::rows::{self, Filter};
use super::runs::{self, RunListing};
use super::{Author, Draft, Log, note, reader};
use crate::events::entries::CursorDrop;

struct Store {
    path: PathBuf,
    log: Log,
    folder: TempDir,
}

fn id(run: u32) -> Id {
    Id(u128::from(run).to_be_bytes())
}

fn draft(run: u32, op: Op, verdict: &str) -> Draft {
    let author = Author { agent_id: Id::default(), run_id: id(run) };
    Draft::new(author, op, &json!({"target": "x".repeat(200)}), &json!({"verdict": verdict}))
}

impl Store {
    fn new() -> Self {
        Self::in_folder(tempfile::tempdir().unwrap())
    }

    /// As release 0.1.0 made it: with no `auto_vacuum`.
    fn of_first_release() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let database = Connection::open(folder.path().join("audit.db")).unwrap();
        database.execute_batch("PRAGMA journal_mode = WAL").unwrap();
        let store = Self::in_folder(folder);
        assert_eq!(store.reader().pragma_query_value(None, "auto_vacuum", |row| row.get(0)), Ok(0));
        store
    }

    fn in_folder(folder: TempDir) -> Self {
        let path = folder.path().join("audit.db");
        Self { log: Log::open(&path, &SigningKey::from_bytes(&[7; 32])).unwrap(), path, folder }
    }

    fn reader(&self) -> Connection {
        reader::open(&self.path).unwrap()
    }

    /// A reader in the middle of a query, as under `audit export | less`.
    fn busy_reader(&self) -> Connection {
        let database = self.reader();
        database.execute_batch("BEGIN").unwrap();
        reader::length(&database).unwrap();
        database
    }

    fn start(&self, run: u32, parent: Option<u32>) -> impl Future<Output = ()> + use<> {
        let (parent, command) = (parent.map(id), vec![format!("password-of-{run}")]);
        let listed =
            RunListing { id: id(run), name: None, uid: 1000, parent, command, ending: None };
        let added = runs::add(listed, [0; 16]);
        let committed = self.log.commit_with(vec![draft(run, Op::RunStart, "")], Some(added));
        async { committed.await.map(drop).unwrap() }
    }

    async fn end(&self, run: u32) {
        let ended = runs::end(id(run), &Default::default());
        self.log
            .commit_with(vec![draft(run, Op::RunEnd, "").anchored()], Some(ended))
            .await
            .unwrap();
    }

    /// Logs one decision for each of `runs`, and gives their numbers.
    async fn decide(&self, runs: impl IntoIterator<Item = u32>, verdict: &str) -> Vec<u64> {
        let drafts = Vec::from_iter(runs.into_iter().map(|run| draft(run, Op::Decision, verdict)));
        let count = drafts.len() as u64;
        let last = self.log.commit_with(drafts, None).await.unwrap().seq;
        (last + 1 - count..=last).collect()
    }

    /// Archives all that can be, and checks that the rest verifies.
    async fn archive(&self) {
        let last = archive::boundary(&self.reader(), u64::MAX, u64::MAX).unwrap().unwrap();
        archive::remove(&self.log, Archived { first: 0, last, sha256: String::new() })
            .await
            .unwrap();
        reader::verify(&self.reader(), Verifier::new(), drop).unwrap();
    }

    async fn follow(&self) -> anyhow::Result<Follower> {
        Follower::open(&self.log, &self.path, "copy").await
    }

    fn files(&self) -> Vec<u8> {
        let files = fs::read_dir(&self.folder).unwrap().map(|file| file.unwrap().path());
        // In another process, since closing a file here would drop SQLite's locks on it.
        let copy = |file| std::process::Command::new("cat").arg(file).output().unwrap().stdout;
        files.flat_map(copy).collect()
    }

    fn holds(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.files()).contains(text)
    }

    fn size(&self) -> u64 {
        fs::read_dir(&self.folder)
            .unwrap()
            .map(|file| file.unwrap().metadata().unwrap().len())
            .sum()
    }

    /// Reads to the end in pages of 20. Gives the rows' numbers, and SQLite's count of steps.
    fn read(&self, filter: &mut Filter) -> (Vec<u64>, u64) {
        let (mut database, steps, mut numbers) =
            (self.reader(), Arc::new(AtomicU64::new(0)), Vec::new());
        let counter = steps.clone();
        database
            .progress_handler(1, Some(move || counter.fetch_add(1, Relaxed) == u64::MAX))
            .unwrap();
        while let page = rows::next(&database, filter, 20).unwrap()
            && !page.is_empty()
        {
            assert!(page.len() <= 20);
            numbers.extend(page.iter().map(|row| row.fields()["seq"].as_u64().unwrap()));
        }
        (numbers, steps.load(Relaxed))
    }
}

fn of_run(run: u32) -> Filter {
    Filter { run: Some(id(run)), ..Filter::default() }
}

#[tokio::test]
async fn erase_fails_while_a_reader_keeps_the_text_on_disk() {
    let store = Store::new();
    store.start(1, None).await;
    let _reader = store.busy_reader();
    let refusal = runs::erase(&store.log, id(1), Duration::ZERO).await.unwrap_err();
    assert!(store.holds("password-of-1"));
    assert!(
        refusal.reason == Reason::Conflict && refusal.detail.contains("reading the log"),
        "{refusal}"
    );
}

#[tokio::test]
async fn commits_go_on_while_erase_waits_for_a_reader() {
    let store = Store::new();
    store.start(1, None).await;
    let reader = store.busy_reader();
    let mut erase = pin!(runs::erase(&store.log, id(1), Duration::from_secs(3600)));
    for _ in 0..5 {
        tokio::select! {
            biased;
            outcome = &mut erase => panic!("erase did not wait for the reader: {outcome:?}"),
            _ = store.decide([1], "allow") => {}
        }
    }
    drop(reader);
    erase.await.unwrap();
    assert!(!store.holds("password-of-1"));
}

/// Steps for each row of a run that has `sub_runs`, all of which take turns with a stranger.
async fn steps_per_row(sub_runs: u32, turns: usize) -> u64 {
    let (store, family) = (Store::new(), 2..=2 + sub_runs);
    store.start(1, None).await;
    // Half of the sub-runs are two levels down.
    let parent = |run| (run > 2).then_some(if run % 2 == 0 { run - 1 } else { 2 });
    for started in Vec::from_iter(family.clone().map(|run| store.start(run, parent(run)))) {
        started.await;
    }
    let authors = family.cycle().take(turns).flat_map(|run| [run, run, 1]);
    let all = store.decide(authors, "allow").await;
    let (numbers, steps) = store.read(&mut of_run(2));
    assert_eq!(numbers, Vec::from_iter(all.chunks(3).flat_map(|turn| [turn[0], turn[1]])));
    steps / numbers.len() as u64
}

#[tokio::test]
async fn a_row_costs_the_same_however_long_the_run_and_however_many_its_sub_runs() {
    for (few, many) in [(0, 0), (4, 4), (100, 800)] {
        let (short, long) = (steps_per_row(few, 200).await, steps_per_row(many, 1600).await);
        assert!(
            long <= short + short / 4,
            "{short} steps a row became {long}, with {many} sub-runs"
        );
    }
}

#[tokio::test]
async fn a_quiet_runs_rows_are_found_without_reading_those_of_others() {
    let store = Store::new();
    store.start(1, None).await;
    let first = store.decide([1], "allow").await;
    store.decide([2; 5000], "allow").await;
    let last = store.decide([1], "allow").await;
    let (numbers, steps) = store.read(&mut of_run(1));
    assert_eq!(numbers, [first, last].concat());
    assert!(steps < 5000, "{steps} steps");
}

#[tokio::test]
async fn following_denials_reads_each_entry_once() {
    for filter in [Filter::default(), of_run(1), Filter { uid: Some(1000), ..Filter::default() }] {
        let (store, mut filter) = (Store::new(), Filter { denied: true, ..filter });
        store.start(1, None).await;
        store.decide([1; 2000], "allow").await;
        assert_eq!(store.read(&mut filter).0, [0; 0]);
        let steps = store.read(&mut filter).1;
        assert!(steps < 2000, "{steps} steps with nothing new, for {filter:?}");
        let denial = store.decide([1], "deny").await;
        assert_eq!(store.read(&mut filter).0, denial);
    }
}

#[tokio::test]
async fn a_user_is_shown_no_row_of_another() {
    let store = Store::new();
    store.start(1, None).await;
    let decided = store.decide([1], "allow").await;
    for filter in [Filter::default(), of_run(1)] {
        assert_eq!(store.read(&mut Filter { uid: Some(1000), ..filter.clone() }).0, decided);
        assert_eq!(store.read(&mut Filter { uid: Some(1001), ..filter }).0, [0; 0]);
    }
}

#[tokio::test]
async fn archiving_removes_a_run_with_the_last_of_its_entries() {
    let store = Store::new();
    for (run, parent) in [(1, None), (2, Some(1)), (3, None), (4, Some(3))] {
        store.start(run, parent).await;
    }
    for run in [2, 1, 3] {
        store.end(run).await;
    }
    // The archive must stop here. Run 4 goes on past that, and is found through run 3.
    store.start(5, None).await;
    let later = store.decide([4], "allow").await;
    store.end(4).await;
    let kept = || [1, 2, 3, 4, 5].map(|run| runs::get(&store.reader(), id(run)).unwrap().is_some());
    store.archive().await;
    assert_eq!(kept(), [false, false, true, true, true]);
    assert!(!store.holds("password-of-1") && store.holds("password-of-4"));
    assert_eq!(store.read(&mut of_run(3)).0, later);

    store.end(5).await;
    store.archive().await;
    assert_eq!(kept(), [false; 5]);
}

/// Archives a long run while run 2 is live. Gives the store's size before.
async fn archive_beside_a_live_run(store: &Store) -> u64 {
    store.start(1, None).await;
    store.decide([1; 6000], "allow").await;
    store.end(1).await;
    store.start(2, None).await;
    store.log.checkpoint().await.unwrap();
    let before = store.size();
    store.archive().await;
    before
}

#[tokio::test]
async fn archiving_gives_the_room_back() {
    let store = Store::new();
    let before = archive_beside_a_live_run(&store).await;
    assert!(store.size() < before / 10, "{before} bytes became {}", store.size());
}

#[tokio::test]
async fn a_log_of_the_first_release_shrinks_once_no_run_is_live() {
    let store = Store::of_first_release();
    let before = archive_beside_a_live_run(&store).await;
    assert!(store.size() >= before, "rebuilding it would have held up run 2");
    store.end(2).await;
    store.archive().await;
    assert!(store.size() < before / 10, "{before} bytes became {}", store.size());
    assert_eq!(store.reader().pragma_query_value(None, "user_version", |row| row.get(0)), Ok(1));
    store.decide([3], "allow").await;
    reader::verify(&store.reader(), Verifier::new(), drop).unwrap();
}

#[tokio::test]
async fn every_thousandth_entry_is_anchored() {
    let store = Store::new();
    store.decide([1; 2100], "allow").await;
    let is_anchored = |seq| reader::anchor_at(&store.reader(), seq).is_ok();
    assert_eq!([998, 999, 1999].map(is_anchored), [false, true, true]);
}

/// Without the lock, the next `sqlite3 audit.db` to exit would delete the write-ahead log under the
/// writer.
#[test]
fn opening_a_reader_leaves_the_writer_its_lock() {
    let store = Store::new();
    let inode =
        format!(":{} ", std::os::unix::fs::MetadataExt::ino(&store.path.metadata().unwrap()));
    let is_locked = || {
        let descriptors = fs::read_dir("/proc/self/fdinfo").unwrap().flatten();
        descriptors.flat_map(|one| fs::read_to_string(one.path())).any(|info| info.contains(&inode))
    };
    assert!(is_locked());
    drop(store.reader());
    assert!(is_locked());
}

/// Reads one line at a time, for as long as the follower is woken.
async fn drain(follower: &mut Follower) -> Vec<String> {
    let mut lines = Vec::new();
    while tokio::time::timeout(Duration::ZERO, follower.wait()).await.is_ok() {
        let count = lines.len();
        let one = |_: &_, line: super::checker::Line, _| {
            lines.push(line.text()?);
            Ok(ControlFlow::Break(()))
        };
        follower.read(one).unwrap();
        assert_eq!(lines.len(), count + 1, "it was woken for nothing");
    }
    lines
}

#[tokio::test]
async fn a_follower_reads_each_line_once_through_late_anchors_and_restarts() {
    let store = Store::of_first_release();
    let mut follower = store.follow().await.unwrap();
    store.decide([1; 3], "allow").await;
    let mut lines = drain(&mut follower).await;
    follower.save(follower.position).await.unwrap();

    tokio::join!(follower.wait(), async { store.log.anchor().await.unwrap() });
    store.decide([1; 1100], "allow").await;
    // What was read and not saved is read again.
    let unsaved = drain(&mut follower).await;
    drop(follower);
    assert_eq!(drain(&mut store.follow().await.unwrap()).await, unsaved);
    lines.extend(unsaved);

    let mut export = Vec::new();
    reader::lines(&store.reader(), (0, u64::MAX), |line| line.text().map(|text| export.push(text)))
        .unwrap();
    assert_eq!((lines.len(), lines), (1104 + 3, export));
}

#[tokio::test]
async fn archiving_waits_for_a_cursor_until_it_passes_or_is_dropped() {
    let store = Store::new();
    let mut follower = store.follow().await.unwrap();
    let archive = async || {
        store.decide([1; 5], "allow").await;
        let last = store.log.anchor().await.unwrap().seq;
        archive::remove(&store.log, Archived { first: 0, last, sha256: String::new() }).await
    };
    let refusal = archive().await.unwrap_err();
    assert!(refusal.detail.contains("from 0 on have not been sent to `copy`"), "{refusal}");
    assert_eq!(drain(&mut follower).await.len(), 6 + 2);
    follower.save(follower.position).await.unwrap();
    store.archive().await;
    assert_eq!(archive().await.unwrap_err().reason, Reason::Conflict);

    let remove = || cursors::remove(&store.log, CursorDrop { name: "copy".into(), by: None });
    assert_eq!(remove().await.unwrap_err().reason, Reason::Conflict);
    drop(follower);
    remove().await.unwrap();
    assert_eq!(remove().await.unwrap_err().reason, Reason::NotFound);
    archive().await.unwrap();

    // The archive's last anchor, then the entry about the archive and its anchor.
    let lines = drain(&mut store.follow().await.unwrap()).await;
    assert_eq!(
        Vec::from_iter(lines.iter().map(|line| line.contains("merkle"))),
        [true, false, true]
    );
}

#[tokio::test]
async fn a_cursor_that_cannot_be_read_stops_archiving() {
    let store = Store::new();
    store.decide([1], "allow").await;
    let archived = Archived { first: 0, last: 1, sha256: String::new() };
    store.log.anchor().await.unwrap();
    for (value, cause) in [(r#"{"version":2}"#, "newer Beadle"), ("{", "damaged")] {
        store.log.commit_with(Vec::new(), Some(note("cursor copy", value.into()))).await.unwrap();
        let refusal = archive::remove(&store.log, archived.clone()).await.unwrap_err();
        assert!(refusal.detail.contains(cause), "{refusal}");
        assert!(store.follow().await.is_err_and(|error| error.to_string().contains(cause)));
    }
}
