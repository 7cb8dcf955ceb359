//! `beadle node install` and `remove`, judged by each release of containerd itself.

use std::{env, fs};

use crate::support::{Lab, Output, sh};

const OLD: &str = "plugins.\"io.containerd.grpc.v1.cri\".containerd";
const NEW: &str = "plugins.'io.containerd.cri.v1.runtime'.containerd";

struct Node {
    lab: Lab,
    containerd: String,
}

impl Node {
    fn new(suite: &str) -> Self {
        let dir = sh("mktemp -d /run/node-XXX");
        let folder = env::var("BEADLE_TEST_CONTAINERDS").unwrap();
        let lab = Lab { state: format!("{dir}/state"), dir };
        Self { lab, containerd: format!("{folder}/{suite}/containerd") }
    }

    fn install(&self, restart: &str) -> Output {
        let (config, restarts) = (self.lab.path("config.toml"), self.lab.path("restarts"));
        let restart = format!("echo >> {restarts}; {restart}");
        let options = ["--containerd-config", &config, "--containerd", &self.containerd];
        self.lab.beadle(&[&["node", "install", "--restart", &restart][..], &options].concat())
    }

    fn config(&self) -> Option<String> {
        fs::read_to_string(self.lab.path("config.toml")).ok()
    }

    /// Since the last call.
    fn restarts(&self) -> String {
        self.lab.sh("touch restarts; wc -l < restarts; rm restarts")
    }

    /// Each handler, and whether systemd makes its cgroups.
    fn handlers(&self) -> String {
        let dump = self.lab.sh(&format!("{} -c $PWD/config.toml config dump", self.containerd));
        let told = dump.lines().map(str::trim).filter_map(|line| {
            let name = line.split_once(".runtimes.").and_then(|(_, rest)| rest.strip_suffix(']'));
            name.filter(|name| !name.contains('.'))
                .or((line == "SystemdCgroup = true").then_some("systemd"))
        });
        Vec::from_iter(told).join(" ")
    }

    fn comes_and_goes(&self, config: Option<&str>, handlers: &str) {
        self.lab.sh("rm -f config.toml");
        config.inspect(|text| drop(self.lab.file("config.toml", text)));
        self.install("").ok();
        assert_eq!(self.handlers(), handlers, "{}: {:?}", self.containerd, self.config());
        self.lab.beadle(&["node", "remove"]).ok();
        assert_eq!((self.config().as_deref(), &*self.restarts()), (config, "2"));
        self.lab.sh("[ ! -e /opt/beadle ]; [ ! -e config.toml.beadle ]");
    }
}

fn with_systemd(version: u8, cri: &str) -> String {
    format!(
        "version = {version}\n[{cri}.runtimes.runc]\nruntime_type = 'io.containerd.runc.v2'\n\
         options = {{ SystemdCgroup = true }} # and no line end"
    )
}

#[test]
#[ignore = "needs the engines' guest"]
fn the_handler_comes_and_goes_in_each_release_of_containerd() {
    super::host::lab("handler");
    for suite in ["bookworm", "trixie", "forky"] {
        let node = Node::new(suite);
        node.comes_and_goes(None, "beadle runc");
        node.comes_and_goes(Some(&with_systemd(2, OLD)), "beadle systemd runc systemd");
        if suite == "forky" {
            node.comes_and_goes(Some(&with_systemd(3, NEW)), "beadle systemd runc systemd");
            node.lab.file("more.toml", with_systemd(3, NEW));
            let importing = "version = 3\nimports = ['more.toml']\n";
            node.comes_and_goes(Some(importing), "beadle systemd runc systemd");
        }
    }
}

#[test]
#[ignore = "needs the engines' guest"]
fn containerd_keeps_its_file_unless_the_change_works() {
    super::host::lab("handler");
    let node = Node::new("bookworm");
    node.lab.file("more.toml", with_systemd(2, OLD));
    for (config, restart, cause, restarts) in [
        ("version = ", "", "not TOML", "0"),
        ("[plugins.cri]\n", "", "version 1", "0"),
        ("version = 2\nimports = ['more.toml']\n", "", "imports overrides", "0"),
        (&*format!("version = 2\n[{OLD}.runtimes.beadle]\n"), "", "containerd refuses it", "0"),
        ("version = 2\n", "false", "cannot restart containerd", "2"),
    ] {
        node.lab.file("config.toml", config);
        node.install(restart).fails(1, &[cause]);
        assert_eq!((node.config().as_deref(), &*node.restarts()), (Some(config), restarts));
    }
    // Killed between the change and the restart. Only the next one restarts.
    assert_ne!(node.install("kill -KILL $PPID").status, 0);
    for _ in 0..2 {
        node.install("").ok();
    }
    assert_eq!(node.restarts(), "2");
    // As after a tool that drops comments.
    node.lab.sh("cp config.toml kept; sed -i /^#/d config.toml");
    node.lab.beadle(&["node", "remove"]).fails(1, &["outside Beadle's block"]);
    node.lab.sh("mv kept config.toml; echo '# added since' >> config.toml");
    node.lab.beadle(&["node", "remove"]).ok();
    assert_eq!(node.config().unwrap(), "version = 2\n# added since\n");
}
