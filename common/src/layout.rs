//! The kernel structure members that the hooks read. Their offsets differ between kernels, so the
//! broker looks each up in the running kernel's BTF and hands the table to the hooks.

macro_rules! fields {
    ($($variant:ident = $owner:ident $(. $member:ident)+ : $bytes:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Field { $($variant,)* }

        /// For each [`Field`]: the structure, the path to the member, and its size if it is read
        /// whole (0 if only its start matters).
        pub const FIELDS: &[(&str, &[&str], usize)] =
            &[$((stringify!($owner), &[$(stringify!($member)),+], $bytes),)*];
    };
}

fields! {
    FileDentry = file.f_path.dentry: 8,
    FileMount = file.f_path.mnt: 8,
    FileInode = file.f_inode: 8,
    FileMode = file.f_mode: 4,
    FileFlags = file.f_flags: 4,
    FilePosition = file.f_pos: 8,
    FilePrivate = file.private_data: 8,
    PathDentry = path.dentry: 8,
    PathMount = path.mnt: 8,
    DentrySequence = dentry.d_seq: 0,
    DentryParent = dentry.d_parent: 8,
    DentryName = dentry.d_name.name: 8,
    DentryNameLength = dentry.d_name.len: 4,
    DentryNameHash = dentry.d_name.hash: 4,
    DentryInode = dentry.d_inode: 8,
    DentryHashed = dentry.d_hash.pprev: 8,
    DentrySuper = dentry.d_sb: 8,
    InodeMode = inode.i_mode: 2,
    InodeNumber = inode.i_ino: 8,
    InodeLinks = inode.i_nlink: 4,
    InodeGeneration = inode.i_generation: 4,
    InodeSize = inode.i_size: 8,
    InodeWriters = inode.i_writecount: 4,
    InodeSuper = inode.i_sb: 8,
    InodeChanged = inode.i_ctime: 0,
    InodeChangedHidden = inode.__i_ctime: 0,
    InodeChangedSeconds = inode.i_ctime_sec: 8,
    InodeChangedNanos = inode.i_ctime_nsec: 4,
    IpcId = kern_ipc_perm.id: 4,
    SuperMagic = super_block.s_magic: 8,
    SuperDevice = super_block.s_dev: 4,
    SuperRoot = super_block.s_root: 8,
    VfsmountRoot = vfsmount.mnt_root: 8,
    MountVfsmount = mount.mnt: 0,
    MountParent = mount.mnt_parent: 8,
    MountPoint = mount.mnt_mountpoint: 8,
    MountNamespace = mount.mnt_ns: 8,
    MountChildren = mount.mnt_mounts: 16,
    MountSibling = mount.mnt_child: 16,
    AttrValid = iattr.ia_valid: 4,
    AttrSize = iattr.ia_size: 8,
    QstrName = qstr.name: 8,
    BinprmFile = linux_binprm.file: 8,
    BinprmFilename = linux_binprm.filename: 8,
    BinprmInterp = linux_binprm.interp: 8,
    TaskCred = task_struct.cred: 8,
    TaskRealCred = task_struct.real_cred: 8,
    TaskFs = task_struct.fs: 8,
    TaskFiles = task_struct.files: 8,
    TaskCgroups = task_struct.cgroups: 8,
    TaskPidLinks = task_struct.pid_links: 0,
    TaskPid = task_struct.thread_pid: 8,
    TaskLeader = task_struct.group_leader: 8,
    TaskParent = task_struct.real_parent: 8,
    TaskFlags = task_struct.flags: 4,
    TaskBytesRead = task_struct.ioac.rchar: 8,
    TaskBytesWritten = task_struct.ioac.wchar: 8,
    TaskReads = task_struct.ioac.syscr: 8,
    TaskWrites = task_struct.ioac.syscw: 8,
    TaskLookup = task_struct.nameidata: 8,
    LookupMounts = nameidata.m_seq: 4,
    LookupRenames = nameidata.r_seq: 4,
    CredEffective = cred.cap_effective: 8,
    FsRoot = fs_struct.root: 0,
    FilesTable = files_struct.fdt: 8,
    TableFiles = fdtable.fd: 8,
    TableLength = fdtable.max_fds: 4,
    CssSetCgroup = css_set.dfl_cgrp: 8,
    CgroupNode = cgroup.kn: 8,
    NodeId = kernfs_node.id: 8,
    ProcInodePid = proc_inode.pid: 8,
    ProcInodeInode = proc_inode.vfs_inode: 0,
    PidTasks = pid.tasks: 0,
    PidLevel = pid.level: 4,
    PidNumbers = pid.numbers: 0,
    UpidNumber = upid.nr: 4,
    UpidNamespace = upid.ns: 8,
    PidNamespaceInode = pid_namespace.ns.inum: 4,
    LimitSoft = rlimit.rlim_cur: 8,
    LimitHard = rlimit.rlim_max: 8,
    IteratorKind = iov_iter.iter_type: 1,
    IteratorIsSource = iov_iter.data_source: 1,
    IteratorOffset = iov_iter.iov_offset: 8,
    IteratorCount = iov_iter.count: 8,
    IteratorBuffer = iov_iter.ubuf: 8,
    IteratorSegments = iov_iter.nr_segs: 8,
    PipeLockOwner = pipe_inode_info.mutex.owner: 8,
    SocketSock = socket.sk: 8,
    SockFamily = sock.__sk_common.skc_family: 2,
    SockCgroup = sock.sk_cgrp_data.cgroup: 8,
    UnixAddress = unix_sock.addr: 8,
    UnixPeer = unix_sock.peer: 8,
    UnixPath = unix_sock.path: 0,
    UnixAddressLength = unix_address.len: 4,
    UnixAddressName = unix_address.name: 0,
}

pub const FIELD_COUNT: usize = FIELDS.len();

/// Some kernels are built without these, and their offset is then 0. Byte budgets need the counts
/// of a task's reads and writes. Only a real-time kernel's locks have no such owner. An inode's
/// time of change has had three forms.
pub const MAY_BE_ABSENT: [Field; 9] = [
    Field::InodeChanged,
    Field::InodeChangedHidden,
    Field::InodeChangedSeconds,
    Field::InodeChangedNanos,
    Field::TaskBytesRead,
    Field::TaskBytesWritten,
    Field::TaskReads,
    Field::TaskWrites,
    Field::PipeLockOwner,
];
