//! A run stays within the limits of its caller's cgroup, and ends with it.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::hosts::local_echo;
use crate::support::{Daemon, Lab, Output, Session, eventually, sh};

/// Prints how many of thirty children it could start.
pub const FORK_THIRTY: &str =
    "for (1..30) { $p = fork; if ($p eq q(0)) { sleep 99; exit } $n++ if $p } print $n";
const SLICE: &str = "/sys/fs/cgroup/test.slice";
const SERVICE: &str = "/sys/fs/cgroup/test.slice/a.service";

/// Whether a process has exactly this command line.
pub fn running(command: &str) -> bool {
    let line = command.replace(' ', "\0") + "\0";
    let mut processes = fs::read_dir("/proc").unwrap().flatten();
    processes.any(|entry| {
        fs::read(entry.path().join("cmdline")).is_ok_and(|found| found == line.as_bytes())
    })
}

/// A cgroup as systemd makes one for a service.
struct Service;

impl Service {
    /// `setup` runs in its folder.
    fn new(setup: &str) -> Self {
        sh(&format!(
            "mkdir -p {SERVICE}; cd {SERVICE}
             for above in ../.. ..; do echo +pids +memory +cpu +cpuset > $above/cgroup.subtree_control; done
             {setup}"
        ));
        Self
    }

    /// `command`, started in the cgroup `below` this one.
    fn enter(&self, below: &str, command: &Command) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", &format!("echo 0 > {SERVICE}/{below}/cgroup.procs; exec \"$@\""), "sh"]);
        shell.arg(command.get_program()).args(command.get_args());
        shell.current_dir(command.get_current_dir().unwrap());
        shell
    }

    fn run(&self, lab: &Lab, policy: &Value, command: &[&str]) -> Output {
        Output::of(&mut self.enter("", &lab.confined(policy, &[], command)))
    }

    fn session<'a>(&self, lab: &'a Lab, policy: &Value) -> Session<'a> {
        Session::start(lab, &mut self.enter("", &lab.confined(policy, &[], &["probe"])))
    }

    /// Kills and removes it, and all below it.
    fn stop(&self) {
        sh(&format!("echo 1 > {SERVICE}/cgroup.kill"));
        remove(SERVICE);
    }
}

fn remove(cgroup: &str) {
    eventually("the cgroup could be removed", || {
        let _ = Command::new("find").args([cgroup, "-depth", "-type", "d", "-delete"]).output();
        (!fs::exists(cgroup).unwrap()).then_some(())
    });
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = fs::write(format!("{SLICE}/cgroup.kill"), "1");
        remove(SLICE);
        // They would slow the other tests down.
        let _ = fs::write("/sys/fs/cgroup/cgroup.subtree_control", "-cpu -cpuset");
    }
}

/// The first runs inside its caller's cgroup, and the second beside it.
fn both_places() -> [Value; 2] {
    [json!({}), json!({"budgets": {"processes": 100, "memory_bytes": 1 << 30}})]
}

/// Waits until the run is closed and has left nothing behind, and gives what ended it.
fn ending(lab: &Lab, id: &str) -> Value {
    let ending = eventually("the run was closed", || lab.entries(id, 11).pop());
    let remains = || {
        sh(&format!(
            "find /sys/fs/cgroup /run/beadle -name '*{id}*' || true; grep -hv '^#' /sys/fs/bpf/beadle-*/maps-1/RUNS || true"
        ))
    };
    eventually("nothing was left", || remains().is_empty().then_some(()));
    ending["ended_by"].clone()
}

#[test]
fn the_callers_limit_on_processes_holds_with_and_without_a_budget() {
    let (lab, service) = (Lab::new(), Service::new("echo 12 > pids.max"));
    let forked = |budgets| {
        service.run(&lab, &json!({"budgets": budgets}), &["perl", "-e", FORK_THIRTY]).ok()
    };
    // The command is one of the twelve, and inside the caller's cgroup so is `beadle run`.
    assert_eq!(forked(json!({})), "10");
    assert_eq!(forked(json!({"wall_time_ms": 600_000})), "10");
    assert_eq!(forked(json!({"processes": 100})), "11");
    assert_eq!(forked(json!({"memory_bytes": 1 << 30})), "11");
    assert_eq!(forked(json!({"processes": 4})), "3");
    assert_eq!(sh(&format!("cat {SERVICE}/cgroup.type; find {SLICE} -name 'beadle*'")), "domain");
    sh(&format!("echo max > {SERVICE}/pids.max"));
    assert_eq!(forked(json!({})), "30");
}

#[test]
fn the_callers_limit_on_memory_holds_with_and_without_a_budget() {
    let (lab, service) = (Lab::new(), Service::new("echo 100M > memory.max"));
    let script = "for size in 10 200; do perl -e '$x = q(x) x ($ARGV[0] << 20)' $size && echo fits || echo died; done";
    for policy in both_places() {
        assert_eq!(service.run(&lab, &policy, &["sh", "-c", script]).ok(), "fits\ndied");
    }
}

