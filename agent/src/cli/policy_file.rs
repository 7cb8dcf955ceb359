//! Editing a policy file. A crash leaves the old file or the new.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use beadle_authority::policy::{self, Addition, Fault};
use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr};

use crate::launch::draft_of;
use crate::sys::credentials::{User, as_user};

/// Whoever can read the file can lock it, so the wait has an end.
const LOCK_TRIES: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(50);
/// The kernel's limit on one extended attribute, and on the list of their names.
const XATTR_BYTES: usize = 1 << 16;

fn read(file: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(policy::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Opened for writing, so that a read-only file stays as it is.
fn lock(path: &Path) -> Result<File> {
    for _ in 0..LOCK_TRIES {
        ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
        let file = File::options().read(true).write(true).open(path)?;
        match file.try_lock() {
            // The last holder may have put another file in its place.
            Ok(()) if fs::metadata(path)?.ino() == file.metadata()?.ino() => return Ok(file),
            Ok(()) | Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    bail!("another program keeps it locked")
}

/// Owner, mode and extended attributes, an ACL among them.
fn copy_attributes(old: &File, new: &File) -> Result<()> {
    let about = old.metadata()?;
    fchown(new, Some(about.uid()), Some(about.gid())).context("its owner cannot be kept")?;
    new.set_permissions(about.permissions())?;
    let (mut names, mut value) = (vec![0; XATTR_BYTES], vec![0; XATTR_BYTES]);
    let length = flistxattr(old, &mut names[..]).unwrap_or(0);
    // The kernel gives a new file its own security label.
    let is_kept = |name: &&[u8]| !name.is_empty() && !name.starts_with(b"security.");
    for name in names[..length].split(|&byte| byte == 0).filter(is_kept) {
        let length = fgetxattr(old, name, &mut value[..])?;
        fsetxattr(new, name, &value[..length], XattrFlags::empty())?;
    }
    Ok(())
}

/// `edit` gets the file's name and its bytes.
pub fn rewrite(path: &Path, edit: impl Fn(&str, &[u8]) -> Result<Vec<u8>, Fault>) -> Result<()> {
    let path = &path.canonicalize()?;
    let old = lock(path)?;
    let before = read(&old)?;
    let after = edit(&path.to_string_lossy(), &before)?;
    if after == before {
        return Ok(());
    }
    ensure!(old.metadata()?.nlink() == 1, "it has other hard links, which would keep the old text");
    let draft = draft_of(path);
    let _ = fs::remove_file(&draft);
    let mut new = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let mut finish = || {
        new.write_all(&after)?;
        copy_attributes(&old, &new)?;
        new.sync_all()?;
        // An editor takes no lock.
        ensure!(read(File::open(path)?)? == before, "another program changed it meanwhile");
        Ok(fs::rename(&draft, path)?)
    };
    finish().inspect_err(|_: &anyhow::Error| drop(fs::remove_file(&draft)))?;
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
}

fn replace(path: &Path, additions: &[Addition]) -> Result<()> {
    rewrite(path, |name, bytes| policy::add_rules(name, bytes, additions))
}

pub fn describe((list, rule): &Addition) -> String {
    format!("{} to {}", serde_json::json!(rule), list.key())
}

/// With the access of `user`, who may be the one that named the path.
pub fn add(path: &Path, additions: &[Addition], user: &User) -> Result<()> {
    as_user(user, || Ok(replace(path, additions)))?.map_err(|cause| {
        let rules = Vec::from_iter(additions.iter().map(describe)).join(", ");
        anyhow::anyhow!(
            "cannot add to the policy {}: {cause:#}; add by hand {rules}",
            path.display()
        )
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use beadle_authority::policy::{List, Policy};

    use super::*;

    #[test]
    fn edits_at_once_through_a_link_lose_no_rule_and_keep_the_mode() {
        let folder = tempfile::tempdir().unwrap();
        let (file, link) = (folder.path().join("p.json"), &folder.path().join("link"));
        fs::write(&file, "{} // ours").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
        symlink(&file, link).unwrap();
        std::thread::scope(|scope| {
            for n in 0..4 {
                scope.spawn(move || replace(link, &[(List::Read, format!("/{n}"))]).unwrap());
            }
        });
        let text = fs::read(&file).unwrap();
        assert_eq!(Policy::parse("p", &text).unwrap().rules.len(), 4);
        assert!(text.ends_with(b"// ours") && link.is_symlink());
        assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o640);

        assert!(replace(link, &[(List::Read, "relative".into())]).is_err());
        assert_eq!(fs::read(&file).unwrap(), text);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    }
}
