//! The real programs that the tests drive, and where they come from.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use anyhow::Result;

use crate::host;

const CLIENTS: &[(&str, &str)] = &[
    ("acl", "/usr/bin/setfacl"),
    ("attr", "/usr/bin/setfattr"),
    ("bind9-dnsutils", "/usr/bin/dig"),
    ("btrfs-progs", "/sbin/mkfs.btrfs"),
    ("bubblewrap", "/usr/bin/bwrap"),
    ("curl", "/usr/bin/curl"),
    ("dnsmasq-base", "/usr/sbin/dnsmasq"),
    ("e2fsprogs", "/sbin/mkfs.ext4"),
    ("gcc", "/usr/bin/cc"),
    ("git", "/usr/bin/git"),
    ("gnupg", "/usr/bin/gpg-agent"),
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

fn download(folder: &Path, python: &[&str], node: &[&str]) -> Result<()> {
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
    host::run(Command::new("/usr/bin/python3").args(pip).arg(folder.join("python")).args(python))?;
    if node.is_empty() { Ok(()) } else { download_from_npm(folder, node) }
}

fn download_from_npm(folder: &Path, node: &[&str]) -> Result<()> {
    host::run(
        Command::new("npm")
            .args(["install", "--silent", "--ignore-scripts", "--no-audit", "--prefix"])
            .arg(folder)
            .args(node),
    )
}

/// Debian 12's has no post-quantum key exchange.
fn download_openssl(folder: &Path) -> Result<()> {
    let create = ["create", "-q", "-y", "-c", "conda-forge", "openssl=3.5", "-p"];
    host::run(Command::new("micromamba").args(create).arg(folder.join("env")))
}

/// The folder that has `usr/sbin/nats-server`. Installing the package would start it.
pub fn nats_server() -> Result<PathBuf> {
    host::cached("nats-server", |folder| host::unpack(&["nats-server"], folder))
}

/// Installs them, and gives the variables that say where. `slow` adds those of the slow tests.
pub fn provide(programs: &mut Vec<PathBuf>, slow: bool) -> Result<Vec<(&'static str, String)>> {
    host::install(CLIENTS)?;
    let mut folders = vec![
        (
            "BEADLE_TEST_SERVERS",
            host::cached("servers", |folder| host::unpack(&["nginx", "openssh-server"], folder))?,
        ),
        (
            "BEADLE_TEST_SDKS",
            host::cached("sdks-1", |folder| download(folder, &PYTHON_SDKS, &MCP_SERVERS))?,
        ),
        (
            "BEADLE_TEST_EXPORT",
            host::cached("export-1", |folder| download(folder, &EXPORT_JUDGES, &[]))?,
        ),
        ("BEADLE_TEST_NATS", nats_server()?),
    ];
    if slow {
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
        let managers =
            host::cached("managers-1", |folder| download_from_npm(folder, &PACKAGE_MANAGERS))?;
        folders.push(("BEADLE_TEST_MANAGERS", managers));
        let week = UNIX_EPOCH.elapsed()?.as_secs() / (7 * 86_400);
        let newest = host::cached(&format!("sdks-of-week-{week}"), |folder| {
            download(folder, &NEWEST_SDKS, &[])
        })?;
        folders.push(("BEADLE_TEST_NEWEST_SDKS", newest));
        match host::cached("openssl-3.5", download_openssl) {
            Ok(folder) => folders.push(("BEADLE_TEST_OPENSSL", folder)),
            Err(error) => eprintln!("xtask: one test will fail without micromamba: {error:#}"),
        }
        let agents = host::cached("agents-2", |folder| download(folder, &UV, &AGENTS))?;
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
