//! A container's files as it will see them, before its runtime has mounted anything.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use beadle_authority::policy::{Context, Files, Found};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

use super::spec::Spec;
use crate::sys::places::USUAL_LINKS;

/// The most that is read of one of its files.
const MAX_BYTES: u64 = 2 << 20;

/// Where some distributions have merged more of their programs and libraries.
const MERGED: [(&str, &str); 4] = [
    ("/sbin", "/usr/bin"),
    ("/usr/sbin", "/usr/bin"),
    ("/lib64", "/usr/lib"),
    ("/usr/lib64", "/usr/lib"),
];
/// An engine mounts these by itself, or nearly everyone does, and they hold no secret.
const MOVABLE: [&str; 4] = ["/etc/hostname", "/etc/hosts", "/etc/localtime", "/etc/resolv.conf"];

/// A link that moves a volume would take it out from under its rules.
fn require_in_place(destination: &str, place: &str) -> Result<()> {
    let named = Context::default().follow(&format!("/{destination}"));
    let leads_there = |(link, target): &(&str, &str)| {
        let rest = Path::new(&named).strip_prefix(link);
        rest.is_ok_and(|rest| Path::new(target).join(rest) == Path::new(place))
    };
    ensure!(
        named == place
            || MOVABLE.contains(&named.as_str())
            || USUAL_LINKS.iter().chain(&MERGED).any(leads_there),
        "a link in its image moves the mount {named:.200?} to {place:.200?}; mount it there, or mend the image"
    );
    Ok(())
}

pub struct View {
    /// Each mount's place, with no link in it, and the host's path that it shows. The root is the
    /// first, at the empty string.
    mounts: Vec<(String, Option<PathBuf>)>,
    /// It has met a link that a policy cannot follow.
    is_unclear: Cell<bool>,
    links_met: Cell<usize>,
}

impl View {
    pub fn of(bundle: &Path, spec: &Spec) -> Result<Self> {
        let root = (String::new(), Some(bundle.join(&spec.root.path)));
        let mut view =
            Self { mounts: vec![root], is_unclear: Cell::new(false), links_met: Cell::new(0) };
        for mount in spec.mounts.iter().flatten() {
            let place = view.locate(&mount.destination);
            view.require_clear()?;
            require_in_place(&mount.destination, &place)?;
            let place = place.trim_end_matches('/').into();
            view.mounts.push((place, mount.bound().map(|source| bundle.join(source))));
        }
        Ok(view)
    }

    /// `path` with its links followed.
    pub fn locate(&self, path: &str) -> String {
        let follow = |path: &str| Context { files: Some(self), ..Context::default() }.follow(path);
        let met = self.links_met.get();
        let found = follow(&format!("/{path}"));
        // A runtime follows more links in a row than the kernel and a policy do.
        if self.links_met.get() != met && follow(&found) != found {
            self.is_unclear.set(true);
        }
        found
    }

    /// Fails if a deny may have missed where a link leads.
    pub fn require_clear(&self) -> Result<()> {
        ensure!(
            !self.is_unclear.get(),
            "a link on the way to a mount or a denied path is not UTF-8, or leads through over 40 others; mend the image"
        );
        Ok(())
    }

    /// The host's path that holds `path`, which has no links, and the rest of the way from there.
    fn holder<'a>(&self, path: &'a str) -> Option<(&Path, &'a str)> {
        let (source, rest) = self.mounts.iter().rev().find_map(|(place, source)| {
            let rest =
                path.strip_prefix(place).filter(|it| it.is_empty() || it.starts_with('/'))?;
            Some((source, rest.trim_start_matches('/')))
        })?;
        Some((source.as_deref()?, rest))
    }

    /// The start of a regular file. Another container may be changing a volume meanwhile, so this
    /// follows no link out of it.
    pub fn read(&self, path: &str) -> Option<Vec<u8>> {
        let (path, how) = (self.locate(path), OFlags::PATH | OFlags::CLOEXEC);
        let (source, rest) = self.holder(&path)?;
        let mut found = openat2(CWD, source, how, Mode::empty(), ResolveFlags::empty()).ok()?;
        if !rest.is_empty() {
            let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
            found = openat2(found, rest, how, Mode::empty(), within).ok()?;
        }
        let (found, mut bytes) = (File::from(found), Vec::new());
        found.metadata().ok().filter(|about| about.is_file() && about.len() > 0)?;
        let file = File::open(format!("/proc/self/fd/{}", found.as_raw_fd())).ok()?;
        file.take(MAX_BYTES).read_to_end(&mut bytes).ok().map(|_| bytes)
    }
}

impl Files for View {
    fn look_at(&self, path: &str) -> Found {
        let Some((source, rest)) = self.holder(path).filter(|(_, rest)| !rest.is_empty()) else {
            return Found::Other;
        };
        match fs::read_link(source.join(rest)).map(|target| target.into_os_string().into_string()) {
            Ok(Ok(target)) => {
                self.links_met.update(|count| count + 1);
                Found::Link(target)
            }
            Ok(Err(_)) => {
                self.is_unclear.set(true);
                Found::Other
            }
            // The runtime makes the way to a mount, which may hold links.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let lies_below =
                    |place: &str| place.strip_prefix(path).is_some_and(|it| it.starts_with('/'));
                if self.mounts.iter().any(|(place, _)| lies_below(place)) {
                    Found::Other
                } else {
                    Found::Nothing
                }
            }
            Err(_) => Found::Other,
        }
    }

    fn is_directory(&self, path: &str) -> bool {
        self.holder(path).is_some_and(|(source, rest)| source.join(rest).is_dir())
    }
}
