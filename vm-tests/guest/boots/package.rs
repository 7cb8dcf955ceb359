//! The Debian package, on a guest that systemd has booted and that has no other Beadle.

use std::process::Command;

use serde_json::json;

use crate::callers::{FORK_THIRTY, running};
use crate::support::{Lab, Output, STATE, Session, eventually, sh};

fn a_service_bounds_and_ends_its_runs(lab: &Lab) {
    let service = "systemd-run --quiet --same-dir --uid member -p TasksMax=12 -p TimeoutStopSec=2";
    for (budgets, forked) in [(json!({}), "10"), (json!({"processes": 100}), "11")] {
        let policy = lab.file("policy.json", json!({"budgets": budgets}).to_string());
        let run = format!("beadle run --policy {policy} --");
        assert_eq!(lab.sh(&format!("{service} --pipe {run} perl -e '{FORK_THIRTY}'")), forked);

        lab.sh(&format!(
            "{service} --collect --unit agent {run} sh -c 'trap \"\" TERM; exec sleep 4321'"
        ));
        eventually("the command ran", || running("sleep 4321").then_some(()));
        let id = lab.beadle(&["ps", "--json"]).rows()[0]["run_id"].as_str().unwrap().to_owned();
        sh("systemctl daemon-reload");
        assert!(running("sleep 4321"));
        sh("systemctl stop agent");
        eventually("the run was closed", || lab.entries(&id, 11).pop());
        assert!(!running("sleep 4321"));
        eventually("its cgroup went", || {
            sh(&format!("find /sys/fs/cgroup -name '*{id}'")).is_empty().then_some(())
        });
    }
}

#[test]
#[ignore = "needs its own guest"]
fn it_installs_restarts_upgrades_and_goes_with_its_log_kept() {
    let broker = || sh("systemctl show --value -p MainPID beadle");
    // Indexing all of the host's manual pages is too slow under emulation.
    sh("sed -i /man-db/d /var/lib/dpkg/triggers/File");
    sh("cd /; [ -z \"$(command -v beadle)\" ]; dpkg -i /run/xtask/old.deb; systemctl is-active beadle; systemctl is-enabled beadle
useradd -m -G beadle member; useradd stranger; install -d -o member /home/member/project
zcat /usr/share/man/man1/beadle-run.1.gz | grep -q policy; beadle policy check /usr/share/beadle/policies/examples/fix-a-bug.json
bash -c '. /usr/share/bash-completion/completions/beadle; complete -p beadle'");
    let lab = Lab { dir: "/home/member/project".into(), state: STATE.into() };
    let as_user = |user: &str, command: &str| {
        let mut shell = Command::new("setpriv");
        shell
            .args([
                "--reuid",
                user,
                "--regid",
                user,
                "--init-groups",
                "--reset-env",
                "sh",
                "-c",
                command,
            ])
            .current_dir(&lab.dir);
        shell
    };
    Output::of(&mut as_user("stranger", "beadle run -- true")).fails(125, &["group `beadle`"]);
    let mut session = Session::start(&lab, &mut as_user("member", "exec beadle run -- probe"));
    for (step, change) in
        ["systemctl restart beadle", "systemctl kill -s KILL beadle", "dpkg -i /run/xtask/new.deb"]
            .iter()
            .enumerate()
    {
        let before = broker();
        sh(change);
        eventually("a new broker served", || {
            (broker() != before && sh("systemctl is-active beadle || true") == "active")
                .then_some(())
        });
        session.expect(&[
            ("close broker", "ok"),
            (&format!("write f{step}"), "ok"),
            ("read /etc/fstab", "EACCES"),
        ]);
        session.call("budget.status", json!({})).unwrap();
    }
    Output::of(Command::new("dpkg").args(["-r", "beadle"])).fails(1, &["runs are still live"]);
    assert_eq!(session.end().0.iter().filter(|row| row["action"] == "create").count(), 3);
    a_service_bounds_and_ends_its_runs(&lab);
    let entries = lab.beadle(&["audit", "verify", "--json"]).rows()[0]["entries"].as_u64();

    sh(
        "dpkg -P beadle; [ -z \"$(command -v beadle)\" ]; [ \"$(systemctl is-active beadle)\" != active ]",
    );
    assert_eq!(sh("find /sys/fs/bpf /sys/fs/cgroup /etc -maxdepth 3 -name 'beadle*'"), "");
    sh("dpkg -i /run/xtask/new.deb");
    assert!(lab.beadle(&["audit", "verify", "--json"]).rows()[0]["entries"].as_u64() > entries);
}
