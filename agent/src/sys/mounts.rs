//! The other paths under which bind mounts show a file.

use std::path::{Path, PathBuf};

use procfs_core::process::MountInfo;

struct Mount {
    device: String,
    file_system: String,
    /// What it shows, as a path within its file system.
    root: PathBuf,
    point: PathBuf,
}

/// `MountInfo` leaves the kernel's octal codes as they are.
fn unescape(field: &str) -> PathBuf {
    [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")]
        .iter()
        .fold(
            field.to_owned(),
            |text, (code, plain)| {
                if text.contains('\\') { text.replace(code, plain) } else { text }
            },
        )
        .into()
}

pub struct Mounts(Vec<Mount>);

impl Mounts {
    /// From the text of `/proc/self/mountinfo`.
    pub fn parse(listing: &str) -> Self {
        let mount = |line: &str| {
            let info = MountInfo::from_line(line).ok()?;
            Some(Mount {
                device: info.majmin,
                file_system: info.fs_type,
                root: unescape(&info.root),
                point: unescape(info.mount_point.to_str()?),
            })
        };
        Self(listing.lines().filter_map(mount).collect())
    }

    /// Where file systems of one type are mounted.
    pub fn points_of(&self, file_system: &str) -> impl Iterator<Item = &Path> {
        self.0
            .iter()
            .filter(move |mount| mount.file_system == file_system)
            .map(|mount| &*mount.point)
    }

    /// The mount that holds `path`, which has no links, and the path within its file system.
    fn holder(&self, path: &Path) -> Option<(&Mount, PathBuf)> {
        // Comparing bytes first is much quicker than comparing names.
        let bytes = path.as_os_str().as_encoded_bytes();
        let near = self
            .0
            .iter()
            .filter(|mount| bytes.starts_with(mount.point.as_os_str().as_encoded_bytes()));
        let holders = near.filter_map(|mount| Some((mount, path.strip_prefix(&mount.point).ok()?)));
        let (home, rest) = holders.max_by_key(|(mount, _)| mount.point.as_os_str().len())?;
        Some((home, home.root.join(rest)))
    }

    /// The kernel's number for the file system that holds `path`, and the path within it.
    pub fn locate(&self, path: &Path) -> Option<(u32, PathBuf)> {
        let (mount, inner) = self.holder(path)?;
        let (major, minor) = mount.device.split_once(':')?;
        Some((major.parse::<u32>().ok()? << 20 | minor.parse::<u32>().ok()?, inner))
    }

    /// `path`, which has no links, and every path in `seen` to it or to a part of it.
    pub fn aliases(&self, path: &Path, seen: &Mounts) -> Vec<PathBuf> {
        let mut all = vec![path.to_owned()];
        if let Some((home, inner)) = self.holder(path) {
            for other in seen.0.iter().filter(|other| other.device == home.device) {
                let whole = inner.strip_prefix(&other.root).ok().map(|rest| other.point.join(rest));
                let alias =
                    whole.or_else(|| other.root.starts_with(&inner).then(|| other.point.clone()));
                all.extend(
                    alias
                        .filter(|alias| !all.contains(alias))
                        .map(|alias| alias.components().collect()),
                );
            }
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bind_mount_above_at_or_below_a_path_is_an_alias() {
        let listing = "1 0 8:1 / / rw - ext4 a rw\n\
            2 1 8:1 /var /a\\040b rw shared:1 - ext4 a rw\n\
            3 1 8:1 /var/lib/x /same rw - ext4  rw\n\
            4 1 8:1 /var/lib/x/keys /part rw - ext4 a rw\n\
            5 1 8:1 /var/lib/xy /sibling rw - ext4 a rw\n\
            6 1 8:2 / /other rw - xfs b rw\n\
            broken";
        let mounts = Mounts::parse(listing);
        assert!(mounts.points_of("xfs").eq([Path::new("/other")]));
        let aliases = mounts.aliases(Path::new("/var/lib/x"), &mounts);
        assert_eq!(
            Vec::from_iter(aliases.iter().map(|path| path.to_str().unwrap())),
            ["/var/lib/x", "/a b/lib/x", "/same", "/part"]
        );
    }
}
