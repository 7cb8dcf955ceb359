//! Real package managers under their profiles: with local packages, and against stand-ins for their
//! registries.

use std::env;

use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::{Lab, Output, hosts};

/// A project in `work`, whose user's `home` is beside it.
pub struct Project(pub Lab);

impl Project {
    pub fn new() -> Self {
        let lab = Lab::new();
        hosts::start();
        // This machine's own settings may point at a mirror.
        lab.sh(&format!("mkdir -p home/.local/state work; ln -s $BEADLE_TEST_RUST home/.rustup; cp {}/cert.pem work/; rm -rf /etc/pip.conf /etc/npmrc /usr/etc/npmrc /etc/uv /etc/gitconfig", hosts::DIR));
        Self(lab)
    }

    /// Under the built-in policy, or else under `profiles`.
    pub fn attempt(&self, profiles: &[&str], script: &str) -> Output {
        let (lab, mut policy) = (&self.0, workspace());
        policy["profiles"] = json!(profiles);
        let trust = [
            "SSL_CERT_FILE",
            "PIP_CERT",
            "NODE_EXTRA_CA_CERTS",
            "CARGO_HTTP_CAINFO",
            "GIT_SSL_CAINFO",
        ];
        let trust = trust.map(|name| format!("--env={name}={}", lab.path("work/cert.pem")));
        let mut run = lab.confined(
            if profiles.is_empty() { &Value::Null } else { &policy },
            &trust.each_ref().map(String::as_str),
            &["sh", "-ec", script],
        );
        let path = format!(
            "{}/bin:{}:{}",
            env::var("BEADLE_TEST_RUST").unwrap(),
            lab.path("home/bin"),
            env::var("PATH").unwrap()
        );
        Output::of(
            run.current_dir(lab.path("work")).env("HOME", lab.path("home")).env("PATH", path),
        )
    }

    /// It must succeed, and leave the home directory as it was, but for `${STATE}`.
    #[track_caller]
    pub fn succeed(&self, profiles: &[&str], script: &str) -> Output {
        let home =
            || self.0.sh("find home -path home/.local/state -prune -o -printf '%p %s %T@\n'");
        let (before, output) = (home(), self.attempt(profiles, script));
        assert!(output.status == 0 && home() == before, "{output:#?}");
        output
    }

    /// The same, with no denial worth a word.
    #[track_caller]
    pub fn run(&self, profiles: &[&str], script: &str) -> String {
        let output = self.succeed(profiles, script);
        assert!(!output.stderr.contains("beadle:"), "{output:#?}");
        output.stdout
    }
}

pub fn site(profile: &str, at: usize) -> String {
    format!("{}/www/{}", hosts::DIR, hosts::named_in(profile)[at])
}

fn python_project() -> Project {
    let project = Project::new();
    let (index, files, wheel) = (site("pypi", 0), site("pypi", 1), "tiny-1.0-py3-none-any.whl");
    project.0.sh(&format!(
"mkdir -p {index}/simple/tiny {files} wheel/tiny-1.0.dist-info; cd wheel; echo 'print(\"tiny\")' > tiny.py; cd tiny-1.0.dist-info
printf 'Metadata-Version: 2.1\\nName: tiny\\nVersion: 1.0\\n' > METADATA; printf 'Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n' > WHEEL
printf 'tiny.py,,\\ntiny-1.0.dist-info/METADATA,,\\ntiny-1.0.dist-info/WHEEL,,\\ntiny-1.0.dist-info/RECORD,,\\n' > RECORD
cd ..; python3 -m zipfile -c {files}/{wheel} *; cp {files}/{wheel} ../work/
echo '<!doctype html><a href=\"https://{}/{wheel}\">{wheel}</a>' > {index}/simple/tiny/index.html",
hosts::named_in("pypi")[1]
));
    project
}

#[test]
#[ignore = "slow"]
fn pip_installs_into_a_venv() {
    let project = python_project();
    assert_eq!(
        project.run(&[], "python3 -m venv v; v/bin/pip -q install ./*.whl; v/bin/python -m tiny"),
        "tiny"
    );
    let download = "v/bin/pip -q install --retries 0 --force-reinstall tiny; v/bin/python -m tiny";
    project.attempt(&[], download).fails(1, &["net.connect"]);
    assert_eq!(project.run(&["base", "python", "pypi"], download), "tiny");
    assert_eq!(project.run(&["base", "python", "pypi-read"], download), "tiny");
    project.0.log("last").has("net.http", "GET pypi.org/simple/tiny/", "allow");
    let upload = "curl -sf -d x https://pypi.org/legacy/";
    project.attempt(&["base", "pypi-read"], upload).fails(22, &["POST pypi.org/legacy/"]);
}

#[test]
#[ignore = "slow"]
fn uv_installs_into_a_venv() {
    let project = python_project();
    assert_eq!(
        project.run(&[], "uv -q venv; uv -q pip install ./*.whl; .venv/bin/python -m tiny"),
        "tiny"
    );
    assert_eq!(
        project.run(
            &["base", "python", "pypi"],
            "uv -q pip install --reinstall tiny; .venv/bin/python -m tiny"
        ),
        "tiny"
    );
}

