//! Reading kernel memory, and the few primitives that need `unsafe`.

use core::ffi::c_void;
use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg, atomic_or, atomic_xadd, atomic_xchg};
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicU64;

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::generated as helper;
use beadle_common::layout::{FIELD_COUNT, Field};
use beadle_common::machine::Machine;

pub const EPERM: i32 = -1;
pub const EACCES: i32 = -13;
pub const EXDEV: i32 = -18;
pub const EINVAL: i32 = -22;
pub const ENOSPC: i32 = -28;
pub const EOPNOTSUPP: i32 = -95;
pub const EADDRINUSE: i32 = -98;
pub const ECONNREFUSED: i32 = -111;

pub const S_IFMT: u16 = 0o170_000;
pub const S_IFCHR: u16 = 0o020_000;
pub const S_IFBLK: u16 = 0o060_000;
pub const S_IFSOCK: u16 = 0o140_000;
pub const S_IFDIR: u16 = 0o040_000;
pub const S_IFREG: u16 = 0o100_000;
pub const S_IFLNK: u16 = 0o120_000;

pub const PROC_MAGIC: u64 = 0x9fa0;

/// Filled in by the broker from the running kernel's BTF.
#[unsafe(no_mangle)]
static OFFSETS: [u32; FIELD_COUNT] = [0; FIELD_COUNT];

/// Filled in by the broker from its architecture's table.
#[unsafe(no_mangle)]
pub static MACHINE: Machine = Machine::BLANK;

#[inline(always)]
pub fn o_direct() -> u32 {
    fresh(&MACHINE.o_direct)
}

#[inline(always)]
pub fn is_weakly_ordered() -> bool {
    fresh(&MACHINE.is_weakly_ordered) != 0
}

/// Keeps the reads before it ahead of those after it. A read whose address comes from an earlier
/// one needs none. BPF has no barrier, but an atomic operation that gives a value is one.
#[inline(always)]
pub fn fence() {
    if is_weakly_ordered() {
        let mut slot = 0_u64;
        put(&mut slot, 0);
        // SAFETY: the pointer is to a live, aligned word.
        unsafe { atomic_xchg::<u64, { SeqCst }>(&raw mut slot, 0) };
    }
}

/// A read that the compiler can neither fold, widen nor repeat.
#[inline(always)]
pub fn fresh<T: Copy>(place: &T) -> T {
    // SAFETY: a reference is valid for reading.
    unsafe { core::ptr::read_volatile(place) }
}

/// A write that the compiler can neither merge nor drop.
#[inline(always)]
pub fn put<T: Copy>(place: &mut T, value: T) {
    // SAFETY: a mutable reference is valid for writing.
    unsafe { core::ptr::write_volatile(place, value) }
}

/// Hides what the compiler knows of a value, so that a bound meant for the verifier stays.
#[inline(always)]
pub fn opaque(value: u64) -> u64 {
    let mut slot = 0;
    put(&mut slot, value);
    fresh(&slot)
}

#[inline(always)]
pub fn offset(field: Field) -> u64 {
    fresh(&OFFSETS[field as usize]).into()
}

/// Integers and arrays of them: any bytes are a value.
pub trait Plain: Copy {}
impl Plain for u8 {}
impl Plain for u16 {}
impl Plain for u32 {}
impl Plain for u64 {}
impl<T: Plain, const N: usize> Plain for [T; N] {}

/// The value at a kernel address, or zero if there is none.
#[inline(always)]
pub fn peek_at<T: Plain>(address: u64) -> T {
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the helper fills all of `value`, with zeros if the read faults.
    unsafe {
        helper::bpf_probe_read_kernel(
            value.as_mut_ptr().cast(),
            size_of::<T>() as u32,
            address as _,
        );
        value.assume_init()
    }
}

#[inline(always)]
pub fn peek<T: Plain>(object: u64, field: Field) -> T {
    peek_at(object.wrapping_add(offset(field)))
}

/// Copies `length` bytes from a kernel address. False if they could not be read.
///
/// # Safety
/// `to` must have room for them.
#[inline(always)]
pub unsafe fn copy(to: *mut u8, from: u64, length: u64) -> bool {
    // SAFETY: the caller vouches for `to`; the helper checks `from`.
    unsafe { helper::bpf_probe_read_kernel(to.cast(), length as u32, from as _) == 0 }
}

/// A hook's first arguments as plain numbers, which frees them from the verifier's pointer rules.
#[inline(always)]
pub fn arguments<const N: usize>(context: &impl EbpfContext) -> [u64; N] {
    peek_at(context.as_ptr() as u64)
}

/// A kernel pointer whose type the verifier knows. Reading through it is several times cheaper
/// than [`peek`], but it can neither be stored nor used as a number.
#[derive(Clone, Copy)]
pub struct Typed(*const u8);

impl Typed {
    #[inline(always)]
    pub fn first_argument(context: &impl EbpfContext) -> Self {
        // SAFETY: the context is the array of the hook's arguments.
        Self(unsafe { context.as_ptr().cast::<*const u8>().read_volatile() })
    }

    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: the helper takes no argument.
        Self(unsafe { helper::bpf_get_current_task_btf() }.cast())
    }

    #[inline(always)]
    pub fn read<T: Copy>(self, field: Field) -> T {
        // SAFETY: the verifier checks the offset against the type, and a read that faults gives
        // zero.
        unsafe { self.0.wrapping_add(offset(field) as usize).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        Self(self.read(field))
    }

    /// The one way to a number that the verifier allows: the distance from another pointer.
    #[inline(always)]
    pub fn distance<T>(self, from: &T) -> u64 {
        opaque((self.0 as u64).wrapping_sub(core::ptr::from_ref(from) as u64))
    }

    #[inline(always)]
    pub fn is_null(self) -> bool {
        self.0.is_null()
    }
}

