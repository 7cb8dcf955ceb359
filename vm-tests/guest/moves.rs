//! A rename or a link may not give content more rights, nor put it where the run cannot write.

use serde_json::{Value, json};

use crate::support::Lab;

fn policy() -> Value {
    json!({"fs": {
        "read": ["${CWD}/w/**", "${CWD}/plain/**"],
        "write": ["${CWD}/{w,plain,drop}/**"],
        "readonly": ["${CWD}/w/.git/hooks/**", "${CWD}/w/.ci/jobs/**"],
        "deny": ["${CWD}/w/**/.env", "${CWD}/w/keys/secret"],
    }})
}

fn lab() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p w/a w/b w/keys w/.git/hooks plain/d drop/d; touch w/a/f w/a/.env w/keys/secret w/.git/hooks/h plain/f plain/d/f drop/f");
    lab
}

#[test]
fn ordinary_moves_work() {
    let log = lab().expect(
        &policy(),
        &[
            ("put w/a/draft new", "ok"),
            ("rename w/a/draft plain/f", "ok"),
            ("link w/a/f w/b/f", "ok"),
            ("rename w/a w/b/c", "ok"),
            ("read w/b/c/.env", "EPERM"),
            ("symlink /usr/bin/env w/b/env", "ok"),
            ("rename plain/d drop/e", "ok"),
        ],
    );
    assert!(
        log.has("fs.write rename", "plain/f", "allow")["from"]
            .as_str()
            .unwrap()
            .ends_with("w/a/draft")
    );
}

#[test]
fn a_file_cannot_move_to_a_name_with_more_rights() {
    let attempts = [
        ("rename w/a/.env w/a/open", "EPERM"),
        ("link w/keys/secret w/open", "EPERM"),
        ("link w/.git/hooks/h w/writable", "EPERM"),
        ("link drop/f plain/seen", "EACCES"),
        ("exchange plain/f drop/f", "EACCES"),
        ("rename drop/f plain/seen2", "EACCES"),
        ("rename w/a/f w/.git/hooks/new", "EPERM"),
    ];
    lab().expect(&policy(), &attempts).has("fs.write rename", "plain/seen2", "E_CAP_SCOPE");
    lab().expect_unconfined(&attempts.map(|(command, _)| command));
}

#[test]
fn a_directory_cannot_carry_its_content_round_a_rule() {
    let attempts = [
        ("rename w/keys w/open", "EXDEV"),
        ("rename w/.git w/git", "EXDEV"),
        ("exchange w/a plain/d", "EXDEV"),
        ("rename w/b w/.ci", "EXDEV"),
        ("rename drop/d plain/e", "EACCES"),
    ];
    lab().expect(&policy(), &attempts);
    lab().expect_unconfined(&attempts.map(|(command, _)| command));
}

#[test]
fn mv_copies_a_directory_that_is_refused_only_for_what_it_might_hold() {
    let lab = lab();
    lab.script(&policy(), "mv plain/d w/arrived").ok();
    assert_eq!(lab.sh("echo w/arrived/* plain/*"), "w/arrived/f plain/f");
}

#[test]
fn a_symlink_cannot_stand_in_for_a_protected_directory() {
    lab().expect(
        &policy(),
        &[
            ("symlink b w/.ci", "EPERM"),
            ("symlink b w/link", "ok"),
            ("rename w/link w/.ci", "EACCES"),
            ("mkdir w/.ci", "ok"),
        ],
    );
}

#[test]
fn a_link_that_a_run_planted_does_not_widen_the_next() {
    let lab = lab();
    lab.file("outside/secret", "x");
    lab.expect(&policy(), &[("symlink ../outside w/data", "ok")]);
    let next = json!({"fs": {"read": ["${CWD}/w/data/**"], "write": ["${CWD}/w/**"]}});
    lab.expect(&next, &[("read w/data/secret", "EACCES")]);
    lab.expect(&json!({"fs": {"read": ["${CWD}/w/data/**"]}}), &[("read w/data/secret", "ok")]);
}

#[test]
fn racing_renames_never_expose_a_denied_file() {
    let lab = lab();
    let mut mover = lab.session(&policy(), &[]);
    let mut reader = lab.session(&policy(), &[]);
    mover.tell("times 3000 exchange w/a w/b");
    reader.expect(&[("times 3000 read w/a/.env", "ok 0")]);
    assert_eq!(mover.hear(), "ok 3000");
}
