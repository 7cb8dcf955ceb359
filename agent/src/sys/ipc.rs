//! System V shared memory, semaphores and message queues.

use std::io;

use serde::{Deserialize, Serialize};

/// In the order in which the hooks number them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    Memory,
    Semaphores,
    Queue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Object {
    pub kind: Kind,
    pub id: i32,
}

/// Larger than any structure that a control call fills.
type Answer = [u64; 32];

fn checked(result: libc::c_long) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Memory, Self::Semaphores, Self::Queue];

    /// Finds or makes one. A queue has no size.
    pub fn get(self, key: i32, size: u64, flags: i32) -> io::Result<Object> {
        // SAFETY: these calls take only numbers.
        let id = checked(unsafe {
            match self {
                Self::Memory => libc::syscall(libc::SYS_shmget, key, size, flags),
                Self::Semaphores => libc::syscall(libc::SYS_semget, key, size, flags),
                Self::Queue => libc::syscall(libc::SYS_msgget, key, flags),
            }
        })?;
        Ok(Object { kind: self, id })
    }

    fn control(self, id: i32, command: i32) -> io::Result<(i32, Answer)> {
        let mut answer = Answer::default();
        let to = answer.as_mut_ptr();
        // SAFETY: the commands in this file write at most one structure, for which `to` has room.
        let result = checked(unsafe {
            match self {
                Self::Memory => libc::syscall(libc::SYS_shmctl, id, command, to),
                Self::Semaphores => libc::syscall(libc::SYS_semctl, id, 0, command, to),
                Self::Queue => libc::syscall(libc::SYS_msgctl, id, command, to),
            }
        })?;
        Ok((result, answer))
    }

    /// The commands that take a place in the kernel's table for an id: `*_STAT`, `*_STAT_ANY`.
    pub fn commands_by_place(self) -> [i32; 2] {
        let first = match self {
            Self::Memory => 13,
            Self::Semaphores => 18,
            Self::Queue => 11,
        };
        [first, first + 2]
    }

    /// Asks about each in this namespace, whoever owns it.
    pub fn all(self) -> impl Iterator<Item = Object> {
        let last = self.control(0, libc::IPC_INFO).map_or(0, |(last, _)| last);
        let at = move |place| self.control(place, self.commands_by_place()[1]).ok();
        (0..=last).filter_map(at).map(move |(id, _)| Object { kind: self, id })
    }
}

impl Object {
    pub fn remove(self) -> io::Result<()> {
        self.kind.control(self.id, libc::IPC_RMID).map(drop)
    }

    /// Fails if there is none. Only shared memory knows the process that made it.
    pub fn maker(self) -> io::Result<Option<u32>> {
        const AT: usize = std::mem::offset_of!(libc::shmid_ds, shm_cpid) / 8;
        let (_, answer) = self.kind.control(self.id, self.kind.commands_by_place()[1]).and_then(
            |(id, answer)| {
                (id == self.id)
                    .then_some((id, answer))
                    .ok_or(io::Error::from_raw_os_error(libc::EINVAL))
            },
        )?;
        Ok((self.kind == Kind::Memory).then_some(answer[AT] as u32))
    }
}

/// Ids mean something only within one.
pub fn namespace() -> u64 {
    rustix::fs::stat("/proc/thread-self/ns/ipc").map_or(0, |about| about.st_ino)
}
