//! One boot between two power cuts, with the log on a disk of its own.

use std::collections::BTreeSet;
use std::{env, fs};

use serde_json::json;

use crate::storage::authorize;
use crate::support::{Lab, STATE, sh};

/// Checks what the earlier boots were answered, and then prints answers until the host cuts the
/// power.
#[test]
#[ignore = "needs its own guest"]
fn every_answer_outlasts_a_power_cut() {
    let cuts: usize = env::var("BEADLE_TEST_CUTS").unwrap().parse().unwrap();
    sh("modprobe virtio_blk; modprobe ext4; modprobe crc32c_generic || true");
    sh(&format!("[ {cuts} != 0 ] || mkfs.ext4 -q /dev/vda; mount /dev/vda {STATE}"));
    let lab = Lab::new();
    let rows = lab.beadle(&["audit", "show", "--json"]).rows();
    let logged = BTreeSet::from_iter(rows.iter().filter_map(|row| row["nonce_id"].as_str()));
    let answered = fs::read_to_string("/run/xtask/answered").unwrap();
    assert_eq!(Vec::from_iter(answered.lines().filter(|id| !logged.contains(id))), [""; 0]);
    lab.beadle(&["audit", "verify"]).ok();
    let marked = lab
        .entries(&"0".repeat(32), 1)
        .into_iter()
        .filter(|start| start["unclean_stop"] == true && start["records_may_be_lost"] == true);
    assert_eq!((marked.count(), lab.beadle(&["ps", "--json"]).rows().len()), (cuts, 0));

    if env::var_os("BEADLE_TEST_LAST").is_none() {
        let mut session = lab.session(&json!({"tools": ["t"]}), &[]);
        loop {
            println!("\nanswered {}.", authorize(&mut session).unwrap());
        }
    }
}
