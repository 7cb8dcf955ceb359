//! The one-node cluster, and the chart in it.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use serde_json::{Value, json};

use crate::support::{Lab, Output, STATE, Session, sh};

pub const NODE: &str = "192.0.2.1";
pub const IMAGE: &str = "localhost/agent:1";
pub const SERVICE: &str = "server.default.svc.cluster.local";
/// The node as it was before the chart's first installation.
pub const BEFORE: &str = "/run/cluster/before";

/// Like `eventually`, but it leaves the cluster time to work. The last `Err` says what was seen.
#[track_caller]
pub fn until<T>(what: &str, mut look: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + Duration::from_secs(600);
    loop {
        match look() {
            Ok(found) => return found,
            Err(seen) => {
                assert!(Instant::now() < deadline, "it never happened that {what}: {seen}")
            }
        }
        thread::sleep(Duration::from_secs(3));
    }
}

/// kubectl takes much longer to start than curl.
pub fn api(method: &str, path: &str, body: &Value) -> Value {
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--cacert",
        "/run/cluster/cert.pem",
        "--oauth2-bearer",
        "admin",
        "-X",
        method,
    ]);
    if !body.is_null() {
        curl.args(["--json", &body.to_string()]);
    }
    let text = Output::of(curl.arg(format!("https://{NODE}:6443{path}"))).ok();
    serde_json::from_str(&text).unwrap_or(Value::String(text))
}

pub fn get(path: &str) -> Value {
    api("GET", path, &Value::Null)
}

/// Waits out what a new namespace still lacks, such as its service account.
#[track_caller]
pub fn create(path: &str, object: &Value) {
    until("the API took the object", || match api("POST", path, object) {
        refusal if refusal["reason"] == "Forbidden" => Err(refusal.to_string()),
        refusal if refusal["status"] == "Failure" => panic!("{refusal}"),
        _ => Ok(()),
    })
}

pub fn helm(words: &str) -> Output {
    let options = "--namespace beadle --timeout 10m";
    Output::of(Command::new("helm").args(words.split(' ')).args(options.split(' ')))
}

#[track_caller]
pub fn upgrade(options: &str) {
    let usual = "--reuse-values --disable-openapi-validation";
    helm(&format!("upgrade beadle {} {usual} {options}", chart())).ok();
}

fn chart() -> String {
    env::var("BEADLE_TEST_CHART").unwrap()
}

/// What the chart could leave on a node, but for the log.
pub fn node_state() -> String {
    sh("sha256sum /etc/containerd/*; stat -c '%a %U' /etc/containerd/*
        ls -d /opt/* /etc/beadle* /run/beadle/* /sys/fs/bpf/* /var/lib/beadle/secrets/*/* 2>/dev/null || true
        find /sys/fs/cgroup -name 'beadle*'; grep -l beadle /proc/[0-9]*/comm 2>/dev/null || true")
}

/// A pod, which is deleted with this.
pub struct Pod {
    pub namespace: String,
    pub name: String,
}

pub fn container(name: &str, command: &[&str]) -> Value {
    json!({"name": name, "image": IMAGE, "imagePullPolicy": "Never", "command": command})
}

pub fn idle(name: &str) -> Value {
    container(name, &["sleep", "100000"])
}

impl Pod {
    /// Confined, unless `spec` says otherwise.
    pub fn create(namespace: &str, metadata: Value, spec: Value) -> Self {
        let mut whole = json!({
            "runtimeClassName": "beadle", "restartPolicy": "Never", "terminationGracePeriodSeconds": 0,
        });
        whole.as_object_mut().unwrap().extend(spec.as_object().unwrap().clone());
        let path = format!("/api/v1/namespaces/{namespace}/pods");
        create(&path, &json!({"metadata": metadata, "spec": whole}));
        Self { namespace: namespace.into(), name: metadata["name"].as_str().unwrap().into() }
    }

    fn path(&self) -> String {
        format!("/api/v1/namespaces/{}/pods/{}", self.namespace, self.name)
    }

    pub fn status(&self) -> Value {
        get(&self.path())["status"].take()
    }

    /// All that the kubelet has said of it.
    fn news(&self) -> String {
        let path = format!("/api/v1/namespaces/{}/events", self.namespace);
        let events = get(&format!("{path}?fieldSelector=involvedObject.name={}", self.name));
        let events = events["items"].as_array().unwrap().iter();
        Vec::from_iter(events.filter_map(|event| event["message"].as_str())).join("\n")
    }

    /// Gives its status.
    #[track_caller]
    pub fn ready(&self) -> Value {
        until(&format!("{} was ready", self.name), || {
            let status = self.status();
            assert_ne!(status["phase"], "Failed", "{}", self.news());
            if is_ready(&status) { Ok(status) } else { Err(status.to_string()) }
        })
    }

    /// Gives what it printed.
    #[track_caller]
    pub fn output(&self) -> String {
        until(&format!("{} ended", self.name), || match self.status() {
            status if status["phase"] == "Succeeded" => Ok(()),
            status if status["phase"] == "Failed" => panic!("{status}"),
            status => Err(status.to_string()),
        });
        get(&format!("{}/log", self.path())).as_str().unwrap().trim().into()
    }

    /// Waits until its events have these words. None of its containers may have run.
    #[track_caller]
    pub fn is_refused(&self, words: &[&str]) {
        until(&format!("{} was refused with {words:?}", self.name), || {
            let news = self.news();
            assert!(!news.contains("Started container"), "{news}");
            if words.iter().all(|word| news.contains(word)) { Ok(()) } else { Err(news) }
        })
    }

    pub fn session<'a>(&self, lab: &'a Lab, container: &str) -> Session<'a> {
        let words =
            ["exec", "-i", "-n", &self.namespace, &self.name, "-c", container, "--", "probe"];
        let mut kubectl = Command::new("kubectl");
        // Its WebSocket breaks for good once a ping takes over a second to send.
        Session::start(lab, kubectl.args(words).env("KUBECTL_REMOTE_COMMAND_WEBSOCKETS", "false"))
    }
}