macro_rules! harmless_helpers {
    ($($name:ident = $helper:ident,)*) => {$(
        #[inline(always)]
        pub fn $name() -> u64 {
            // SAFETY: the helper takes no argument and only reads.
            unsafe { helper::$helper() }
        }
    )*};
}

harmless_helpers! {
    current_task = bpf_get_current_task,
    current_cgroup = bpf_get_current_cgroup_id,
    current_ids = bpf_get_current_pid_tgid,
    current_owner = bpf_get_current_uid_gid,
    boot_ns = bpf_ktime_get_boot_ns,
    jiffies = bpf_jiffies64,
}

/// Lets other threads have this CPU, even on a kernel that does not preempt. Only for a hook that
/// may sleep.
#[inline(always)]
pub fn give_way() {
    let mut byte = 0u8;
    // SAFETY: the helper writes one byte. It reschedules before it finds the address unmapped.
    unsafe {
        let task = helper::bpf_get_current_task_btf();
        helper::bpf_copy_from_user_task((&raw mut byte).cast(), 1, core::ptr::null(), task, 0)
    };
}

/// Where this thread's registers were saved as it entered the kernel. That is the top of its stack.
#[inline(always)]
pub fn registers() -> u64 {
    // SAFETY: both helpers take and give pointers to the current task, which is alive.
    unsafe { helper::bpf_task_pt_regs(helper::bpf_get_current_task_btf()) as u64 }
}

/// Do the first bytes of `words` spell `prefix`?
#[inline(always)]
pub fn begins_with<const N: usize>(words: [u64; N], prefix: [u64; N], length: usize) -> bool {
    let mut difference = 0;
    for at in 0..N {
        let bytes = length.saturating_sub(8 * at).min(8);
        let mask = if bytes == 8 { u64::MAX } else { (1 << (8 * bytes)) - 1 };
        difference |= (words[at] ^ prefix[at]) & mask;
    }
    difference == 0
}

/// Is the kernel acting for a stacked filesystem, with its mounter's credentials? The hooks have
/// then already judged the access under the name that the program used. A run's own credentials
/// hold no capability, so it cannot pose as this.
#[inline(always)]
pub fn nested() -> bool {
    let task = current_task();
    let cred: u64 = peek(task, Field::TaskCred);
    cred != peek::<u64>(task, Field::TaskRealCred) && peek::<u64>(cred, Field::CredEffective) != 0
}

#[inline(always)]
pub fn kind(inode: u64) -> u16 {
    peek::<u16>(inode, Field::InodeMode) & S_IFMT
}

#[inline(always)]
pub fn magic(inode: u64) -> u64 {
    peek(peek(inode, Field::InodeSuper), Field::SuperMagic)
}

#[inline(always)]
pub fn load(cell: &AtomicU64) -> u64 {
    // SAFETY: an aligned 64-bit load is atomic in BPF.
    unsafe { cell.as_ptr().read_volatile() }
}

#[inline(always)]
pub fn store(cell: &AtomicU64, value: u64) {
    // SAFETY: an aligned 64-bit store is atomic in BPF.
    unsafe { cell.as_ptr().write_volatile(value) }
}

/// Returns the value before. It is a full barrier, as are `set_bits` and a `swap_if` that swaps:
/// `cargo xtask ebpf` checks that the compiler chose no form that is none.
#[inline(always)]
pub fn add(cell: &AtomicU64, amount: u64) -> u64 {
    // SAFETY: the pointer comes from a live atomic.
    unsafe { atomic_xadd::<u64, u64, { SeqCst }>(cell.as_ptr(), amount) }
}

#[inline(always)]
pub fn set_bits(cell: &AtomicU64, bits: u64) {
    // SAFETY: the pointer comes from a live atomic.
    unsafe { atomic_or::<u64, u64, { SeqCst }>(cell.as_ptr(), bits) };
}

#[inline(always)]
pub fn swap_if(cell: &AtomicU64, expected: u64, new: u64) -> bool {
    // SAFETY: the pointer comes from a live atomic.
    unsafe { atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(cell.as_ptr(), expected, new).1 }
}

pub const AGAIN: u64 = 0;
pub const STOP: u64 = 1;
/// The most rounds that the kernel gives a loop. One that waits for another thread takes them all.
pub const PATIENTLY: u32 = 1 << 23;

/// Calls `body` with 0, 1, … until it returns [`STOP`], at most `times` times.
#[inline(always)]
pub fn repeat<T>(times: u32, state: &mut T, body: extern "C" fn(u32, &mut &mut T) -> u64) {
    // The helper accepts only a stack address as context.
    let mut context = state;
    // SAFETY: `body` has the signature that the helper calls, and `context` outlives the call.
    unsafe { helper::bpf_loop(times, body as *mut c_void, (&raw mut context).cast(), 0) };
}

/// Shows the verifier that a hook's result is 0 or an error number.
#[inline(always)]
pub fn verdict(result: i32) -> i32 {
    let number = opaque(result.wrapping_neg() as u64) & 0xff;
    (opaque(0) - number) as i32
}
