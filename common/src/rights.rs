//! One bit per operation. The kernel sees only the low eight.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub struct Rights: u16 {
        const READ = 1;
        const WRITE = 1 << 1;
        const EXEC = 1 << 2;
        const UNIX = 1 << 3;
        /// A symbolic link may stand at this name. Comes with `WRITE`, except above a protected name.
        const LINK = 1 << 4;
        const CONNECT = 1 << 5;
        const LISTEN = 1 << 6;
        /// A free name may be taken, which makes the new file the run's own.
        const CLAIM = 1 << 7;

        const DNS = 1 << 8;
        const TOOL = 1 << 9;
        const INFER = 1 << 10;
        const SECRET = 1 << 11;
    }
}

impl Rights {
    /// From a field that the hooks share. Every bit of it is a right.
    #[inline(always)]
    pub const fn from_byte(byte: u8) -> Self {
        Self::from_bits_retain(byte as u16)
    }

    /// Those that the kernel sees.
    #[inline(always)]
    pub const fn byte(self) -> u8 {
        self.bits() as u8
    }
}

pub const READ: Rights = Rights::READ;
pub const WRITE: Rights = Rights::WRITE;
pub const EXEC: Rights = Rights::EXEC;
pub const UNIX: Rights = Rights::UNIX;
pub const LINK: Rights = Rights::LINK;
pub const CONNECT: Rights = Rights::CONNECT;
pub const LISTEN: Rights = Rights::LISTEN;
pub const CLAIM: Rights = Rights::CLAIM;
pub const DNS: Rights = Rights::DNS;
pub const TOOL: Rights = Rights::TOOL;
pub const INFER: Rights = Rights::INFER;
pub const SECRET: Rights = Rights::SECRET;

/// The rights that a rename or a link could smuggle content into.
pub const CONTENT: Rights = READ.union(WRITE).union(EXEC).union(UNIX);
