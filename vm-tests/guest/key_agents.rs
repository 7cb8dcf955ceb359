//! Signing through ssh-agent and gpg-agent, with the private keys closed.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{Background, Lab, Output, eventually};

const COMMIT: &str =
    "git -c user.name=A -c user.email=a@example.com commit -qS --allow-empty -m signed";

/// Under the built-in policy.
fn run(lab: &Lab, options: &[&str], script: &str) -> Output {
    let mut run = lab.confined(&Value::Null, options, &["sh", "-ec", script]);
    run.env("HOME", lab.path("home")).env("SSH_AUTH_SOCK", lab.path("agent"));
    Output::of(run.current_dir(lab.path("work")))
}

#[test]
fn ssh_agent_signs_a_commit() {
    let lab = Lab::new();
    let mut agent = Command::new("ssh-agent");
    let _agent =
        Background(agent.args(["-Da", &lab.path("agent")]).stdout(Stdio::null()).spawn().unwrap());
    eventually("the agent listened", || {
        std::os::unix::net::UnixStream::connect(lab.path("agent")).ok()
    });
    lab.sh("mkdir -p home/.ssh; ssh-keygen -qt ed25519 -N '' -f home/.ssh/id; SSH_AUTH_SOCK=agent ssh-add -q home/.ssh/id
            echo \"a@example.com $(cat home/.ssh/id.pub)\" > home/.ssh/allowed_signers
            git init -q work; cd work; git config gpg.format ssh; git config user.signingkey '~/.ssh/id.pub'
            git config gpg.ssh.allowedSignersFile '~/.ssh/allowed_signers'");
    let script = format!("{COMMIT}; git log --format=%G?; probe \"read $HOME/.ssh/id\"");
    assert_eq!(run(&lab, &["--profile", "ssh-agent"], &script).ok(), "G\nEACCES");
    run(&lab, &["--env", "SSH_AUTH_SOCK"], "ssh-add -l").fails(2, &["net.unix"]);
}

#[test]
fn gpg_agent_signs_a_commit_and_exports_no_key() {
    let lab = Lab::new();
    let outside = |script: &str| lab.sh(&format!("export HOME=$PWD/home; {script}"));
    let key = outside(
        "mkdir home; git init -q work; gpg -q --batch --passphrase '' --quick-gen-key 'A <a@example.com>' ed25519
         gpg -a --export-secret-keys | grep -q PRIVATE; gpgconf --kill gpg-agent; ls $HOME/.gnupg/private-keys-v1.d/*",
    );
    let script = format!(
        "{COMMIT}; git log --format=%G?; probe 'read {key}'; gpg -a --export-secret-keys | grep -c PRIVATE || true"
    );
    let output = run(&lab, &["--profile", "gpg-agent"], &script);
    outside("gpgconf --kill gpg-agent");
    assert_eq!(output.ok(), "G\nEACCES\n0");
}
