//! Brokers that start, die and halt.

use std::process::Stdio;

use serde_json::json;

use crate::files::workspace;
use crate::support::hosts::local_echo;
use crate::support::{Daemon, Lab, STATE, eventually, sh};
use crate::support::{either, is_landlock, runtime};

#[test]
fn the_next_broker_adopts_a_run_with_its_revocations_budgets_and_records() {
    let (lab, echo) = (Lab::new(), local_echo("127.0.0.1"));
    crate::support::hosts::start();
    lab.sh("touch revoked granted meanwhile");
    let policy = json!({
        "fs": {"read": ["${CWD}/revoked", "${CWD}/meanwhile"], "write": ["${CWD}/out"]},
        "net": {"connect": [format!("ip:{echo}"), "dns:web.test:7"]},
        "budgets": either(json!({"file_bytes": 100}), json!({"heap_objects": 1})), });
    let mut session = lab.session(&policy, &[]);
    session.revoke("fs.read", "revoked");
    lab.beadle(&["cap", "grant", &session.id, "fs.read", "${CWD}/granted"]).ok();
    let object = session.call("heap.alloc", json!({"value": "kept"})).unwrap();
    session.expect(&[
        ("hold f out w", "ok"),
        ("io write 60 f", "ok 60"),
        ("close broker", "ok"),
        ("resolve web.test", "ok 198.51.100.2"),
    ]);

    Daemon::shared().kill();
    session.expect(&[
        ("read meanwhile", "ok"),
        ("read /etc/shadow", "EACCES"),
        (&format!("connect {echo}"), "EACCES"),
        ("call {}", "ECONNREFUSED"),
    ]);
    drop(Daemon::shared());

    session.expect(&[
        ("read revoked", "EACCES"),
        ("read granted", "ok"),
        ("connect 198.51.100.2:7", "ok"),
        ("io write 41 f", either("ENOSPC", "ok 41")),
        (&format!("connect {echo}"), "ok"),
    ]);
    assert_eq!(session.call("fs.open", json!({"path": "revoked"})), Err("E_CAP_REVOKED".into()));
    assert_eq!(session.call("heap.read", json!({"id": object["id"]})).unwrap()["value"], "kept");
    assert_eq!(session.call("heap.alloc", json!({"value": 1})).is_err(), is_landlock());
    let log = session.end();
    assert_eq!(log.find("fs.read", "meanwhile").len(), 1);
    log.has("fs.read", "/etc/shadow", "E_CAP_MISSING");
    log.has("net.connect", &echo, "E_AUDIT_UNAVAILABLE");
    assert_eq!(lab.entries(&"0".repeat(32), 1).last().unwrap()["unclean_stop"], true);
    lab.beadle(&["audit", "verify"]).ok();
}

#[test]
fn a_run_whose_first_entry_cannot_be_read_does_not_keep_a_broker_from_starting() {
    let lab = Lab::new();
    let id = "ab".repeat(16);
    Daemon::shared().kill();
    let database = rusqlite::Connection::open(format!("{STATE}/audit.db")).unwrap();
    database.execute("INSERT INTO runs (seq, id, uid) VALUES (0, unhex(?), 0)", [&id]).unwrap();
    drop(Daemon::shared());
    assert!(lab.entries(&id, 11)[0]["ended_by"].as_str().unwrap().contains("is damaged"));
}

#[test]
fn a_run_that_lost_its_launcher_and_its_broker_keeps_its_last_records() {
    let lab = Lab::new();
    let mut session = lab.session(&workspace(), &[]);
    let tmpdir = session.value("env TMPDIR");
    Daemon::shared().kill();
    session.expect(&[("mkdir meanwhile", "ok")]);
    session.launcher.0.kill().unwrap();
    drop(Daemon::shared());
    let ending = eventually("the run was closed", || lab.entries(&session.id, 11).pop());
    assert_eq!(ending["ended_by"], "the loss of its launcher");
    lab.log(&session.id).has("fs.write mkdir", "/meanwhile", "allow");
    eventually("its TMPDIR went", || (!std::path::Path::new(&tmpdir).exists()).then_some(()));
}

