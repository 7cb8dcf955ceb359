//! Following the symbolic links in a pattern's fixed prefix.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;

use foldhash::fast::RandomState;

/// As the kernel allows.
const MAX_LINKS: usize = 40;

/// What lies at a path.
#[derive(Clone)]
pub enum Found {
    /// A symbolic link, with its target.
    Link(String),
    Nothing,
    /// Anything else, or what cannot be told.
    Other,
}

/// What resolving needs to know of the file system.
pub trait Files {
    fn look_at(&self, path: &str) -> Found;
    fn is_directory(&self, path: &str) -> bool;
}

/// Asks about each name once: most rules share their first few.
pub(super) struct Remembered<'a>(&'a dyn Files, RefCell<HashMap<String, Found, RandomState>>);

impl<'a> Remembered<'a> {
    pub fn new(files: &'a dyn Files) -> Self {
        Self(files, HashMap::with_capacity_and_hasher(400, RandomState::default()).into())
    }
}

impl Files for Remembered<'_> {
    fn look_at(&self, path: &str) -> Found {
        let known = self.1.borrow().get(path).cloned();
        known.unwrap_or_else(|| {
            self.1.borrow_mut().entry(path.into()).or_insert(self.0.look_at(path)).clone()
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
    /// Each directory that a `..` led out of.
    pub left: Vec<String>,
    pub target: String,
}

/// Follows the links in an absolute path. The root is the empty string.
pub(super) fn follow(files: Option<&dyn Files>, path: &str) -> Followed {
    let (mut waiting, mut at) = (Cow::from(path), 0);
    let (mut done, mut links) = (String::with_capacity(path.len()), Vec::new());
    // Nothing lies below a name that is not there, so there is no need to ask.
    let (mut is_missing, mut left) = (false, Vec::new());
    while let Some(rest) = waiting.get(at..) {
        let (name, parent) =
            (&rest[..rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len())], done.len());
        at += name.len() + 1;
        if name == ".." {
            left.push(done.clone());
            done.truncate(done.rfind('/').unwrap_or(0));
            is_missing = false;
        }
        if matches!(name, "" | "." | "..") {
            continue;
        }
        done.push('/');
        done.push_str(name);
        // `/proc/self` means the run's own processes, not this one.
        // `/proc/sys` has no links, and is slow to ask.
        let is_taken_as_is = done
            .strip_prefix("/proc/")
            .is_some_and(|below| matches!(below.split('/').next(), Some("self" | "sys")));
        let found = files
            .filter(|_| !is_missing && !is_taken_as_is && links.len() < MAX_LINKS)
            .map_or(Found::Other, |files| files.look_at(&done));
        is_missing |= matches!(found, Found::Nothing);
        if let Found::Link(target) = found {
            let below = &rest[name.len()..];
            links.push((done.clone(), follow(None, &[&done, below].concat()).target));
            done.truncate(if target.starts_with('/') { 0 } else { parent });
            (waiting, at) = ((target + below).into(), 0);
        }
    }
    Followed { links, left, target: done }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has only the link `/link`, and notes what it is asked.
    #[derive(Default)]
    struct Asked(RefCell<Vec<String>>);

    impl Files for Asked {
        fn look_at(&self, path: &str) -> Found {
            self.0.borrow_mut().push(path.into());
            if path == "/link" { Found::Link("/there".into()) } else { Found::Nothing }
        }

        fn is_directory(&self, _: &str) -> bool {
            false
        }
    }

    #[test]
    fn nothing_is_asked_below_a_missing_name_but_a_link_beside_it_is_followed() {
        let files = Asked::default();
        assert_eq!(follow(Some(&files), "/gone/a/../../link/b/c").target, "/there/b/c");
        assert_eq!(files.0.take(), ["/gone", "/link", "/there"]);
    }
}
