//! Paths as a process of a run sees them, and `fs.open`.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::rc::Rc;

use beadle_authority::operation::Reason;
use beadle_authority::pattern::Subject;
use beadle_common::file::PATH_MAX;
use beadle_common::guard::sealed_rights;
use beadle_common::rights::{READ, WRITE};
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, fcntl_setfl, fstat, fstatfs, openat2};
use serde::Deserialize;
use serde_json::{Value, json};

use super::pipeline::{Named, Request};
use super::run::Run;
use super::socket::Caller;
use super::{Answer, Broker, aside, failed};
use crate::kernel::cgroup;
use crate::kernel::os::{self, Status};

const MAX_LINKS: usize = 40;

/// A thread, whose root, directory and descriptors give paths their meaning.
#[derive(Clone, Copy)]
pub(super) struct View(pub u32);

pub(super) struct Resolved {
    pub path: Vec<u8>,
    /// `None` if nothing is there yet.
    pub kind: Option<fs::FileType>,
}

impl View {
    /// Where the broker finds what the thread calls `path`.
    pub fn reach(self, path: &[u8]) -> std::path::PathBuf {
        OsStr::from_bytes(&[format!("/proc/{}/root/", self.0).as_bytes(), path].concat()).into()
    }

    /// The file behind `cwd` or `fd/N`. `None` for a pipe or the like.
    pub fn held(self, name: &str) -> Option<Resolved> {
        let link = format!("/proc/{}/{name}", self.0);
        let (mut path, about) =
            (fs::read_link(&link).ok()?.into_os_string().into_vec(), fs::metadata(&link).ok()?);
        if std::os::unix::fs::MetadataExt::nlink(&about) == 0 {
            path.truncate(path.strip_suffix(b" (deleted)").map_or(path.len(), <[u8]>::len));
        }
        path.starts_with(b"/").then(|| Resolved { path, kind: Some(about.file_type()) })
    }

    /// The links in another run's or the host's part of `/proc` are not for this thread to follow.
    fn is_strangers(self, path: &[u8]) -> bool {
        let process = path.strip_prefix(b"/proc/").and_then(|rest| {
            str::from_utf8(rest.split(|&byte| byte == b'/').next()?).ok()?.parse::<u32>().ok()
        });
        process.is_some_and(|process| cgroup::place_of(process) != cgroup::place_of(self.0))
    }

    fn link(self, path: &[u8]) -> Option<Vec<u8>> {
        let process = || os::process_of(self.0).map(|process| process.to_string());
        match path {
            b"/proc/self" => process().map(String::into_bytes),
            b"/proc/thread-self" => {
                process().map(|process| format!("{process}/task/{}", self.0).into_bytes())
            }
            _ if self.is_strangers(path) => None,
            _ => fs::read_link(self.reach(path)).ok().map(|target| target.into_os_string().into_vec()),
        }
    }

    /// A file that is there, by a path with no link, `.` or `..`: one lookup, in place of one for each name.
    fn find_plain(self, path: Vec<u8>) -> Option<Resolved> {
        if path.split(|&byte| byte == b'/').skip(1).any(|name| matches!(name, b"" | b"." | b"..")) {
            return None;
        }
        let how = OFlags::PATH | OFlags::CLOEXEC;
        let root = rustix::fs::open(self.reach(b""), how, Mode::empty()).ok()?;
        let file =
            openat2(root, &path[..], how, Mode::empty(), ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS)
                .ok()?;
        Some(Resolved { path, kind: Some(fs::File::from(file).metadata().ok()?.file_type()) })
    }

    /// Resolves `path` as the kernel will, from the directory `start`. This is a forecast: whatever
    /// acts on it must fail if the path has changed since. `None` if the kernel will fail too.
    pub fn resolve(self, start: &str, path: &[u8], follow_last: bool) -> Option<Resolved> {
        let names = |path: &[u8]| {
            Vec::from_iter(
                path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(<[u8]>::to_vec),
            )
        };
        let mut done = if path.starts_with(b"/") { Vec::new() } else { self.held(start)?.path };
        done.truncate(if done == b"/" { 0 } else { done.len() });
        let whole = [&done[..], b"/", path.strip_prefix(b"/").unwrap_or(path)].concat();
        if let found @ Some(_) = self.find_plain(whole) {
            return found;
        }
        let (mut waiting, mut links) = (names(path), 0);
        while let Some(name) = waiting.pop() {
            let parent = done.len();
            match &name[..] {
                b"." => continue,
                b".." => done.truncate(done.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
                _ => done.extend([b"/", &name[..]].concat()),
            }
            match fs::symlink_metadata(self.reach(&done)) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound && waiting.is_empty() => {
                    return Some(Resolved { path: done, kind: None });
                }
                Ok(about) if about.is_symlink() && (follow_last || !waiting.is_empty()) => {
                    // The link of a pipe or a socket in /proc names no file.
                    let target = self.link(&done).filter(|target| {
                        links < MAX_LINKS && !(done.starts_with(b"/proc/") && target.ends_with(b"]"))
                    })?;
                    links += 1;
                    done.truncate(if target.starts_with(b"/") { 0 } else { parent });
                    waiting.extend(names(&target));
                }
                Ok(_) if done.len() < PATH_MAX => {}
                _ => return None,
            }
        }
        let kind = fs::symlink_metadata(self.reach(&done)).ok()?.file_type();
        Some(Resolved { path: if done.is_empty() { b"/".into() } else { done }, kind: Some(kind) })
    }
}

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
pub(super) struct Params {
    path: String,
    #[serde(default)]
    mode: OpenMode,
    capability: Option<Named>,
}

