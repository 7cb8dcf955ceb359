//! System V objects: a run uses what it made, which goes with it, and the host's stay closed.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{Background, Lab, Output, eventually, sh};

const OBJECTS: &str = "tail -qn +2 /proc/sysvipc/shm /proc/sysvipc/sem /proc/sysvipc/msg | wc -l";

/// Finds or makes one of each kind under a key, and says how each use of it went.
fn using(key: u32) -> String {
    format!(
        "sub try {{ print $_[0] ? 'ok ' : (0 + $!) . ' ' }} $| = 1;
         try(defined($m = shmget({key}, 64, 01600))); try(defined($s = semget({key}, 1, 01600)));
         try(defined($q = msgget({key}, 01600))); ($m, $s, $q) = @ARGV if @ARGV;
         fork or do {{ try(shmwrite($m, 'hi', 0, 2)); try(semop($s, pack('s3', 0, 1, 0)));
             try(msgsnd($q, pack('q', 1) . 'x', 0)); exit }}; wait;
         try(shmread($m, $b, 0, 2) && $b eq 'hi'); try(semctl($s, 0, 12, 0)); try(msgrcv($q, $b, 9, 0, 04000));"
    )
}

#[test]
fn a_run_uses_its_own_objects_and_no_others() {
    let (lab, policy, before) = (Lab::new(), json!({}), sh(OBJECTS));
    let own = using(701) + "try(shmget(701, 0, 0) == $m); try(msgctl($q, 0, 0)); shmget(0, 1, 0)";
    assert_eq!(lab.perl(Some(&policy), &own), ["ok"; 11].join(" "));
    lab.log("last").has("sys ipc", "", "allow");
    assert_eq!(sh(OBJECTS), before);

    let made = lab.perl(None, &(using(702) + "print qq{\\n$m $s $q}"));
    let ids = Vec::from_iter(made.lines().last().unwrap().split(' '));
    let remove = "try(shmctl($m, 0, 0)); try(semctl($s, 0, 0, 0)); try(msgctl($q, 0, 0))";
    let script = using(702) + remove;
    let refused = lab.run(&policy, &[&["perl", "-e", &script][..], &ids].concat());
    assert!(refused.stderr.contains("objects that it made"), "{refused:#?}");
    assert_eq!(refused.ok(), ["13"; 9].join(" ") + " 1 1 1");
    lab.log("last").has("sys ipc", "", "E_POLICY_DENIED");
    assert_eq!(lab.perl(None, &script), ["ok"; 12].join(" "));
}

#[test]
fn they_are_closed_to_another_run_and_go_even_if_the_launcher_is_killed() {
    let (lab, policy, before) = (Lab::new(), json!({}), sh(OBJECTS));
    let mut maker = lab.confined(&policy, &[], &["perl", "-e", &(using(703) + "sleep 600")]);
    let said = std::fs::File::create(lab.path("said")).unwrap();
    let mut maker = Background(maker.stdin(Stdio::null()).stdout(said).spawn().unwrap());
    eventually("it had made them", || (lab.sh("wc -w < said") == "9").then_some(()));
    let other = Output::of(&mut lab.confined(
        &policy,
        &[],
        &["perl", "-e", "shmget(703, 0, 0); print 0 + $!"],
    ));
    assert_eq!(other.ok(), "13");
    maker.0.kill().unwrap();
    eventually("they were removed", || (sh(OBJECTS) == before).then_some(()));
}

#[test]
#[ignore = "slow"]
fn postgresql_makes_a_cluster_and_serves_a_client() {
    let (lab, before) = (Lab::new(), sh(OBJECTS));
    let script = "PATH=$(echo /usr/lib/postgresql/*/bin):$PATH; initdb -N data >/dev/null
                  pg_ctl -D data -o '-k /tmp' -l log -t 600 -w start >/dev/null
                  psql -Ath /tmp postgres -c 'select 6'; psql -Ath localhost postgres -c 'select 7'";
    // It refuses to run as root.
    let is_root = crate::support::whoami() == "root";
    let options: &[&str] = if is_root { &["--user", "nobody"] } else { &[] };
    lab.sh("chmod 777 .");
    assert_eq!(
        Output::of(&mut lab.confined(&Value::Null, options, &["sh", "-ec", script])).ok(),
        "6\n7"
    );
    assert_eq!(sh(OBJECTS), before);
}
