//! What the monitor asks the kernel about a file.

use std::os::fd::AsFd;

use rustix::fs::{AtFlags, FileType, StatxFlags, makedev, statx};
use rustix::io::Result;

/// A device and an inode number.
pub type FileId = (u64, u64);

#[derive(Clone, Copy)]
pub struct About {
    pub id: FileId,
    pub kind: FileType,
    pub mount: u64,
    /// The major and minor numbers of the device that it stands for.
    pub device: (u32, u32),
    /// In seconds and nanoseconds, if its file system says.
    pub born: Option<(i64, u32)>,
    pub has_name: bool,
    pub is_on_disk: bool,
}

impl About {
    /// An empty name means `folder` itself.
    pub fn of(folder: impl AsFd, name: &[u8]) -> Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::STATX_DONT_SYNC;
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::NLINK | StatxFlags::BTIME;
        let about = statx(folder, name, flags, wanted | StatxFlags::MNT_ID)?;
        let knows_birth = about.stx_mask & StatxFlags::BTIME.bits() != 0;
        Ok(Self {
            id: (makedev(about.stx_dev_major, about.stx_dev_minor), about.stx_ino),
            kind: FileType::from_raw_mode(about.stx_mode.into()),
            mount: about.stx_mnt_id,
            device: (about.stx_rdev_major, about.stx_rdev_minor),
            born: knows_birth.then_some((about.stx_btime.tv_sec, about.stx_btime.tv_nsec)),
            has_name: about.stx_nlink != 0,
            is_on_disk: about.stx_dev_major != 0,
        })
    }
}
