//! The kernel's side of a run. The layers above see it only through [`Enforcer`], one for each
//! broker, and [`Confinement`], one for each run.

mod cgroup;
mod ebpf;
#[cfg(any(test, feature = "bench"))]
pub mod fake;
pub mod files;
pub mod guards;
pub mod landlock;
mod mark;
pub mod network;
pub mod notify;
pub mod records;

use beadle_authority::capability::Grant;
use beadle_authority::policy::Effective;
use beadle_common::file::Leftover;
use std::any::Any;
use std::future::Future;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::pin::Pin;
use std::rc::Rc;

use anyhow::Result;
use beadle_authority::budget::{Budget, Budgets};
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_common::rate::Counter;
use beadle_common::record::Action;
use beadle_common::rights::Rights;
use beadle_common::run::{METERS, Meter};

pub use self::cgroup::{fork_into, has_controller, leave_service};
pub use self::ebpf::{Ebpf, host, mount_bpffs};
use self::files::FileHandler;
use self::network::NetworkHandler;
use self::notify::Listener;
use self::records::Records;
use crate::events::enforcer::Kind;
use crate::events::run::RunSpec;
use crate::sys::ipc;
use crate::sys::network::Namespace;
use crate::sys::places::{Places, SHARE_SOCKET};
use crate::sys::process::Process;
use crate::sys::unix::Connection;

/// What an `async fn` gives, for a trait that is used behind `dyn`.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// One thing that an enforcer needs of a host.
pub struct Check {
    pub name: &'static str,
    /// What was found; or the cause, and the fix.
    pub outcome: Result<String, String>,
}

/// What a run's rules ask for beyond deciding each open and each connection.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Needs {
    /// Reads and writes are charged to a budget.
    pub counts_bytes: bool,
    /// A grant may end while a file is open.
    pub rechecks_open_files: bool,
    /// Only listed programs may be executed.
    pub lists_programs: bool,
    /// Clients from outside may connect.
    pub listens: bool,
}

pub struct NewRun<'a> {
    pub id: Id,
    pub parent: Option<Id>,
    /// A tool server is charged to its parent, which has no say over its processes or files.
    pub is_tool_server: bool,
    /// An outermost run stays within this process's limits.
    pub launcher: Process,
    /// The command's process, or 0 if it has none yet.
    pub pid: u32,
    /// The launcher is a container's first process, and its cgroup becomes the run's.
    pub is_container: bool,
    pub budgets: &'a Budgets,
}

/// The broker's consent to one path, for the call in which a thread is parked.
pub struct PathPermit {
    pub path: Vec<u8>,
    pub actions: Vec<Action>,
    pub rights: Rights,
}

/// The enforcer that has left runs of this instance, with or without a broker.
pub fn holder_of_runs(places: &Places) -> Result<Option<Kind>> {
    if landlock::has_runs(places) {
        return Ok(Some(Kind::Landlock));
    }
    Ok((places.are_roots() && cgroup::has_runs(&places.instance)?).then_some(Kind::Ebpf))
}

/// Takes an instance out of the kernel, unless it has runs. The caller holds its lock.
pub fn unload(places: &Places) -> Result<bool> {
    if holder_of_runs(places)?.is_some() {
        return Ok(false);
    }
    if crate::sys::os::is_root() {
        return ebpf::unload(&places.instance);
    }
    let _ = std::fs::remove_dir_all(places.runtime());
    Ok(true)
}

/// The socket of the run that this process is in, by the kernel's word.
pub fn socket_of_this_run() -> Option<PathBuf> {
    if landlock::confines_this_process() {
        return Some(landlock::OWN_SOCKET.into());
    }
    let of_run = |(instance, run): (String, Id)| Places::of_instance(&instance).run_socket(run);
    let of_container = || Some(PathBuf::from(SHARE_SOCKET)).filter(|socket| socket.exists());
    cgroup::place_of("self").map(of_run).or_else(of_container)
}

pub trait Enforcer {
    fn kind(&self) -> Kind;
    /// Refuses a policy, or a rule for a run under it, that it could not keep.
    fn require_keepable(
        &self,
        _: &Effective,
        _: &mut dyn Iterator<Item = &Grant>,
    ) -> Result<(), Refusal> {
        Ok(())
    }
    /// Does a revocation close what a run has open? If not, it ends a run that had opened any.
    fn takes_back_open_files(&self) -> bool {
        true
    }
    /// The process for which `peer` made this connection. `None` if it could not have made it.
    fn caller_of(&self, _: &Connection, peer: u32) -> Option<u32> {
        Some(peer)
    }
    /// Where to send the file accesses that the broker decides, if no seccomp listener brings them.
    fn serve_files(&self, _: Rc<dyn FileHandler>) {}
    /// Replaces the list of files that runs may replace, though no rule covers them.
    fn set_leftovers(&self, _: &[Leftover]) {}
    /// Shared with the kernel, for rules that have a rate.
    fn rate_counters(&self) -> &'static [Counter];

    /// The run that a process or thread is in.
    fn run_of(&self, pid: u32) -> Option<Id>;

    /// Gets ready to keep `needs`, or says why this host cannot. It can take a while.
    fn prepare(&self, needs: Needs) -> Pending<'_, Result<(), Refusal>>;

