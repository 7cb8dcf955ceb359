//! Which folders belong to one program, and which to many.

use std::path::Path;

use super::sensitive::{is_any, is_credential};

/// Each folder in one of these is one program's. `~` is the home, and longer names come first.
const PARENTS: [&str; 16] = [
    "~/.local/share",
    "~/.local/state",
    "~/.local/lib",
    "~/.local",
    "~/.cache",
    "~/.config",
    "/usr/local/etc",
    "/usr/local",
    "/usr/src",
    "/var/cache",
    "/var/lib",
    "/var/log",
    "/var/tmp",
    "/etc",
    "/opt",
    "/snap",
];

/// These hold many things too, but a folder in them need not be one program's.
const OTHER_SHARED: [&str; 17] = [
    "~/.local/bin",
    "~/Desktop",
    "~/Documents",
    "~/Downloads",
    "/boot",
    "/dev",
    "/dev/shm",
    "/home",
    "/media",
    "/mnt",
    "/proc",
    "/root",
    "/run",
    "/srv",
    "/sys",
    "/tmp",
    "/usr",
];

/// Programs' folders that have a token at their top, or that start programs outside the run.
const NEVER_WHOLE: [&str; 11] = [
    "*/.cargo",
    "*/.m2",
    "*/.gradle",
    "*/.gem",
    "*/.config/git",
    "*/.config/systemd",
    "*/.config/autostart",
    "*/huggingface",
    "/etc/ssh",
    "/etc/ssl",
    "/etc/pki",
];

fn expand(folder: &str, home: Option<&str>) -> Option<String> {
    folder.strip_prefix('~').map_or(Some(folder.into()), |rest| Some(format!("{}{rest}", home?)))
}

/// Does `folder` hold many programs' things, or a home?
pub fn is_shared(folder: &str, home: Option<&str>) -> bool {
    let path = Path::new(folder);
    let mut listed = PARENTS.iter().chain(&OTHER_SHARED);
    matches!(folder, "" | "/" | "/var" | "/run/user")
        || path.parent().is_some_and(|up| up == "/home" || up == "/run/user")
        || home.is_some_and(|home| Path::new(home).starts_with(path))
        || listed.any(|shared| expand(shared, home).as_deref() == Some(folder))
}

/// The folder of the one program to which `path` belongs, if its place tells. `path` itself counts
/// if it `is_folder`.
pub fn of_program<'a>(path: &'a str, is_folder: bool, home: Option<&str>) -> Option<&'a str> {
    let below = |parent: &str| {
        let rest = path.strip_prefix(parent)?.strip_prefix('/')?;
        let name = rest.split_once('/').map(|(name, _)| name).or(is_folder.then_some(rest))?;
        Some(&path[..parent.len() + 1 + name.len()])
    };
    let hidden_in_home =
        || below(home?).filter(|folder| folder[folder.rfind('/').unwrap_or(0)..].starts_with("/."));
    let mut parents = PARENTS.iter().filter_map(|parent| expand(parent, home));
    let folder = parents.find_map(|parent| below(&parent)).or_else(hidden_in_home)?;
    let folder = if is_any(&NEVER_WHOLE, folder) { below(folder)? } else { folder };
    Some(folder).filter(|folder| !is_shared(folder, home) && !is_credential(folder))
}

/// May advice name all that is in `folder`?
pub fn may_open(folder: &str, home: Option<&str>) -> bool {
    !is_shared(folder, home) && !is_credential(folder) && !is_any(&NEVER_WHOLE, folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_programs_folder_is_never_a_shared_one_or_one_with_tokens() {
        let cases = [
            ("/h/.cache/tool/a/b", Some("/h/.cache/tool")),
            ("/h/.local/share/tool/a", Some("/h/.local/share/tool")),
            ("/h/.tool/a", Some("/h/.tool")),
            ("/opt/tool/bin/a", Some("/opt/tool")),
            ("/h/.m2/repository/a", Some("/h/.m2/repository")),
            ("/h/.m2/settings.xml", None),
            ("/h/.cache/file", None),
            ("/h/.local/share/file", None),
            ("/h/.local/bin/tool", None),
            ("/h/.aws/config", None),
            ("/h/notes/a", None),
            ("/etc/file", None),
        ];
        for (path, folder) in cases {
            assert_eq!(of_program(path, false, Some("/h")), folder, "{path}");
        }
        assert_eq!(of_program("/h/.cache", true, Some("/h")), None);
    }
}
