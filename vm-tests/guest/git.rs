//! git wherever it is started, and with its user's own settings.

use serde_json::{Value, json};

use crate::support::{Lab, Output};

/// A repository in `repo` with one commit, and its user's `home` beside it.
pub struct Project(pub Lab);

impl Project {
    pub fn new() -> Self {
        let project = Self(Lab::new());
        project.0.file("home/.gitconfig", "[user]\nname=A\nemail=a@example.com\n");
        project.sh("git init -q -b main repo; cd repo; mkdir app lib; echo 1 | tee app/a lib/b top
                    echo .env > .gitignore; git add .; git commit -qm first");
        project
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.0.sh(&format!("export HOME=$PWD/home\n{script}"))
    }

    pub fn run_under(&self, policy: &Value, folder: &str, script: &str) -> Output {
        let mut run = self.0.confined(policy, &[], &["sh", "-ec", script]);
        Output::of(run.current_dir(self.0.path(folder)).env("HOME", self.0.path("home")))
    }

    pub fn run(&self, folder: &str, script: &str) -> Output {
        self.run_under(&Value::Null, folder, script)
    }

    /// It must succeed with no word from git or Beadle.
    #[track_caller]
    pub fn quietly(&self, folder: &str, script: &str) -> String {
        let output = self.run(folder, script);
        assert_eq!(output.stderr, "", "{output:#?}");
        output.ok()
    }
}

#[test]
fn git_works_in_a_sub_folder_and_the_rest_of_the_tree_is_read_only() {
    let project = Project::new();
    project.sh("cd repo; echo 2 > lib/b; touch .env lib/new");
    let script =
        "echo 2 > a; git status --porcelain; git commit -qm second a; git log -1 --format=%s";
    assert_eq!(project.quietly("repo/app", script), " M app/a\n M lib/b\n?? lib/new\nsecond");
    let probes = "probe 'read ../top' 'write ../top' 'read ../.env' 'write ../.git/config' \
                  'write ../.git/hooks/pre-commit' 'read ../../home'";
    assert_eq!(project.run("repo/app", probes).ok(), "ok\nEACCES\nEPERM\nEPERM\nEPERM\nEACCES");
    project.run("repo/app", "git restore ../lib/b").fails(255, &["start the run at its top"]);
}

#[test]
fn an_explicit_policy_is_not_widened_but_a_starter_policy_works_in_a_sub_folder() {
    let project = Project::new();
    let here = ["${CWD}/**"];
    let policy = json!({"profiles": ["base", "git"], "fs": {"read": here, "write": here}});
    let probes = "probe 'read ../top' 'read ../.git/HEAD' 'write ../.git/new'";
    assert_eq!(project.run_under(&policy, "repo/app", probes).ok(), "EACCES\nEACCES\nEACCES");
    let output = project.sh(
        "cd repo/app; touch .env.local .env.example ../.env.production; beadle policy init
         beadle run --policy beadle.json -- sh -ec 'git commit -q --allow-empty -m second
             probe \"read .env.local\" \"read ../.env.production\" \"read .env.example\"'",
    );
    assert_eq!(output, "EPERM\nEPERM\nok");
}

#[test]
fn a_work_tree_that_is_a_home_or_a_shared_folder_is_not_opened() {
    let project = Project::new();
    project.sh(
        "for top in home home/.config open; do git init -q $top; mkdir $top/in; touch $top/f; done
                chmod 1777 open",
    );
    for top in ["home", "home/.config", "open"] {
        let probes = "probe 'read ../f' 'read ../.git/HEAD'";
        assert_eq!(project.run(&format!("{top}/in"), probes).ok(), "EACCES\nEACCES", "{top}");
    }
}

#[test]
fn git_commits_inside_a_submodule_and_a_copied_pointer_opens_nothing() {
    let project = Project::new();
    project.sh("git clone -q repo other; cd repo
                git -c protocol.file.allow=always submodule -q add ../other sub
                mkdir forged; cp sub/.git forged/");
    let commit = "echo x >> new; git add new; git commit -qm inside; git status --porcelain";
    assert_eq!(project.quietly("repo/sub", commit), "");
    assert_eq!(project.quietly("repo/sub/app", commit), "");
    assert_eq!(project.sh("git -C repo/sub log --format=%s"), "inside\ninside\nfirst");
    let probes = "probe 'write ../.git/modules/sub/config' 'write .git' 'read ../.git/HEAD'";
    assert_eq!(project.run("repo/sub", probes).ok(), "EPERM\nEPERM\nEACCES");
    assert_eq!(project.run("repo/forged", "probe 'read ../.git/modules/sub/HEAD'").ok(), "EACCES");
}

#[test]
fn a_run_cannot_make_a_shared_folder_the_repository_of_the_next() {
    let project = Project::new();
    project.sh("mkdir plain; touch /dev/shm/not-its-own");
    let plant = "echo 'gitdir: /dev/shm' > .git; mkdir /dev/shm/objects; touch /dev/shm/HEAD
                 printf '[core]\nworktree=%s\n' $PWD > /dev/shm/config";
    project.run("plain", plant).ok();
    let outcome = project.run("plain", "probe 'read /dev/shm/not-its-own'").ok();
    project.sh("cd /dev/shm; rm -r objects HEAD config not-its-own");
    assert_eq!(outcome, "EACCES");
}

#[test]
fn the_files_that_global_settings_name_are_readable_but_for_credentials() {
    let project = Project::new();
    let lab = &project.0;
    lab.file(
        "home/.gitconfig",
        "[include]\npath = ~/.gitconfig.local\n[includeIf \"gitdir:repo/\"]\npath = \"dot files/work\"
         [http]\nsslKey = ~/client\ncookieFile = ~/cookies\nsslCAInfo = ~/both.pem
         [sendemail]\naliasesFile = ~/.git-credentials\n[init]\ntemplateDir = ~\n",
    );
    lab.file("home/.gitconfig.local", "[user]\nname=Local\n[include]\npath=.gitconfig.local.2\n");
    lab.file("home/.gitconfig.local.2", "[core]\nexcludesFile=~/ignored\nhooksPath=~/hooks\n");
    lab.file("home/dot files/work", "[user]\nemail=work@example.com\n");
    lab.file("home/ignored", "*.log\n");
    lab.file("home/hooks/commit-msg", "#!/bin/sh\necho hooked > $1\n");
    lab.file("home/both.pem", "-----BEGIN CERTIFICATE-----\n-----BEGIN PRIVATE KEY-----\n");
    project.sh("cd home; touch client cookies .git-credentials other");
    let script = "touch x.log; git status --porcelain; git commit -q --allow-empty -m second
                  git log -1 --format='%an %ae %s'";
    assert_eq!(project.quietly("repo", script), "Local work@example.com hooked");
    let probes =
        "cd; for f in client cookies both.pem .git-credentials other; do probe \"read $f\"; done";
    assert_eq!(project.run("repo", probes).ok(), ["EACCES"; 5].join("\n"));
}

#[test]
fn no_setting_in_the_work_tree_grants_anything() {
    let project = Project::new();
    project.sh("touch home/a home/b home/c; cd repo
                git config core.excludesFile ~/a; git config include.path ../team
                git config --global include.path $PWD/shared; git config -f shared commit.template ~/b
                git config --global mailmap.file $PWD/link; ln -s ~/c link");
    let probes =
        "probe 'read ../home/a' 'read ../home/b' 'read ../home/c' 'write shared' 'write team'";
    assert_eq!(project.run("repo", probes).ok(), "EACCES\nEACCES\nEACCES\nEPERM\nEPERM");
}

#[test]
fn hooks_are_read_only_wherever_they_are() {
    let project = Project::new();
    project.sh("cd repo; ln -s ../../lib/b .git/hooks/pre-push");
    for (setting, hook) in [
        (".hooks", ".hooks/pre-commit"),
        (".husky/_", ".husky/pre-commit"),
        (".", "pre-commit"),
        ("/dev/null", "lib/b"),
    ] {
        project
            .sh(&format!("cd repo; mkdir -p .hooks .husky/_; git config core.hooksPath {setting}"));
        let script = format!("echo > /dev/null; probe 'write {hook}' 'write top'");
        assert_eq!(project.run("repo", &script).ok(), "EPERM\nok", "{setting}");
    }
    let refused = project.run("repo", "git config core.hooksPath .mine");
    assert!(
        refused.status != 0 && refused.stderr.contains("run that step outside"),
        "{refused:#?}"
    );
}

#[test]
fn the_summary_mends_a_checkout_that_met_a_protected_file() {
    let project = Project::new();
    project.sh("cd repo; mkdir .vscode; echo 1 | tee .vscode/settings.json \".vscode/it's\"
                git add .; git commit -qm one; git switch -qc other
                echo 2 | tee .vscode/*; git commit -qam two; git switch -q main");
    let summary = project.run("repo", "git switch -q other").stderr;
    let commands = Vec::from_iter(summary.split('`').filter(|it| it.starts_with("git restore")));
    assert_eq!(commands.len(), 2, "{summary}");
    let script = format!("cd repo; {}; git status --porcelain -b", commands.join("; "));
    assert_eq!(project.sh(&script), "## other");
}

#[test]
fn the_summary_mends_a_checkout_that_could_not_make_a_protected_folder() {
    let project = Project::new();
    project.sh(
        "cd repo; git switch -qc other; mkdir .vscode; echo 2 | tee .a .vscode/settings.json top
                git rm -q lib/b; git add .; git commit -qm two; git switch -q main",
    );
    project.run("repo", "git switch -q other").fails(128, &["`git switch --force BRANCH`"]);
    assert_eq!(
        project.sh("cd repo; git switch -q --force other; git status --porcelain -b"),
        "## other"
    );
}

#[test]
fn the_rules_that_an_explicit_policy_lacks_in_a_sub_folder_are_named_at_once() {
    let project = Project::new();
    let policy = |read: &[&str], write: &[&str]| json!({"profiles": ["base", "git"], "fs": {"read": read, "write": write}});
    let (here, tree, dot_git) = ("${CWD}/**", "${GIT_WORK_TREE}/**", "${GIT_WORK_TREE}/.git/**");
    let commit = "echo 2 > a; git commit -qam second";
    project.run_under(&policy(&[here], &[here]), "repo/app", commit).fails(128, &[tree, dot_git]);
    let again = project.run_under(&policy(&[here, tree], &[here, dot_git]), "repo/app", commit);
    assert_eq!((again.status, again.stderr.as_str()), (0, ""));
}
