//! Checks what the Helm chart renders against Kubernetes' own schemas.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::host;

pub const HELM: &str = "kubernetes-helm=4.2.0";
const VALIDATOR: &str = "kubernetes-validate==1.37.0";
/// The oldest that the chart accepts, and the newest that the validator knows.
const VERSIONS: [&str; 2] = ["1.26", "1.37"];

/// Between them, these take every branch of the templates.
const GOOD: [&str; 3] = [
    "{}",
    r#"{"policies": {"a": {"profiles": ["base"]}, "b": "{} // text"}, "files": {"ceiling.json": {}},
        "namespaces": {"*": {"policies": ["a"], "secrets": ["token"]}}, "secretsFrom": "secrets",
        "fleet": {"secret": "fleet"}, "otlp": {"url": "http://$(NODE_IP):4318"}, "extraArgs": ["--debug"],
        "env": [{"name": "OTEL_SERVICE_NAME", "value": "a"}], "envFrom": [{"secretRef": {"name": "a"}}],
        "image": {"tag": "1.10", "pullSecrets": ["registry"]}}"#,
    r#"{"policiesConfigMap": "own", "fleet": {"hostPath": "/etc/fleet.json"},
        "metrics": {"enabled": false}, "containerd": {"configure": false}}"#,
];

/// Each with a word of its refusal.
const BAD: [(&str, &str); 7] = [
    (r#"{"updateStrategy": {"rollingUpdate": {"maxSurge": 1}}}"#, "maxSurge"),
    (r#"{"namespace": {}}"#, "namespace"),
    (r#"{"policies": {"../a": {}}}"#, "../a"),
    (r#"{"namespaces": {"a": {"policies": ["absent"]}}}"#, "absent"),
    (r#"{"files": {"namespaces.json": {}}}"#, "namespaces.json"),
    (r#"{"policies": {"a": {}}, "policiesConfigMap": "b"}"#, "keep one"),
    (r#"{"fleet": {"secret": "a", "hostPath": "/b"}}"#, "keep one"),
];

pub fn folder() -> PathBuf {
    host::root().join("packaging/helm/beadle")
}

/// Into `folder/env`.
pub fn install_from_conda(packages: &[&str], folder: &Path) -> Result<()> {
    eprintln!("xtask: installing {}", packages.join(" "));
    let create = ["create", "-q", "-y", "-c", "conda-forge", "-p"];
    host::run(Command::new("micromamba").args(create).arg(folder.join("env")).args(packages))
        .with_context(|| format!("this needs micromamba, for conda-forge's {}", packages[0]))
}

fn tools() -> Result<PathBuf> {
    host::install(&[("python3-pip", "/usr/lib/python3/dist-packages/pip")])?;
    host::cached("chart-tools-1", |folder| {
        install_from_conda(&[HELM], folder)?;
        let pip = ["-m", "pip", "install", "--quiet", "--root-user-action=ignore", "--target"];
        let mut python = Command::new("/usr/bin/python3");
        host::run(
            python.args(pip).arg(folder.join("python")).args(["--only-binary=:all:", VALIDATOR]),
        )
    })
}

pub fn check() -> Result<()> {
    let (tools, work) = (tools()?, tempfile::tempdir()?);
    let about = fs::read_to_string(folder().join("Chart.yaml"))?;
    let version = format!("appVersion: {}", env!("CARGO_PKG_VERSION"));
    ensure!(about.lines().any(|line| line == version), "Chart.yaml must say `{version}`");
    let render = |values: &str| {
        let file = work.path().join("values.json");
        fs::write(&file, values)?;
        let mut helm = Command::new(tools.join("env/bin/helm"));
        helm.arg("template").arg(folder()).arg("--values").arg(file).output()
    };
    for (values, word) in BAD {
        let output = render(values)?;
        let refusal = String::from_utf8_lossy(&output.stderr);
        ensure!(!output.status.success() && refusal.contains(word), "{values} gave {refusal:?}");
    }
    let mut rendered = Vec::new();
    for values in GOOD {
        let output = render(values)?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        rendered.extend(output.stdout);
    }
    let file = work.path().join("rendered.yaml");
    fs::write(&file, &rendered)?;
    let mut validator = Command::new("/usr/bin/python3");
    validator.env("PYTHONPATH", tools.join("python")).args([
        "-m",
        "kubernetes_validate",
        "--strict",
    ]);
    let verdicts =
        validator.args(VERSIONS.iter().flat_map(|version| ["-k", version])).arg(file).output()?;
    let said = String::from_utf8_lossy(&[verdicts.stdout, verdicts.stderr].concat()).into_owned();
    // It only warns of a kind that it has no schema for.
    let objects = String::from_utf8_lossy(&rendered).matches("\nkind: ").count();
    let passed = said.lines().filter(|line| line.starts_with("INFO")).count();
    ensure!(verdicts.status.success() && passed == objects * VERSIONS.len(), "the chart: {said}");
    Ok(())
}
