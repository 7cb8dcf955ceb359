//! `beadle run` as a parent: statuses, privileges, signals, and what is left afterwards.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::{Background, Lab, Output, Session, eventually, sh};
use crate::support::{runtime, whoami};

#[test]
fn the_exit_status_is_the_commands_or_says_what_failed() {
    let lab = Lab::new();
    lab.sh("echo data > plain");
    let status = |command: &[&str]| lab.run(&workspace(), command).status;
    assert_eq!(status(&["sh", "-c", "exit 7"]), 7);
    assert_eq!(status(&["sh", "-c", "kill -TERM $$"]), 143);
    assert_eq!(status(&["./plain"]), 126);
    assert_eq!(status(&["no-such-command"]), 127);
    lab.run(&json!({"profiles": []}), &["/bin/true"]).fails(126, &["fs.exec", "/usr/bin/true"]);
    lab.run(&json!({"fs": {"raed": []}}), &["touch", "ran"]).fails(125, &["raed", "read"]);
    assert_eq!(lab.sh("ls"), "plain");
    let quiet = lab.run(&workspace(), &["echo", "only this"]);
    assert_eq!((quiet.stdout.as_str(), quiet.stderr.as_str()), ("only this", ""));
}

#[test]
fn the_command_has_no_privilege_and_only_three_descriptors() {
    let lab = Lab::new();
    let report =
        "grep -E '^(Cap|NoNewPrivs)' /proc/self/status | tr -d '0\\t\\n'; echo; ls /proc/$$/fd";
    let output = Output::of(
        Command::new("sh")
            .args(["-c", "exec 7</etc/shadow; exec beadle run -- sh -c \"$0\"", report])
            .current_dir(&lab.dir),
    );
    // Only root can empty the bounding set. Under `no_new_privs` nothing comes of it.
    let bounding = if whoami() == "root" {
        "".into()
    } else {
        sh("grep CapBnd /proc/self/status | cut -f2 | tr -d 0")
    };
    assert_eq!(
        output.ok(),
        format!("CapInh:CapPrm:CapEff:CapBnd:{bounding}CapAmb:NoNewPrivs:1\n0\n1\n2")
    );
}

#[test]
fn the_command_runs_as_the_invoking_user() {
    let lab = Lab::new();
    let identity = ["sh", "-c", "echo $(id -u) $(id -G) $HOME; touch $TMPDIR/f"];
    assert_eq!(
        Output::of(&mut lab.confined(&json!({}), &["--user", "nobody"], &identity)).ok(),
        "65534 65534 /nonexistent"
    );
    assert_eq!(
        Output::of(
            lab.confined(&json!({}), &[], &identity).env("SUDO_UID", "1").env("SUDO_GID", "1")
        )
        .ok(),
        "1 1 /usr/sbin"
    );
    Output::of(&mut lab.confined(&json!({}), &["--user", "no-one"], &identity))
        .fails(125, &["no-one"]);
}

#[test]
fn the_environment_is_an_allow_list() {
    let lab = Lab::new();
    let policy = json!({"env": {"pass": ["NPM_*"], "set": {"AT": "${CWD}"}}});
    let mut run = lab.confined(
        &policy,
        &["--env", "NAMED", "--env", "GIVEN=1"],
        &["sh", "-c", "echo $TOKEN-$NPM_X-$NAMED-$GIVEN-$AT"],
    );
    run.envs([("TOKEN", "secret"), ("NPM_X", "x"), ("NAMED", "n")]);
    assert_eq!(Output::of(&mut run).ok(), format!("-x-n-1-{}", lab.dir));
}

#[test]
fn a_daemonised_child_ends_with_the_command() {
    let lab = Lab::new();
    let pid = lab.script(&json!({}), "setsid sleep 1000 >/dev/null 2>&1 & echo $!").ok();
    eventually("the daemonised child died", || {
        fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty().then_some(())
    });
    let id =
        lab.beadle(&["status", "last", "--json"]).rows()[0]["run_id"].as_str().unwrap().to_owned();
    assert_eq!(sh(&format!("find /sys/fs/cgroup {} -name '*{id}*'", runtime())), "");
}

