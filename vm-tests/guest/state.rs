//! `${STATE}`, `beadle state` and `run --profile`.

use serde_json::{Value, json};

use crate::support::{Lab, Output};

fn keeper(tree: &str) -> Value {
    json!({"fs": {"read": [tree], "write": [tree]}, "env": {"set": {"S": "${STATE}"}}})
}

fn lab() -> Lab {
    let lab = Lab::new();
    lab.sh("mkdir -p home a/.git a/sub b");
    lab
}

fn run(lab: &Lab, folder: &str, policy: &Value, options: &[&str], script: &str) -> Output {
    let mut run = lab.confined(policy, options, &["sh", "-ec", script]);
    Output::of(run.current_dir(lab.path(folder)).env("HOME", lab.path("home")))
}

fn state(lab: &Lab, arguments: &[&str]) -> Output {
    Output::of(lab.command(&["state"]).args(arguments).env("HOME", lab.path("home")))
}

#[test]
fn it_lasts_for_one_project_and_is_closed_to_others() {
    let (lab, own, all) = (lab(), keeper("${STATE}/**"), keeper("/**"));
    let kept = run(&lab, "a", &own, &[], "echo kept > $S/f; echo $S").ok();
    assert_eq!(run(&lab, "a/sub", &own, &[], "cat $S/f").ok(), "kept");
    let steps = [format!("read {kept}/f"), format!("write {kept}/f"), format!("mkdir {kept}/d")];
    let script = format!("ls -A $S; probe '{}' \"mkdir $S/../node\"", steps.join("' '"));
    assert_eq!(run(&lab, "b", &all, &[], &script).ok(), "EPERM\nEPERM\nEPERM\nEPERM");
    lab.expect_unconfined(&steps.each_ref().map(String::as_str));

    let rows = state(&lab, &["list", "--json"]).rows();
    let listed =
        Vec::from_iter(rows.iter().map(|row| json!([row["project"], row["profile"], row["path"]])));
    assert_eq!(listed, [json!([lab.path("a"), "policy", kept])]);
    // Go leaves its modules read-only.
    lab.sh(&format!("touch {kept}/d/f; chmod 500 {kept}/d"));
    state(&lab, &["clear", "a", "--profile", "../.."]).fails(1, &["unknown profile"]);
    state(&lab, &["clear", "a", "--profile", "go"]).fails(0, &["nothing to clear"]);
    state(&lab, &["clear", "a/sub"]).fails(0, &["cleared"]);
    assert_eq!(state(&lab, &["list", "--json"]).ok(), "");
}

#[test]
fn it_follows_xdg_state_home_and_is_closed_there_too() {
    let lab = lab();
    let moved = |policy: &Value, script: &str| {
        let mut run = lab.confined(policy, &[], &["sh", "-ec", script]);
        Output::of(run.env("HOME", lab.path("home")).env("XDG_STATE_HOME", lab.path("moved"))).ok()
    };
    let kept = moved(&keeper("${STATE}/**"), "touch $S/f; echo $S");
    assert!(kept.starts_with(&lab.path("moved/")), "{kept}");
    assert_eq!(
        moved(&json!({"fs": {"read": ["/**"]}}), &format!("probe 'read {kept}/f'")),
        "EPERM"
    );
}

#[test]
fn a_link_in_its_place_leads_nowhere_and_a_sub_run_has_its_own() {
    let (lab, own) = (lab(), keeper("${STATE}/**"));
    let (secret, kept) = (lab.file("secret/f", "x"), run(&lab, "a", &own, &[], "echo $S").ok());
    lab.sh(&format!("rmdir {kept}; ln -s $PWD/secret {kept}"));
    let script = format!(
        "ls -A $S/; probe 'read {secret}'; echo '{own}' > $S/p
         beadle run --policy $S/p -- sh -c 'test $S = $TMPDIR && echo passing'"
    );
    assert_eq!(run(&lab, "a", &own, &[], &script).ok(), "EACCES\npassing");
}

#[test]
fn a_profile_is_added_and_its_cache_can_do_without_a_home() {
    let (lab, bare, node) = (lab(), json!({}), ["--profile", "node", "--profile", "npm"]);
    let script = "mkdir $npm_config_cache; echo $npm_config_cache";
    let cache = run(&lab, "a", &bare, &node, script).ok();
    assert!(cache.starts_with(&lab.path("home/")) && cache.ends_with("/node/npm"), "{cache}");
    run(&lab, "a", &bare, &["--profile", "nmp"], "true").fails(125, &["--profile", "npm"]);
    lab.sh("rm -r home");
    assert!(run(&lab, "a", &bare, &node, script).ok().starts_with("/tmp/"));
    run(&lab, "a", &keeper("${STATE}/**"), &[], "true").fails(125, &["${STATE}", "set HOME"]);
}

#[test]
fn root_makes_it_as_the_user() {
    let (lab, own, user) = (lab(), keeper("${STATE}/**"), ["--user", "keeper"]);
    lab.sh("echo \"keeper:x:4711:4711::$PWD/home:/bin/sh\" >> /etc/passwd; chown 4711 home; mkdir roots
            ln -s ../roots home/.local");
    run(&lab, "a", &own, &user, "true").fails(125, &["cannot create ${STATE}"]);
    assert_eq!(lab.sh("ls -A roots; rm home/.local"), "");
    run(&lab, "a", &own, &user, "touch $S/f").ok();
    assert_eq!(lab.sh("find home ! -uid 4711"), "");
    state(&lab, &["clear", "--all", "--user", "keeper"]).fails(0, &["cleared"]);
    assert_eq!(lab.sh("find home -type f; sed -i /^keeper:/d /etc/passwd"), "");
}
