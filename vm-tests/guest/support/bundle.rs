//! Containers from local files, as an engine would hand them to runc or crun.

use std::fs;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::{Value, json};

use super::{Lab, Output, Session, eventually, hosts, sh};

pub const RUNTIMES: [&str; 2] = ["runc", "crun"];
pub const POLICIES: &str = "/etc/beadle/policies";

/// Docker's.
pub const CAPABILITIES: [&str; 14] = [
    "CAP_AUDIT_WRITE",
    "CAP_CHOWN",
    "CAP_DAC_OVERRIDE",
    "CAP_FOWNER",
    "CAP_FSETID",
    "CAP_KILL",
    "CAP_MKNOD",
    "CAP_NET_BIND_SERVICE",
    "CAP_NET_RAW",
    "CAP_SETFCAP",
    "CAP_SETGID",
    "CAP_SETPCAP",
    "CAP_SETUID",
    "CAP_SYS_CHROOT",
];

fn next_number() -> u32 {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    COUNT.fetch_add(1, Ordering::SeqCst)
}

pub fn write_policy(name: &str, policy: &Value) {
    fs::create_dir_all(POLICIES).unwrap();
    fs::write(format!("{POLICIES}/{name}.json"), policy.to_string()).unwrap();
}

/// Root's, with Docker's capabilities.
pub fn process(command: &[&str]) -> Value {
    json!({
        "args": command, "cwd": "/work", "user": {"uid": 0, "gid": 0},
        "env": ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin"],
        "capabilities": {"bounding": CAPABILITIES, "effective": CAPABILITIES, "permitted": CAPABILITIES},
    })
}

pub struct Bundle<'a> {
    lab: &'a Lab,
    pub id: String,
    /// Its image is `image` there, under the overlay `root`.
    pub dir: String,
    pub runtime: &'static str,
    /// It is written out at each start.
    pub config: Value,
    /// For `beadle oci`, before the command.
    pub flags: Vec<String>,
}

impl<'a> Bundle<'a> {
    /// Its image has only a static busybox.
    pub fn bare(lab: &'a Lab, runtime: &'static str, policy: &Value) -> Self {
        let id = format!("{:012x}{}", next_number(), "c".repeat(52));
        let dir = lab.path(&id[..12]);
        for folder in ["etc", "work", "root", "tmp", "usr", "opt"] {
            fs::create_dir_all(format!("{dir}/image/{folder}")).unwrap();
        }
        for name in ["bin", "lib", "lib64", "sbin"] {
            std::os::unix::fs::symlink(format!("usr/{name}"), format!("{dir}/image/{name}"))
                .unwrap();
        }
        let users = "root:x:0:0::/root:/bin/sh\napp:x:1000:1000::/home/app:/bin/sh\n";
        fs::write(format!("{dir}/image/etc/passwd"), users).unwrap();
        sh(&format!(
            "cd {dir}; cp /run/busybox image/opt; chmod 1777 image/tmp; mkdir root upper scratch
            mount -t overlay -o lowerdir=image,upperdir=upper,workdir=scratch overlay root"
        ));
        write_policy(&id, policy);
        let mount = |kind: &str, at: &str, options: &[&str]| json!({"type": kind, "source": kind, "destination": at, "options": options});
        let namespaces =
            ["pid", "mount", "network", "ipc", "uts", "cgroup"].map(|kind| json!({"type": kind}));
        let config = json!({
            "ociVersion": "1.0.2",
            "root": {"path": "root"},
            "process": process(&["probe"]),
            "annotations": {"beadle.policy": id},
            "mounts": [
                mount("proc", "/proc", &[]),
                mount("tmpfs", "/dev", &["mode=755"]),
                mount("devpts", "/dev/pts", &["newinstance", "ptmxmode=0666"]),
                mount("sysfs", "/sys", &["ro"]),
                mount("cgroup", "/sys/fs/cgroup", &["rw"]),
            ],
            "linux": {
                "cgroupsPath": format!("/engine/{id}"), "namespaces": namespaces,
                "resources": {"devices": [{"allow": false, "access": "rwm"}]},
            },
        });
        Self { lab, id, dir, runtime, config, flags: Vec::new() }
    }

    /// With the host's programs too. It runs the probe.
    pub fn new(lab: &'a Lab, runtime: &'static str, policy: &Value) -> Self {
        let mut bundle = Self::bare(lab, runtime, policy);
        bundle.mount("/usr", "/usr");
        bundle
    }

    pub fn mount(&mut self, source: &str, at: &str) {
        let mount = json!({"type": "bind", "source": source, "destination": at, "options": ["rbind", "rw"]});
        self.config["mounts"].as_array_mut().unwrap().push(mount);
    }