#[test]
fn a_signal_to_the_launcher_reaches_the_command() {
    let lab = Lab::new();
    let mut session = lab.session(&json!({}), &[]);
    kill_process(Pid::from_child(&session.launcher.0), Signal::TERM).unwrap();
    eventually("the launcher ended", || session.launcher.0.try_wait().unwrap());
    assert_eq!(session.wait(), Some(143));
}

#[test]
fn ps_status_and_kill_find_a_run_by_name_or_prefix() {
    let lab = Lab::new();
    let mut session = lab.session(&json!({"budgets": {"heap_objects": 3}}), &["--name", "worker"]);
    assert!(
        lab.beadle(&["ps", "--json"])
            .rows()
            .iter()
            .any(|row| row["name"] == "worker" && row["run_id"] == *session.id)
    );
    assert_eq!(
        lab.beadle(&["status", &session.id[..6], "--json"]).rows()[0]["budgets"]["heap_objects"]["limit"],
        3
    );
    lab.beadle(&["kill", "worker"]).ok();
    assert_eq!(session.wait(), Some(137));
    assert!(!lab.beadle(&["ps"]).ok().contains("worker"));
    assert!(
        lab.beadle(&["status", "worker"]).ok().contains(&format!("`beadle kill` by {}", whoami()))
    );
    lab.beadle(&["kill", "nobody-by-this-name"]).fails(1, &["there is no run"]);
}

#[test]
fn members_of_the_group_start_runs_and_see_only_their_own() {
    let lab = Lab::new();
    sh("echo 'beadle:x:977:' >> /etc/group");
    let as_user = |ids: &str, arguments: &str| {
        let script = format!("HOME=/nowhere exec setpriv {ids} beadle {arguments}");
        Output::of(Command::new("sh").args(["-c", &script]).current_dir(&lab.dir))
    };
    let (member, stranger) =
        ("--reuid 1001 --regid 1001 --groups 977", "--reuid 1002 --regid 1002 --clear-groups");
    let roots = lab.session(&json!({}), &["--name", "roots"]);
    assert_eq!(as_user(member, "run -- id -u").ok(), "1001");
    assert!(as_user(member, "audit show --run last").ok().contains("/usr/bin/id"));
    as_user(stranger, "run -- true").fails(125, &["group `beadle`"]);
    as_user(member, "run --user root -- true").fails(125, &["only root"]);
    assert_eq!(as_user(member, "ps --json").ok(), "");
    assert_eq!(as_user(stranger, "audit show --json").ok(), "");
    as_user(member, "kill roots").fails(1, &["there is no run"]);
    as_user(member, &format!("cap revoke {}", roots.capability("fs.read", "profile:base")))
        .fails(1, &["E_NOT_FOUND"]);
    as_user(member, "halt").fails(1, &["needs root"]);

    // A grant shows where a link leads only to someone who could read the link.
    lab.sh("mkdir -m 700 private; ln -s /srv/hidden private/link; ln -s /srv/shown link");
    let own = lab.session(&json!({}), &["--user", "nobody"]);
    let grant = |link: &str| {
        let arguments = format!("cap grant {} fs.read {} --json", own.id, lab.path(link));
        as_user("--reuid 65534 --regid 65534 --clear-groups", &arguments).ok()
    };
    assert!(grant("link").contains("/srv/shown") && !grant("private/link").contains("hidden"));
}

