//! Many runs, and runs that flood.

use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::{Daemon, Lab, either, eventually, runtime, sh};

fn flood(files: u64, denials: u64, name: &str) {
    let lab = Lab::new();
    let (mut flooder, mut neighbour) =
        (lab.session(&workspace(), &[]), lab.session(&workspace(), &[]));
    sh("mount -o remount,nr_inodes=1m /run");
    let mut served = 0;
    for (command, outcome) in [
        (format!("times {files} write {name}#"), format!("ok {files}")),
        (format!("times {denials} read /etc/shadow"), "ok 0".into()),
    ] {
        flooder.tell(&command);
        let answer = loop {
            neighbour.expect(&[(&format!("mkdir beside{served}"), "ok")]);
            neighbour.call("heap.alloc", json!({"value": 1})).unwrap();
            served += 1;
            if let Some(answer) = flooder.overhear(10) {
                break answer;
            }
        };
        assert_eq!(answer, outcome);
    }
    assert!(served > 4, "the neighbour was served only when a flood had ended");
    flooder.wait();
    let (mut created, mut denied) = (0, 0);
    for entry in lab.entries(&flooder.id, 30) {
        for row in entry["records"].as_array().unwrap() {
            let count = row["count"].as_u64().unwrap_or(1);
            created += count * u64::from(row["action"] == "create");
            denied += count * u64::from(row["verdict"] == "deny");
        }
    }
    assert_eq!((created, denied), (files, denials));
    assert_eq!(neighbour.end().0.iter().filter(|row| row["action"] == "mkdir").count(), served);
    std::fs::remove_dir_all(&lab.dir).unwrap();
}

#[test]
fn a_flood_loses_no_record_sees_no_false_refusal_and_starves_no_neighbour() {
    // Several times what the ring lets one run have waiting.
    flood(6000, 20_000, &"n".repeat(240));
}

#[test]
#[ignore = "slow"]
fn a_flood_of_200_000_files_and_denials_does_neither() {
    flood(200_000, 200_000, "f");
}

fn crowd(count: usize) {
    let lab = Lab::new();
    let mut sessions = Vec::from_iter((0..count).map(|_| lab.session(&Value::Null, &[])));
    sessions
        .iter_mut()
        .enumerate()
        .for_each(|(n, session)| session.tell(&format!("times 20 mkdir {n}-#")));
    assert!(sessions.iter_mut().all(|session| session.hear() == "ok 20"));
    assert!(lab.beadle(&["ps", "--json"]).rows().len() >= count);
    for mut session in sessions {
        session.expect(&[("read /etc/shadow", "EACCES")]);
        assert_eq!(session.end().0.iter().filter(|row| row["action"] == "mkdir").count(), 20);
    }
}

#[test]
fn several_runs_at_once_each_get_their_own_records() {
    crowd(4);
}

#[test]
#[ignore = "slow"]
fn two_hundred_runs_at_once_do_too() {
    crowd(200);
}

fn leave_nothing(runs: u32) {
    let (lab, policy) = (
        Lab::new(),
        json!({"net": {"connect": ["dns:localhost:1"]}, "budgets": either(json!({"processes": 9}), json!({}))}),
    );
    let pid = Daemon::shared().pid();
    // Earlier tests kill launchers and brokers. Their folders are not these runs'.
    let earlier = sh("find /tmp -maxdepth 1 -name '.beadle-run-*'");
    let remains = || {
        let all = sh(&format!(
            "find /sys/fs/cgroup -type d -path '*/beadle-*[-/]*'; find /tmp -maxdepth 1 -name '.beadle-run-*' ! -name '*broker*'
            find {} -name '*.sock' -o -name '*.key' -o -name '*.records' -o -type l
            {{ cd /sys/fs/bpf/beadle-*/maps-1 && cat RUNS OWNED LEARNED PERMITS MAPPED; }} 2>/dev/null | grep -v '^# ' || true",
            runtime()
        ));
        let is_new = |line: &&str| !earlier.lines().any(|folder| folder == *line);
        Vec::from_iter(all.lines().filter(is_new)).join("\n")
    };
    // After the broker's first check of its log, SQLite keeps that descriptor for the next reader.
    // A reader that is left open still shows, by its descriptor of the WAL.
    let descriptors = || {
        let all = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
        all.filter(|one| one.path().read_link().is_ok_and(|to| !to.ends_with("audit.db"))).count()
    };
    let mut session = lab.session(&policy, &[]);
    session.expect(&[("write /tmp/left-first", "ok")]);
    assert!(
        remains().lines().count() >= either(7, 3),
        "the check must see a live run: {}",
        remains()
    );
    session.end();
    let before = descriptors();
    for run in 0..runs {
        lab.run(&policy, &["probe", &format!("write /tmp/left{run}"), "read /etc/shadow"]).ok();
    }
    eventually("nothing was left", || {
        let (left, open) = (remains(), descriptors());
        // Shown only if the test fails.
        println!("{open} descriptors, {before} before; {left}");
        (left.is_empty() && open <= before).then_some(())
    });
    sh("rm /tmp/left*");
}

