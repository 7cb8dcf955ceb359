//! The probe's file commands.

use std::fs::{self, File};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, IFlags, Mode, OFlags, RenameFlags, Timespec,
    Timestamps, XattrFlags, inotify,
};
use rustix::pipe::{SpliceFlags, pipe, splice};

use crate::{Held, Outcome, done};

fn open(path: &str, how: &str) -> std::io::Result<std::os::fd::OwnedFd> {
    let flags = match how {
        "r" => OFlags::RDONLY,
        "path" => OFlags::PATH,
        "w" => OFlags::WRONLY | OFlags::CREATE,
        "rw" => OFlags::RDWR | OFlags::CREATE,
        "rtrunc" => OFlags::RDONLY | OFlags::TRUNC,
        "tmpfile" => OFlags::RDWR | OFlags::TMPFILE,
        _ => panic!("unknown mode {how}"),
    };
    Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC | OFlags::NOCTTY, Mode::from(0o644))?)
}

/// Moves bytes through descriptors that are held, and gives their count.
fn transfer(held: &Held, how: &str, names: &[&str], count: usize) -> rustix::io::Result<usize> {
    let (first, last, mut buffer) =
        (&held[names[0]], &held[names[names.len() - 1]], vec![b'x'; count.min(1 << 24)]);
    let (left, right) = buffer.split_at_mut(count.min(1 << 24) / 2);
    match how {
        "readv" => rustix::io::readv(first, &mut [IoSliceMut::new(left), IoSliceMut::new(right)]),
        "writev" => rustix::io::writev(first, &[IoSlice::new(left), IoSlice::new(right)]),
        "read" => rustix::io::read(first, &mut buffer[..]),
        "pread" => rustix::io::pread(first, &mut buffer[..], 0),
        "write" => rustix::io::write(first, &buffer),
        "sendfile" => rustix::fs::sendfile(last, first, None, count),
        "copy" => rustix::fs::copy_file_range(first, None, last, None, count),
        "splice" => pipe()
            .and_then(|(_out, into)| splice(first, None, into, None, count, SpliceFlags::empty())),
        "fallocate" => {
            rustix::fs::fallocate(first, FallocateFlags::empty(), 0, count as u64).map(|()| count)
        }
        "truncate" => rustix::fs::ftruncate(first, count as u64).map(|()| count),
        _ => panic!("unknown transfer {how}"),
    }
}

pub fn execute(held: &mut Held, words: &[&str]) -> Option<Outcome> {
    let epoch = Timespec { tv_sec: 1, tv_nsec: 0 };
    let times = Timestamps { last_access: epoch, last_modification: epoch };
    let raw = |outcome: rustix::io::Result<()>| outcome.map(done).map_err(Into::into);
    Some(match *words {
        ["read", path] => open(path, "r").map(done),
        ["write", path] => open(path, "w").map(done),
        ["open", path, how] => open(path, how).map(done),
        ["cat", path] => fs::read_to_string(path).map(|text| text.trim().into()),
        ["is", path, text] => fs::read(path).and_then(|found| {
            if found == text.as_bytes() {
                Ok(String::new())
            } else {
                Err(std::io::Error::other("other"))
            }
        }),
        ["put", path, text] => fs::write(path, text).map(done),
        ["list", path] => fs::read_dir(path).map(|entries| entries.count().to_string()),
        ["stat", path] => fs::metadata(path).map(done),
        ["cd", path] => std::env::set_current_dir(path).map(done),
        ["mkdir", path] => fs::create_dir(path).map(done),
        ["mknod", path] => {
            raw(rustix::fs::mknodat(CWD, path, FileType::Fifo, Mode::from(0o644), 0))
        }
        ["unlink", path] => fs::remove_file(path).map(done),
        ["rmdir", path] => fs::remove_dir(path).map(done),
        ["rename", from, to] => fs::rename(from, to).map(done),
        ["exchange", one, other] => {
            raw(rustix::fs::renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE))
        }
        ["link", from, to] => fs::hard_link(from, to).map(done),
        ["symlink", target, path] => std::os::unix::fs::symlink(target, path).map(done),
        ["truncate", path] => nix::unistd::truncate(path, 0).map(done).map_err(Into::into),
        ["chmod", path] => raw(rustix::fs::chmod(path, Mode::from(0o755))),
        ["chown", path] => {
            std::os::unix::fs::chown(path, Some(rustix::process::getuid().as_raw()), None).map(done)
        }
        ["times", path] => raw(rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())),
        ["setxattr", path] => {
            raw(rustix::fs::setxattr(path, "user.test", b"1", XattrFlags::empty()))
        }
        ["removexattr", path] => raw(rustix::fs::removexattr(path, "user.test")),
        ["getxattr", path] => {
            raw(rustix::fs::getxattr(path, "user.test", &mut [0; 8][..]).map(drop))
        }
        ["listxattr", path] => raw(rustix::fs::listxattr(path, &mut [0; 256][..]).map(drop)),
        ["watch", path] => raw(inotify::init(inotify::CreateFlags::CLOEXEC).and_then(|watcher| {
            inotify::add_watch(watcher, path, inotify::WatchFlags::ALL_EVENTS).map(drop)
        })),
        // Through a descriptor that is only open for reading.
        ["fchmod", path] => {
            File::open(path).and_then(|file| raw(rustix::fs::fchmod(file, Mode::from(0o755))))
        }
        ["ftimes", path] => {
            File::open(path).and_then(|file| raw(rustix::fs::futimens(file, &times)))
        }
        ["fsetxattr", path] => File::open(path).and_then(|file| {
            raw(rustix::fs::fsetxattr(file, "user.test", b"1", XattrFlags::empty()))
        }),
        ["chattr", path] => File::open(path).and_then(|file| {
            raw(rustix::fs::ioctl_getflags(&file)
                .and_then(|flags| rustix::fs::ioctl_setflags(file, flags | IFlags::NODUMP)))
        }),
        ["hold", name, path, how] => {
            open(path, how).map(|file| done(held.insert(name.into(), file)))
        }
        ["reopen", name] => {
            open(&format!("/proc/self/fd/{}", held[name].as_raw_fd()), "r").map(done)
        }
        ["io", how, count, ref names @ ..] => transfer(held, how, names, count.parse().ok()?)
            .map(|count| count.to_string())
            .map_err(Into::into),
        _ => return None,
    })
}
