//! The guests with real container engines: one with Docker and Podman, and one with a cluster.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::apt::Apt;
use crate::guest::Guest;
use crate::kernel::{self, Series};
use crate::setup::Setup;
use crate::test::{self, Suite};
use crate::{chart, clients, host, image, package};

/// The tests of each share one guest.
pub const GROUPS: [&str; 2] = ["engines::", "kubernetes::"];

const PACKAGES: [(&str, &str); 13] = [
    ("containerd", "/usr/bin/containerd"),
    ("containernetworking-plugins", "/usr/lib/cni/bridge"),
    ("crun", "/usr/bin/crun"),
    ("curl", "/usr/bin/curl"),
    ("dbus", "/lib/systemd/system/dbus.socket"),
    ("dnsmasq-base", "/usr/sbin/dnsmasq"),
    ("docker.io", "/usr/sbin/dockerd"),
    ("iptables", "/usr/sbin/iptables"),
    ("openssl", "/usr/bin/openssl"),
    ("podman", "/usr/bin/podman"),
    ("procps", "/usr/bin/ps"),
    ("runc", "/usr/sbin/runc"),
    ("systemd", "/lib/systemd/systemd"),
];

const KUBERNETES: &str = "1.34.3";

fn kubernetes() -> Result<PathBuf> {
    host::cached(&format!("kubernetes-{KUBERNETES}"), |folder| {
        let parts = ["server", "client"].map(|part| format!("kubernetes-{part}={KUBERNETES}"));
        chart::install_from_conda(&[&parts[0], &parts[1], chart::HELM], folder)?;
        host::unpack(&["etcd-server"], folder)
    })
}

/// containerd 1.6, 1.7 and 2, as `SUITE/containerd`. Each runs on its own suite's C library.
fn containerds() -> Result<PathBuf> {
    host::cached("containerds-1", |folder| {
        for suite in ["bookworm", "trixie", "forky"] {
            let root = folder.join(suite);
            Apt::of_suite("amd64", suite)?.unpack(&["containerd", "libc6"], &root)?;
            let libraries = if suite == "bookworm" { "lib" } else { "usr/lib" };
            let script = format!(
                "#!/bin/sh\nlibraries=${{0%/*}}/{libraries}/x86_64-linux-gnu\n\
                 exec $libraries/ld-linux-x86-64.so.2 --library-path $libraries ${{0%/*}}/usr/bin/containerd \"$@\"\n"
            );
            fs::write(root.join("containerd"), script)?;
            fs::set_permissions(root.join("containerd"), fs::Permissions::from_mode(0o755))?;
        }
        Ok(())
    })
}

/// `pause`; `agent`, with busybox, dnsmasq and the probe; and `greedy`, which is the same but asks
/// for more than it was given.
fn write_images(suite: &Suite, folder: &Path) -> Result<()> {
    let root = tempfile::tempdir()?;
    let root = root.path();
    let write = |name: &str, about| {
        let archive = folder.join(format!("{name}.tar"));
        image::write(root, &format!("localhost/{name}:1"), suite.arch.name(), about, &archive)
    };
    image::add_program(root, &kernel::busybox(suite.arch)?, "/usr/bin/busybox")?;
    for name in ["cat", "httpd", "mv", "sh", "sleep", "touch", "wget"] {
        symlink("busybox", root.join("usr/bin").join(name))?;
    }
    let path = ["PATH=/usr/bin"];
    write("pause", [json!({"Entrypoint": ["/usr/bin/sleep", "inf"], "Env": path}), json!({})])?;
    image::add_program(root, &suite.probe, "/usr/bin/probe")?;
    image::add_program(root, "/usr/sbin/dnsmasq".as_ref(), "/usr/bin/dnsmasq")?;
    fs::create_dir(root.join("etc"))?;
    fs::write(root.join("etc/closed"), "")?;
    fs::write(root.join("etc/passwd"), "root:x:0:0::/root:\nnobody:x:65534:65534::/:\n")?;
    write("agent", [json!({"Env": path}), json!({})])?;
    let wishes = json!({
        "beadle.policy": "wide",
        "io.kubernetes.cri.container-type": "container",
        "io.kubernetes.cri.sandbox-namespace": "team",
    });
    write("greedy", [json!({"Env": path, "Labels": wishes}), wishes])
}

/// Two releases of the chart's image, whose binaries differ.
fn write_releases(suite: &Suite, folder: &Path) -> Result<()> {
    let binary = tempfile::NamedTempFile::new()?.into_temp_path();
    package::install_stripped(suite.arch, &suite.beadle, &binary)?;
    for version in ["1", "2"] {
        image::pack(&binary, suite.arch.name(), version, folder)?;
        fs::File::options().append(true).open(&binary)?.write_all(b"\0")?;
    }
    Ok(())
}

fn run_group(suite: &Suite, series: Series, tests: BTreeSet<String>) -> Result<()> {
    host::install(&PACKAGES)?;
    let is_cluster = tests.iter().any(|name| name.starts_with(GROUPS[1]));
    let text = |path: PathBuf| path.to_string_lossy().into_owned();
    let mut environment = vec![("BEADLE_TEST_IMAGES", "/run/xtask/images".into())];
    let mut programs = Vec::new();
    if is_cluster {
        environment.push(("BEADLE_TEST_KUBERNETES", text(kubernetes()?)));
        environment.push(("BEADLE_TEST_CHART", text(chart::folder())));
        environment.push(("BEADLE_TEST_NATS", text(clients::nats_server(suite.arch)?)));
        programs.push(suite.beadle.clone());
    } else {
        environment.push(("BEADLE_TEST_CONTAINERDS", text(containerds()?)));
        // Both engines then put containers under their profile, as on Debian and Ubuntu.
        let apparmor = host::cached("apparmor", |folder| host::unpack(&["apparmor"], folder))?;
        programs.push(apparmor.join("sbin/apparmor_parser"));
    }
    // Emulated processors take turns, and Go's idle threads would spin through theirs.
    let setup = Setup { append: "nr_cpus=1".into(), ..Setup::of(suite.arch, series) };
    let guest = Guest { systemd: true, environment, ..setup.guest(programs)? };
    let boot = guest.prepare(&suite.command(&tests), false)?;
    let (exchange, images) = (boot.exchange.path(), boot.exchange.path().join("images"));
    fs::create_dir(&images)?;
    write_images(suite, &images)?;
    if is_cluster {
        write_releases(suite, &images)?;
    } else {
        let package = package::pack(suite.arch, &suite.beadle, "1", exchange)?;
        fs::rename(package, exchange.join("beadle.deb"))?;
    }
    test::judge(series.name(), boot, tests)
}

/// Runs those of `tests` that are in the [`GROUPS`], and gives their number.
pub fn run(suite: &Suite, series: Series, tests: &BTreeSet<String>) -> Result<usize> {
    let mut total = 0;
    for group in GROUPS {
        let own = BTreeSet::from_iter(tests.iter().filter(|name| name.starts_with(group)).cloned());
        total += own.len();
        if !own.is_empty() {
            run_group(suite, series, own)?;
        }
    }
    Ok(total)
}
