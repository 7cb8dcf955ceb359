//! What differs between the architectures that the tests run on.

use nix::libc;

use super::Lab;

pub const IS_X86: bool = cfg!(target_arch = "x86_64");
pub const LOADER: &str =
    if IS_X86 { "/lib64/ld-linux-x86-64.so.2" } else { "/lib/ld-linux-aarch64.so.1" };

macro_rules! by_name {
    ($($name:ident)*) => { [$((stringify!($name), libc::$name as i64)),*] };
}

/// A script with numbers in place of the names below, which perl does not know. Calls from 424 on
/// have the same number everywhere.
pub fn numbered(script: &str) -> String {
    let numbers = by_name!(
        O_DIRECT SYS_add_key SYS_bind SYS_bpf SYS_chroot SYS_clone
        SYS_close SYS_copy_file_range SYS_delete_module SYS_execveat SYS_fcntl
        SYS_ioctl SYS_kill SYS_memfd_create SYS_mknodat SYS_mmap
        SYS_mount SYS_mq_open SYS_munmap SYS_name_to_handle_at SYS_open_by_handle_at
        SYS_openat SYS_perf_event_open SYS_pivot_root SYS_prctl SYS_pread64
        SYS_prlimit64 SYS_process_vm_readv SYS_ptrace SYS_read SYS_sched_setaffinity
        SYS_seccomp SYS_sendfile SYS_sendto SYS_setns SYS_setpriority
        SYS_setrlimit SYS_setsockopt SYS_shmctl SYS_socket SYS_socketpair
        SYS_splice SYS_tgkill SYS_umount2 SYS_unshare
    );
    let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    let replace = |piece: &str| {
        let word = piece.trim_end_matches(|letter| !is_in_name(letter));
        match numbers.iter().find(|(name, _)| *name == word) {
            Some((_, number)) => format!("{number}{}", &piece[word.len()..]),
            None if word.starts_with("SYS_") => panic!("{word} is not among the tests' calls"),
            None => piece.to_owned(),
        }
    };
    script.split_inclusive(|letter| !is_in_name(letter)).map(replace).collect()
}

/// Builds `./abi` from the body of a `main` that makes 32-bit calls. See `narrow.h`.
pub fn build_narrow(lab: &Lab, body: &str) {
    lab.file(
        "abi.c",
        format!("{}\nint main(void) {{ {body} return 0; }}", include_str!("narrow.h")),
    );
    let compiler =
        if IS_X86 { "cc" } else { "arm-linux-gnueabihf-gcc -marm -Wl,-z,max-page-size=65536" };
    lab.sh(&format!("{compiler} -O1 -static -nostdlib -ffreestanding -fno-pie -no-pie -fno-stack-protector -o abi abi.c"));
}