#[test]
fn a_run_beside_its_caller_has_the_limits_of_every_cgroup_that_it_left() {
    let lab = Lab::new();
    let service = Service::new(
        "echo 50 > pids.max; echo 900M > memory.high; echo 90000 100000 > cpu.max; echo 70 > cpu.weight
         echo 0 > cpuset.cpus; mkdir worker",
    );
    // With a process in the service's own cgroup, no sibling of `worker` can have a controller.
    let _main =
        Session::start(&lab, &mut service.enter("", &lab.confined(&json!({}), &[], &["probe"])));
    let run = lab.confined(&json!({"budgets": {"memory_bytes": 1 << 30}}), &[], &["probe"]);
    let session = Session::start(&lab, &mut service.enter("worker", &run));
    let files = "pids.max memory.high memory.max cpu.max cpu.weight cpuset.cpus";
    let limits = sh(&format!("cd {SLICE}/beadle-*-{}; cat {files}", session.id));
    assert_eq!(limits, "50\n943718400\n1073741824\n90000 100000\n70\n0");
    // As systemd would, once no unit needs the controller.
    assert!(fs::write(format!("{SLICE}/cgroup.subtree_control"), "-memory").is_err());
    session.end();
}

#[test]
fn sub_runs_with_budgets_share_one_copy_of_the_limits_and_count_for_their_parent() {
    let (lab, service) = (Lab::new(), Service::new("echo 12 > pids.max"));
    let sub_run = |budgets: Value| {
        let name = format!("{}.json", budgets["processes"]);
        format!(
            "beadle run --policy {} --",
            lab.file(&name, json!({"budgets": budgets}).to_string())
        )
    };
    let (small, large) = (sub_run(json!({"processes": 4})), sub_run(json!({"processes": 100})));
    let mut policy = json!({"fs": {"read": ["${CWD}/**"]}});
    let script = format!(
        "{small} perl -e '{FORK_THIRTY}'; echo
         {large} sh -c 'echo; exec sleep 4321' 2>/dev/null | {{ read ready; {large} perl -e '{FORK_THIRTY}'; kill -KILL $$; }}"
    );
    assert_eq!(service.run(&lab, &policy, &["sh", "-c", &script]).stdout, "3\n10");
    assert!(!running("sleep 4321"));

    policy["budgets"] = json!({"cpu_ns": 5_000_000_000_u64, "wall_time_ms": 120_000});
    let spin = format!("{small} sh -c 'while :; do :; done'");
    service.run(&lab, &policy, &["sh", "-c", &spin]).fails(124, &["ended by cpu_ns"]);
    assert_eq!(sh(&format!("find {SLICE} -name 'beadle*'")), "");
}

#[test]
fn a_run_ends_with_its_callers_service() {
    let lab = Lab::new();
    for policy in both_places() {
        let service = Service::new("");
        let mut session = service.session(&lab, &policy);
        session.tell("exec sleep 4321");
        eventually("the command ran", || running("sleep 4321").then_some(()));
        service.stop();
        assert_eq!(ending(&lab, &session.id), "the loss of its launcher");
        assert!(!running("sleep 4321"));
    }
}

#[test]
fn a_run_that_went_with_its_service_while_the_broker_was_down_keeps_its_last_records() {
    let (lab, service) = (Lab::new(), Service::new(""));
    let mut session = service.session(&lab, &json!({"budgets": {"cpu_ns": 600_000_000_000_u64}}));
    Daemon::shared().kill();
    session.expect(&[("read /etc/shadow", "EACCES")]);
    service.stop();
    drop(Daemon::shared());
    assert_eq!(ending(&lab, &session.id), "the removal of its cgroup");
    let log = lab.log(&session.id);
    log.has("fs.read", "/etc/shadow", "E_CAP_MISSING");
    assert!(log.find("budget", "cpu_ns").is_empty());
}

#[test]
fn a_broker_that_the_caller_started_stays_to_end_a_run_beside_it() {
    let (lab, service) = (Lab::new(), Service::new(""));
    Daemon::shared().kill();
    let session = service.session(&lab, &both_places()[1]);
    service.stop();
    let cause = ending(&lab, &session.id);
    drop(Daemon::shared());
    assert_eq!(cause, "the loss of its launcher");
}

