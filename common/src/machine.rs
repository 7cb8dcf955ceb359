//! What the hooks must know of the processor. One object serves every architecture: the broker
//! fills this in from its own table, and the verifier then drops the branches that do not apply.

/// The system calls that a hook must tell apart.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Call {
    Other,
    Open,
    Exec,
    ExecAt,
    /// `add_key`, `request_key` and `keyctl`.
    Key,
    /// Only the 64-bit one.
    SetSocketOption,
    FileSetattr,
    /// `read` and `write`.
    Plain,
    /// `pread` and `pwrite`.
    PlainAt,
    /// `readv` and `writev`.
    Vectored,
    /// `preadv`, `pwritev` and their second versions.
    VectoredAt,
    Sendfile,
    CopyRange,
    Splice,
    /// `io_submit`.
    Submit,
}

/// Numbers for each convention. A power of two, so that a mask also drops the bit that marks x32.
pub const NUMBERS: usize = 1024;

/// A register is given by its offset in `struct pt_regs`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Machine {
    /// The register with the call's number.
    pub number: u32,
    /// Those with its arguments, in a 64-bit call and in a 32-bit one.
    pub wide_arguments: [u32; 5],
    pub narrow_arguments: [u32; 5],
    /// Those with the low and the high half of a 32-bit `pread`'s offset.
    pub narrow_offset: [u32; 2],
    /// A word and its bit that is set in a 32-bit call.
    pub narrow_word: u32,
    pub narrow_bit: u32,
    /// Not 0 if that word is in `struct task_struct`, and is no register.
    pub narrow_is_in_task: u32,
    pub o_direct: u32,
    /// Words that a trampoline saves between its frame pointer and its function's result.
    pub trampoline_words: u32,
    /// If a trampoline pushes two frame records, the bytes from one to the other. Else 0.
    pub trampoline_link: u32,
    /// Not 0 if the processor may reorder two reads, or two writes.
    pub is_weakly_ordered: u32,
    /// By number: for 64-bit calls, and then for 32-bit ones. A table, because the verifier would
    /// follow each arm of a `match`.
    pub calls: [Call; 2 * NUMBERS],
}

impl Machine {
    pub const BLANK: Self = Self {
        number: 0,
        wide_arguments: [0; _],
        narrow_arguments: [0; _],
        narrow_offset: [0; _],
        narrow_word: 0,
        narrow_bit: 0,
        narrow_is_in_task: 0,
        o_direct: 0,
        trampoline_words: 0,
        trampoline_link: 0,
        is_weakly_ordered: 0,
        calls: [Call::Other; _],
    };
}
