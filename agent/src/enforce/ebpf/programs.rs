//! Which program attaches where, and the arguments that it expects there.

use anyhow::{Result, bail, ensure};
use beadle_common::layout::Field;

use self::Need::{Always, Never, Since};
use super::btf::Types;
use crate::sys::arch::TABLE;

/// Programs that attach together. All but `Core` cost every process on the host a little, so they
/// are attached only while a run needs them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Group {
    Core,
    /// Checks reads and writes of open files.
    Watch,
    /// Counts their bytes.
    Count,
    /// Hands outside clients to the broker.
    Steer,
}

pub const OPTIONAL: [Group; 3] = [Group::Watch, Group::Count, Group::Steer];

/// A kernel function, the programs for it with the leading parameters that each one reads, and
/// whether a kernel must have it.
struct Site(&'static str, &'static [(&'static str, &'static str)], Need);

enum Need {
    Always,
    /// From this version on, and in an older kernel that has this function from a backport. Before
    /// that, what the hook guards passes another hook or does not exist.
    Since([u32; 2], &'static str),
    /// A compiler may have inlined the function. The hooks then assume the worst.
    Never,
}

impl Need {
    fn holds(&self, version: [u32; 2], has_function: impl Fn(&str) -> bool) -> bool {
        match self {
            Always => true,
            Since(first, function) => version >= *first || has_function(function),
            Never => false,
        }
    }
}

/// One that cannot be read counts as the newest.
fn version_of(release: &str) -> [u32; 2] {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(str::parse);
    [(); 2].map(|()| numbers.next().and_then(Result::ok).unwrap_or(u32::MAX))
}

const CORE: &[Site] = &[
    Site("bpf_lsm_file_open", &[("file_open", "file")], Always),
    Site("bpf_lsm_file_receive", &[("receive", "file")], Always),
    Site("bpf_lsm_file_fcntl", &[("signal_owner", "file _ _")], Always),
    Site("bpf_lsm_bprm_check_security", &[("exec", "linux_binprm")], Always),
    Site("bpf_lsm_bprm_creds_for_exec", &[("exec_check", "linux_binprm")], Always),
    Site("bpf_lsm_path_mknod", &[("mknod", "path dentry _")], Always),
    Site("bpf_lsm_path_mkdir", &[("mkdir", "path dentry")], Always),
    Site("bpf_lsm_path_unlink", &[("unlink", "path dentry")], Always),
    Site("bpf_lsm_path_rmdir", &[("rmdir", "path dentry")], Always),
    Site("bpf_lsm_path_symlink", &[("symlink", "path dentry")], Always),
    Site("bpf_lsm_path_rename", &[("rename", "path dentry path dentry _")], Always),
    Site("bpf_lsm_path_link", &[("link", "dentry path dentry")], Always),
    Site("bpf_lsm_inode_rename", &[("checked", "inode dentry")], Always),
    Site("bpf_lsm_d_instantiate", &[("created", "dentry inode")], Always),
    Site("bpf_lsm_inode_free_security", &[("deleted", "inode")], Always),
    Site("bpf_lsm_path_chmod", &[("chmod", "path")], Always),
    Site("bpf_lsm_path_chown", &[("chown", "path")], Always),
    Site("bpf_lsm_path_truncate", &[("truncate_path", "path")], Always),
    Site(
        "bpf_lsm_file_truncate",
        &[("truncate_file", "file")],
        Since([6, 2], "security_file_truncate"),
    ),
    Site(
        "bpf_lsm_inode_setattr",
        &[("times", "dentry iattr"), ("times_idmapped", "* dentry iattr")],
        Always,
    ),
    Site("bpf_lsm_inode_setxattr", &[("set_xattr", "* dentry")], Always),
    Site("bpf_lsm_inode_removexattr", &[("remove_xattr", "* dentry")], Always),
    Site("bpf_lsm_inode_set_acl", &[("set_acl", "* dentry")], Since([6, 2], "vfs_set_acl")),
    Site(
        "bpf_lsm_inode_remove_acl",
        &[("remove_acl", "* dentry")],
        Since([6, 2], "vfs_remove_acl"),
    ),
    Site("bpf_lsm_file_ioctl", &[("ioctl", "file _")], Always),
    Site(
        "bpf_lsm_file_ioctl_compat",
        &[("ioctl_compat", "file _")],
        Since([6, 8], "security_file_ioctl_compat"),
    ),
    Site(
        "bpf_lsm_inode_file_setattr",
        &[("set_flags", "dentry")],
        Since([6, 17], TABLE.file_setattr),
    ),
    Site("bpf_lsm_inode_getxattr", &[("get_xattr", "dentry _")], Always),
    Site("bpf_lsm_inode_listxattr", &[("list_xattrs", "dentry")], Always),
    Site("bpf_lsm_path_notify", &[("watch", "path")], Always),
    Site("bpf_lsm_sb_mount", &[("mount_new", "")], Always),
    Site("bpf_lsm_sb_remount", &[("mount_again", "")], Always),
    Site("bpf_lsm_move_mount", &[("mount_move", "")], Always),
    Site("bpf_lsm_sb_umount", &[("unmount", "")], Always),
    Site("bpf_lsm_sb_pivotroot", &[("pivot_root", "")], Always),
    Site("bpf_lsm_path_chroot", &[("chroot", "")], Always),
    Site("bpf_lsm_ptrace_access_check", &[("trace", "task_struct _")], Always),
    Site("bpf_lsm_task_kill", &[("signal", "task_struct")], Always),
    Site("bpf_lsm_userns_create", &[("user_namespace", "")], Always),
    Site("bpf_lsm_bpf", &[("bpf", "")], Always),
    Site("bpf_lsm_perf_event_open", &[("perf", "")], Always),
    Site("bpf_lsm_task_alloc", &[("clone", "task_struct _")], Always),
    Site("bpf_lsm_inode_init_security_anon", &[("io_uring", "inode qstr")], Always),
    Site("bpf_lsm_task_setrlimit", &[("set_limit", "task_struct _ rlimit")], Always),
    Site("bpf_lsm_task_setnice", &[("set_nice", "task_struct")], Always),
    Site("bpf_lsm_task_setscheduler", &[("set_scheduler", "task_struct")], Always),
    Site("bpf_lsm_task_setioprio", &[("set_io_priority", "task_struct")], Always),
    Site("bpf_lsm_ipc_permission", &[("ipc_access", "kern_ipc_perm")], Always),
    Site("bpf_lsm_shm_alloc_security", &[("shm_new", "kern_ipc_perm")], Always),
    Site("bpf_lsm_sem_alloc_security", &[("sem_new", "kern_ipc_perm")], Always),
    Site("bpf_lsm_msg_queue_alloc_security", &[("msg_new", "kern_ipc_perm")], Always),
    Site("bpf_lsm_shm_shmctl", &[("shm_control", "kern_ipc_perm")], Always),
    Site("bpf_lsm_sem_semctl", &[("sem_control", "kern_ipc_perm")], Always),
    Site("bpf_lsm_msg_queue_msgctl", &[("msg_control", "kern_ipc_perm")], Always),
    Site("bpf_lsm_inode_create", &[("queue_new", "inode")], Always),
    Site("bpf_lsm_inode_unlink", &[("queue_unlink", "inode")], Always),
    Site("bpf_lsm_key_permission", &[("key_access", "")], Always),
    Site("bpf_lsm_key_alloc", &[("key_new", "")], Always),
    Site("bpf_lsm_socket_create", &[("socket", "_ _ _ _")], Always),
    Site("bpf_lsm_socket_connect", &[("connect_foreign", "socket")], Always),
    Site("bpf_lsm_socket_setsockopt", &[("foreign_linger", "socket _ _")], Always),
    Site("bpf_lsm_unix_stream_connect", &[("unix_connect", "sock sock")], Always),
    Site("bpf_lsm_unix_may_send", &[("unix_send", "socket socket")], Always),
];

const WATCH: &[Site] = &[
    Site("bpf_lsm_file_permission", &[("permit", "file _")], Always),
    Site("bpf_lsm_socket_sendmsg", &[("unix_write", "socket")], Always),
    Site("bpf_lsm_socket_recvmsg", &[("unix_read", "socket")], Always),
    Site("bpf_lsm_mmap_file", &[("map", "file _ _ _")], Always),
];

const COUNT: &[Site] = &[
    Site("rw_verify_area", &[("sized", "_ file _ _")], Never),
    Site("bpf_lsm_file_open", &[("new_writer", "file")], Always),
    Site("bpf_lsm_task_free", &[("task_gone", "task_struct")], Always),
    Site(
        "bpf_lsm_inode_setattr",
        &[("resize", "dentry iattr"), ("resize_idmapped", "* dentry iattr")],
        Always,
    ),
];

const ON_THE_CGROUP: &[&str] = &[
    "socket_made",
    "bind4",
    "bind6",
    "connect4",
    "connect6",
    "send4",
    "send6",
    "receive4",
    "receive6",
    "peer4",
    "peer6",
    "egress",
    "ingress",
    "shorten_linger",
];

/// The programs of a group that suit this kernel, each with the function that it attaches to.
pub fn select(group: Group, types: &Types) -> Result<Vec<(&'static str, &'static str)>> {
    let (sites, others): (_, &[&str]) = match group {
        Group::Core => (CORE, ON_THE_CGROUP),
        Group::Watch => (WATCH, &[]),
        Group::Count => (COUNT, &["settle"]),
        Group::Steer => (&[][..], &["steer"]),
    };
    ensure!(
        group != Group::Count || types.has(Field::TaskBytesRead),
        "this kernel does not count what each task reads and writes; for budgets.file_bytes and budgets.bytes, \
         boot one built with CONFIG_TASK_XACCT"
    );
    let version = version_of(&rustix::system::uname().release().to_string_lossy());
    let mut programs = Vec::from_iter(others.iter().map(|name| (*name, "")));
    for Site(function, candidates, need) in sites {
        let Some(actual) = types.parameters(function) else {
            if !need.holds(version, |name| types.parameters(name).is_some()) {
                continue;
            }
            bail!(
                "this kernel has no {function}; boot one built with CONFIG_BPF_LSM, CONFIG_SECURITY_PATH and \
                 CONFIG_SECURITY_NETWORK, or use a newer Beadle"
            );
        };
        let fits = |expected: &str| {
            expected
                .split_whitespace()
                .enumerate()
                .all(|(at, want)| actual.get(at).is_some_and(|is| want == "*" || want == is))
        };
        match candidates.iter().find(|(_, expected)| fits(expected)) {
            Some((name, _)) => programs.push((name, function)),
            None if matches!(need, Never) => {}
            None => bail!(
                "{function} takes ({}), which the hooks do not know; use a newer Beadle",
                actual.join(", ")
            ),
        }
    }
    Ok(programs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_hook_may_be_absent_only_from_a_kernel_that_is_older_and_has_no_backport() {
        let need = Since([6, 8], "backport");
        let holds =
            |release, function: &str| need.holds(version_of(release), |name| name == function);
        assert!(!holds("6.1.0-37-amd64", "") && !holds("5.14.0-570.el9.x86_64", "other"));
        assert!(
            holds("6.8-rc1", "")
                && holds("6.12.9", "")
                && holds("7.3.4+deb13", "")
                && holds("odd", "")
        );
        assert!(holds("5.14.0-570.el9.x86_64", "backport"));
    }
}