impl Drop for Pod {
    fn drop(&mut self) {
        api("DELETE", &self.path(), &Value::Null);
    }
}

fn is_ready(status: &Value) -> bool {
    let mut conditions = status["conditions"].as_array().into_iter().flatten();
    conditions.any(|condition| condition["type"] == "Ready" && condition["status"] == "True")
}

/// The DaemonSet's pod, once it is ready and is not the one named `old`.
#[track_caller]
pub fn broker_pod(old: &Value) -> Value {
    until("the broker's pod was ready", || {
        let pods =
            get("/api/v1/namespaces/beadle/pods?labelSelector=app.kubernetes.io/name=beadle");
        let pod = &pods["items"][0];
        let is_new = pod["metadata"]["name"] != old["metadata"]["name"];
        if is_new && is_ready(&pod["status"]) { Ok(pod.clone()) } else { Err(pods.to_string()) }
    })
}

/// Two pods with plain runc, each behind a service. dnsmasq stands in for CoreDNS.
fn start_services() {
    let records = format!(
        "--host-record={SERVICE},10.96.0.20 --host-record=other.default.svc.cluster.local,10.96.0.20"
    );
    let dns = format!("dnsmasq --no-daemon --no-resolv --no-hosts --local=/#/ {records}");
    let mut server = idle("server");
    server["env"] = json!([{"name": "BEADLE_RUN_ID", "value": "none"}]);
    for (container, address, port) in [
        (
            container("dns", &Vec::from_iter(dns.split(' '))),
            "10.96.0.10",
            json!({"port": 53, "protocol": "UDP"}),
        ),
        (server, "10.96.0.20", json!({"port": 80, "targetPort": 8080})),
    ] {
        let labels = json!({"app": container["name"]});
        let metadata = json!({"name": container["name"], "labels": labels});
        let service = json!({"clusterIP": address, "selector": labels, "ports": [port]});
        let path = "/api/v1/namespaces/default/services";
        create(path, &json!({"metadata": metadata, "spec": service}));
        let spec = json!({"runtimeClassName": null, "containers": [container]});
        std::mem::forget(Pod::create("default", metadata, spec));
    }
}

fn values() -> Value {
    let agent = json!({
        "profiles": ["base"],
        "fs": {"read": ["/config/**", "/data/**"], "write": ["/data/**"]},
        "net": {"connect": [format!("dns:{SERVICE}:80")], "listen": ["ip:*:8080"]},
    });
    let keyed = json!({
        "profiles": ["base"],
        "net": {"connect": [format!("dns:{SERVICE}:80")]},
        "secrets": {"token": {"env": "TOKEN", "hosts": [SERVICE]}},
    });
    json!({
        "image": {"tag": "1", "pullPolicy": "Never"},
        "policies": {
            "agent": agent,
            "keyed": keyed,
            "wide": "{\"profiles\": [\"base\"], // as text\n\"fs\": {\"read\": [\"/etc/closed\"]}}",
            "bad": {"fs": {"wirte": []}},
        },
        "namespaces": {
            "team": {"policies": ["agent", "wide", "keyed", "bad"], "secrets": ["token"]},
            "other": {"policies": ["agent", "keyed"]},
        },
        "secretsFrom": "secrets",
        "probes": {"periodSeconds": 60, "timeoutSeconds": 120},
    })
}

/// Starts the cluster and installs the chart, unless an earlier test has.
pub fn with_chart() -> Lab {
    if !Path::new(BEFORE).exists() {
        sh(include_str!("cluster.sh"));
        for name in ["beadle", "team", "other", "unlisted"] {
            create("/api/v1/namespaces", &json!({"metadata": {"name": name}}));
        }
        let secret = json!({"metadata": {"name": "secrets"}, "stringData": {"token": "the-value"}});
        create("/api/v1/namespaces/beadle/secrets", &secret);
        start_services();
        fs::write(BEFORE, node_state()).unwrap();
        // The chart restarts containerd, under pods that run.
        for name in ["dns", "server"] {
            let pod = Pod { namespace: "default".into(), name: name.into() };
            pod.ready();
            std::mem::forget(pod);
        }
    }
    if get("/apis/node.k8s.io/v1/runtimeclasses/beadle")["handler"] != "beadle" {
        fs::write("/run/cluster/values.json", values().to_string()).unwrap();
        let options = "-f /run/cluster/values.json --disable-openapi-validation";
        helm(&format!("install beadle {} {options}", chart())).ok();
    }
    broker_pod(&Value::Null);
    Lab { dir: "/run/cluster".into(), state: STATE.into() }
}

/// A probe in the plain pod behind [`SERVICE`], which listens as `all`.
pub fn server(lab: &Lab) -> Session<'_> {
    let pod = Pod { namespace: "default".into(), name: "server".into() };
    let mut session = pod.session(lab, "server");
    std::mem::forget(pod);
    session.value("listen all 0.0.0.0:8080");
    session
}