    /// Makes room for a run. It has no process yet, and may do nothing.
    fn confine(&self, run: &NewRun) -> Result<Rc<dyn Confinement>, Refusal>;

    /// Finds a run that the last broker left. The error says what has become of it.
    fn adopt(&self, id: Id, spec: &RunSpec) -> Result<Rc<dyn Confinement>>;

    /// Ends what the last broker left and nobody has adopted.
    fn finish_adoption(&self);

    /// Freezes or thaws every run. The next broker finds them so.
    fn freeze(&self, frozen: bool) -> Result<()>;

    fn was_told_to_freeze(&self) -> bool;

    /// Has every process stopped?
    fn is_frozen(&self) -> bool;

    /// Clears up after runs that have ended, and gives whether there was any reason to. While
    /// `is_starting` holds, what [`Self::prepare`] set up stays.
    fn tidy<'a>(&'a self, is_starting: &'a dyn Fn() -> bool) -> Pending<'a, bool>;

    /// The decisions that the kernel has made by itself.
    fn records(&self) -> &dyn Records;

    /// A connection to this loopback port is meant for the broker itself.
    fn gateway_port(&self) -> u16;

    /// Hands over runs' connections and DNS queries, until that fails.
    fn serve_network(&self, handler: Rc<dyn NetworkHandler>) -> Pending<'_, Result<()>>;
}

pub trait Confinement {
    /// Names the run in records and connections.
    fn tag(&self) -> u64;

    /// Its budgets' counts, which the kernel charges too.
    fn meters(&self) -> &'static [Meter; METERS];

    /// Replaces the rules that the kernel decides by. Gives what [`Enforcer::prepare`] must now
    /// provide.
    fn install_lease(&self, cells: &[u32], needs: Needs) -> Result<Needs, Refusal>;

    /// Waits until its last lease holds. Gives whether it may still use what that has taken away.
    fn settle(&self) -> Pending<'_, bool> {
        Box::pin(async { false })
    }
    /// The broker is about to open a file for it. Gives whether a revocation would reach that file,
    /// even under the next broker.
    fn note_opened(&self, _path: &[u8], _: Rights) -> Pending<'_, bool> {
        Box::pin(async { true })
    }
    /// A new connection for its launcher, if that takes part in confining it.
    fn connect_launcher(&self) -> Result<Option<OwnedFd>> {
        Ok(None)
    }
    /// Leaves the run with a lease that grants nothing.
    fn drop_lease(&self);

    /// Gets ready for the connections of a container that has a network namespace of its own.
    fn join_network(&self) -> Pending<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Where its connections are made.
    fn network(&self) -> std::io::Result<Namespace> {
        Ok(Namespace::default())
    }

    /// From now on its processes are decided by its lease.
    fn admit(&self) -> Result<()>;

    /// From now on its processes are refused everything.
    fn withdraw(&self);

    /// Takes the run out of the kernel.
    fn release(&self);

    /// For [`fork_into`].
    fn entry_point(&self) -> PathBuf;

    /// Moves a process in.
    fn take(&self, process: Process) -> Pending<'static, Result<(), Refusal>>;

    /// Kills its processes, and those of its sub-runs. If that fails they are refused everything.
    fn kill(&self) -> Result<()>;

    /// With those of its sub-runs.
    fn processes(&self) -> Vec<u32>;

    fn has_processes(&self) -> bool;

    /// Has someone else removed it, as systemd does with a service that it stops?
    fn is_removed(&self) -> bool;

    /// For CPU time, memory and processes. `None` if it cannot be read.
    fn used(&self, budget: Budget) -> Option<u64>;

    /// How often the limit on memory has killed a process, or that on processes has refused one.
    fn limit_hits(&self, budget: Budget) -> u64;

    /// Lets its connections to this address reach the broker, or no longer. Port 0 is any port.
    fn route(&self, to: SocketAddr, is_open: bool) -> Result<()>;

    /// Takes the seccomp listener on which its calls are parked.
    fn listen(&self, _: OwnedFd) -> Result<Listener, Refusal> {
        Err(Reason::Malformed.because("this enforcer takes no seccomp listener"))
    }

    /// Replaces a parked thread's permits.
    fn permit(&self, _thread: u32, _: &[PathPermit]) -> Result<()> {
        anyhow::bail!("this enforcer takes no permit")
    }

    /// Stops its processes and all of its family's until the result is dropped, where a rename
    /// that the broker has checked is made by the run itself.
    fn pause(&self) -> Option<Box<dyn Any>> {
        None
    }

    /// The System V objects that it and its sub-runs have made. Only for an outermost run that has
    /// ended.
    fn ipc_objects(&self) -> Pending<'_, Vec<ipc::Object>> {
        Box::pin(async { Vec::new() })
    }

    /// How many refusals found no room for a record.
    fn unrecorded(&self) -> u64;

    /// Its records up to `produced` are on disk, and so is the count of `unrecorded` refusals.
    fn acknowledge(&self, produced: u64, unrecorded: u64);

    /// While the log cannot be written, nothing that needs a record is allowed.
    fn set_stalled(&self, stalled: bool);
}