#[test]
fn a_killed_launcher_takes_its_run_along() {
    let lab = Lab::new();
    let mut session = lab.session(&json!({}), &[]);
    let tmpdir = session.value("env TMPDIR");
    session.launcher.0.kill().unwrap();
    eventually("the run was closed", || lab.entries(&session.id, 11).pop());
    eventually("its TMPDIR went", || (!std::path::Path::new(&tmpdir).exists()).then_some(()));
}

#[test]
fn runs_with_no_daemon_start_one_broker_which_leaves_when_idle() {
    let lab = Lab::new();
    Daemon::shared().kill();
    let starts = || lab.entries(&"0".repeat(32), 1).len();
    let before = starts();
    let runs = Vec::from_iter((0..4).map(|n| {
        lab.confined(&workspace(), &[], &["touch", &n.to_string()])
            .stdout(Stdio::null())
            .spawn()
            .unwrap()
    }));
    assert!(runs.into_iter().all(|mut run| run.wait().unwrap().success()));
    assert_eq!((starts() - before, lab.sh("echo *").as_str()), (1, "0 1 2 3"));
    lab.beadle(&["audit", "verify"]).ok();
    eventually("the broker left", || {
        sh(&format!("ls {}/*", runtime())).lines().all(|name| name != "control").then_some(())
    });
}

#[test]
fn a_daemon_takes_the_runs_of_a_stand_in_that_was_still_starting() {
    let lab = Lab::new();
    let mut session = lab.session(&json!({}), &[]);
    let mut daemon = Daemon::shared();
    daemon.kill();
    assert!(lab.beadle(&["ps"]).ok().contains(&session.id[..8]));
    // To others, a broker that loads its hooks holds the lock and has no socket.
    let folder = sh(&format!("dirname {}/*/control", runtime()));
    sh(&format!("cd {folder}; mv control starting"));
    std::thread::scope(|scope| {
        scope.spawn(|| sh(&format!("sleep 2; cd {folder}; mv starting control")));
        daemon.start(&[]);
    });
    lab.beadle(&["daemon"]).fails(125, &[&format!("(process {}) already serves", daemon.pid())]);
    lab.beadle(&["stop"]).fails(1, &["live runs"]);
    drop(daemon);
    session.expect(&[("read /etc/shadow", "EACCES")]);
    session.call("budget.status", json!({})).unwrap();
    session.end().has("fs.read", "/etc/shadow", "E_CAP_MISSING");
}

