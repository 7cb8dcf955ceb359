//! Containers that Beadle could not keep confined.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::spec::{DeviceRule, Process, Spec};

/// What Docker and containerd give by default. Podman and CRI-O give fewer.
const USUAL_CAPABILITIES: [&str; 14] = [
    "AUDIT_WRITE",
    "CHOWN",
    "DAC_OVERRIDE",
    "FOWNER",
    "FSETID",
    "KILL",
    "MKNOD",
    "NET_BIND_SERVICE",
    "NET_RAW",
    "SETFCAP",
    "SETGID",
    "SETPCAP",
    "SETUID",
    "SYS_CHROOT",
];

/// With these a runtime runs code by itself or on the host, or moves the container's cgroup. Podman
/// takes them from an image too.
const STEERING: [&str; 3] = ["run.oci.", "module.wasm.image/", "org.systemd.property."];
/// Those of them that engines set, and that do none of that.
const HARMLESS: [&str; 6] = [
    "run.oci.keep_original_groups",
    "org.systemd.property.After",
    "org.systemd.property.CollectMode",
    "org.systemd.property.DefaultDependencies",
    "org.systemd.property.KillSignal",
    "org.systemd.property.TimeoutStopUSec",
];

pub fn require_usual<'a>(capabilities: impl Iterator<Item = &'a String>) -> Result<()> {
    let is_usual =
        |name: &&str| name.strip_prefix("CAP_").is_some_and(|it| USUAL_CAPABILITIES.contains(&it));
    let added = capabilities.map(String::as_str).filter(|name| !is_usual(name));
    let added = Vec::from_iter(std::collections::BTreeSet::from_iter(added));
    ensure!(
        added.is_empty(),
        "it is privileged, or has added capabilities ({:.100}); leave out --privileged and --cap-add, or \
         their like in securityContext",
        added.join(", ")
    );
    Ok(())
}

pub fn require_unprivileged(process: &Process) -> Result<()> {
    require_usual(process.capabilities.iter().flat_map(|sets| sets.values().flatten().flatten()))
}

fn is_our_pid_namespace(path: &Path) -> bool {
    let identity = |path: &Path| fs::metadata(path).ok().map(|about| (about.dev(), about.ino()));
    identity(path) == identity("/proc/self/ns/pid".as_ref())
}

pub fn require_confinable(spec: &Spec) -> Result<()> {
    require_unprivileged(&spec.process)?;
    // Engines let a container make any node, and open only a few.
    let opens_all = |rule: &DeviceRule| {
        rule.allow
            && rule.major.is_none_or(|major| major < 0)
            && rule.access.as_deref() != Some("m")
    };
    let mut rules = spec.linux.resources.iter().flat_map(|it| it.devices.iter().flatten());
    ensure!(
        !rules.any(opens_all),
        "it is privileged: it may open every device; leave out --privileged"
    );
    ensure!(
        spec.namespace("pid")
            .is_some_and(|it| !it.path.as_deref().is_some_and(is_our_pid_namespace)),
        "it shares the host's PID namespace; leave out --pid=host or hostPID"
    );
    ensure!(
        spec.namespace("mount")
            .is_some_and(|it| it.path.as_deref().is_none_or(|path| path == Path::new(""))),
        "it has no mount namespace of its own; give it a new one in linux.namespaces"
    );
    ensure!(
        spec.hooks.iter().flat_map(|it| it.create_container.iter().flatten()).next().is_none(),
        "it has a createContainer hook, as a GPU has, which would run confined; leave that device out"
    );
    for name in spec.annotations.iter().flat_map(|all| all.keys()) {
        ensure!(
            !STEERING.iter().any(|start| name.starts_with(start))
                || HARMLESS.contains(&name.as_str()),
            "the annotation {name:.100?} would have the runtime act outside the run; remove it from the \
             container or its image"
        );
    }
    Ok(())
}
