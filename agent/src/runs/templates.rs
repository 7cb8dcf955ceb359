//! Compiled policies, kept in memory beside the sockets. Compiling is most of a run's start.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use beadle_authority::automaton::{Automaton, Group};
use beadle_authority::operation::Refusal;
use beadle_authority::template::{Name, Template};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::sys::clock;

/// Past this the folder is emptied.
const MOST_BYTES: u64 = 16 << 20;
/// A larger one would stay in the memory of an idle broker.
const MOST_CELLS_AT_HAND: usize = 64 << 10;

/// The text and the automaton of the last template, which the next run is likely to have too.
static LAST: Mutex<Option<(Vec<u8>, Automaton)>> = Mutex::new(None);

/// Failing to keep one only costs the next run its time.
fn keep(folder: &Path, file: &Path, compiled: &[u8]) -> std::io::Result<()> {
    let sizes = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.metadata().ok());
    if sizes.map(|about| about.len()).sum::<u64>() > MOST_BYTES {
        fs::remove_dir_all(folder)?;
    }
    // Not the folders above, which others must be able to enter.
    let _ = fs::DirBuilder::new().mode(0o700).create(folder);
    let draft = folder.join(clock::random_id().to_string());
    fs::write(&draft, compiled)
        .and_then(|()| fs::rename(&draft, file))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
}

fn load(folder: &Path, template: &Template) -> Result<Automaton, Refusal> {
    let file = folder.join(hex::encode(Sha256::digest(&template.text)));
    let compiled = match fs::read(&file).ok().and_then(|bytes| Automaton::from_bytes(&bytes)) {
        Some(compiled) => compiled,
        None => template.compile().inspect(|new| drop(keep(folder, &file, &new.to_bytes())))?,
    };
    if compiled.cells().len() <= MOST_CELLS_AT_HAND {
        *LAST.lock() = Some((template.text.clone(), compiled.clone()));
    }
    Ok(compiled)
}

/// `folder` must be this build's alone.
pub(super) fn compile(
    folder: &Path,
    groups: &[Group],
    names: &[Name],
) -> Result<Automaton, Refusal> {
    let Some(template) = Template::new(groups, names) else { return Automaton::of(groups) };
    let known = LAST.lock().as_ref().filter(|last| last.0 == template.text).map(|it| it.1.clone());
    let compiled = known.map_or_else(|| load(folder, &template), Ok)?;
    template.fill(compiled).map_or_else(|| Automaton::of(groups), Ok)
}

/// Empties `folder` if another build filled it.
pub fn adopt(folder: &Path) -> std::io::Result<()> {
    let (mark, binary) = (folder.with_extension("build"), fs::metadata("/proc/self/exe")?);
    let build =
        format!("{} {:?} {:?}", binary.len(), binary.modified().ok(), binary.created().ok());
    if fs::read_to_string(&mark).is_ok_and(|known| known == build) {
        return Ok(());
    }
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::write(mark, build)
}
