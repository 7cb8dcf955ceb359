//! What the hooks need of a kernel. Its version does not tell: RHEL 9 has them all under 5.14.

use anyhow::{Result, ensure};
use aya::maps::MapType;
use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported, is_map_supported};

use super::btf::Types;
use crate::sys::arch::TABLE;

/// The newer of the hooks' helpers, each with a kind of program that may call it. The kernel cannot
/// be asked about LSM programs, which have the helpers of a tracepoint.
const HELPERS: [(BpfHelper, ProgramType); 9] = [
    (BpfHelper::BPF_FUNC_loop, ProgramType::RawTracePoint),
    (BpfHelper::BPF_FUNC_task_pt_regs, ProgramType::RawTracePoint),
    (BpfHelper::BPF_FUNC_get_current_task_btf, ProgramType::RawTracePoint),
    (BpfHelper::BPF_FUNC_probe_read_kernel, ProgramType::RawTracePoint),
    (BpfHelper::BPF_FUNC_ktime_get_boot_ns, ProgramType::RawTracePoint),
    (BpfHelper::BPF_FUNC_set_retval, ProgramType::CgroupSockAddr),
    (BpfHelper::BPF_FUNC_setsockopt, ProgramType::CgroupSockAddr),
    (BpfHelper::BPF_FUNC_sk_cgroup_id, ProgramType::CgroupSkb),
    (BpfHelper::BPF_FUNC_sk_assign, ProgramType::SkLookup),
];

const MAPS: [MapType; 4] =
    [MapType::RingBuf, MapType::SkStorage, MapType::SockHash, MapType::CgroupArray];

/// Kernels once skipped an LSM program, and so allowed, while another task was preempted inside it.
/// The change that ended this added both of these functions. A compiler may inline the first.
const SIGNS_OF_REENTRANT_HOOKS: [&str; 2] = ["bpf_trampoline_enter", "__bpf_prog_enter_recur"];

/// A probe that the kernel refuses to run shows nothing. The load that follows then says why.
fn missing_helpers(helpers: &[(BpfHelper, ProgramType)]) -> impl Iterator<Item = String> {
    let missing = helpers
        .iter()
        .filter(|(helper, kind)| matches!(is_helper_supported(*kind, *helper), Ok(false)));
    missing.map(|(helper, _)| {
        format!("the helper {}", format!("{helper:?}").replace("BPF_FUNC", "bpf"))
    })
}

/// The error names everything that is missing.
pub fn require(types: &Types) -> Result<()> {
    let mut missing = Vec::from_iter(missing_helpers(&HELPERS));
    let maps = MAPS.into_iter().filter(|kind| matches!(is_map_supported(*kind), Ok(false)));
    missing.extend(maps.map(|kind| format!("the map type {kind:?}")));
    if SIGNS_OF_REENTRANT_HOOKS.iter().all(|name| types.parameters(name).is_none()) {
        missing.push(format!(
            "the fix that keeps it from skipping a hook under load (its BTF has no {})",
            SIGNS_OF_REENTRANT_HOOKS.join(" or ")
        ));
    }
    if let Some((function, feature)) = TABLE.attaching
        && types.parameters(function).is_none()
    {
        missing.push(feature.into());
    }
    ensure!(
        missing.is_empty(),
        "the kernel lacks {}; boot the latest Linux {}, a later series or a kernel with their BPF features, \
         and not under lockdown=confidentiality",
        missing.join(", "),
        TABLE.oldest_linux
    );
    Ok(())
}
