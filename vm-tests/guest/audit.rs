//! The log of real runs.

use std::process::Stdio;

use serde_json::Value;

use crate::files::workspace;
use crate::support::either;
use crate::support::{Background, Lab, Output, STATE, eventually, sh};

#[test]
fn an_export_verifies_without_root_and_a_cut_tail_does_not() {
    let lab = Lab::new();
    lab.run(&workspace(), &["touch", "f"]).ok();
    lab.sh("beadle audit anchor > saved; beadle audit export > whole; head -n -2 whole > cut");
    let key = lab.beadle(&["key"]).ok();
    let verify = |options: &str| {
        Output::of(
            std::process::Command::new("sh")
                .args(["-c", &format!("setpriv --reuid 65534 beadle audit verify {options}")])
                .current_dir(&lab.dir),
        )
    };
    assert!(verify("--file whole").ok().starts_with("consistent, not authenticated"));
    assert!(
        verify(&format!("--file whole --key {key} --anchor saved")).ok().starts_with("verified")
    );
    verify("--file cut --anchor saved").fails(1, &["cut short"]);
    verify("").fails(2, &["sudo"]);
    let proof = lab.beadle(&["audit", "prove", "2"]).rows().remove(0);
    assert_eq!(
        proof["anchor"],
        serde_json::from_str::<Value>(&lab.sh("cat saved")).unwrap()["anchor"]
    );
}

#[test]
fn a_runs_first_entry_holds_its_policy_but_not_its_arguments() {
    let lab = Lab::new();
    let id = lab.script(&workspace(), "echo $BEADLE_RUN_ID # hunter2").ok();
    let first = lab.entries(&id, 10).remove(0);
    assert!(
        first["program"] == "sh"
            && first["user"]["uid"] == rustix::process::getuid().as_raw()
            && first["enforcer"] == either("ebpf", "landlock")
            && first["policy"].to_string().contains(&lab.path("**"))
    );
    assert!(
        first["tokens"].as_array().unwrap().iter().all(|token| token["mac"].is_null())
            && !first.to_string().contains("hunter2")
    );
    let again = lab.script(&workspace(), "echo $BEADLE_RUN_ID # hunter2").ok();
    assert_ne!(
        lab.entries(&again, 10)[0]["arguments_hash"],
        first["arguments_hash"],
        "it needs a salt"
    );
    lab.beadle(&["audit", "erase", &again]).ok();
    assert!(lab.beadle(&["status", &id]).ok().contains("hunter2"));
    lab.beadle(&["audit", "erase", &id]).ok();
    assert_eq!(sh(&format!("cat {STATE}/audit.db* | grep -c hunter2 || true")), "0");
    assert_eq!(lab.beadle(&["audit", "verify", "--json"]).rows()[0]["unanchored"], 0);
}

#[test]
fn records_reach_the_disk_while_the_run_lives_and_follow_shows_them() {
    let lab = Lab::new();
    let mut session = lab.session(&workspace(), &[]);
    let mut follow = lab.command(&["audit", "show", "--follow", "--denied", "--run", &session.id]);
    let _follow = Background(
        follow
            .stdout(Stdio::from(std::fs::File::create(lab.path("shown")).unwrap()))
            .spawn()
            .unwrap(),
    );
    session.expect(&[("read /etc/shadow", "EACCES")]);
    eventually("the denial was shown", || {
        lab.sh("cat shown").contains("/etc/shadow").then_some(())
    });
}

#[test]
fn a_report_holds_what_the_run_did_and_its_markup_stays_text() {
    let lab = Lab::new();
    lab.script(&workspace(), "touch '<img src=x>'; cat /etc/shadow || true").ok();
    lab.beadle(&["report", "last", "--html", "page.html"]).ok();
    let page = lab.sh("cat page.html");
    assert!(page.contains("\\u003cimg src=x>") && !page.contains("<img"));
    assert!(
        page.contains(r#"add \"/etc/shadow\" to fs.read"#)
            && page.contains(r#""chain":[true,"verified"#)
    );
}
