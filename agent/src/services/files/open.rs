//! `fs.open`: the broker opens a file for the run, and passes it the descriptor.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::guard::sealed_rights;
use beadle_common::rights::{READ, WRITE};
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, fcntl_setfl, fstat, fstatfs, openat2};
use serde::Deserialize;

use crate::decide::{Caller, Decisions, Named, Pipeline, Request, Run};
use crate::enforce::guards;
use crate::enforce::notify::View;
use crate::events::decision::Outcome;
use crate::events::error::{failed, spawn_blocking};
use crate::events::replies::Opened;
use crate::store::Committed;
use crate::sys::credentials::{User, as_user, looking_as};
use crate::sys::process;

#[derive(Clone, Copy, Default, Deserialize)]
enum OpenMode {
    #[default]
    #[serde(rename = "read", alias = "r")]
    Read,
    /// Creates and truncates.
    #[serde(rename = "write", alias = "w")]
    Write,
    /// Creates.
    #[serde(rename = "append", alias = "a")]
    Append,
    /// Creates.
    #[serde(rename = "read-write", alias = "rw")]
    ReadWrite,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Params {
    path: String,
    #[serde(default)]
    mode: OpenMode,
    capability: Option<Named>,
}

/// Opens exactly the path that was decided: a link planted since then fails it.
fn open_exactly(
    _: Committed,
    root: &fs::File,
    path: &[u8],
    flags: OFlags,
    mode: Mode,
) -> std::io::Result<OwnedFd> {
    let how = flags | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
    let file = openat2(
        root,
        path,
        how,
        if flags.contains(OFlags::CREATE) { mode } else { Mode::empty() },
        ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS,
    )?;
    // Devices, /proc and its kin act on who opened them, and that would be the broker.
    if !matches!(
        FileType::from_raw_mode(fstat(&file)?.st_mode),
        FileType::RegularFile | FileType::Directory
    ) || sealed_rights(fstatfs(&file)?.f_type as u32) != 0
    {
        return Err(std::io::Error::other(
            "it is not a regular file or a directory; open it directly",
        ));
    }
    fcntl_setfl(&file, flags & OFlags::APPEND)?;
    Ok(file)
}

pub struct FileOpener {
    pipeline: Rc<Pipeline>,
    guards: Rc<guards::Tree>,
}

impl FileOpener {
    pub fn new(decisions: &Decisions, guards: Rc<guards::Tree>) -> Self {
        Self { pipeline: decisions.pipeline.clone(), guards }
    }

    pub async fn open(
        &self,
        caller: &Caller,
        run: &Rc<Run>,
        params: Params,
    ) -> Result<(Opened, OwnedFd), Refusal> {
        let (rights, flags) = match params.mode {
            OpenMode::Read => (READ, OFlags::RDONLY),
            OpenMode::Write => (WRITE, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC),
            OpenMode::Append => (WRITE, OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND),
            OpenMode::ReadWrite => (READ | WRITE, OFlags::RDWR | OFlags::CREATE),
        };
        // A container is root's, whichever users its processes are.
        let user = match run.spec.container {
            Some(_) => User::of_process(caller.process.pid).map_err(failed)?,
            None => run.spec.user.clone(),
        };
        let (view, asked, looker) = (View(caller.process.pid), params.path.clone(), user.clone());
        let root = fs::File::open(view.reach(b"")).map_err(failed)?;
        if !caller.process.exists() {
            return Err(Reason::Unresolved
                .because("the process that made this connection has ended; connect again"));
        }
        let resolved = spawn_blocking(move || {
            looking_as(&looker, || view.resolve("cwd", asked.as_bytes(), true)).map_err(failed)
        })
        .await?;
        let is_special = |kind: fs::FileType| !kind.is_file() && !kind.is_dir();
        let unusable = match &resolved {
            None => Some("the path does not resolve"),
            Some(resolved) => (resolved.kind.is_some_and(is_special)
                || resolved.path.starts_with(b"/proc/"))
            .then_some("open it directly: it is not a regular file or a directory"),
        };
        let path = resolved.map_or(params.path.into_bytes(), |resolved| resolved.path);
        let mut request =
            Request::new(rights, Subject::path(&path), "fs.open", &path, &caller.actor());
        if let Some(cause) = unusable {
            return Err(self
                .pipeline
                .refuse(run, request, Reason::Unresolved.because(cause))
                .await);
        }
        // The lease does not know the mounts that were made after the run began.
        let sealed = self
            .guards
            .sealed_on(caller.process.pid, OsStr::from_bytes(&path).as_ref())
            .map_err(failed)?;
        if sealed.intersects(rights) {
            return Err(self
                .pipeline
                .refuse(run, request, Reason::Denied.because("it is one of Beadle's own files"))
                .await);
        }
        request.capability = params.capability;
        let permission = self.pipeline.decide(run, request).await?;
        if !run.confinement.note_opened(&path, rights).await {
            return Err(Reason::Failed.because("its `beadle run` does not answer; let that go on"));
        }

        let umask = process::status(caller.process.pid)
            .ok()
            .and_then(|status| status.umask)
            .unwrap_or(0o077);
        let (exact, entry) = (path.clone(), permission.entry);
        let opened = spawn_blocking(move || {
            Ok(as_user(&user, || {
                open_exactly(entry, &root, &exact, flags, Mode::from(0o666 & !umask))
            }))
        })
        .await?;
        let path = String::from_utf8_lossy(&path);
        match opened {
            Ok(file) => Ok((
                Opened {
                    path: path.into_owned(),
                    size: fstat(&file).map_err(failed)?.st_size,
                    seq: permission.entry.seq,
                },
                file,
            )),
            Err(error) => {
                self.pipeline
                    .conclude(
                        run,
                        &permission,
                        Outcome::OpenFailed { error: error.to_string() },
                        None,
                    )
                    .await?;
                let reason = if error.raw_os_error() == Some(libc::ELOOP) {
                    Reason::Unresolved
                } else {
                    Reason::Failed
                };
                Err(reason.because(format!("cannot open {path}: {error}")))
            }
        }
    }
}