#[test]
fn a_connection_that_outlives_its_process_does_not_speak_for_the_next_with_that_id() {
    let lab = Lab::new();
    // A child connects, has one answer and ends. Its parent keeps the connection.
    let script = r#"$| = 1; socket(S, 1, 1, 0);
        unless ($pid = fork) { connect(S, pack('Sa108', 1, glob '/run/beadle/*/control')) or die; syswrite S, "?\n"; <S>; exit }
        wait; print "ok $pid\n" for scalar <STDIN>; while (<STDIN>) { syswrite S, $_; print 'ok ', scalar <S> }"#;
    let mut stale = Session::start(&lab, Command::new("perl").args(["-e", script]));
    let pid: u32 = stale.id.parse().unwrap();
    let mut victim = eventually("a launcher got that id", || {
        let mut command = lab.confined(&json!({}), &[], &["probe"]);
        std::fs::write("/proc/sys/kernel/ns_last_pid", (pid - 1).to_string()).unwrap();
        Some(Session::start(&lab, &mut command)).filter(|session| session.launcher.0.id() == pid)
    });
    let finish = json!({"jsonrpc": "2.0", "id": 1, "method": "run.finish", "params": {"run_id": victim.id, "status": 0}});
    assert!(stale.value(&finish.to_string()).contains("E_NOT_FOUND"));
    victim.expect(&[("read /etc/passwd", "ok")]);
    victim.end();
}

#[test]
fn the_built_in_policy_refuses_a_workspace_that_is_too_wide() {
    let lab = Lab::new();
    for place in ["/", "/root", "/home"] {
        Output::of(lab.confined(&Value::Null, &[], &["true"]).current_dir(place))
            .fails(125, &[place, "--policy"]);
    }
}

#[test]
fn a_run_cannot_change_its_own_policy_file() {
    let lab = Lab::new();
    lab.file("conf/policy.json", workspace().to_string());
    let steps = ["write conf/policy.json", "rename conf moved", "write conf/other"];
    assert_eq!(
        lab.beadle(&[&["run", "--policy", "conf/policy.json", "--", "probe"], &steps[..]].concat())
            .ok(),
        "EPERM\nEXDEV\nok"
    );
}

#[test]
fn the_terminal_and_job_control_work_as_without_beadle() {
    let lab = Lab::new();
    lab.file("job", "#!/bin/sh\ntrap 'echo got-INT' INT; trap 'echo size-$(stty size | tr \" \" x)' WINCH; echo job-up\nuntil [ \"$w\" = end ]; do read w; echo \"read-$w\"; done; exit 9");
    let mut terminal =
        File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap());
    unlockpt(&terminal).unwrap();
    let name = ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
    let shell = format!("exec setsid -c bash --norc -i <>{name} >&0 2>&0");
    let _shell = Background(
        Command::new("sh")
            .args(["-c", &shell])
            .current_dir(&lab.dir)
            .env("TERM", "dumb")
            .spawn()
            .unwrap(),
    );
    let (screen, mut reader) = (Arc::new(Mutex::new(String::new())), terminal.try_clone().unwrap());
    let shown = screen.clone();
    std::thread::spawn(move || {
        let mut bytes = [0; 1024];
        while let Ok(count @ 1..) = reader.read(&mut bytes) {
            shown.lock().unwrap().push_str(&String::from_utf8_lossy(&bytes[..count]));
        }
    });
    let see = |text: &str| {
        eventually(&format!("the terminal showed {text}"), || {
            screen.lock().unwrap().contains(text).then_some(())
        })
    };
    for (keys, expected) in [
        ("beadle run -- ./job\n", "job-up"),
        ("\x03", "got-INT"),
        ("\x1a", "Stopped"),
        ("fg\none\n", "read-one"),
    ] {
        terminal.write_all(keys.as_bytes()).unwrap();
        see(expected);
    }
    rustix::termios::tcsetwinsize(
        &terminal,
        rustix::termios::Winsize { ws_row: 31, ws_col: 97, ws_xpixel: 0, ws_ypixel: 0 },
    )
    .unwrap();
    see("size-31x97");
    terminal.write_all(b"end\necho status-$?\n").unwrap();
    see("status-9");
    assert_eq!(screen.lock().unwrap().matches("got-INT").count(), 1);
}
