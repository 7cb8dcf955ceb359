//! Paths as a process of a run sees them.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use beadle_common::file::PATH_MAX;
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};

use crate::enforce::{cgroup, mark};
use crate::sys::process::process_of;

const MAX_LINKS: usize = 40;

/// A thread, whose root, directory and descriptors give paths their meaning.
#[derive(Clone, Copy)]
pub struct View(pub u32);

pub struct Resolved {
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
        let run_of = |process| (cgroup::place_of(process), mark::of(process));
        process.is_some_and(|process| run_of(process) != run_of(self.0))
    }

    fn link(self, path: &[u8]) -> Option<Vec<u8>> {
        let process = || process_of(self.0).map(|process| process.to_string());
        match path {
            b"/proc/self" => process().map(String::into_bytes),
            b"/proc/thread-self" => {
                process().map(|process| format!("{process}/task/{}", self.0).into_bytes())
            }
            _ if self.is_strangers(path) => None,
            _ => fs::read_link(self.reach(path))
                .ok()
                .map(|target| target.into_os_string().into_vec()),
        }
    }

    /// A file that is there, by a path with no link, `.` or `..`: one lookup, in place of one for
    /// each name.
    fn find_plain(self, path: Vec<u8>) -> Option<Resolved> {
        if path.split(|&byte| byte == b'/').skip(1).any(|name| matches!(name, b"" | b"." | b"..")) {
            return None;
        }
        let how = OFlags::PATH | OFlags::CLOEXEC;
        let root = rustix::fs::open(self.reach(b""), how, Mode::empty()).ok()?;
        let file = openat2(
            root,
            &path[..],
            how,
            Mode::empty(),
            ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS,
        )
        .ok()?;
        Some(Resolved { path, kind: Some(fs::File::from(file).metadata().ok()?.file_type()) })
    }

    /// Resolves `path` as the kernel will, from the directory `start`. This is a forecast: whatever
    /// acts on it must fail if the path has changed since. `None` if the kernel will fail too.
    pub fn resolve(self, start: &str, path: &[u8], follow_last: bool) -> Option<Resolved> {
        let names = |path: &[u8]| {
            Vec::from_iter(
                path.rsplit(|&byte| byte == b'/')
                    .filter(|name| !name.is_empty())
                    .map(<[u8]>::to_vec),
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
                Err(error)
                    if error.kind() == std::io::ErrorKind::NotFound && waiting.is_empty() =>
                {
                    return Some(Resolved { path: done, kind: None });
                }
                Ok(about) if about.is_symlink() && (follow_last || !waiting.is_empty()) => {
                    // The link of a pipe or a socket in /proc names no file.
                    let target = self.link(&done).filter(|target| {
                        links < MAX_LINKS
                            && !(done.starts_with(b"/proc/") && target.ends_with(b"]"))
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
