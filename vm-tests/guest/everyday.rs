//! Real tools under the built-in `workspace` policy.

use serde_json::{Value, json};

use crate::support::{Lab, Output};

const WORKSPACE: Value = Value::Null;

#[test]
fn devices_and_standard_streams_work() {
    let lab = Lab::new();
    let script = "echo x >/dev/null; head -c1 /dev/urandom | wc -c; echo y >/dev/stderr; cat <(echo z); cat <<<here";
    let output = lab.run(&WORKSPACE, &["bash", "-ec", script]);
    assert_eq!(
        (output.status, output.stdout.as_str(), output.stderr.as_str()),
        (0, "1\nz\nhere", "y")
    );
    // A stream may be a file that no rule names. It may be opened again, but only as it was given.
    lab.sh("beadle run -q -- probe 'put /dev/stderr y' 'read /dev/stderr' > out 2> /run/stream");
    assert_eq!(lab.sh("head -c1 /run/stream; cat out"), "yok\nEACCES");
}

#[test]
fn a_run_sees_its_own_processes_and_no_others() {
    let lab = Lab::new();
    let script = "sh -c 'head -1 /proc/self/status; head -1 /proc/$PPID/status'; probe 'read /proc/1/environ' 'read /proc/1/cmdline'";
    assert_eq!(lab.script(&WORKSPACE, script).ok(), "Name:\thead\nName:\tsh\nEACCES\nEACCES");
}

#[test]
fn python_pools_terminals_and_event_loops_work() {
    let lab = Lab::new();
    lab.file(
        "job.py",
        "
import asyncio, os, tempfile
from concurrent.futures import ProcessPoolExecutor
with ProcessPoolExecutor(2) as pool:
    print(sum(pool.map(abs, [-1, -2])))
leader, follower = os.openpty()
os.write(os.open(os.ttyname(follower), os.O_RDWR), b'pty')
print(os.read(leader, 3).decode(), tempfile.TemporaryFile().write(b'abc'))
async def main():
    server = await asyncio.start_server(lambda _, out: out.write(b'own'), '127.0.0.1', 0)
    reader, _ = await asyncio.open_connection(*server.sockets[0].getsockname())
    print((await reader.read(3)).decode())
asyncio.run(main())
",
    );
    let output = lab.run(&WORKSPACE, &["python3", "job.py"]);
    assert_eq!((output.stdout.as_str(), output.stderr.as_str()), ("3\npty 3\nown", ""));
}

#[test]
fn another_terminal_stays_closed() {
    let lab = Lab::new();
    let mut owner = lab.session(&WORKSPACE, &[]);
    owner.expect(&[("hold leader /dev/ptmx rw", "ok")]);
    let terminal = lab.sh("ls -t /dev/pts/[0-9]* | head -1");
    owner.expect(&[(&format!("chmod {terminal}"), "ok")]);
    lab.expect(
        &WORKSPACE,
        &[(&format!("open {terminal} rw"), "EACCES"), (&format!("chmod {terminal}"), "EACCES")],
    );
}

#[test]
fn git_works_in_a_linked_worktree_and_cannot_plant_a_hook() {
    let lab = Lab::new();
    lab.sh("mkdir real dotfiles; ln -s real home; printf '[user]\\nname=A\\nemail=a@example.com\\n' > dotfiles/git; ln -s ../dotfiles/git real/.gitconfig
            export HOME=$PWD/home; git init -q repo; git -C repo commit -q --allow-empty -m first; git -C repo worktree add -q ../tree");
    let in_folder = |folder: &str, script: &str| {
        Output::of(
            lab.confined(&WORKSPACE, &[], &["sh", "-ec", script])
                .current_dir(lab.path(folder))
                .env("HOME", lab.path("home")),
        )
    };
    let output =
        in_folder("tree", "echo 1 > f; git add .; git commit -qm second; git log -1 --format=%an");
    assert_eq!((output.stdout.as_str(), output.stderr.as_str()), ("A", ""));
    assert_eq!(lab.sh("ls -A tree"), ".git\nf");
    assert_eq!(
        in_folder(
            "tree",
            "probe 'write ../repo/.git/hooks/pre-commit' 'write ../repo/.git/config' 'write .git'"
        )
        .ok(),
        "EPERM\nEPERM\nEPERM"
    );
    assert_eq!(
        in_folder(
            "repo",
            "probe 'write .git/hooks/pre-commit' 'write .git/commondir' 'rename .git old'"
        )
        .ok(),
        "EPERM\nEPERM\nEXDEV"
    );
    // A `.git` file that the repository does not confirm opens nothing.
    lab.sh("mkdir forged; cp tree/.git forged/");
    assert_eq!(
        in_folder("forged", "probe 'read ../repo/.git/HEAD'; mkdir new; git init -q new").ok(),
        "EACCES"
    );
}

#[test]
fn a_c_program_builds_and_built_in_denies_are_anchored() {
    let lab = Lab::new();
    lab.file("a.c", "#include <stdio.h>\nint main(void) { puts(\"built\"); }");
    lab.file(".env", "secret");
    let script = "cc a.c && ./a.out; mkdir -p node_modules/p/.vscode; echo x > node_modules/p/.env; probe 'read .env' 'mkdir .vscode'";
    assert_eq!(lab.script(&WORKSPACE, script).ok(), "built\nEPERM\nEPERM");
}

#[test]
fn a_hidden_denial_is_named_with_its_fix() {
    let lab = Lab::new();
    lab.sh("mkdir -p ../data ../.ssh; touch ../data/table ../.ssh/id");
    let output =
        lab.script(&WORKSPACE, "sh -c 'cat ../data/table; cat ../.ssh/id; true' 2>/dev/null");
    let lines = Vec::from_iter(output.stderr.lines());
    assert!(
        lines.len() == 2
            && lines[0].contains("cat[")
            && lines[0].ends_with("add \"/run/lab/data/table\" to fs.read"),
        "{lines:#?}"
    );
    assert!(lines[1].contains("credential"), "{lines:#?}");
    assert_eq!(lab.beadle(&["why", "--json"]).rows()[0]["target"], "/run/lab/data/table");
    lab.script(&json!({"fs": {"read": ["/run/lab/data/table"]}}), "cat ../data/table").ok();
}

#[test]
fn like_denials_share_a_line_whose_rule_allows_them_all() {
    let lab = Lab::new();
    lab.sh("mkdir -p ../many; cd ../many; touch a b c d");
    let summary = lab
        .script(&WORKSPACE, "cat ../many/a ../many/b ../many/c ../many/d 2>/dev/null || true")
        .stderr;
    assert!(
        summary.lines().count() == 1
            && summary.contains("a and 3 more")
            && summary
                .contains("add \"/run/lab/many/*\" to fs.read, which also opens any credential"),
        "{summary}"
    );
}
