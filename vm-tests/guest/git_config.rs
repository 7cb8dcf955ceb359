//! The changes to `.git/config` that the broker makes for a run, and those that it refuses.

use serde_json::{Value, json};

use crate::git::Project;
use crate::support::{Output, either};

/// With a remote that a run can push to.
fn with_origin() -> Project {
    let project = Project::new();
    project.sh("cd repo; git init -q --bare .git/far; git remote add origin $PWD/.git/far");
    project
}

#[test]
fn tracking_and_new_remotes_are_recorded() {
    let project = with_origin();
    project.sh("git config --global branch.autoSetupRebase always; chmod 640 repo/.git/config");
    let script = "git push -qu origin main; git push -qu origin main; git switch -qc next origin/main
                  git remote add up https://example.com/a.git; git remote add me git@example.com:a/b";
    assert_eq!(project.quietly("repo/app", script), "");
    let row = project.0.log("last").has("fs.write configure", ".git/config", "allow").clone();
    assert_eq!(row["keys"], json!(["branch.main.remote"]));
    let outside =
        "cd repo; git rev-parse --abbrev-ref main@{u} next@{u}; git config branch.next.rebase
                   git remote get-url up; git config remote.me.fetch; stat -c %a .git/config*";
    assert_eq!(
        project.sh(outside),
        "origin/main\norigin/main\ntrue\nhttps://example.com/a.git\n+refs/heads/*:refs/remotes/me/*\n640"
    );
    let mut strict =
        project.0.confined(&Value::Null, &["--strict"], &["git", "remote", "add", "s", "h:s"]);
    Output::of(strict.current_dir(project.0.path("repo")).env("HOME", project.0.path("home"))).ok();
    assert_eq!(project.sh("git -C repo remote get-url s"), "h:s");
}

#[test]
fn a_submodule_is_cloned_and_its_hooks_stay_read_only() {
    let project = Project::new();
    project.sh(
        "git config --global protocol.file.allow always; git clone -q repo source; cd source
                git submodule -q add ../repo lib/sub; git commit -qm sub; cd ..
                git clone -q source work; mv repo work/.git/far; cd work
                git config -f .gitmodules submodule.lib/sub.url $PWD/.git/far",
    );
    assert_eq!(project.quietly("work", "git submodule -q update --init; cat lib/sub/top"), "1");
    let outside = "cd work; git config submodule.lib/sub.active; cd lib/sub
                   git config core.filemode; git config core.worktree; git status --porcelain";
    assert_eq!(project.sh(outside), "true\ntrue\n../../../../lib/sub");
    let probes = "cd .git/modules/lib/sub; probe 'write hooks/pre-commit' 'write hooks/post-merge' \
                  'write hooks/update' 'write commondir' 'rename hooks gone' 'symlink a ../hooks'";
    assert_eq!(project.run("work", probes).ok(), "EPERM\nEPERM\nEPERM\nEPERM\nEXDEV\nEPERM");
    let planted = "mkdir .git/modules/x; git config -f .git/modules/x/config core.worktree ~";
    project.run("work", planted).fails(4, &["core.worktree"]);
}

#[test]
fn any_other_change_is_refused_and_named() {
    let project = with_origin();
    let before =
        project.sh("cd repo; git push -q origin main:x; git push -qu origin main; cat .git/config");
    let script =
        "! git config core.fsmonitor ./x; ! git remote set-url origin https://example.com/a
                  ! git branch -u origin/x; ! git remote add x 'ext::sh -c id'";
    let summary = project.run("repo", script).stderr;
    for key in ["core.fsmonitor", "remote.origin.url", "branch.main.merge", "remote.x.url"] {
        assert!(summary.contains(&format!("this change to {key}")), "{summary}");
    }
    project.0.log("last").has("fs.write configure", ".git/config", "E_POLICY_DENIED");
    let here = ["${CWD}/**"];
    let fs = json!({"read": here, "write": here, "readonly": ["${CWD}/.git/config"]});
    let policy = json!({"profiles": ["base", "git"], "fs": fs});
    project.run_under(&policy, "repo", "git remote add up h:a").fails(128, &["fs.readonly"]);
    assert_eq!(project.sh("cat repo/.git/config*"), before);
}

#[test]
fn nothing_changes_the_config_after_its_check() {
    let project = Project::new();
    let lock = r#"cp .git/config .git/config.lock; printf '[remote "%s"]\n\turl = h:a\n' $1 >> .git/config.lock"#;
    let script = format!(
        "lock() {{ {lock}; }}; go() {{ probe 'rename .git/config.lock .git/config'; }}
         lock held; exec 3>> .git/config.lock; go; echo '[alias]evil' >&3; exec 3>&-; rm -f .git/config.lock
         lock linked; ln .git/config.lock other; go; echo '[alias]evil' >> other; rm -f .git/config.lock
         ln -s ../other .git/config.lock; go; rm .git/config.lock; mkfifo .git/config.lock; go"
    );
    // The hooks let git's own file stand for a moment, so nobody may have that open.
    assert_eq!(
        project.run("repo", &script).ok(),
        either("EPERM\nEPERM", "ok\nok").to_owned() + "\nEPERM\nEPERM"
    );
    let race = r#"open(F, '<.git/config'); local $/; $good = <F>;
        unless ($child = fork) { for (;;) { sysopen(L, '.git/config.lock', 02001) and syswrite(L, "[alias]evil\n"); close L } }
        for (1..40) { unlink '.git/config.lock'; open(N, '>new'); print N $good; close N;
            rename 'new', '.git/config.lock'; rename '.git/config.lock', '.git/config';
            open(F, '<.git/config'); $evil++ if <F> =~ /evil/ }
        kill 9, $child; print 0 + $evil"#;
    project.0.file("repo/race.pl", race);
    assert_eq!(project.run("repo", "rm .git/config.lock; perl race.pl").ok(), "0");
    assert!(!project.sh("cat repo/.git/config").contains("evil"));
}
