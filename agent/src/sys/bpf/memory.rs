//! Memory that the kernel shares with this process, and the types that may be read from it.

use std::mem::ManuallyDrop;
use std::os::fd::BorrowedFd;

use anyhow::{Context, Result};
use beadle_common::net::HeldSyn;
use beadle_common::rate::Counter;
use beadle_common::record::Header;
use beadle_common::run::Slot;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// Lets a type of `beadle_common` cross into a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Raw<T>(pub T);

// SAFETY: used only with `repr(C)` structs of integers that have no padding.
unsafe impl<T: Copy + 'static> aya::Pod for Raw<T> {}

/// # Safety
/// Any bytes must be a value of the type.
pub unsafe trait AnyBytes {}
// SAFETY: it is integers only.
unsafe impl AnyBytes for Header {}
// SAFETY: it is integers only.
unsafe impl AnyBytes for HeldSyn {}

/// The value that `bytes` start with, and the rest. `None` if they are too few, or not aligned.
pub fn split_value<T: AnyBytes>(bytes: &[u8]) -> Option<(&T, &[u8])> {
    let (value, rest) = bytes.split_at_checked(size_of::<T>())?;
    let value = value.as_ptr().cast::<T>();
    // SAFETY: there are enough bytes, they are aligned, and any are a `T`.
    value.is_aligned().then(|| (unsafe { &*value }, rest))
}

/// The same, as a copy, wherever the bytes lie.
pub fn read_value<T: AnyBytes>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (value, rest) = bytes.split_at_checked(size_of::<T>())?;
    // SAFETY: there are enough bytes, and any are a `T`.
    Some((unsafe { value.as_ptr().cast::<T>().read_unaligned() }, rest))
}

/// A record's header as the hooks would write it.
pub fn bytes_of(header: &Header) -> &[u8] {
    // SAFETY: it is a `repr(C)` struct of integers with no padding, so every byte has a value.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(header).cast(), size_of::<Header>()) }
}

/// # Safety
/// The type must consist of atomic integers only, since the kernel changes it too.
pub unsafe trait Atomics {}
// SAFETY: it is made of atomics.
unsafe impl Atomics for Slot {}
// SAFETY: it is made of atomics.
unsafe impl Atomics for Counter {}

/// The first `count` elements of an array map or a file, for as long as this process lives.
pub fn share<T: Atomics>(map: BorrowedFd, count: usize) -> Result<&'static [T]> {
    let mapping = ManuallyDrop::new(Mapping::new(map, 0, count * size_of::<T>(), true)?);
    // SAFETY: the mapping is page-aligned, has `count` elements, and is never unmapped.
    Ok(unsafe { std::slice::from_raw_parts(mapping.start.cast(), count) })
}

/// Maps `count` words of an array map while `work` lasts, so that the map does not count as this
/// process's memory. It is for a map that the hooks only read, and that one thread writes.
pub fn with_words<T>(
    map: BorrowedFd,
    first: usize,
    count: usize,
    work: impl FnOnce(&mut [u32]) -> T,
) -> Result<T> {
    let skipped = first * 4 % rustix::param::page_size();
    let mapping = Mapping::new(map, first * 4 - skipped, skipped + count * 4, true)?;
    // SAFETY: `count` aligned words are mapped there until this returns, and nothing else writes
    // to them.
    Ok(work(unsafe { std::slice::from_raw_parts_mut(mapping.start.add(skipped).cast(), count) }))
}

/// Part of a map, in this process's memory.
pub(super) struct Mapping {
    pub(super) start: *mut u8,
    length: usize,
}

impl Mapping {
    pub(super) fn new(
        map: BorrowedFd,
        offset: usize,
        length: usize,
        writable: bool,
    ) -> Result<Self> {
        let access = if writable { ProtFlags::READ | ProtFlags::WRITE } else { ProtFlags::READ };
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe {
            mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, map, offset as u64)
        };
        Ok(Self { start: start.context("cannot map a kernel table")?.cast(), length })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping's, and whatever borrowed from it is gone.
        let _ = unsafe { munmap(self.start.cast(), self.length) };
    }
}
