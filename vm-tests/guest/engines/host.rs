//! The engines, set up as docs/containers.md says.

use std::fs;
use std::process::Command;

use serde_json::Value;

use super::HOST;
use crate::support::{Lab, Output, STATE, sh};

pub const IMAGE: &str = "localhost/agent:1";

/// An overlay cannot hold another's upper layer, so the images lie on tmpfs. No service comes back
/// by itself, since the tests kill them. Without `live-restore`, Docker would end all containers at once
/// at its next start, miss its own deadlines under emulation, and leave their shims behind.
const SET_UP: &str = r#"cd /; sed -i /man-db/d /var/lib/dpkg/triggers/File
for name in docker containerd containers; do mkdir -p /var/lib/$name; mount -t tmpfs tmpfs /var/lib/$name; done
for name in beadle docker containerd; do
    mkdir -p /run/systemd/system/$name.service.d
    printf '[Unit]\nStartLimitIntervalSec=0\n[Service]\nRestart=no\nTimeoutStartSec=0\n' > /run/systemd/system/$name.service.d/test.conf
done
dpkg -i /run/xtask/beadle.deb
modprobe -a bridge veth; ip link add host type bridge; ip address add $HOST/24 dev host; ip link set host up
mkdir -p /etc/apparmor /etc/docker /etc/containers /etc/beadle/policies
echo '{"live-restore": true, "runtimes": {"beadle": {"path": "/usr/bin/beadle-runc"},
    "wide": {"path": "/usr/bin/beadle-runc", "runtimeArgs": ["--policy", "wide"]}}}' > /etc/docker/daemon.json
printf '[engine]\nevents_logger = "none"\n' > /etc/containers/containers.conf
touch /etc/apparmor/parser.conf
systemctl start docker
for name in agent greedy; do
    docker load -qi $BEADLE_TEST_IMAGES/$name.tar
    podman load -qi $BEADLE_TEST_IMAGES/$name.tar
done
mkdir /run/engines"#;

/// Sets up the guest, the first time.
pub fn lab(name: &str) -> Lab {
    if !fs::exists("/run/engines").unwrap() {
        sh(&format!("HOST={HOST}; {SET_UP}"));
    }
    sh("systemctl start beadle docker");
    Lab { dir: sh(&format!("mktemp -d /run/engines/{name}-XXX")), state: STATE.into() }
}

pub fn set_policy(name: &str, policy: Value) {
    fs::write(format!("/etc/beadle/policies/{name}.json"), policy.to_string()).unwrap();
}

/// Ends a service's own process with SIGKILL.
pub fn kill(service: &str) {
    sh(&format!(
        "systemctl kill --kill-whom main -s KILL {service}
        until [ $(systemctl is-active {service}) = failed ]; do sleep 0.5; done"
    ));
}

pub struct Engine {
    pub name: &'static str,
    /// The options before and after `run` that make a container a run.
    pub runtime: [&'static str; 2],
    /// The same, under the policy `wide`.
    pub wide: [&'static str; 2],
}

pub const DOCKER: Engine =
    Engine { name: "docker", runtime: ["", "--runtime beadle"], wide: ["", "--runtime wide"] };

pub const PODMAN: Engine = Engine {
    name: "podman",
    runtime: ["--runtime /usr/bin/beadle-runc", ""],
    wide: [
        "--runtime /usr/bin/beadle-runc --runtime-flag policy=wide --runtime-flag runtime=/usr/bin/crun",
        "",
    ],
};

impl Engine {
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(self.name);
        command.args(words.split_whitespace());
        command
    }

    /// Starts a container as a run.
    pub fn run(&self, words: &str) -> Command {
        self.command(&format!("{} run {} {words}", self.runtime[0], self.runtime[1]))
    }

    #[track_caller]
    pub fn ask(&self, words: &str) -> String {
        Output::of(&mut self.command(words)).ok()
    }
}
