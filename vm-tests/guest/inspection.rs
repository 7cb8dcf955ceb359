//! Extended attributes and watches, which tell of a file without opening it.

use serde_json::{Value, json};

use crate::files::on_disk;
use crate::support::{Lab, Output};

fn policy() -> Value {
    json!({"fs": {"read": ["${CWD}", "${CWD}/{open,denied}"], "deny": ["${CWD}/denied"]}})
}

fn each_needs_the_right_to_read(lab: &Lab, options: &[&str]) {
    lab.sh("touch open other denied; setfattr -n user.test -v 1 open other denied");
    lab.expect_unconfined(&["getxattr denied", "listxattr denied", "watch denied"]);
    let cases = [
        ("open", "ok", "allow"),
        ("other", "EACCES", "E_CAP_MISSING"),
        ("denied", "EPERM", "E_POLICY_DENIED"),
    ];
    let mut session = lab.session(&policy(), options);
    for (name, outcome, _) in cases {
        session.expect(&[
            (&format!("getxattr {name}"), outcome),
            (&format!("watch {name}"), outcome),
            (&format!("listxattr {name}"), if outcome == "ok" { "ok" } else { "EOPNOTSUPP" }),
        ]);
    }
    let log = session.end();
    for (name, _, verdict) in cases {
        log.has("fs.read getxattr", &lab.path(name), verdict);
        log.has("fs.read watch", &lab.path(name), verdict);
    }
    log.has("fs.read listxattr", &lab.path("denied"), "E_POLICY_DENIED");

    let listing = Output::of(&mut lab.confined(&policy(), options, &["ls", "-l"]));
    assert_eq!((listing.stderr.as_str(), listing.stdout.as_str()), ("", lab.sh("ls -l").as_str()));
}

#[test]
fn attributes_and_watches_need_the_right_to_read_and_ls_still_works() {
    each_needs_the_right_to_read(&on_disk("inspect"), &[]);
}

#[test]
fn the_same_holds_under_strict() {
    each_needs_the_right_to_read(&on_disk("inspect-strict"), &["--strict"]);
}

#[test]
fn a_file_is_judged_by_the_mount_through_which_it_was_named() {
    let lab = on_disk("inspect-mounts");
    lab.sh(
        "mkdir open shut; touch open/f; setfattr -n user.test -v 1 open/f; mount --bind open shut",
    );
    let policy = json!({"fs": {"read": ["${CWD}/open/**"], "write": ["${CWD}/open/**"]}});
    let mut session = lab.session(&policy, &[]);
    for verb in ["getxattr", "setxattr", "times"].repeat(2) {
        session.expect(&[(&format!("{verb} open/f"), "ok"), (&format!("{verb} shut/f"), "EACCES")]);
    }
}