#[test]
#[ignore = "slow"]
fn npm_installs_a_package_that_unpacks_dot_files() {
    let (project, registry) = (Project::new(), site("npm", 0));
    let tarball = format!("https://{}/tiny.tgz", hosts::named_in("npm")[0]);
    let listing = json!({"name": "tiny", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": {"name": "tiny", "version": "1.0.0", "dist": {"tarball": tarball}}}});
    project.0.sh(&format!(
r#"mkdir -p {registry} package/.vscode; cd package; touch .env .vscode/settings.json; echo 'console.log("tiny")' > index.js
echo '{{"name": "tiny", "version": "1.0.0", "scripts": {{"postinstall": "touch built"}}}}' > package.json
cd ..; tar czf {registry}/tiny.tgz package; cp {registry}/tiny.tgz work/; echo '{listing}' > {registry}/tiny; echo '{{}}' > work/package.json"#
));
    let local = "npm install --silent --no-audit ./tiny.tgz; cd node_modules/tiny; ls .env .vscode/* built > /dev/null; node .";
    assert_eq!(project.run(&[], local), "tiny");
    let download = "rm -r node_modules package*; echo {} > package.json; npm install --silent --no-audit tiny; node -e 'require(\"tiny\")'";
    assert_eq!(project.run(&["base", "node", "npm"], download), "tiny");
    assert_eq!(project.run(&[], "npm ci --silent --offline; node node_modules/tiny"), "tiny");

    let (profiles, listing) = (["base", "node", "npm-read"], listing.to_string());
    let scoped = listing.replace(r#""name":"tiny""#, r#""name":"@scope/tiny""#);
    project.0.sh(&format!("mkdir {registry}/@scope; echo '{scoped}' > {registry}/@scope/tiny"));
    let download = "npm install --silent @scope/tiny; node node_modules/@scope/tiny";
    assert_eq!(project.run(&profiles, download), "tiny");
    project.0.log("last").has("net.http", "GET registry.npmjs.org/@scope%2ftiny", "allow");
    let publish = r#"echo '{"name": "new", "version": "1.0.0", "files": []}' > package.json
        npm publish --//registry.npmjs.org/:_authToken=x"#;
    project.attempt(&profiles, publish).fails(1, &["E403", "PUT registry.npmjs.org/new"]);
}

#[test]
#[ignore = "slow"]
fn cargo_builds_with_local_and_downloaded_crates() {
    let (project, index, files) = (Project::new(), site("crates", 0), site("crates", 1));
    let package =
        |name| format!("[package]\nname = \"{name}\"\nversion = \"1.0.0\"\nedition = \"2021\"\n");
    project.0.file("work/tiny-1.0.0/Cargo.toml", package("tiny"));
    project.0.file("work/tiny-1.0.0/src/lib.rs", "pub const NAME: &str = \"tiny\";");
    project
        .0
        .file("work/Cargo.toml", package("app") + "[dependencies]\ntiny.path = \"tiny-1.0.0\"\n");
    project.0.file("work/src/main.rs", "fn main() { println!(\"{}\", tiny::NAME) }");
    project.0.sh(&format!(
r#"mkdir -p home/.cargo {index}/ti/ny {files}/tiny/1.0.0; tar czf {files}/tiny/1.0.0/download -C work tiny-1.0.0
echo '{{"dl": "https://{}"}}' > {index}/config.json; sum=$(sha256sum < {files}/tiny/1.0.0/download | cut -c-64)
echo '{{"name": "tiny", "vers": "1.0.0", "deps": [], "features": {{}}, "cksum": "'$sum'"}}' > {index}/ti/ny/tiny"#,
hosts::named_in("crates")[1]
));
    assert_eq!(project.run(&[], "cargo run -q"), "tiny");
    assert_eq!(
        project.run(
            &["base", "rust", "crates"],
            "sed -i 's/tiny.path.*/tiny = \"1\"/' Cargo.toml; cargo run -q"
        ),
        "tiny"
    );

    let profiles = ["base", "rust", "crates-read"];
    project.0.sh(&format!(r#"sed -i 's|}}|, "api": "https://crates.io"}}|' {index}/config.json"#));
    assert_eq!(project.run(&profiles, "rm -r $CARGO_HOME/registry; cargo run -q"), "tiny");
    project.0.log("last").has("net.http", "GET static.crates.io/tiny/1.0.0/download", "allow");
    let publish = "CARGO_REGISTRY_TOKEN=x cargo publish -q --no-verify --allow-dirty";
    project.attempt(&profiles, publish).fails(101, &["403", "PUT crates.io/api/v1/crates/new"]);
}

#[test]
#[ignore = "slow"]
fn make_builds_what_git_clones() {
    let (project, host) = (Project::new(), site("github", 0));
    project.0.file("source/Makefile", "run: main\n\t@./main\n");
    project.0.file("source/main.c", "#include <stdio.h>\nint main(void) { puts(\"tiny\"); }");
    project.0.sh(&format!(
        "cd source; git init -q; git add .; git -c user.name=a -c user.email=a@example.com commit -qm a
git clone -q --bare . {host}/tiny.git; git -C {host}/tiny.git update-server-info"
    ));
    let script =
        format!("git clone -q https://{}/tiny.git; make -sC tiny", hosts::named_in("github")[0]);
    assert_eq!(project.run(&["base", "git", "c", "github"], &script), "tiny");
}