    /// Joins the namespace at `path`, or with `None` shares the host's.
    pub fn share(&mut self, kind: &str, path: Option<&str>) {
        let all = self.config["linux"]["namespaces"].as_array_mut().unwrap();
        all.retain(|namespace| namespace["type"] != kind);
        all.extend(path.map(|path| json!({"type": kind, "path": path})));
    }

    pub fn join(&mut self, network: &PodNetwork) {
        self.share("network", Some(&format!("/run/netns/{}", network.name)));
    }

    /// As containerd's CRI describes a container.
    pub fn put_in_pod(&mut self, namespace: &str, kind: &str) {
        let facts = [
            ("container-type", kind),
            ("sandbox-namespace", namespace),
            ("sandbox-name", "web-0"),
            ("image-name", "example.test/web:1"),
        ];
        for (name, value) in facts {
            self.config["annotations"][format!("io.kubernetes.cri.{name}")] = value.into();
        }
    }

    /// Runs a script in its root, from outside.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        sh(&format!("cd {}/root\n{script}", self.dir))
    }

    pub fn save(&self) {
        fs::write(format!("{}/config.json", self.dir), self.config.to_string()).unwrap();
    }

    /// `beadle oci` with these after the flags.
    pub fn oci(&self, arguments: &[&str]) -> Command {
        let mut command = self.lab.command(&["oci", "--runtime", self.runtime]);
        command.args(&self.flags).args(arguments);
        command
    }

    pub fn command(&self) -> Command {
        self.save();
        self.oci(&["run", "--bundle", &self.dir, &self.id])
    }

    pub fn run(&mut self, command: &[&str]) -> Output {
        self.config["process"]["args"] = json!(command);
        Output::of(&mut self.command())
    }

    /// The same without Beadle.
    pub fn run_unconfined(&mut self, command: &[&str]) -> Output {
        self.config["process"]["args"] = json!(command);
        self.save();
        Output::of(Command::new(self.runtime).args(["run", "--bundle", &self.dir, &self.id]))
    }

    pub fn session(&self) -> Session<'a> {
        Session::start(self.lab, &mut self.command())
    }

    /// As engines do it, with the process's settings in a file.
    pub fn exec(&self, process: &Value) -> Command {
        let file = format!("{}/process-{}.json", self.dir, next_number());
        fs::write(&file, process.to_string()).unwrap();
        self.oci(&["exec", "--process", &file, &self.id])
    }

    /// As engines do it: `create`, and then `start`.
    pub fn start(&mut self, command: &[&str]) {
        self.config["process"]["args"] = json!(command);
        self.save();
        let errors = format!("{}/errors", self.dir);
        let mut create = self.oci(&["create", "--bundle", &self.dir, &self.id]);
        create
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(fs::File::create(&errors).unwrap());
        assert!(create.status().unwrap().success(), "{}", fs::read_to_string(errors).unwrap());
        Output::of(&mut self.oci(&["start", &self.id])).ok();
    }

    pub fn cgroup(&self, file: &str) -> String {
        fs::read_to_string(format!("/sys/fs/cgroup/engine/{}/{file}", self.id))
            .unwrap()
            .trim()
            .into()
    }

    /// The status of its last run, once that has ended.
    pub fn ending(&self) -> Value {
        eventually("the container's run ended", || {
            let status = self.lab.beadle(&["status", &self.id, "--json"]).rows().pop()?;
            (status["state"] == "ended").then_some(status)
        })
    }
}

impl Drop for Bundle<'_> {
    fn drop(&mut self) {
        if fs::exists(format!("/run/{}/{}", self.runtime, self.id)).unwrap() {
            let _ = Command::new(self.runtime).args(["delete", "--force", &self.id]).output();
        }
        let _ = Command::new("umount").args(["-l", &format!("{}/root", self.dir)]).status();
        let _ = fs::remove_file(format!("{POLICIES}/{}.json", self.id));
    }
}

/// A network namespace with a link to the test hosts, and none to this host.
pub struct PodNetwork {
    pub name: String,
    pub address: String,
}

impl PodNetwork {
    pub fn new() -> Self {
        hosts::start();
        let number = next_number();
        let (name, net) = (format!("pod{number}"), format!("10.88.{number}"));
        sh(&format!(
            "ip netns add {name}
            ip -n peer -batch - <<END
            link add {name} type veth peer name eth0 netns {name}
            address add {net}.1/24 dev {name}
            link set {name} up\nEND
            ip -n {name} -batch - <<END
            address add {net}.2/24 dev eth0
            link set eth0 up
            link set lo up
            route add default via {net}.1\nEND"
        ));
        Self { name, address: format!("{net}.2") }
    }
}

impl Drop for PodNetwork {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.name]).status();
    }
}
