//! Builds container images from local files, as archives that need no registry.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::host;

/// The chart's default. No registry can serve a stranger's image under it.
const REPOSITORY: &str = "localhost/beadle";
/// Where the chart puts the binary on a node, too.
const BINARIES: &str = "/opt/beadle/bin";
const TYPE: &str = "application/vnd.oci.image";

/// With no times or owners, so that the same files give the same bytes.
fn tar(folder: &Path, to: &Path) -> Result<()> {
    let plain = "--sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=go=rX";
    let mut names = Vec::from_iter(fs::read_dir(folder)?.flatten().map(|entry| entry.file_name()));
    names.sort();
    let mut tar = Command::new("tar");
    tar.args(plain.split(' ')).arg("-cC").arg(folder).args(names);
    host::run(tar.stdout(File::create(to)?))
}

/// Copies `program` to the absolute path `to` below `root`, with any libraries that it needs.
pub fn add_program(root: &Path, program: &Path, to: &str) -> Result<()> {
    let copy = |from: &Path, to: &str| {
        let to = root.join(to.trim_start_matches('/'));
        fs::create_dir_all(to.parent().unwrap_or(root))?;
        fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))
    };
    copy(program, to)?;
    // It lists nothing for a static program.
    let needed = Command::new("ldd").arg(program).output().context("cannot start ldd")?.stdout;
    let needed = String::from_utf8_lossy(&needed);
    let mut libraries = needed.split_whitespace().filter(|word| word.starts_with('/'));
    libraries.try_for_each(|library| copy(library.as_ref(), library).map(drop))
}

/// Writes an image of the folder `root` to the file `to`. `config` says how it runs, and
/// `annotations` go into its manifest.
pub fn write(
    root: &Path,
    name: &str,
    architecture: &str,
    [config, annotations]: [Value; 2],
    to: &Path,
) -> Result<()> {
    let layout = tempfile::tempdir()?;
    let layout = layout.path();
    fs::create_dir_all(layout.join("blobs/sha256"))?;
    let store = |kind: &str, bytes: &[u8]| {
        let hash = hex::encode(Sha256::digest(bytes));
        let (path, digest) = (format!("blobs/sha256/{hash}"), format!("sha256:{hash}"));
        fs::write(layout.join(&path), bytes)?;
        let kind = format!("{TYPE}.{kind}");
        anyhow::Ok((path, json!({"mediaType": kind, "digest": digest, "size": bytes.len()})))
    };
    tar(root, to)?;
    let (layer_path, layer) = store("layer.v1.tar", &fs::read(to)?)?;
    let config = json!({
        "os": "linux", "architecture": architecture, "config": config, "created": "1970-01-01T00:00:00Z",
        "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
    });
    let (config_path, config) = store("config.v1+json", config.to_string().as_bytes())?;
    let manifest = json!({
        "schemaVersion": 2, "mediaType": format!("{TYPE}.manifest.v1+json"),
        "config": config, "layers": [layer], "annotations": annotations,
    });
    let (_, mut manifest) = store("manifest.v1+json", manifest.to_string().as_bytes())?;
    manifest["platform"] = json!({"os": "linux", "architecture": architecture});
    manifest["annotations"] =
        json!({"io.containerd.image.name": name, "org.opencontainers.image.ref.name": name});
    for (file, content) in [
        ("oci-layout", json!({"imageLayoutVersion": "1.0.0"})),
        ("index.json", json!({"schemaVersion": 2, "manifests": [manifest]})),
        // Docker reads only this, unless it keeps its images in containerd.
        (
            "manifest.json",
            json!([{"Config": config_path, "RepoTags": [name], "Layers": [layer_path]}]),
        ),
    ] {
        fs::write(layout.join(file), content.to_string())?;
    }
    tar(layout, to)
}

/// Packs a built binary as the chart's image, and gives the archive's path. `architecture` is
/// `amd64` or `arm64`. A release's binary is static, since it must also run on each node.
pub fn pack(beadle: &Path, architecture: &str, version: &str, folder: &Path) -> Result<PathBuf> {
    let root = tempfile::tempdir()?;
    add_program(root.path(), beadle, &format!("{BINARIES}/beadle"))?;
    let below = |path: &str| root.path().join(&path[1..]);
    symlink("beadle", below(BINARIES).join("beadle-runc"))?;
    fs::create_dir(below("/licenses"))?;
    for name in ["LICENSE-APACHE", "LICENSE-MIT"] {
        fs::copy(host::root().join(name), below("/licenses").join(name))?;
    }
    // The rest is the node's, whose programs the chart's pod runs.
    let path =
        format!("PATH={BINARIES}:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
    let config = json!({"Entrypoint": [format!("{BINARIES}/beadle")], "Env": [path]});
    let about = json!({"org.opencontainers.image.version": version});
    fs::create_dir_all(folder)?;
    let archive = folder.join(format!("beadle_{version}_{architecture}.oci.tar"));
    write(
        root.path(),
        &format!("{REPOSITORY}:{version}"),
        architecture,
        [config, about],
        &archive,
    )?;
    Ok(archive)
}
