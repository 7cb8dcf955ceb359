//! What a hook writes to the ring for each decision.

pub const RING_BYTES: usize = 8 << 20;
/// With this many uncommitted bytes a run is frozen until the log catches up.
pub const SLOW_DOWN_BYTES: u64 = 256 << 10;
/// With this many it is refused, so that its neighbours keep their room.
pub const REFUSE_BYTES: u64 = 2 << 20;

/// Followed by the target, padded to eight bytes, and by the second target if there is one.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Header {
    pub tag: u64,
    /// The slot's `produced`, with this record counted.
    pub produced: u64,
    pub boot_ns: u64,
    pub program: [u8; 16],
    pub pid: u32,
    pub lengths: [u16; 2],
    /// For a path, not 0 if only its end is known. Else a process, or a socket's family and type.
    pub detail: u32,
    pub action: u8,
    /// Those used, or those refused.
    pub rights: u8,
    /// A [`Refusal`], or 0.
    pub refusal: u8,
    /// Which of the targets was refused.
    pub refused_side: u8,
}

pub const fn padded(length: usize) -> usize {
    (length + 7) & !7
}

macro_rules! coded {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum $name { $($variant = $code,)* }

        impl $name {
            pub fn from_code(code: u8) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

coded! {
    /// What the program was doing. Those that take a permit are below 32.
    Action {
        Open = 0 "open",
        Exec = 1 "exec",
        Create = 2 "create",
        Mkdir = 3 "mkdir",
        Mknod = 4 "mknod",
        Unlink = 5 "unlink",
        Rmdir = 6 "rmdir",
        Rename = 7 "rename",
        Link = 8 "link",
        Symlink = 9 "symlink",
        Truncate = 10 "truncate",
        Chmod = 11 "chmod",
        Chown = 12 "chown",
        Times = 13 "times",
        Xattr = 14 "xattr",
        Flags = 15 "flags",
        Connect = 16 "connect",
        Load = 17 "load",
        GetXattr = 18 "getxattr",
        Watch = 19 "watch",
        Configure = 20 "configure",
        Read = 32 "read",
        Write = 33 "write",
        Map = 34 "mmap",
        Send = 35 "send",
        Accept = 36 "accept",
        Socket = 37 "socket",
        Trace = 38 "ptrace",
        Signal = 39 "signal",
        Namespace = 40 "user-namespace",
        Bpf = 41 "bpf",
        Perf = 42 "perf",
        IoUring = 43 "io_uring",
        LeaveCgroup = 44 "leave-cgroup",
        TerminalInput = 45 "terminal-input",
        Adjust = 46 "adjust-process",
        Subvolume = 47 "subvolume",
        Ipc = 48 "ipc",
        Keyring = 49 "keyring",
        Receive = 50 "receive",
        Linger = 51 "linger",
        ListXattr = 52 "listxattr",
        Mount = 53 "mount",
        Bind = 54 "bind",
        CoreDump = 55 "core-dump",
        Capability = 56 "capability",
    }
}

coded! {
    /// Why a hook said no.
    Refusal {
        Missing = 1 "E_CAP_MISSING",
        Expired = 2 "E_CAP_EXPIRED",
        Revoked = 3 "E_CAP_REVOKED",
        Rate = 4 "E_CAP_RATE",
        Denied = 5 "E_POLICY_DENIED",
        Budget = 6 "E_BUDGET_EXCEEDED",
        Unresolved = 7 "E_UNRESOLVED",
        AuditUnavailable = 8 "E_AUDIT_UNAVAILABLE",
        Widens = 9 "E_CAP_SCOPE",
    }
}
