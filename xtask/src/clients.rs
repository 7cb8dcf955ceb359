//! The real programs that the tests drive, and where they come from.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use anyhow::Result;

use crate::arch::Arch;
use crate::{host, userland};

const CLIENTS: &[(&str, &str)] = &[
    ("acl", "/usr/bin/setfacl"),
    ("attr", "/usr/bin/setfattr"),
    ("bind9-dnsutils", "/usr/bin/dig"),
    ("btrfs-progs", "/sbin/mkfs.btrfs"),
    ("bubblewrap", "/usr/bin/bwrap"),
    ("crun", "/usr/bin/crun"),
    ("curl", "/usr/bin/curl"),
    ("dnsmasq-base", "/usr/sbin/dnsmasq"),
    ("e2fsprogs", "/sbin/mkfs.ext4"),
    ("gcc", "/usr/bin/cc"),
    ("git", "/usr/bin/git"),
    ("gnupg", "/usr/bin/gpg-agent"),
    ("libc6-dev", "/usr/include/stdio.h"),
    ("libnss-systemd", "/usr/share/doc/libnss-systemd"),
    ("libwrap0", "/usr/share/doc/libwrap0"),
    ("musl-tools", "/usr/bin/musl-gcc"),
    ("nodejs", "/usr/bin/node"),
    ("npm", "/usr/bin/npm"),
    ("openssh-client", "/usr/bin/ssh"),
    ("openssl", "/usr/bin/openssl"),
    ("perl", "/usr/share/doc/perl"),
    ("procps", "/usr/bin/ps"),
    ("python3", "/usr/bin/python3"),
    ("python3-pip", "/usr/lib/python3/dist-packages/pip"),
    ("runc", "/usr/sbin/runc"),
    ("strace", "/usr/bin/strace"),
    ("wabt", "/usr/bin/wat2wasm"),
    ("wget", "/usr/bin/wget"),
];

const PYTHON_SDKS: [&str; 3] = ["mcp==2.4.0", "anthropic==2.23.0", "openai==3.74.1"];
/// What judges an export: OCSF's schema, and OTLP's messages.
const EXPORT_JUDGES: [&str; 3] =
    ["ocsf-json-schema==1.2.0", "jsonschema==4.26.0", "opentelemetry-proto==1.46.2"];
/// Not pinned: a slow test is there to notice what their releases add.
const NEWEST_SDKS: [&str; 3] = ["anthropic", "openai", "google-genai"];
const MCP_SERVERS: [&str; 2] = [
    "@modelcontextprotocol/server-everything@2026.8.31",
    "@modelcontextprotocol/server-filesystem@2026.8.31",
];

const UV: [&str; 1] = ["uv==0.13.15"];
const AGENTS: [&str; 3] =
    ["@anthropic-ai/claude-code@2.1.358", "@openai/codex@0.177.4", "@google/gemini-cli@0.72.0"];

const TOOLCHAINS: [(&str, &str); 7] = [
    ("chromium", "/usr/bin/chromium"),
    ("default-jdk-headless", "/usr/bin/javac"),
    ("golang-go", "/usr/bin/go"),
    ("gradle", "/usr/bin/gradle"),
    ("maven", "/usr/bin/mvn"),
    ("ruby", "/usr/bin/ruby"),
    ("ruby-bundler", "/usr/bin/bundle"),
];
/// Bun's baseline build needs no AVX, which an emulated processor may lack.
const PACKAGE_MANAGERS: [&str; 4] = [
    "pnpm@10.34.10",
    "yarn@1.22.22",
    "@yarnpkg/cli-dist@4.19.0",
    "@oven/bun-linux-x64-baseline@1.4.5",
];

fn download(arch: Arch, folder: &Path, python: &[&str], node: &[&str]) -> Result<()> {
    eprintln!("xtask: installing {} into {}", [python, node].concat().join(" "), folder.display());
    let pip = [
        "-m",
        "pip",
        "install",
        "--quiet",
        "--root-user-action=ignore",
        "--only-binary=:all:",
        "--target",
    ];
    host::install(&[
        ("python3-pip", "/usr/lib/python3/dist-packages/pip"),
        ("npm", "/usr/bin/npm"),
    ])?;
    let platforms =
        ["2014", "_2_28"].map(|age| format!("--platform=manylinux{age}_{}", arch.machine()));
    let mut command = Command::new("/usr/bin/python3");
    command.args(pip).arg(folder.join("python"));
    host::run(command.args(platforms.iter().filter(|_| arch.is_foreign())).args(python))?;
    if node.is_empty() { Ok(()) } else { download_from_npm(arch, folder, node) }
}

