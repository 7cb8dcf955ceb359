//! Following the symbolic links in a pattern's fixed prefix.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;

/// As the kernel allows.
const MAX_LINKS: usize = 40;

/// What resolving needs to know of the file system.
pub trait Files {
    /// The target of the symbolic link at `path`, if that is one.
    fn link(&self, path: &str) -> Option<String>;
    fn is_directory(&self, path: &str) -> bool;
}

/// Asks about each name once: most rules share their first few.
pub(super) struct Remembered<'a>(&'a dyn Files, RefCell<BTreeMap<String, Option<String>>>);

impl<'a> Remembered<'a> {
    pub fn new(files: &'a dyn Files) -> Self {
        Self(files, RefCell::default())
    }
}

impl Files for Remembered<'_> {
    fn link(&self, path: &str) -> Option<String> {
        let known = self.1.borrow().get(path).cloned();
        known.unwrap_or_else(|| {
            self.1.borrow_mut().entry(path.into()).or_insert(self.0.link(path)).clone()
        })
    }

    fn is_directory(&self, path: &str) -> bool {
        self.0.is_directory(path)
    }
}

/// A path with its links followed.
pub(super) struct Followed {
    /// Each link that was met, with the whole path as it read at that point.
    pub links: Vec<(String, String)>,
    pub target: String,
}

/// Follows the links in an absolute path. The root is the empty string.
pub(super) fn follow(files: Option<&dyn Files>, path: &str) -> Followed {
    let (mut waiting, mut at) = (Cow::from(path), 0);
    let (mut done, mut links) = (String::with_capacity(path.len()), Vec::new());
    while let Some(rest) = waiting.get(at..) {
        let (name, parent) =
            (&rest[..rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len())], done.len());
        at += name.len() + 1;
        if name == ".." {
            done.truncate(done.rfind('/').unwrap_or(0));
        }
        if matches!(name, "" | "." | "..") {
            continue;
        }
        done.push('/');
        done.push_str(name);
        // `/proc/self` means the run's own processes, not this one.
        let is_own_process = done == "/proc/self" || done.starts_with("/proc/self/");
        if let Some(target) = files
            .filter(|_| !is_own_process && links.len() < MAX_LINKS)
            .and_then(|files| files.link(&done))
        {
            let below = &rest[name.len()..];
            links.push((done.clone(), follow(None, &[&done, below].concat()).target));
            done.truncate(if target.starts_with('/') { 0 } else { parent });
            (waiting, at) = ((target + below).into(), 0);
        }
    }
    Followed { links, target: done }
}
