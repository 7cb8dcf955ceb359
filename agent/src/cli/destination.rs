//! Files that a command makes for its user.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::launch::Account;
use crate::sys::credentials::as_user;

/// A file, or with `-` standard output.
pub struct Destination<'a> {
    path: &'a Path,
    replace: bool,
}

impl<'a> Destination<'a> {
    /// Finds the usual mistakes before any work is done.
    pub fn new(path: &'a Path, replace: bool) -> Result<Self> {
        let folder =
            path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        ensure!(
            folder.is_dir(),
            "cannot write {}: there is no directory {}",
            path.display(),
            folder.display()
        );
        ensure!(
            replace || path.symlink_metadata().is_err(),
            "{} exists; name another file, or replace it with --force",
            path.display()
        );
        Ok(Self { path, replace })
    }

    /// Under sudo the file is opened as the user: it is theirs, and a run may have left a link
    /// there.
    pub fn write(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        if self.path == Path::new("-") {
            return fill(&mut io::stdout().lock());
        }
        let failed = || format!("cannot write {}", self.path.display());
        let open = || {
            let mut options = File::options();
            options
                .write(true)
                .create(true)
                .truncate(true)
                .create_new(!self.replace)
                .custom_flags(libc::O_NOFOLLOW)
                .open(self.path)
        };
        let account = Account::choose(None)?;
        let file = if account.groups.is_some() { as_user(&account.user()?, open) } else { open() };
        let mut file = io::BufWriter::new(file.with_context(failed)?);
        fill(&mut file).and_then(|()| Ok(file.flush()?)).with_context(failed)
    }
}
