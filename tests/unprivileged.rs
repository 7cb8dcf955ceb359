//! An ordinary user on this machine, with no flag and nothing set up.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::{Desk, Output};

/// A home with a project in it. When the tests run as root, they go as `nobody`, with a copy of the
/// binary that it can reach.
struct User(Desk);

impl User {
    fn new() -> Self {
        // Not in `/tmp`, where `base` has rules of its own.
        let user = Self(Desk(tempfile::tempdir_in("/var/tmp").unwrap()));
        fs::set_permissions(&user.0.0, fs::Permissions::from_mode(0o777)).unwrap();
        // By another process: a descriptor open for writing here could leak into a sibling test's fork.
        let mut install = Command::new("install");
        Output::of(install.arg(env!("CARGO_BIN_EXE_beadle")).arg(user.0.0.path())).is(0, &[]);
        user.sh("mkdir home home/project; echo private > home/notes").is(0, &[]);
        user
    }

    fn sh(&self, script: &str) -> Output {
        let (mut shell, desk) = (Command::new("sh"), self.0.0.path());
        if rustix::process::geteuid().is_root() {
            shell.uid(65534).gid(65534);
        }
        shell
            .env_clear()
            .env("HOME", desk.join("home"))
            .env("PATH", format!("{}:/usr/bin:/bin", desk.display()));
        Output::of(
            shell
                .args(["-ec", &format!("cd ~/project 2>/dev/null || true\n{script}")])
                .current_dir(desk),
        )
    }
}

impl Drop for User {
    fn drop(&mut self) {
        self.sh("beadle stop || XDG_STATE_HOME=~/state beadle stop");
    }
}

#[test]
fn a_command_is_confined_explained_and_logged_by_the_users_own_broker() {
    let user = User::new();
    let ran = user.sh("beadle run -- sh -c 'echo made > f; cat ~/notes; cat f'");
    ran.is(0, &["made", "Permission denied", "denied: cat", "/home/notes"]);
    assert_eq!(ran.text.matches("using the Landlock enforcer").count(), 1, "{ran:?}");
    assert!(!ran.text.contains("private"));
    user.sh("beadle why").is(0, &["/home/notes", "E_CAP_MISSING"]);
    user.sh("beadle audit show --run last").is(0, &["allow fs.write    create", "/project/f"]);
    user.sh("beadle status last --json").is(0, &[r#""enforcer":"landlock""#]);
    user.sh("beadle audit verify; stat -c %a ~/.local/state/beadle").is(0, &["700"]);
    user.sh("beadle audit export").is(0, &["landlock"]);
    // Whoever asks for it needs no telling.
    assert_eq!(user.sh("beadle run --enforcer landlock -- true").text, "");
}

#[test]
fn the_state_follows_xdg_state_home() {
    let user = User::new();
    user.sh("export XDG_STATE_HOME=~/state; beadle run -- true; ls -A ~ ~/state/beadle")
        .is(0, &["audit.db"]);
    user.sh("test ! -e ~/.local").is(0, &[]);
}

#[test]
fn what_cannot_be_kept_exits_125_with_the_key_and_the_remedy_and_starts_nothing() {
    let user = User::new();
    user.sh("beadle run --enforcer ebpf -- touch ran").is(125, &["needs root", "sudo"]);
    user.sh("beadle run --policy none.json -- touch ran").is(125, &["none.json"]);
    user.sh("beadle run --polcy p -- touch ran").is(125, &["--policy"]);
    for (rules, words) in [
        (r#""enforcer": "ebpf""#, ["enforcer: ", "remove the key"]),
        (r#""budgets": {"file_bytes": 9}"#, ["budgets.file_bytes", "eBPF"]),
        (r#""budgets": {"bytes": 9}"#, ["budgets.bytes", "eBPF"]),
        (r#""net": {"unix": [{"pattern": "/s", "ttl_ms": 9}]}"#, ["net.unix", "remove ttl_ms"]),
    ] {
        let policy = format!(r#"{{"fs": {{"write": ["${{CWD}}/**"]}}, {rules}}}"#);
        user.sh(&format!("echo '{policy}' > p.json; beadle run --policy p.json -- touch ran"))
            .is(125, &words);
    }
    user.sh("test ! -e ran").is(0, &[]);
}

#[test]
fn doctor_names_the_enforcer_and_what_the_other_would_add() {
    let user = User::new();
    user.sh("beadle doctor")
        .is(0, &["enforcer     landlock", "it would add", "needs root", "This host can enforce"]);
    user.sh("beadle doctor --enforcer ebpf").is(1, &["needs root", "cannot enforce"]);
}

#[test]
fn listings_need_no_broker_when_nothing_has_run() {
    let desk = Desk::new();
    assert_eq!(desk.beadle(&["ps", "--json"]).text, "");
    desk.beadle(&["audit", "show"]).is(1, &["nothing has run yet"]);
}
