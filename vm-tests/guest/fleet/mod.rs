//! A fleet, on Debian's nats-server.

mod accounts;
mod logs;
mod orders;
mod soak;
mod support;
mod wire;

use serde_json::json;

use self::support::Fleet;
use crate::files::workspace;
use crate::support::{Daemon, eventually, sh};

#[test]
fn whole_way_from_init_to_a_halt_and_back() {
    let fleet = Fleet::new();
    let host = fleet.join("a");
    let row = fleet.host("a");
    assert_eq!((&row["state"], &row["unconfirmed"]), (&json!("ok"), &json!([])), "{row}");

    let mut session = host.session(&workspace(), &["--name", "job"]);
    session.expect(&[("put mine x", "ok"), ("read /etc/shadow", "EACCES")]);
    let run = eventually("the run was listed", || fleet.rows(&["ps"]).pop());
    assert_eq!([&run["host"], &run["name"], &run["run_id"]], ["a", "job", &session.id]);
    eventually("the denial was shown", || {
        let rows = fleet.rows(&["show", "--denied", "--run", "job"]);
        assert!(rows.iter().all(|row| row["verdict"] == "deny" && row["host"] == "a"));
        rows.into_iter().find(|row| row["target"] == "/etc/shadow")
    });
    assert!(fleet.ok(&["show"]).contains("/mine"));

    assert!(fleet.order(&["halt"]).ok().contains("a: confirmed"));
    assert_eq!(host.beadle(&["status", "job", "--json"]).rows()[0]["state"], "frozen");
    assert_eq!(fleet.host("a")["state"], "halted");
    host.run(&workspace(), &["true"]).fails(125, &["halted", "fleet order 1", "fleet resume"]);
    fleet.order(&["kill", "job"]).ok();
    assert_ne!(session.wait(), Some(0));
    fleet.order(&["resume"]).ok();
    host.run(&workspace(), &["true"]).ok();

    assert_eq!(host.obeyed(), ["halt", "kill", "resume"]);
    fleet.has_all_of(&host);
    assert!(fleet.ok(&["verify", "--silent-after", "10m"]).contains("1 of 1"));
}

#[test]
fn a_broker_in_no_fleet_has_no_thread_or_file_for_one() {
    let threads = sh(&format!("cat /proc/{}/task/*/comm", Daemon::shared().pid()));
    assert!(threads.contains("log") && !threads.contains("fleet"), "{threads}");
    let files = sh(&format!("ls {}", crate::support::STATE));
    assert!(files.contains("audit.db") && !files.contains("fleet"), "{files}");
}
