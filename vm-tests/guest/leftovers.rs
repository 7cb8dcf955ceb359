//! What one run leaves in `/tmp`, a later one may replace and never read.

use serde_json::{Value, json};

use crate::support::{Daemon, Lab, sh};

#[test]
fn a_command_with_fixed_names_in_tmp_works_again_and_again() {
    let lab = Lab::new();
    let script = "echo $0 > /tmp/again.log; echo more >> /tmp/again.log; flock /tmp/again.lock true
                  mkdir -p /tmp/again/deep; echo $0 | tee /tmp/again/deep/f > /tmp/again/$0
                  echo $0 > /tmp/again.new; mv /tmp/again.new /tmp/again.moved
                  rm -rf /tmp/again.d; mkdir -p /tmp/again.tmp/a; touch /tmp/again.tmp/a/b
                  mv /tmp/again.tmp /tmp/again.d; ln -sf $0 /dev/shm/again
                  echo $(cat /tmp/again.log /tmp/again/deep/f /tmp/again/$0 /tmp/again.moved)";
    for word in ["one", "two", "three"] {
        let output = lab.run(&Value::Null, &["sh", "-ec", script, word]);
        assert_eq!(output.stderr, "", "{word}");
        assert_eq!(output.ok(), format!("{word} more {word} {word} {word}"));
        if word == "two" {
            Daemon::shared().restart(&[]);
        }
    }
    lab.log("last").has("fs.write open", "/tmp/again.log", "allow");
    assert_eq!(
        sh("cat /tmp/again.log /tmp/again/one; rm -r /tmp/again* /dev/shm/again"),
        "three\nmore\none"
    );
}

#[test]
fn a_leftover_is_never_read_and_one_that_was_changed_is_not_replaced() {
    let lab = Lab::new();
    let workspace = json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"]}});
    lab.sh("mkdir /tmp/left-project; echo theirs > /tmp/left-passed");
    let make =
        "mkdir /tmp/left /tmp/left-used; for f in -used/a /a /gone -b -edited -swapped; do echo secret > /tmp/left$f; done
                echo x > /tmp/left-project/f; echo x > /dev/stdout";
    lab.file("policy.json", json!({"fs": {"write": ["/tmp/left-project/**"]}}).to_string());
    lab.sh(&format!(
        "beadle run --policy policy.json -- sh -ec '{make}' >> /tmp/left-passed
         touch /tmp/left-used/b; echo mine >> /tmp/left-edited; rm /tmp/left-swapped; echo secret > /tmp/left-swapped"
    ));
    let log = lab.expect(
        &workspace,
        &[
            ("read /tmp/left-b", "EACCES"),
            ("open /tmp/left-b rw", "EACCES"),
            ("link /tmp/left-b /tmp/left-link", "EACCES"),
            ("rename /tmp/left-b /tmp/left-c", "EACCES"),
            ("rename /tmp/left /tmp/left-c", "EACCES"),
            ("put /tmp/left-own 1", "ok"),
            ("exchange /tmp/left-own /tmp/left-b", "EACCES"),
            ("chmod /tmp/left-b", "EACCES"),
            ("put /tmp/left/new 1", "ok"),
            ("read /tmp/left/a", "EACCES"),
            ("hold gone /tmp/left/gone path", "ok"),
            ("unlink /tmp/left/gone", "ok"),
            ("reopen gone", "EACCES"),
            ("unlink /tmp/left-used/a", "EACCES"),
            ("list /tmp/left-used", "EACCES"),
            ("put /tmp/left-edited 1", "EACCES"),
            ("unlink /tmp/left-swapped", "EACCES"),
            ("put /tmp/left-passed 1", "EACCES"),
            ("put /tmp/left-project/f 1", "EACCES"),
            ("open /tmp/left-b rtrunc", "ok"),
            ("cat /tmp/left-b", "ok"),
        ],
    );
    log.has("fs.read", "/tmp/left-b", "E_CAP_MISSING");
    sh("rm -r /tmp/left*");
}

#[test]
fn another_users_leftover_stays() {
    let lab = Lab::new();
    let replace = ["probe", "put /tmp/of-nobody 1", "chmod /tmp/of-nobody"];
    let outcome = |options: &[&str]| {
        crate::support::Output::of(&mut lab.confined(&json!({}), options, &replace)).ok()
    };
    assert_eq!(outcome(&["--user", "nobody"]), "ok\nok");
    assert_eq!(lab.run(&json!({}), &["probe", "unlink /tmp/of-nobody"]).ok(), "EACCES");
    assert_eq!(outcome(&["--user", "nobody"]), "ok\nok");
    sh("rm /tmp/of-nobody");
}
