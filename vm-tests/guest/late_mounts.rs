//! Beadle's own files stay closed under a mount that is made after a run has begun.

use serde_json::json;

use crate::doors::generous;
use crate::support::{Lab, STATE, runtime, sh};

#[test]
fn a_later_bind_mount_at_above_or_below_a_guarded_path_is_guarded() {
    let lab = Lab::new();
    let (mut session, mut neighbour) =
        (lab.session(&generous(), &[]), lab.session(&generous(), &[]));
    let tmpdir = neighbour.value("env TMPDIR");
    neighbour.expect(&[(&format!("put {tmpdir}/f x"), "ok")]);
    lab.sh(&format!(
        "mkdir state var run runtime tmp bin; touch keys /var/lib/plain; mount --bind {STATE} state; mount --rbind /var var
         mount --bind {STATE}/keys.json keys; mount --bind {} runtime; mount --bind /tmp tmp
         mount --bind /usr/local/bin bin; mount --bind /run run; mount --make-rprivate var", runtime()
    ));
    let attempts = [
        "read state/keys.json",
        "list state",
        "write state/audit.db",
        "read keys",
        "read var/lib/beadle/keys.json",
        &format!("unix {}", lab.sh("ls runtime/*/control | head -1")),
        &format!("read .{tmpdir}/f"),
        "chmod bin/beadle",
    ];
    // The first leaves its directory in the hooks' cache.
    session.expect(&[("read run/daemon.out", "ok"), (&format!("list .{}", runtime()), "EPERM")]);
    session.expect(&attempts.map(|command| (command, "EPERM")));
    session.expect(&[
        ("rename var/lib var/moved", "EXDEV"),
        ("read bin/beadle", "ok"),
        ("write var/lib/plain", "ok"),
    ]);
    let open = |path| json!({"path": lab.path(path)});
    assert_eq!(session.call("fs.open", open("state/keys.json")), Err("E_POLICY_DENIED".into()));
    session.call("fs.open", open("var/lib/plain")).unwrap();
    lab.expect_unconfined(&attempts);
    lab.sh("umount --lazy state var run keys runtime tmp bin");
    sh("rm /var/lib/plain");
    session.end().has("fs.read", "state/keys.json", "E_POLICY_DENIED");
}
