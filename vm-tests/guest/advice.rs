//! What the summary advises, and that following it once is enough.

use serde_json::{Value, json};

use crate::git::Project;
use crate::support::Lab;

/// The workspace, and the one rule that `summary` gives.
#[track_caller]
fn following(summary: &str) -> Value {
    let advice = Vec::from_iter(summary.lines().filter_map(|line| line.split_once("add \"")));
    let [(_, advice)] = advice[..] else { panic!("{summary}") };
    let (rule, lists) = advice.split_once('"').unwrap();
    let list = |name| ["${CWD}/**", rule][..1 + usize::from(lists.contains(name))].to_vec();
    json!({"fs": {"read": list("fs.read"), "write": list("fs.write")}})
}

#[test]
fn one_rule_opens_the_whole_folder_of_a_tool() {
    let project = Project::new();
    project.sh("cd home; mkdir -p .cache/tool .local/share/kit/lib ../data/deep
                echo x | tee .local/share/kit/index .local/share/kit/lib/more ../data/deep/f");
    let data = project.0.path("data/**");
    for (script, folder) in [
        ("cd ~/.cache/tool; echo x > a; mkdir b; echo x > b/c; cat a", "~/.cache/tool/**"),
        ("cd ~/.local/share/kit; cat index; cat lib/more", "~/.local/share/kit/**"),
        ("grep -rh x ../data", &data),
    ] {
        let policy = following(&project.run("repo", script).stderr);
        assert_eq!(policy["fs"]["read"][1], folder);
        let again = project.run_under(&policy, "repo", script);
        assert_eq!((again.status, again.stderr.as_str()), (0, ""), "{script}");
    }
}

#[test]
fn a_missing_shared_folder_is_never_the_rule() {
    let project = Project::new();
    project.0.file("repo/linter", "#!/usr/bin/perl\nmkdir \"$ENV{HOME}/.cache\" or exit 1");
    let script = "mkdir -p ~/.cache/tool; echo x > ~/.cache/tool/f";
    let summary = project.run("repo", script).stderr;
    assert!(summary.contains("make ~/.cache outside the run"), "{summary}");
    project.run("repo", "./linter").fails(1, &["add \"~/.cache/linter/**\""]);
    project.sh("mkdir home/.cache");
    let policy = following(&summary);
    assert_eq!(policy["fs"]["write"][1], "~/.cache/tool/**");
    project.run_under(&policy, "repo", script).ok();
}

#[test]
fn the_profile_that_would_allow_it_is_named() {
    let project = Project::new();
    project.0.file("home/.rustup/settings.toml", "");
    let script = "cat ~/.rustup/settings.toml";
    project.run_under(&json!({}), "repo", script).fails(1, &["`--profile rust`"]);
    project.run_under(&json!({"profiles": ["base", "rust"]}), "repo", script).ok();
}

#[test]
fn a_deny_names_its_rule_its_source_and_the_way_around() {
    let lab = Lab::new();
    lab.sh("touch .env a.secret");
    let words = ["fs.deny \"${CWD}/.env\" of the built-in policy", "beadle policy init"];
    lab.script(&Value::Null, "cat .env").fails(1, &words);
    let policy = json!({"fs": {"read": ["${CWD}/**"], "deny": ["${CWD}/**/*.secret"]}});
    let words = ["fs.deny \"${CWD}/**/*.secret\" in /run/lab/policy", "remove it there"];
    lab.script(&policy, "cat a.secret").fails(1, &words);
    let fix = &lab.script(&policy, "! cat a.secret; beadle call last_denial").rows()[0]["fix"];
    assert!(fix.as_str().unwrap().starts_with(words[0]), "{fix}");
}

#[test]
fn signing_is_sent_to_the_agent_and_never_to_the_private_key() {
    let project = Project::new();
    project.sh("mkdir home/.ssh; ssh-keygen -q -t ed25519 -N '' -f home/.ssh/work
                git config --global gpg.format ssh; git config --global user.signingKey '~/.ssh/work.pub'");
    let commit = "git commit -q -S --allow-empty -m signed";
    let output = project.run("repo", commit);
    output.fails(128, &["--profile ssh-agent", "SSH_AUTH_SOCK"]);
    assert!(!output.stderr.contains("to fs.read"), "{output:#?}");

    // With the agent's socket, the public half is all that it takes.
    let (here, socket) = (["${CWD}/**"], project.0.path("agent"));
    let policy = json!({"profiles": ["base", "git"], "fs": {"read": here, "write": here},
                        "net": {"unix": [socket]}, "env": {"pass": ["SSH_AUTH_SOCK"]}});
    project.0.file("policy.json", policy.to_string());
    let signed = project.sh(&format!(
        "cd repo; ssh-agent -a {socket} sh -ec 'ssh-add -q ~/.ssh/work
             beadle run --policy ../policy.json -- {commit} 2>&1'
         git cat-file commit HEAD | grep -c 'BEGIN SSH SIGNATURE'"
    ));
    assert_eq!(signed, "1");
}

#[test]
fn a_nested_sandbox_is_told_that_user_namespaces_are_refused() {
    let lab = Lab::new();
    lab.run(&Value::Null, &["bwrap", "--unshare-user", "--ro-bind", "/", "/", "true"])
        .fails(1, &["user namespaces are refused", "turn off the program's own sandbox"]);
}

#[test]
fn a_probe_is_shown_only_if_the_command_fails() {
    let lab = Lab::new();
    let probe = "cat /proc/sys/kernel/hostname 2>/dev/null";
    assert_eq!(lab.script(&Value::Null, &format!("{probe} || true")).stderr, "");
    assert_eq!(lab.beadle(&["why", "--json"]).ok(), "");
    lab.script(&Value::Null, probe).fails(1, &["add \"/proc/sys/kernel/hostname\" to fs.read"]);
    assert_eq!(lab.beadle(&["why", "--json"]).rows()[0]["harmless"], false);
}

#[test]
fn listing_the_hosts_processes_needs_no_advice() {
    let lab = Lab::new();
    for command in [["ss", "-p"], ["ps", "ax"]] {
        let output = lab.run(&Value::Null, &command);
        assert!(output.status == 0 && !output.stderr.contains("beadle:"), "{output:#?}");
    }
    let failed = lab.script(&Value::Null, "ss -p >/dev/null 2>&1; false").stderr;
    assert!((1..6).contains(&failed.lines().count()), "{failed}");
}
