//! Which program attaches where, and the arguments that it expects there.

use anyhow::{Result, bail};

use super::btf::Types;
use super::hooks::Group;

/// A kernel function, the programs for it with the leading parameters that each one reads, and
/// whether older kernels lack it because another hook covers it there.
struct Site(&'static str, &'static [(&'static str, &'static str)], bool);

const ALWAYS: bool = false;
const NEWER: bool = true;

const CORE: &[Site] = &[
    Site("bpf_lsm_file_open", &[("file_open", "file")], ALWAYS),
    Site("bpf_lsm_file_receive", &[("receive", "file")], ALWAYS),
    Site("bpf_lsm_file_fcntl", &[("signal_owner", "file _ _")], ALWAYS),
    Site("bpf_lsm_bprm_check_security", &[("exec", "linux_binprm")], ALWAYS),
    Site("bpf_lsm_path_mknod", &[("mknod", "path dentry _")], ALWAYS),
    Site("bpf_lsm_path_mkdir", &[("mkdir", "path dentry")], ALWAYS),
    Site("bpf_lsm_path_unlink", &[("unlink", "path dentry")], ALWAYS),
    Site("bpf_lsm_path_rmdir", &[("rmdir", "path dentry")], ALWAYS),
    Site("bpf_lsm_path_symlink", &[("symlink", "path dentry")], ALWAYS),
    Site("bpf_lsm_path_rename", &[("rename", "path dentry path dentry _")], ALWAYS),
    Site("bpf_lsm_path_link", &[("link", "dentry path dentry")], ALWAYS),
    Site("bpf_lsm_d_instantiate", &[("created", "dentry inode")], ALWAYS),
    Site("bpf_lsm_inode_free_security", &[("deleted", "inode")], ALWAYS),
    Site("bpf_lsm_path_chmod", &[("chmod", "path")], ALWAYS),
    Site("bpf_lsm_path_chown", &[("chown", "path")], ALWAYS),
    Site("bpf_lsm_path_truncate", &[("truncate_path", "path")], ALWAYS),
    Site("bpf_lsm_file_truncate", &[("truncate_file", "file")], NEWER),
    Site("mnt_want_write", &[("want_write", "vfsmount")], ALWAYS),
    Site("mnt_want_write_file", &[("want_write_file", "file")], ALWAYS),
    Site("bpf_lsm_inode_setattr", &[("times", "dentry iattr"), ("times_idmapped", "* dentry iattr")], ALWAYS),
    Site("bpf_lsm_inode_setxattr", &[("set_xattr", "* dentry")], ALWAYS),
    Site("bpf_lsm_inode_removexattr", &[("remove_xattr", "* dentry")], ALWAYS),
    Site("bpf_lsm_inode_set_acl", &[("set_acl", "* dentry")], NEWER),
    Site("bpf_lsm_inode_remove_acl", &[("remove_acl", "* dentry")], NEWER),
    Site("bpf_lsm_file_ioctl", &[("ioctl", "file _")], ALWAYS),
    Site("bpf_lsm_file_ioctl_compat", &[("ioctl_compat", "file _")], NEWER),
    Site("bpf_lsm_inode_file_setattr", &[("set_flags", "")], NEWER),
    Site("bpf_lsm_ptrace_access_check", &[("trace", "task_struct _")], ALWAYS),
    Site("bpf_lsm_task_kill", &[("signal", "task_struct")], ALWAYS),
    Site("bpf_lsm_userns_create", &[("user_namespace", "")], ALWAYS),
    Site("bpf_lsm_bpf", &[("bpf", "")], ALWAYS),
    Site("bpf_lsm_perf_event_open", &[("perf", "")], ALWAYS),
    Site("bpf_lsm_task_alloc", &[("clone", "task_struct _")], ALWAYS),
    Site("bpf_lsm_inode_init_security_anon", &[("io_uring", "inode qstr")], ALWAYS),
    Site("bpf_lsm_task_setrlimit", &[("set_limit", "task_struct")], ALWAYS),
    Site("bpf_lsm_task_setnice", &[("set_nice", "task_struct")], ALWAYS),
    Site("bpf_lsm_task_setscheduler", &[("set_scheduler", "task_struct")], ALWAYS),
    Site("bpf_lsm_task_setioprio", &[("set_io_priority", "task_struct")], ALWAYS),
    Site("bpf_lsm_ipc_permission", &[("ipc_access", "")], ALWAYS),
    Site("bpf_lsm_shm_alloc_security", &[("shm_new", "")], ALWAYS),
    Site("bpf_lsm_sem_alloc_security", &[("sem_new", "")], ALWAYS),
    Site("bpf_lsm_msg_queue_alloc_security", &[("msg_new", "")], ALWAYS),
    Site("bpf_lsm_shm_shmctl", &[("shm_control", "")], ALWAYS),
    Site("bpf_lsm_sem_semctl", &[("sem_control", "")], ALWAYS),
    Site("bpf_lsm_msg_queue_msgctl", &[("msg_control", "")], ALWAYS),
    Site("bpf_lsm_inode_create", &[("queue_new", "inode")], ALWAYS),
    Site("bpf_lsm_inode_unlink", &[("queue_unlink", "inode")], ALWAYS),
    Site("bpf_lsm_key_permission", &[("key_access", "")], ALWAYS),
    Site("bpf_lsm_key_alloc", &[("key_new", "")], ALWAYS),
    Site("bpf_lsm_socket_create", &[("socket", "_ _ _ _")], ALWAYS),
    Site("bpf_lsm_socket_connect", &[("connect_foreign", "socket")], ALWAYS),
    Site("bpf_lsm_socket_setsockopt", &[("foreign_linger", "socket _ _")], ALWAYS),
    Site("bpf_lsm_unix_stream_connect", &[("unix_connect", "sock sock")], ALWAYS),
    Site("bpf_lsm_unix_may_send", &[("unix_send", "socket socket")], ALWAYS),
];

const WATCH: &[Site] = &[
    Site("bpf_lsm_file_permission", &[("permit", "file _")], ALWAYS),
    Site("bpf_lsm_socket_sendmsg", &[("unix_write", "socket")], ALWAYS),
    Site("bpf_lsm_socket_recvmsg", &[("unix_read", "socket")], ALWAYS),
    Site("bpf_lsm_mmap_file", &[("map", "file _ _ _")], ALWAYS),
];

const COUNT: &[Site] = &[
    Site("rw_verify_area", &[("sized", "_ file _ _")], ALWAYS),
    Site(
        "bpf_lsm_inode_setattr",
        &[("resize", "dentry iattr"), ("resize_idmapped", "* dentry iattr")],
        ALWAYS,
    ),
];

const ON_THE_CGROUP: &[&str] = &[
    "socket_made",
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
    let mut programs = Vec::from_iter(others.iter().map(|name| (*name, "")));
    for Site(function, candidates, may_be_absent) in sites {
        let Some(actual) = types.parameters(function) else {
            if *may_be_absent {
                continue;
            }
            bail!(
                "this kernel has no {function}; boot one built with CONFIG_BPF_LSM, CONFIG_SECURITY_PATH and CONFIG_SECURITY_NETWORK"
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
            None => bail!(
                "{function} takes ({}), which the hooks do not know; use a newer Beadle",
                actual.join(", ")
            ),
        }
    }
    Ok(programs)
}