fn download_from_npm(arch: Arch, folder: &Path, node: &[&str]) -> Result<()> {
    host::run(
        Command::new("npm")
            .args(["install", "--silent", "--ignore-scripts", "--no-audit", "--prefix"])
            .arg(folder)
            .arg(if arch == Arch::Arm64 { "--cpu=arm64" } else { "--cpu=x64" })
            .args(node),
    )
}

/// Debian 12's has no post-quantum key exchange.
fn download_openssl(folder: &Path) -> Result<()> {
    let create = ["create", "-q", "-y", "-c", "conda-forge", "openssl=3.5", "-p"];
    host::run(Command::new("micromamba").args(create).arg(folder.join("env")))
}

/// The folder that has `usr/sbin/nats-server`. Installing the package would start it.
pub fn nats_server(arch: Arch) -> Result<PathBuf> {
    host::cached(&arch.cache_name("nats-server"), |folder| arch.unpack(&["nats-server"], folder))
}

/// Installs them, and gives the variables that say where. `slow` adds those of the slow tests.
pub fn provide(
    arch: Arch,
    programs: &mut Vec<PathBuf>,
    slow: bool,
) -> Result<Vec<(&'static str, String)>> {
    userland::install(arch, CLIENTS)?;
    if arch == Arch::Arm64 {
        // Only a 32-bit program can make that architecture's 32-bit calls.
        userland::install(
            arch,
            &[("gcc-arm-linux-gnueabihf", "/usr/bin/arm-linux-gnueabihf-gcc")],
        )?;
    }
    let servers = |folder: &Path| arch.unpack(&["nginx", "openssh-server"], folder);
    let mut folders = vec![
        ("BEADLE_TEST_SERVERS", host::cached(&arch.cache_name("servers"), servers)?),
        (
            "BEADLE_TEST_SDKS",
            host::cached(&arch.cache_name("sdks-1"), |folder| {
                download(arch, folder, &PYTHON_SDKS, &MCP_SERVERS)
            })?,
        ),
        (
            "BEADLE_TEST_EXPORT",
            host::cached(&arch.cache_name("export-1"), |folder| {
                download(arch, folder, &EXPORT_JUDGES, &[])
            })?,
        ),
        ("BEADLE_TEST_NATS", nats_server(arch)?),
    ];
    // vm-tests/needs.txt keeps the slow tests that use these to amd64.
    if slow && arch == Arch::Amd64 {
        host::install(&[
            ("make", "/usr/bin/make"),
            ("crun", "/usr/bin/crun"),
            ("docker.io", "/usr/sbin/dockerd"),
            ("podman", "/usr/bin/podman"),
            ("postgresql", "/usr/lib/postgresql"),
            ("python3-venv", "/usr/share/doc/python3-venv"),
            ("libacl1-dev", "/usr/include/sys/acl.h"),
        ])?;
        host::install(&TOOLCHAINS)?;
        let managers = host::cached("managers-1", |folder| {
            download_from_npm(arch, folder, &PACKAGE_MANAGERS)
        })?;
        folders.push(("BEADLE_TEST_MANAGERS", managers));
        let week = UNIX_EPOCH.elapsed()?.as_secs() / (7 * 86_400);
        let newest = host::cached(&format!("sdks-of-week-{week}"), |folder| {
            download(arch, folder, &NEWEST_SDKS, &[])
        })?;
        folders.push(("BEADLE_TEST_NEWEST_SDKS", newest));
        match host::cached("openssl-3.5", download_openssl) {
            Ok(folder) => folders.push(("BEADLE_TEST_OPENSSL", folder)),
            Err(error) => eprintln!("xtask: one test will fail without micromamba: {error:#}"),
        }
        let agents = host::cached("agents-2", |folder| download(arch, folder, &UV, &AGENTS))?;
        programs.push(agents.join("python/bin/uv"));
        programs.push(
            host::install_crate("pjdfstest@0.2.2", &["--locked", "--debug"])?.join("pjdfstest"),
        );
        let rust = host::output(Command::new("rustc").args(["--print", "sysroot"]))?;
        folders.extend([("BEADLE_TEST_AGENTS", agents), ("BEADLE_TEST_RUST", rust.trim().into())]);
    }
    Ok(folders
        .into_iter()
        .map(|(name, folder)| (name, folder.to_string_lossy().into_owned()))
        .collect())
}
