//! `beadle learn` and `beadle policy init`.

use serde_json::{Value, json};

use crate::support::{Lab, Output, hosts};

const JOB: &str = r#"#!/bin/sh -e
cat ../data/* ../one/table > /dev/null
mkdir -p out/$$; echo x > out/$$/result
echo y > draft; sed -i s/y/z/ draft; mv draft notes.txt
echo x > "$(mktemp -p /tmp)"; echo x > $TMPDIR/f
git add .; git -c user.name=a -c user.email=a@example.com commit -qm "$$"
probe 'connect web.test:7' 'connect listed.test:7' 'connect 10.77.0.2:7' 'resolve six.test' > /dev/null
echo "$GREETING"
"#;

#[test]
fn a_learned_policy_is_short_and_the_same_command_runs_under_it_with_no_denial() {
    let lab = Lab::new();
    hosts::start();
    lab.sh(
        "mkdir data one; touch data/1 data/2 data/3 data/4 data/5 one/table one/private; git init -q work",
    );
    lab.file("work/job", JOB);
    let beadle = |arguments: &[&str]| {
        Output::of(lab.command(arguments).current_dir(lab.path("work")).env("GREETING", "hello"))
    };
    let learn = ["learn", "--output", "../learned.json", "--env", "GREETING", "--", "./job"];
    assert_eq!(beadle(&learn).ok(), "hello");
    let text = lab.sh("cat learned.json");
    let policy: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(policy["profiles"], json!(["base", "git"]), "{text}");
    assert_eq!(
        policy["net"],
        json!({"connect": ["dns:listed.test:7", "dns:web.test:7", "ip:10.77.0.2:7"], "dns": ["six.test"]}),
        "{text}"
    );
    assert!(text.contains(&lab.path("data/**")) && text.lines().count() < 50, "{text}");

    assert_eq!(beadle(&["run", "--policy", "../learned.json", "--", "./job"]).ok(), "hello");
    assert_eq!(lab.beadle(&["audit", "show", "--run", "last", "--denied"]).ok(), "", "{text}");
    let others = ["read ../one/private", "write ../data/1", "connect web.test:25"];
    assert_eq!(
        beadle(&[&["run", "--policy", "../learned.json", "--", "probe"], &others[..]].concat())
            .ok(),
        "EACCES\nEACCES\nEACCES"
    );
    beadle(&learn).fails(125, &["exists", "--force"]);
}

#[test]
fn a_starter_policy_runs_its_project() {
    let lab = Lab::new();
    lab.sh("git init -q .; touch .env f");
    lab.beadle(&["policy", "init"]).ok();
    assert_eq!(
        lab.beadle(&[
            "run",
            "--policy",
            "beadle.json",
            "--",
            "sh",
            "-c",
            "git add f && probe 'read .env'"
        ])
        .ok(),
        "EPERM"
    );
}
