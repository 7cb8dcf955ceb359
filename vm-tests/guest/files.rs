//! File rules: each operation allowed, denied, and in the log.

use serde_json::{Value, json};

use crate::support::{Lab, sh};

/// A probe command with `@` for the directory, the action in the log, and the name that it is on.
const CHANGES: [(&str, &str, &str); 19] = [
    ("write @/file", "open", "file"),
    ("open @/file rtrunc", "open", "file"),
    ("write @/new", "create", "new"),
    ("mkdir @/made", "mkdir", "made"),
    ("mknod @/fifo", "mknod", "fifo"),
    ("symlink file @/soft", "symlink", "soft"),
    ("link @/file @/hard", "link", "file"),
    ("truncate @/file", "truncate", "file"),
    ("chmod @/file", "chmod", "file"),
    ("fchmod @/other", "chmod", "other"),
    ("chown @/file", "chown", "file"),
    ("times @/file", "times", "file"),
    ("ftimes @/other", "times", "other"),
    ("setxattr @/file", "xattr", "file"),
    ("fsetxattr @/other", "xattr", "other"),
    ("removexattr @/marked", "xattr", "marked"),
    ("rename @/other @/renamed", "rename", "other"),
    ("unlink @/file", "unlink", "file"),
    ("rmdir @/empty", "rmdir", "empty"),
];

pub fn workspace() -> Value {
    json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"]}})
}

/// A real disk format. 6.1's tmpfs has no user xattrs.
pub fn on_disk(name: &str) -> Lab {
    formatted(name, "mkfs.ext4 -q")
}

pub fn formatted(name: &str, format: &str) -> Lab {
    sh(&format!(
        "truncate -s 256M /run/{name}.img; {format} /run/{name}.img; [ -e /dev/loop-control ] || modprobe loop; mkdir /run/{name}; mount -o loop /run/{name}.img /run/{name}"
    ));
    Lab::under(&format!("/run/{name}"))
}

/// Tries every change where it is allowed, not granted, and denied, and once with no confinement.
pub fn try_every_change(lab: &Lab, options: &[&str]) {
    lab.sh("for d in rw ro locked free; do mkdir -p $d/empty; touch $d/file $d/other $d/marked; setfattr -n user.test -v 1 $d/marked; done");
    let commands = |directory: &str| CHANGES.map(|(command, ..)| command.replace('@', directory));
    lab.expect_unconfined(&commands("free").each_ref().map(String::as_str));

    let policy = json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/{rw,locked}/**"], "readonly": ["${CWD}/locked/**"]}});
    let cases = [
        ("rw", "ok", "allow"),
        ("ro", "EACCES", "E_CAP_MISSING"),
        ("locked", "EPERM", "E_POLICY_DENIED"),
    ];
    let mut session = lab.session(&policy, options);
    for (directory, outcome, _) in cases {
        session.expect(&commands(directory).each_ref().map(|command| (command.as_str(), outcome)));
    }
    let log = session.end();
    for (directory, _, verdict) in cases {
        for (_, action, name) in CHANGES {
            log.has(
                &format!("fs.write {action}"),
                &lab.path(&format!("{directory}/{name}")),
                verdict,
            );
        }
    }
    assert_eq!(
        lab.sh("echo ro/* locked/*"),
        "ro/empty ro/file ro/marked ro/other locked/empty locked/file locked/marked locked/other"
    );
}

#[test]
fn every_change_is_judged_on_ext4() {
    let lab = on_disk("changes");
    try_every_change(&lab, &[]);
    let policy = json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/rw/**"]}});
    let steps = [
        ("chattr rw/marked", "ok"),
        ("chattr ro/file", "EACCES"),
        ("exec setfacl -m u:1:r rw/marked", "ok"),
        ("exec setfacl -m u:1:r ro/file", "exit status: 1"),
    ];
    let log = lab.expect(&policy, &steps);
    log.has("fs.write flags", "ro/file", "E_CAP_MISSING");
    log.has("fs.write xattr", "ro/file", "E_CAP_MISSING");
}

#[test]
fn every_change_is_judged_on_btrfs_and_its_subvolumes() {
    let disk = formatted("btrfs", "mkfs.btrfs -q");
    disk.sh("btrfs -q subvolume create sub; mkdir shut; touch shut/key");
    try_every_change(&Lab::under(&disk.path("sub")), &[]);
    // A snapshot would give every file a second name.
    let snapshot = "btrfs -q subvolume snapshot sub copy";
    disk.script(&workspace(), snapshot).fails(1, &["not permitted"]);
    disk.log("last").has("sys subvolume", "", "E_POLICY_DENIED");
    disk.sh(snapshot);
}

#[test]
fn every_change_is_judged_on_overlayfs() {
    let disk = on_disk("layers");
    disk.sh("mkdir lower upper work merged; echo old > lower/copied; echo old > lower/kept
             mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay merged");
    try_every_change(&Lab::under(&disk.path("merged")), &[]);
    let policy = json!({"fs": {"read": ["${CWD}/merged/**"], "write": ["${CWD}/merged/copied"]}});
    let steps = [
        ("put merged/copied new", "ok"),
        ("cat merged/copied", "ok new"),
        ("write merged/kept", "EACCES"),
        ("read lower/kept", "EACCES"),
    ];
    disk.expect(&policy, &steps);
}

#[test]
fn reads_are_allowed_denied_and_logged_once() {
    let lab = Lab::new();
    lab.sh("mkdir in out; touch in/a in/.hidden in/key out/a drop.log; ln -s ../out/a in/escape; ln -s ../in/a out/entry");
    let policy = json!({"fs": {"read": ["${CWD}/in/**", "/no/such/path/**"], "write": ["${CWD}/*.log"], "deny": ["${CWD}/in/key"]}});
    let log = lab.expect(
        &policy,
        &[
            ("times 50 read in/a", "ok 50"),
            ("read in/.hidden", "ok"),
            ("list in", "ok 4"),
            ("read out/entry", "ok"),
            ("read in/escape", "EACCES"),
            ("read in/../out/a", "EACCES"),
            ("list out", "EACCES"),
            ("read in/key", "EPERM"),
            ("stat in/key", "ok"),
            ("write drop.log", "ok"),
            ("read drop.log", "EACCES"),
            ("open drop.log rw", "EACCES"),
            ("write out/a.log", "EACCES"),
        ],
    );
    assert_eq!(log.find("fs.read", "in/a").len(), 1);
    assert_eq!(log.has("fs.read", "out/a", "E_CAP_MISSING")["program"], "probe");
    log.has("fs.read", "in/key", "E_POLICY_DENIED");
    log.has("fs.read", "drop.log", "E_CAP_MISSING");
}

#[test]
fn a_glob_covers_a_file_that_appears_later() {
    let lab = Lab::new();
    let mut session =
        lab.session(&json!({"fs": {"read": ["${CWD}/**"], "deny": ["${CWD}/**/.env"]}}), &[]);
    lab.file("new/dir/.env", "secret");
    lab.file("new/dir/code", "fine");
    session.expect(&[("cat new/dir/.env", "EPERM"), ("cat new/dir/code", "ok fine")]);
}