/// Opens exactly the path that was decided: a link planted since then fails it.
fn open_exactly(root: &fs::File, path: &[u8], flags: OFlags, mode: Mode) -> std::io::Result<OwnedFd> {
    let how = flags | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
    let file = openat2(
        root,
        path,
        how,
        if flags.contains(OFlags::CREATE) { mode } else { Mode::empty() },
        ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS,
    )?;
    // Devices, /proc and its kin act on who opened them, and that would be the broker.
    if !matches!(FileType::from_raw_mode(fstat(&file)?.st_mode), FileType::RegularFile | FileType::Directory)
        || sealed_rights(fstatfs(&file)?.f_type as u32) != 0
    {
        return Err(std::io::Error::other("it is not a regular file or a directory; open it directly"));
    }
    fcntl_setfl(&file, flags & OFlags::APPEND)?;
    Ok(file)
}

impl Broker {
    pub(super) async fn open_file(
        &self,
        caller: &Caller,
        run: &Rc<Run>,
        params: Params,
    ) -> Answer<(Value, OwnedFd)> {
        let (rights, flags) = match params.mode {
            OpenMode::Read => (READ, OFlags::RDONLY),
            OpenMode::Write => (WRITE, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC),
            OpenMode::Append => (WRITE, OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND),
            OpenMode::ReadWrite => (READ | WRITE, OFlags::RDWR | OFlags::CREATE),
        };
        let (view, asked, user) = (View(caller.pid), params.path.clone(), run.charter.user.clone());
        let root = fs::File::open(view.reach(b"")).map_err(failed)?;
        if !caller.is_alive() {
            return Err(
                Reason::Unresolved.because("the process that made this connection has ended; connect again")
            );
        }
        let resolved = aside(move || {
            os::looking_as(&user, || view.resolve("cwd", asked.as_bytes(), true)).map_err(failed)
        })
        .await?;
        let is_special = |kind: fs::FileType| !kind.is_file() && !kind.is_dir();
        let unusable = match &resolved {
            None => Some("the path does not resolve"),
            Some(resolved) => (resolved.kind.is_some_and(is_special) || resolved.path.starts_with(b"/proc/"))
                .then_some("open it directly: it is not a regular file or a directory"),
        };
        let path = resolved.map_or(params.path.into_bytes(), |resolved| resolved.path);
        let mut request = Request::new(rights, Subject::path(&path), "fs.open", &path, &caller.actor());
        if let Some(cause) = unusable {
            return Err(self.refuse(run, request, Reason::Unresolved.because(cause)).await);
        }
        // The lease does not know the mounts that were made after the run began.
        let sealed = self.guards.sealed_on(caller.pid, OsStr::from_bytes(&path).as_ref()).map_err(failed)?;
        if sealed & rights != 0 {
            return Err(self
                .refuse(run, request, Reason::Denied.because("it is one of Beadle's own files"))
                .await);
        }
        request.capability = params.capability;
        let permission = self.decide(run, request).await?;

        let umask = Status::of(caller.pid)
            .ok()
            .and_then(|status| u32::from_str_radix(status.field("Umask"), 8).ok())
            .unwrap_or(0o077);
        let (user, exact) = (run.charter.user.clone(), path.clone());
        let opened = aside(move || {
            Ok(os::as_user(&user, || open_exactly(&root, &exact, flags, Mode::from(0o666 & !umask))))
        })
        .await?;
        let path = String::from_utf8_lossy(&path);
        match opened {
            Ok(file) => Ok((
                json!({"path": path, "size": fstat(&file).map_err(failed)?.st_size, "seq": permission.entry.seq}),
                file,
            )),
            Err(error) => {
                self.conclude(run, &permission, "fs.error", json!({"error": error.to_string()}), None)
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
