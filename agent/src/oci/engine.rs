//! What an engine says of a container, as far as neither its image nor its pod can have said it.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::Value;

use super::spec::{Spec, read_json};
use crate::events::container::Labels;

const POLICY_ANNOTATION: &str = "beadle.policy";
/// Each row has the labels.
const MAX_LABEL_BYTES: usize = 512;

#[derive(Default)]
pub struct Facts {
    /// With a namespace only for a container of a pod.
    pub labels: Labels,
    /// The policy that its annotation asks for.
    pub policy: Option<String>,
    /// It only holds a pod's namespaces open.
    pub is_sandbox: bool,
}

/// One of those that Podman's storage lists.
#[derive(Deserialize)]
struct Stored {
    id: String,
    /// JSON again.
    metadata: Option<String>,
}

fn image_in_podman(id: &str, bundle: &Path) -> Option<String> {
    let find = |list: &str| {
        let all: Vec<Stored> = read_json(&bundle.parent()?.with_file_name(list)).ok()?;
        let metadata = all.into_iter().find(|one| one.id == id)?.metadata?;
        Some(serde_json::from_str::<Value>(&metadata).ok()?["image-name"].as_str()?.to_owned())
    };
    find("volatile-containers.json").or_else(|| find("containers.json"))
}

/// Docker tells the runtime of no image. It keeps its own settings beside the files that it mounts.
fn image_in_docker(id: &str, spec: &Spec) -> Option<String> {
    // With `--network container:` they lie in the other one's folder.
    let all = spec.source_of("/etc/hostname")?.1.parent()?.parent()?;
    let settings: Value = read_json(&all.join(id).join("config.v2.json")).ok()?;
    Some(settings["Config"]["Image"].as_str()?.to_owned())
}

/// `None` unless containerd's CRI made it, which writes these over any that a pod has.
fn of_containerd(spec: &Spec) -> Option<Facts> {
    let of = |name: &str| spec.annotation(&format!("io.kubernetes.cri.{name}")).map(String::from);
    let is_sandbox = of("container-type")? == "sandbox";
    let (image, pod, namespace) = (of("image-name"), of("sandbox-name"), of("sandbox-namespace"));
    Some(Facts {
        labels: Labels { image, pod, namespace, ..Labels::default() },
        policy: None,
        is_sandbox,
    })
}

/// CRI-O copies a pod's annotations, so only its own count.
fn of_cri_o(spec: &Spec) -> Facts {
    let of = |name: &str| spec.annotation(&format!("io.kubernetes.cri-o.{name}"));
    let labels = of("Labels").and_then(|text| serde_json::from_str(text).ok());
    let mut labels: BTreeMap<String, String> = labels.unwrap_or_default();
    let [pod, namespace] =
        ["name", "namespace"].map(|it| labels.remove(&format!("io.kubernetes.pod.{it}")));
    let image = of("ImageName").map(String::from);
    let is_sandbox = of("ContainerType") == Some("sandbox");
    Facts {
        labels: Labels { image, pod, namespace, ..Labels::default() },
        policy: None,
        is_sandbox,
    }
}

pub fn facts(id: &str, bundle: &Path, spec: &Spec) -> Result<Facts> {
    // Podman copies an image's annotations, even the one that names the engine. So it is known by
    // its storage, which it shares with CRI-O, and that by the name that it gives the cgroup.
    let cgroup = spec.linux.cgroups_path.as_deref().unwrap_or_default();
    let is_cri_o =
        [format!(":crio:{id}"), format!("/crio-{id}")].iter().any(|it| cgroup.ends_with(it));
    let is_podman = !is_cri_o
        && (bundle.ends_with("userdata")
            || spec.annotation("io.container.manager") == Some("libpod"));
    let of_pod =
        if is_cri_o { Some(of_cri_o(spec)) } else { of_containerd(spec).filter(|_| !is_podman) };
    let mut facts = match of_pod {
        Some(facts) => Some(facts)
            .filter(|facts| facts.labels.namespace.is_some())
            .context("its engine does not name its pod's namespace; use containerd 1.6 or later")?,
        None => {
            let image =
                if is_podman { image_in_podman(id, bundle) } else { image_in_docker(id, spec) };
            Facts { labels: Labels { image, ..Labels::default() }, ..Facts::default() }
        }
    };
    facts.policy = spec.annotation(POLICY_ANNOTATION).filter(|_| !is_podman).map(String::from);
    facts.labels.container = id.into();
    facts.labels.image.take_if(|image| image.is_empty());
    for label in [&mut facts.labels.image, &mut facts.labels.pod].into_iter().flatten() {
        label.truncate(label.floor_char_boundary(MAX_LABEL_BYTES));
    }
    Ok(facts)
}