#[test]
fn paths_match_up_to_path_max_and_longer_ones_are_refused() {
    let lab = Lab::new();
    let mut session = lab.session(
        &json!({"fs": {"read": ["${CWD}/**"], "write": ["${CWD}/**"], "deny": ["${CWD}/**/key"]}}),
        &[],
    );
    let (name, mut length) = ("d".repeat(99), lab.dir.len());
    while length + 200 < 4095 {
        session.expect(&[(&format!("mkdir {name}"), "ok"), (&format!("cd {name}"), "ok")]);
        length += 100;
    }
    let longest = "f".repeat(4095 - length - 1);
    session.expect(&[
        ("write key", "EPERM"),
        ("write kez", "ok"),
        (&format!("write {longest}"), "ok"),
        (&format!("write {longest}g"), "EACCES"),
    ]);
    let log = session.end();
    assert_eq!(log.has("fs.write", &longest, "allow")["target"].as_str().unwrap().len(), 4095);
    log.has("fs.write", "fg", "E_UNRESOLVED");
}

#[test]
fn a_bind_mount_has_the_rights_of_its_own_path() {
    let lab = Lab::new();
    lab.sh("mkdir -p real/sub open/view shut; touch real/sub/f; mount --bind real/sub open/view; mount --bind real/sub shut");
    let policy = json!({"fs": {"read": ["${CWD}/open/**"], "write": ["${CWD}/open/**"]}});
    let steps = [
        ("read open/view/f", "ok"),
        ("times open/view/f", "ok"),
        ("read shut/f", "EACCES"),
        ("times shut/f", "EACCES"),
        ("read real/sub/f", "EACCES"),
    ];
    lab.expect(&policy, &steps).has("fs.write times", "open/view/f", "allow");
}

#[test]
fn what_is_readable_may_be_executed_unless_programs_are_listed() {
    let lab = Lab::new();
    lab.sh("cp /bin/true tool; mkdir closed; cp /bin/true closed/tool");
    lab.file("script", "#!/bin/sh\necho ran\n");
    let log = lab.expect(
        &json!({"fs": {"read": ["${CWD}/*"]}}),
        &[("exec ./tool", "ok"), ("exec closed/tool", "EACCES")],
    );
    log.has("fs.exec", &lab.path("tool"), "allow");
    log.has("fs.exec", "closed/tool", "E_CAP_MISSING");

    let by_loader = format!("exec {} ./tool", crate::support::arch::LOADER);
    let listed = json!({"fs": {"read": ["${CWD}/*"], "exec": ["/usr/local/bin/probe", "${CWD}/{script,closed/tool}", "/usr/lib/**"]}});
    lab.expect(
        &listed,
        &[
            ("exec ./script", "ok ran"),
            ("exec closed/tool", "ok"),
            ("read closed/tool", "EACCES"),
            ("exec ./tool", "EACCES"),
            ("exec /bin/sh -c true", "EACCES"),
            (&by_loader, "EPERM"),
        ],
    );
    lab.expect_unconfined(&[&by_loader]);
}