#[test]
fn an_upgrade_swaps_the_hooks_with_no_open_moment() {
    let lab = Lab::new();
    let links = || sh("ls -d /sys/fs/bpf/beadle-*/links-Core-* | sed 's/.*Core-//; s/-.*//'");
    let (old, new) = (links(), "0123456789abcdef");
    let upgraded = lab.path("beadle");
    sh(&format!(
        "perl -0777 -pe 's/{old}/{new}/g' /usr/local/bin/beadle > {upgraded}; chmod +x {upgraded}"
    ));
    let mut session = lab.session(&json!({}), &[]);
    let mut daemon = Daemon::shared();
    daemon.kill();
    std::thread::scope(|scope| {
        let swapping = scope.spawn(|| {
            let mut next = Daemon::default();
            next.start_as(&upgraded, &["--debug"]);
            next
        });
        while !swapping.is_finished() {
            session.expect(&[("times 5 read /etc/shadow", "ok 0"), ("read /etc/passwd", "ok")]);
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        *daemon = swapping.join().unwrap();
    });
    assert_eq!(links(), new);
    session.expect(&[("read /etc/shadow", "EACCES")]);
    eventually("--debug showed the hooks' log", || {
        Daemon::output().contains("refusal 1").then_some(())
    });
    daemon.restart(&[]);
    drop(daemon);
    session.end();
}

#[test]
fn hooks_that_a_killed_broker_was_detaching_do_not_stay() {
    let (lab, policy) =
        (Lab::new(), json!({"fs": {"write": ["${CWD}/out"]}, "budgets": {"file_bytes": 100}}));
    let mut session = lab.session(&policy, &[]);
    Daemon::shared().kill();
    sh("cd /sys/fs/bpf/beadle-*/links-Watch-*/..; mv links-Watch-* leaving");
    drop(Daemon::shared());
    session.expect(&[
        ("hold f out w", "ok"),
        ("io write 60 f", "ok 60"),
        ("io write 41 f", "ENOSPC"),
    ]);
    assert!(!sh("ls /sys/fs/bpf/beadle-*").contains("leaving"));
    session.end();
}

#[test]
fn metrics_are_served_only_when_asked_for() {
    let lab = Lab::new();
    let scrape = || sh("curl -s http://127.0.0.1:9464/metrics || true");
    assert_eq!(scrape(), "");
    Daemon::shared().restart(&["--metrics", "127.0.0.1:9464"]);
    let mut session = lab.session(&json!({}), &[]);
    session.expect(&[("times 3 read /etc/shadow", "ok 0")]);
    session.call("tool.authorize", json!({"server": "s", "tool": "t"})).unwrap_err();
    session.call("last_denial", json!({})).unwrap();
    let page = scrape();
    Daemon::shared().restart(&[]);
    let counts = [
        r#"total{source="kernel",verdict="deny"} 3"#,
        r#"total{source="broker",verdict="deny"} 1"#,
    ];
    for line in counts.into_iter().chain([
        "beadle_record_lag_bytes 0",
        "beadle_runs 1",
        "beadle_fsync_seconds_bucket",
    ]) {
        assert!(page.contains(line), "no {line} in {page}");
    }
    assert!(!page.contains("beadle_fsync_seconds_count 0"));
}

#[test]
fn halt_freezes_revokes_and_outlasts_a_restart() {
    let lab = Lab::new();
    lab.file("f", "");
    let mut session = lab.session(&workspace(), &[]);
    lab.beadle(&["halt"]).ok();
    session.tell("read f");
    assert!(session.is_silent());
    assert!(
        lab.beadle(&["cap", "list", &session.id, "--json"])
            .rows()
            .iter()
            .all(|row| row["state"] == "revoked")
    );
    assert_eq!(lab.beadle(&["audit", "verify", "--json"]).rows()[0]["unanchored"], 0);
    Daemon::shared().restart(&[]);
    let refused = lab.run(&workspace(), &["true"]);
    assert!(session.is_silent());
    lab.beadle(&["resume"]).ok();
    refused.fails(125, &["halted", "beadle resume"]);
    if is_landlock() {
        assert_eq!(
            (session.wait(), session.overhear(100)),
            (Some(137), None),
            "it holds revoked files"
        );
    } else {
        assert_eq!(session.hear(), "EACCES");
    }
    lab.run(&workspace(), &["true"]).ok();
}

/// Changes the log by `sql`, sees the broker halt and write nothing, and then undoes it by
/// `repair`.
fn tamper(sql: &str, repair: &str, restart: bool) {
    let lab = Lab::new();
    let database = rusqlite::Connection::open(format!("{STATE}/audit.db")).unwrap();
    let evidence = || {
        database
            .query_one("SELECT count(*) || ' ' || sum(length(request)) FROM entries", [], |row| {
                row.get::<_, String>(0)
            })
            .unwrap()
    };
    let mut session = lab.session(&workspace(), &[]);
    lab.beadle(&["audit", "anchor"]).ok();
    database.execute_batch(sql).unwrap();
    if restart {
        Daemon::shared().restart(&[]);
    } else {
        lab.run(&workspace(), &["true"]).fails(125, &["broken"]);
    }
    eventually("the broker halted", || Daemon::output().contains("halting").then_some(()));
    eventually("the run froze", || {
        sh(either(
            "cat /sys/fs/cgroup/beadle-*-*/cgroup.events",
            "ps -C probe -o state= | sed 's/T/frozen 1/'",
        ))
        .contains("frozen 1")
        .then_some(())
    });
    let found = evidence();
    session.tell("ready");
    assert!(session.is_silent());
    lab.run(&workspace(), &["true"]).fails(125, &["halted"]);
    lab.beadle(&["resume"]).fails(1, &["broken"]);
    lab.beadle(&["audit", "verify"]).fails(1, &["is bad"]);
    assert_eq!(evidence(), found);

    database.execute_batch(repair).unwrap();
    Daemon::shared().restart(&[]);
    lab.beadle(&["resume"]).ok();
    // The halt's revocations could not be logged, and the next broker has made up for that.
    if is_landlock() {
        return assert_eq!(session.wait(), Some(137));
    }
    assert_eq!(session.hear(), "ok");
    session.expect(&[("read /etc/passwd", "EACCES")]);
    session.end();
}

#[test]
fn a_changed_head_halts_the_broker_at_its_next_commit() {
    let last = "WHERE seq = (SELECT max(seq) FROM entries)";
    tamper(
        &format!("UPDATE entries SET op = op + 100 {last}"),
        &format!("UPDATE entries SET op = op - 100 {last}"),
        false,
    );
}

#[test]
fn a_broker_that_starts_on_a_changed_tail_halts_and_adds_nothing() {
    let last = "WHERE seq = (SELECT max(seq) FROM entries)";
    // The repair names the head again, so it fails if the broker has appended anything.
    tamper(
        &format!("UPDATE entries SET op = op + 100 {last}"),
        &format!("UPDATE entries SET op = op - 100 {last}"),
        true,
    );
}

#[test]
fn a_break_before_the_last_anchor_is_found_in_the_background() {
    tamper(
        "UPDATE entries SET op = op + 100 WHERE seq = 1",
        "UPDATE entries SET op = op - 100 WHERE seq = 1",
        true,
    );
}

#[test]
fn a_kernel_that_would_not_enforce_starts_no_command() {
    let lab = Lab::new();
    lab.sh("echo lockdown,capability,yama > lsm; mount --bind lsm /sys/kernel/security/lsm");
    let (doctor, run) = (
        lab.beadle(&["doctor", "--enforcer", "ebpf"]),
        lab.beadle(&[
            "--enforcer",
            "ebpf",
            "--state-dir",
            "/run/other-state",
            "run",
            "--",
            "touch",
            "ran",
        ]),
    );
    lab.sh("umount /sys/kernel/security/lsm");
    doctor.fails(1, &["lsm=lockdown,capability,yama,bpf"]);
    run.fails(125, &["LSM list", "lsm=lockdown,capability,yama,bpf"]);
    assert_eq!(lab.sh("ls"), "lsm");
}

#[test]
fn a_load_that_the_kernel_refuses_starts_no_command() {
    let lab = Lab::new();
    lab.beadle(&["doctor"]).ok();
    for (lacking, refused) in [("-sys_admin,-bpf", "maps"), ("-sys_admin,-perfmon", "hook `")] {
        let output = lab.sh(&format!(
            "setpriv --bounding-set={lacking} beadle --enforcer ebpf --state-dir /run/refused run -- touch ran 2>&1 || echo status $?
            setpriv --bounding-set={lacking} beadle --state-dir /run/refused run -- echo fell-back 2>&1
             beadle --state-dir /run/refused stop || true"
        ));
        assert!(
            [
                "cannot enforce",
                refused,
                "use a host",
                "status 125",
                "using the Landlock enforcer",
                "fell-back"
            ]
            .iter()
            .all(|words| output.contains(words)),
            "{output}"
        );
        assert_eq!(lab.sh("ls"), "");
    }
}

#[test]
fn a_broker_that_a_launcher_starts_in_place_of_a_dead_one_blocks_no_signal() {
    let lab = Lab::new();
    let mut session = lab.session(&json!({}), &[]);
    let mut daemon = Daemon::shared();
    daemon.kill();
    // To close its run the launcher starts a broker, while it has its own signals blocked.
    assert_eq!(session.wait(), Some(0));
    let pid = sh("pgrep -f 'daemon --on-deman[d]'");
    assert_eq!(sh(&format!("grep SigBlk /proc/{pid}/status | cut -f2")), "0000000000000000");
    daemon.start(&[]);
}