#[test]
fn runs_leave_nothing_behind() {
    leave_nothing(5);
}

#[test]
#[ignore = "slow"]
fn a_thousand_runs_leave_nothing_behind() {
    leave_nothing(1000);
}

#[test]
fn a_request_that_would_swell_when_parsed_is_refused() {
    let lab = Lab::new();
    lab.file("dense", format!("{{\"value\": [{}0]}}", r#"{"":0},"#.repeat(500_000)));
    lab.script(&workspace(), "beadle call heap.alloc - < dense").fails(1, &["E_LIMIT", "256 MiB"]);
}

#[test]
fn past_its_share_of_broker_connections_a_run_is_refused_and_others_are_not() {
    let lab = Lab::new();
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: Some(4096), maximum: Some(4096) },
    )
    .unwrap();
    let (mut greedy, mut neighbour) = (lab.session(&json!({}), &[]), lab.session(&json!({}), &[]));
    let socket = greedy.value("env BEADLE_SOCKET");
    greedy.expect(&[(&format!("times 1025 unix-dial c# {socket}"), "ok 1025")]);
    assert!(greedy.value("receive c1024").contains("E_LIMIT"));
    neighbour.call("budget.status", json!({})).unwrap();
}

#[test]
#[ignore = "slow"]
fn past_its_share_of_connections_a_run_is_refused_in_the_log_and_others_are_not() {
    let lab = Lab::new();
    let most = Some(20_000);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: most, maximum: most },
    )
    .unwrap();
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let at = server.local_addr().unwrap().to_string();
    let holder = std::thread::spawn(move || Vec::from_iter(server.incoming().take(8193)));
    let policy = json!({"net": {"connect": [format!("ip:{at}")], "dns": ["web.test"]}});
    let mut greedy = lab.session(&policy, &[]);
    for round in 0..16 {
        greedy.expect(&[(&format!("times 512 dial {round}-# {at}"), "ok 512")]);
    }
    greedy.expect(&[(&format!("connect {at}"), "ECONNREFUSED"), ("resolve web.test.", "unknown")]);
    lab.expect(&policy, &[(&format!("connect {at}"), "ok")]);
    drop(holder.join().unwrap());
    let log = greedy.end();
    log.has("net.connect", &at, "E_LIMIT");
    log.has("net.dns", "", "E_LIMIT");
}

#[test]
#[ignore = "slow"]
fn sub_runs_get_half_the_table_of_leases_and_a_restart_needs_no_room_in_it() {
    let lab = Lab::new();
    // States with many transitions make a lease that is large, and yet quick to compile.
    let name = |n| format!("/srv/{n}/{}", "[0-z]".repeat(200));
    let large = json!({"fs": {"read": Vec::from_iter((0..30).map(name))}});
    lab.file("large.json", large.to_string());
    let script = "for n in $(seq 99); do mkfifo $n
        beadle run --policy large.json -- sh -c 'echo yes; exec sleep 9999' > $n &
        read answer < $n || break; done";
    let mut family = workspace();
    family["fs"]["read"] = json!(["${CWD}/**", "/srv/**"]);
    lab.script(&family, script).fails(0, &["half of the table of leases"]);

    let mut sessions = Vec::new();
    while lab.run(&large, &["true"]).status == 0 {
        sessions.push(lab.session(&large, &[]));
    }
    lab.run(&large, &["true"]).fails(125, &["table of leases is full"]);
    Daemon::shared().restart(&[]);
    for mut session in sessions {
        session.expect(&[("read /etc/passwd", "ok")]);
        session.end();
    }
}

#[test]
#[ignore = "slow"]
fn a_sub_runs_own_budget_does_not_lift_the_cap_on_its_familys_heap() {
    let lab = Lab::new();
    lab.file(
        "child.json",
        json!({"fs": {"read": ["${CWD}/*"]}, "budgets": {"heap_bytes": 1_u64 << 40}}).to_string(),
    );
    lab.file("object", json!({"value": "x".repeat(7 << 20)}).to_string());
    let script =
        "for n in $(seq 37); do beadle call heap.alloc - < object > /dev/null || exit; done";
    lab.run(&workspace(), &["beadle", "run", "--policy", "child.json", "--", "sh", "-c", script])
        .fails(1, &["the heap holds 256 MiB"]);
}