#[test]
fn in_shared_directories_a_run_has_only_what_it_made() {
    let lab = Lab::new();
    sh("echo theirs > /tmp/theirs; echo theirs > /dev/shm/theirs; mkdir -p /tmp/their-dir");
    let mut maker = lab.session(&json!({}), &[]);
    maker.expect(&[
        ("put /tmp/mine 1", "ok"),
        ("mkdir /tmp/my-dir", "ok"),
        ("put /tmp/my-dir/f 2", "ok"),
        ("rename /tmp/my-dir/f /tmp/moved", "ok"),
        ("cat /tmp/moved", "ok 2"),
        ("open /tmp tmpfile", "ok"),
        ("put /dev/shm/mine 3", "ok"),
        ("read /tmp/theirs", "EACCES"),
        ("write /dev/shm/theirs", "EACCES"),
        ("write /tmp/their-dir/f", "EACCES"),
        ("unlink /tmp/theirs", "EACCES"),
        ("link /tmp/theirs /tmp/stolen", "EACCES"),
        ("rename /tmp/mine /tmp/theirs", "EACCES"),
        ("unlink /tmp/moved", "ok"),
    ]);
    sh("echo theirs > /tmp/moved");
    maker.expect(&[("read /tmp/moved", "EACCES"), ("cat /tmp/mine", "ok 1")]);
    let tmpdir = maker.value("env TMPDIR");
    maker.expect(&[(&format!("put {tmpdir}/f 4"), "ok")]);
    lab.expect(&json!({}), &[("read /tmp/mine", "EACCES"), ("read /dev/shm/mine", "EACCES")]);
    lab.expect(
        &json!({"fs": {"read": ["/tmp/**"]}}),
        &[("read /tmp/mine", "ok"), (&format!("read {tmpdir}/f"), "EPERM")],
    );
    maker.end();
    assert!(!std::path::Path::new(&tmpdir).exists());
}

#[test]
fn a_file_with_no_name_is_the_runs_own_only_if_the_run_made_it() {
    let lab = Lab::new();
    sh("mkdir /tmp/job; echo theirs > /tmp/job/key");
    let mut session = lab.session(&json!({}), &[]);
    session.expect(&[
        ("hold a /dev/shm/brief rw", "ok"),
        ("unlink /dev/shm/brief", "ok"),
        ("io truncate 9 a", "ok 9"),
        ("hold b /tmp tmpfile", "ok"),
        ("io truncate 9 b", "ok 9"),
        ("mkdir /tmp/own", "ok"),
        ("hold c /tmp/own/f rw", "ok"),
        ("unlink /tmp/own/f", "ok"),
        ("io truncate 9 c", "ok 9"),
        ("rmdir /tmp/own", "ok"),
        ("hold theirs /tmp/job/key path", "ok"),
    ]);
    sh("rm -r /tmp/job; sleep 0.1");
    session.expect(&[
        ("mkdir /tmp/job", "ok"),
        ("reopen theirs", "EACCES"),
        ("reopen a", "ok"),
        ("rmdir /tmp/job", "ok"),
    ]);
}

#[test]
fn a_runs_own_files_outlast_the_inode_cache() {
    let lab = on_disk("shm");
    sh("chmod 1777 /run/shm; mount --bind /run/shm /dev/shm");
    let mut session = lab.session(&json!({}), &[]);
    session.expect(&[
        ("put /dev/shm/mine 1", "ok"),
        ("put /dev/shm/gone 1", "ok"),
        ("unlink /dev/shm/gone", "ok"),
    ]);
    // ext4 gives the freed inode number to the next file.
    sh("echo theirs > /dev/shm/gone; sync");
    sh("setpriv --reuid 0 sh -c 'echo 3 > /proc/sys/vm/drop_caches'");
    session.expect(&[("cat /dev/shm/mine", "ok 1"), ("read /dev/shm/gone", "EACCES")]);
    session.end();
    sh("umount /dev/shm");
}

#[test]
fn names_that_are_not_text_are_kept_whole_and_shown_harmlessly() {
    let lab = Lab::new();
    let output = lab.script(
        &workspace(),
        r#"touch "$(printf 'a\377\033[2Jb')"; ! touch "$(printf '/etc/\033]0;x')" 2>/dev/null"#,
    );
    assert!(
        output.status == 0 && output.stderr.contains("denied") && !output.stderr.contains('\x1b'),
        "{output:?}"
    );
    assert!(
        lab.log("last").has("fs.write create", "[2Jb", "allow")["target_hex"]
            .as_str()
            .unwrap()
            .ends_with("2f61ff1b5b324a62")
    );
    assert!(!lab.beadle(&["audit", "show", "--run", "last"]).ok().contains('\x1b'));
}
