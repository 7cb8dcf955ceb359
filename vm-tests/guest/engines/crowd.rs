//! Fifty containers at once, with the broker and the engine killed under them.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Child, Stdio};

use serde_json::json;

use super::host::{self, DOCKER, IMAGE, set_policy};
use crate::support::{Lab, eventually, sh};

const CROWD: usize = 50;
/// More, which are just starting when the broker dies.
const LATE: usize = 4;
/// Each step of a container writes so many files, and is refused as many.
const EACH: usize = 10;

/// Takes a step, and then another for each line from a gate. The even ones end after two.
const SCRIPT: &str = r#"step() {
    probe "times $EACH write /data/$N-$1-#" "times $EACH write /etc/$N-$1-#" > /data/$N.draft
    mv /data/$N.draft /data/$1/$N
}
step 1
read line < /data/gate2; step 2
[ $((N % 2)) = 1 ] || exit 0
read line < /data/gate3; step 3
exec sleep 100000"#;

/// All that a run or a container has outside the log. The folders that hold such things come with
/// the first, and stay.
fn traces() -> String {
    sh("find /run/beadle /sys/fs/bpf /run/docker/runtime-runc -name compiled -prune -o ! -name log-checked ! -name cgroups ! -name moby ! -name containers ! -name runtime-runc -print 2>/dev/null | sort
        find /sys/fs/cgroup -type d -path '*beadle-*' -o -name 'docker-*'
        find /tmp -maxdepth 1 -name '*beadle*'
        grep -e beadle/ -e /docker/overlay2 /proc/mounts || true
        ps -eo comm | grep -e beadle -e runc -e probe -e containerd-shim | sort")
}

fn start(lab: &Lab, number: usize) -> Child {
    let network = if number.is_multiple_of(10) { "bridge" } else { "none" };
    let options =
        format!("-d --network {network} -e N={number} -e EACH={EACH} -v {}:/data", lab.dir);
    let mut run = DOCKER.run(&format!("{options} {IMAGE} sh -c"));
    run.arg(SCRIPT).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
}

/// The container's id, if it started.
fn started(client: Child) -> Option<String> {
    let output = client.wait_with_output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap().trim().into())
}

#[test]
#[ignore = "needs the engines' guest"]
fn fifty_containers_lose_no_record_and_leave_nothing_when_broker_and_engine_are_killed() {
    let lab = host::lab("crowd");
    let all = ["/data/**"];
    set_policy("default", json!({"profiles": ["base"], "fs": {"read": all, "write": all}}));
    lab.sh("mkdir 1 2 3; mkfifo gate2 gate3");
    let gates = [2, 3].map(|step| {
        File::options().read(true).write(true).open(lab.path(&format!("gate{step}"))).unwrap()
    });
    let await_step = |step: usize, count: usize| {
        let done = || fs::read_dir(lab.path(&step.to_string())).unwrap().count();
        eventually(&format!("{count} containers took step {step}"), || {
            (done() == count).then_some(())
        })
    };
    let take_step = |step: usize, count: usize| {
        (&gates[step - 2]).write_all(&vec![b'\n'; count]).unwrap();
        await_step(step, count);
    };
    let live = || lab.beadle(&["ps", "--json"]).rows().len();
    let await_live =
        |count| eventually("the runs were counted", || (live() == count).then_some(()));
    await_live(0);
    // The broker unloads optional hooks a while after their last run.
    sh("systemctl restart beadle");
    let before = traces();

    let mut containers = Vec::new();
    for batch in Vec::from_iter(0..CROWD).chunks(5) {
        let clients = Vec::from_iter(batch.iter().map(|&number| (number, start(&lab, number))));
        containers.extend(clients.into_iter().map(|(number, it)| (number, started(it).unwrap())));
    }
    await_step(1, CROWD);
    assert_eq!(live(), CROWD);
    let late = Vec::from_iter((CROWD..CROWD + LATE).map(|number| (number, start(&lab, number))));
    eventually("another run began", || (live() > CROWD).then_some(()));
    host::kill("beadle");
    containers.extend(late.into_iter().filter_map(|(number, it)| Some((number, started(it)?))));
    await_step(1, containers.len());

    ["docker", "containerd"].into_iter().for_each(host::kill);
    take_step(2, containers.len());
    let odd = containers.iter().filter(|(number, _)| number % 2 == 1).count();
    sh("systemctl start beadle");
    await_live(odd);
    take_step(3, odd);
    sh("systemctl start containerd docker; docker ps -aq | xargs -n1 docker rm -f");
    await_live(0);

    for (number, id) in &containers {
        let log = lab.log(id);
        for step in 1..=2 + number % 2 {
            assert_eq!(
                fs::read_to_string(lab.path(&format!("{step}/{number}"))).unwrap(),
                format!("ok {EACH}\nok 0\n")
            );
            for file in (0..EACH).map(|count| format!("{number}-{step}-{count}")) {
                log.has("fs.write", &format!("/data/{file}"), "allow");
                log.has("fs.write", &format!("/etc/{file}"), "deny");
            }
        }
        assert_eq!(lab.entries(log.0[0]["run_id"].as_str().unwrap(), 11).len(), 1);
    }
    lab.beadle(&["audit", "verify"]).ok();
    let mut shown = String::new();
    eventually("nothing was left", || {
        let now = traces();
        if now != shown {
            println!("before:\n{before}\nnow:\n{now}");
        }
        shown = now;
        (shown == before).then_some(())
    });
}