#[test]
fn rules_hold_there_through_a_restart_and_a_halt() {
    let (lab, service) = (Lab::new(), Service::new(""));
    let (allowed, other) = (local_echo("127.0.0.1"), local_echo("127.0.0.1"));
    let mut sessions = both_places().map(|mut policy| {
        policy["net"] = json!({"connect": [format!("ip:{allowed}")]});
        service.session(&lab, &policy)
    });
    let check = |session: &mut Session| {
        session.expect(&[
            (&format!("connect {allowed}"), "ok"),
            (&format!("connect {other}"), "EACCES"),
            ("read /etc/passwd", "ok"),
            ("read /etc/shadow", "EACCES"),
            ("close broker", "ok"),
        ]);
        session.call("budget.status", json!({})).unwrap();
    };
    sessions.iter_mut().for_each(check);
    Daemon::shared().restart(&[]);
    sessions.iter_mut().for_each(check);
    lab.beadle(&["stop"]).fails(1, &["live runs"]);

    lab.beadle(&["halt"]).ok();
    sessions.iter_mut().for_each(|session| session.tell("read /etc/passwd"));
    let were_frozen = sessions.iter().all(Session::is_silent);
    Daemon::shared().restart(&[]);
    let stayed_frozen = sessions.iter().all(Session::is_silent);
    lab.beadle(&["resume"]).ok();
    assert!(were_frozen && stayed_frozen);
    for mut session in sessions {
        assert_eq!(session.hear(), "EACCES");
        let log = session.end();
        log.has("net.connect", &allowed, "allow");
        log.has("net.connect", &other, "E_CAP_MISSING");
    }
}

#[test]
fn the_hooks_are_not_unloaded_from_where_the_links_to_runs_cannot_be_seen() {
    let (lab, service) = (Lab::new(), Service::new(""));
    let mut session = service.session(&lab, &json!({}));
    Daemon::shared().kill();
    let stop = format!("mount -t tmpfs none /run/beadle; beadle --state-dir {} stop", lab.state);
    Output::of(Command::new("unshare").args(["--mount", "sh", "-ec", &stop]))
        .fails(1, &["still confined"]);
    session.expect(&[("read /etc/shadow", "EACCES")]);
    drop(Daemon::shared());
    session.end();
}

#[test]
fn a_cgroup_that_outlasts_its_run_is_refused_everything() {
    let (lab, service) = (Lab::new(), Service::new(""));
    let session = service.session(&lab, &json!({}));
    let (id, leaf) = (session.id.clone(), sh(&format!("echo {SERVICE}/beadle-*/main")));
    // A mount point cannot be removed.
    sh(&format!("mkdir {leaf}/stuck; mount -t tmpfs none {leaf}/stuck"));
    session.end();
    let script =
        format!("echo 0 > {leaf}/cgroup.procs; read line < /etc/passwd && echo open || echo shut");
    // Past a sweep. The broker kills whatever it finds there, and then there is no verdict.
    std::thread::sleep(std::time::Duration::from_secs(7));
    let verdict = eventually("a process had time to try", || {
        Some(Output::of(Command::new("sh").args(["-c", &script])).stdout)
            .filter(|text| !text.is_empty())
    });
    sh(&format!("umount {leaf}/stuck"));
    assert_eq!(verdict, "shut");
    assert_eq!(ending(&lab, &id), Value::Null);
}

#[test]
fn the_owner_of_a_delegated_cgroup_cannot_pose_as_a_run_and_its_run_cannot_leave() {
    let (lab, service) = (Lab::new(), Service::new("mkdir shell; chown -R 65534 ."));
    let everything = json!({"fs": {"read": ["/**"], "write": ["/**"]}});
    let run = lab.confined(&everything, &["--user", "nobody"], &["probe"]);
    let mut session = Session::start(&lab, &mut service.enter("shell", &run));
    let leave = format!("put {SERVICE}/shell/cgroup.procs 0");
    assert_ne!(session.ask(&leave), "ok");
    assert!(
        session
            .call(
                "fs.open",
                json!({"path": format!("{SERVICE}/shell/cgroup.procs"), "mode": "write"})
            )
            .is_err()
    );
    assert!(session.value("cat /proc/self/cgroup").ends_with("/main"));

    let (socket, name) =
        (session.value("env BEADLE_SOCKET"), sh(&format!("basename {SERVICE}/shell/beadle-*")));
    let as_owner = |script: &str| {
        let mut shell = Command::new("setpriv");
        shell.args(["--reuid", "65534", "sh", "-ec", script]).current_dir(&lab.dir);
        Output::of(&mut service.enter("shell", &shell))
    };
    assert_eq!(as_owner(&format!("probe '{leave}'")).ok(), "ok");
    as_owner(&format!("/bin/echo 0 > {SERVICE}/shell/{name}/main/cgroup.procs"))
        .fails(2, &["Permission denied"]);
    as_owner(&format!(
        "mkdir -p {SERVICE}/{name}/main; echo 0 > {SERVICE}/{name}/main/cgroup.procs
         BEADLE_SOCKET={socket} beadle call budget.status"
    ))
    .fails(1, &["belongs to another run"]);
    session.call("budget.status", json!({})).unwrap();
    session.end();
}
