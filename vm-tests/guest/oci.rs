//! Containers under runc and crun: their start, their files, and which policy they get.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::bundle::{Bundle, POLICIES, RUNTIMES, process, write_policy};
use crate::support::{Lab, Output, STATE, Session, eventually, sh};

const CEILING: &str = "/etc/beadle/ceiling.json";
const NAMESPACES: &str = "/etc/beadle/namespaces.json";

/// What Beadle keeps of live containers: their folders, and the links to those and to their cgroups.
pub fn traces() -> String {
    sh("find /run/beadle -path '*/containers/*' -o -name '*.container' -o -name '*.engines'")
}

fn reading(path: &str) -> Value {
    json!({"fs": {"read": [path]}})
}

#[test]
fn rules_name_the_containers_own_paths_and_exec_joins_its_run() {
    let lab = Lab::new();
    lab.sh("mkdir -p volume/open; echo hi > volume/open/f; echo no > volume/closed");
    let policy = json!({"fs": {
        "read": ["/data/open/**", "~/notes", "${CWD}/**"], "write": ["${CWD}/**", "/data/open/**"],
        "deny": ["${CWD}/.env"],
    }});
    for runtime in RUNTIMES {
        let mut bundle = Bundle::new(&lab, runtime, &policy);
        bundle.mount(&lab.path("volume"), "/data");
        bundle.sh("cd ../image; echo lower > work/old; touch work/.env root/notes etc/shadow");
        let mut first = bundle.session();
        let steps = [
            ("put old changed", "ok"),
            ("rename old new", "ok"),
            ("rename new old", "ok"),
            ("read .env", "EPERM"),
            ("read /root/notes", "ok"),
            ("read /etc/shadow", "EACCES"),
            ("write /etc/passwd", "EACCES"),
            ("cat /data/open/f", "ok hi"),
            ("put /data/open/made x", "ok"),
            ("read /data/closed", "EACCES"),
            ("cat /proc/1/comm", "ok probe"),
            ("read /proc/kallsyms", "EACCES"),
            ("exec cat /data/closed", "exit status: 1"),
        ];
        first.expect(&steps);
        first.expect(&[("put /tmp/mine x", "ok"), ("cat /tmp/mine", "ok x")]);

        let mut second = Session::start(&lab, &mut bundle.exec(&process(&["probe"])));
        assert_eq!(second.id, first.id);
        second.expect(&steps);
        assert_eq!(second.wait(), Some(0));
        if runtime == "runc" {
            // As when the broker holds a busy run back.
            Output::of(&mut bundle.oci(&["pause", &bundle.id])).ok();
            let mut waiting = bundle.exec(&process(&["true"])).spawn().unwrap();
            eventually("it entered", || {
                (bundle.cgroup("cgroup.procs").lines().count() > 1).then_some(())
            });
            Output::of(&mut bundle.oci(&["resume", &bundle.id])).ok();
            assert!(waiting.wait().unwrap().success());
        }
        let by_flags =
            ["exec", &bundle.id, "/usr/local/bin/probe", "read /etc/shadow", "env BEADLE_RUN_ID"];
        assert_eq!(Output::of(&mut bundle.oci(&by_flags)).ok(), format!("EACCES\nok {}", first.id));

        assert_eq!(
            lab.beadle(&["status", &bundle.id[..12], "--json"]).rows()[0]["run_id"],
            *first.id
        );
        let log = first.end();
        log.has("fs.write", "/work/old", "allow");
        log.has("fs.read", "/proc/self/comm", "allow");
        assert_eq!(log.has("fs.read", "/data/closed", "E_CAP_MISSING")["target"], "/data/closed");
        assert!(log.0.iter().all(|row| row["container"] == *bundle.id));
        // Nothing of the runtime's is judged, and the first thing of the container's is.
        assert_eq!(log.0[0]["target"], "/usr/local/bin/probe");
        assert_eq!(bundle.ending()["ended_by"], Value::Null);
        eventually("nothing was left", || traces().is_empty().then_some(()));
    }
}

#[test]
fn not_one_instruction_of_a_forbidden_program_runs() {
    let lab = Lab::new();
    for runtime in RUNTIMES {
        let mut bundle = Bundle::bare(&lab, runtime, &json!({}));
        let command = ["/opt/busybox", "echo", "ran"];
        let refused = bundle.run(&command);
        assert!(refused.status != 0 && refused.stdout.is_empty(), "{refused:?}");
        lab.log(&bundle.id).has("fs.exec", "/opt/busybox", "E_CAP_MISSING");

        // The same bundle again, as the last start has left it.
        write_policy(&bundle.id, &reading("/opt/*"));
        let again = ["run", "--bundle", &bundle.dir, &bundle.id];
        assert_eq!(Output::of(&mut bundle.oci(&again)).ok(), "ran");
        // Without Beadle its hook fails.
        let bare = Output::of(Command::new(runtime).args(again));
        assert!(bare.status != 0 && bare.stdout.is_empty(), "{bare:?}");

        // Nor can an image have the runtime's own binary executed.
        bundle.sh("printf '#!/proc/self/exe --version\\n' > opt/script; chmod +x opt/script");
        write_policy(&bundle.id, &json!({"fs": {"exec": ["/opt/script"], "read": ["/**"]}}));
        let refused = bundle.run(&["/opt/script"]);
        assert!(refused.status != 0 && refused.stdout.is_empty(), "{refused:?}");
    }
}

/// It does not start, and both of the places where engines look say why.
#[track_caller]
fn assert_refused(bundle: &mut Bundle, words: &[&str]) {
    let log = format!("{}/log.json", bundle.dir);
    let (_, count) = (fs::remove_file(&log), bundle.flags.len());
    bundle.flags.extend(["--log", &log, "--log-format", "json"].map(String::from));
    let output = bundle.run(&["/opt/busybox", "echo", "ran"]);
    bundle.flags.truncate(count);
    output.fails(1, words);
    let logged: Value = serde_json::from_slice(&fs::read(log).unwrap()).unwrap();
    assert_eq!(
        (&*output.stdout, &logged["level"], &logged["msg"]),
        ("", &json!("error"), &json!(output.stderr))
    );
}

#[test]
fn with_no_broker_no_policy_or_a_bad_one_it_does_not_start() {
    let lab = Lab::new();
    let mut bundle = Bundle::bare(&lab, "runc", &json!({"fs": {"raed": []}}));
    assert_refused(&mut bundle, &["raed", &format!("{POLICIES}/")]);
    write_policy(
        &bundle.id,
        &json!({"secrets": {"never-stored": {"env": "KEY", "hosts": ["a.test"]}}}),
    );
    assert_refused(&mut bundle, &["never-stored"]);
    write_policy(&bundle.id, &reading("/opt/*"));
    bundle.flags = vec!["--state-dir".into(), lab.dir.clone()];
    assert_refused(&mut bundle, &["no broker", "beadle daemon"]);
    bundle.flags.clear();
    sh(&format!("chmod 666 {POLICIES}/{}.json", bundle.id));
    assert_refused(&mut bundle, &["writable by others"]);
    for name in ["absent", "../ceiling"] {
        bundle.config["annotations"]["beadle.policy"] = name.into();
        assert_refused(&mut bundle, &[name, POLICIES]);
    }
    bundle.config["annotations"] = json!({});
    assert_refused(&mut bundle, &["there is no policy", "default.json"]);
    bundle.config["process"] = json!([]);
    Output::of(&mut bundle.command()).fails(1, &["config.json"]);
    assert_eq!(traces(), "");
}

#[test]
fn what_could_not_be_kept_confined_is_refused() {
    let lab = Lab::new();
    let mut bundle = Bundle::bare(&lab, "crun", &reading("/opt/*"));
    let sound = bundle.config.clone();
    type Change = fn(&mut Bundle);
    let cases: [(&str, Change); 11] = [
        ("createContainer", |it| it.config["hooks"] = json!({"createContainer": [{"path": "/x"}]})),
        ("no regular file", |it| it.mount("/var", "/etc/hosts")),
        ("profile `git`", |it| write_policy(&it.id, &json!({"profiles": ["base", "git"]}))),
        ("CAP_SYS_ADMIN", |it| {
            it.config["process"]["capabilities"]["bounding"] = json!(["CAP_SYS_ADMIN"])
        }),
        ("CAP_NET_ADMIN", |it| {
            it.config["process"]["capabilities"]["ambient"] = json!(["CAP_NET_ADMIN"])
        }),
        ("every device", |it| it.config["linux"]["resources"]["devices"][0]["allow"] = true.into()),
        ("PID namespace", |it| it.share("pid", None)),
        ("PID namespace", |it| it.share("pid", Some("/proc/1/ns/pid"))),
        ("mount namespace", |it| it.share("mount", None)),
        ("run.oci.handler", |it| it.config["annotations"]["run.oci.handler"] = "wasm".into()),
        ("ExecStop", |it| it.config["annotations"]["org.systemd.property.ExecStop"] = "x".into()),
    ];
    for (words, change) in cases {
        change(&mut bundle);
        assert_refused(&mut bundle, &[words]);
        bundle.config = sound.clone();
        write_policy(&bundle.id, &reading("/opt/*"));
    }
    Output::of(&mut bundle.oci(&["restore", &bundle.id])).fails(1, &["restore is refused"]);

    // Only the broker can see this one, and crun drops what a hook says.
    bundle.flags = vec!["--cgroup-manager=disabled".into()];
    let shared = bundle.run(&["/opt/busybox", "echo", "ran"]);
    assert!(
        shared.stdout.is_empty() && shared.stderr.contains("no cgroup v2 of its own"),
        "{shared:?}"
    );
    bundle.flags.clear();

    let mut privileged = process(&["/opt/busybox", "echo", "ran"]);
    Output::of(&mut bundle.exec(&privileged)).fails(1, &["no live run"]);
    bundle.start(&["/opt/busybox", "sleep", "1000"]);
    assert_eq!(Output::of(&mut bundle.exec(&privileged)).ok(), "ran");
    privileged["capabilities"]["permitted"] = json!(["CAP_SYS_PTRACE"]);
    Output::of(&mut bundle.exec(&privileged)).fails(1, &["CAP_SYS_PTRACE"]);
    for flag in ["--cap=CAP_BPF", "--cgroup=other", "--preserve-fds=1"] {
        let exec = ["exec", flag, &bundle.id, "/opt/busybox", "echo", "ran"];
        Output::of(&mut bundle.oci(&exec)).fails(1, &["beadle: ", "leave"]);
    }
    // An engine that dies leaves its container running, and the run lasts as long as that does.
    lab.beadle(&["kill", &bundle.id]).ok();
    assert!(bundle.ending()["ended_by"].as_str().unwrap().contains("beadle kill"));
    assert_eq!((bundle.cgroup("cgroup.procs"), traces()), (String::new(), String::new()));
}

#[test]
fn neither_an_image_nor_a_pod_picks_a_policy_or_a_secret() {
    let lab = Lab::new();
    sh("echo value | beadle secret set pod-key");
    let marked = |name: &str| json!({"fs": {"read": ["/opt/*"]}, "env": {"set": {"POLICY": name}}});
    let mut keyed = marked("keyed");
    keyed["secrets"] = json!({"pod-key": {"env": "KEY", "hosts": ["web.test"]}});
    write_policy("keyed", &keyed);
    ["default", "narrow", "wide"].iter().for_each(|name| write_policy(name, &marked(name)));
    let policy_of =
        |bundle: &mut Bundle| bundle.run(&["/opt/busybox", "sh", "-c", "echo $POLICY"]).ok();
    let mut bundle = Bundle::bare(&lab, "crun", &json!({}));
    bundle.config["annotations"]["beadle.policy"] = "wide".into();
    assert_eq!(policy_of(&mut bundle), "wide");

    bundle.put_in_pod("team", "container");
    assert_refused(&mut bundle, &["\"team\" has no policy \"wide\"", NAMESPACES]);
    let map = json!({"version": 1, "namespaces": {
        "team": {"policies": ["narrow", "keyed"]}, "trusted": {"policies": ["keyed"], "secrets": ["pod-key"]},
    }});
    fs::write(NAMESPACES, map.to_string()).unwrap();
    assert_refused(&mut bundle, &["choose among narrow, keyed"]);
    bundle.config["annotations"]["beadle.policy"] = "keyed".into();
    assert_refused(&mut bundle, &["team has no secret \"pod-key\""]);
    bundle.put_in_pod("trusted", "container");
    assert_eq!(policy_of(&mut bundle), "keyed");
    bundle.config["annotations"] = json!({});
    bundle.put_in_pod("team", "container");
    assert_eq!(policy_of(&mut bundle), "narrow");
    let row = lab.log(&bundle.id).0.remove(0);
    assert_eq!(
        [&row["image"], &row["pod"], &row["namespace"]],
        ["example.test/web:1", "web-0", "team"]
    );
    bundle.put_in_pod("stranger", "container");
    assert_refused(&mut bundle, &["\"stranger\" has no policy"]);

    // A sandbox may read its own program, whatever its pod's policy.
    bundle.put_in_pod("trusted", "sandbox");
    bundle.sh("touch opt/other");
    bundle.run(&["/opt/busybox", "cat", "/opt/other"]).fails(1, &["Permission denied"]);

    // Under Podman an image could have set all of these.
    bundle.config["annotations"]["beadle.policy"] = "wide".into();
    bundle.config["annotations"]["io.container.manager"] = "cri-o".into();
    bundle.config["root"]["path"] = format!("{}/root", bundle.dir).into();
    bundle.config["process"]["args"] = json!(["/opt/busybox", "sh", "-c", "echo $POLICY"]);
    let stored =
        json!([{"id": bundle.id, "metadata": json!({"image-name": "localhost/app"}).to_string()}]);
    lab.file("storage/containers.json", stored.to_string());
    for (flags, expected) in [(&[][..], "default"), (&["--policy=narrow"], "narrow")] {
        let config = lab.file("storage/id/userdata/config.json", bundle.config.to_string());
        let run = ["run", "--bundle", config.trim_end_matches("/config.json"), &bundle.id];
        assert_eq!(Output::of(&mut bundle.oci(&[flags, &run].concat())).ok(), expected);
    }
    let row = lab.log(&bundle.id).0.remove(0);
    assert_eq!((&row["image"], &row["namespace"]), (&json!("localhost/app"), &Value::Null));
    sh(&format!("rm {NAMESPACES} {POLICIES}/default.json; beadle secret remove pod-key"));
}

#[test]
fn an_images_links_widen_no_rule_and_lead_round_no_deny() {
    let lab = Lab::new();
    lab.sh("mkdir keys; touch keys/token");
    let policy = json!({"fs": {"read": ["/app/**", "/run/**"], "deny": ["/var/run/keys/**"]}});
    let mut bundle = Bundle::new(&lab, "crun", &policy);
    bundle
        .sh("ln -s / app; touch etc/shadow; mkdir -p var run etc/ssl/certs; ln -s ../run var/run");
    bundle.mount(&lab.path("keys"), "/var/run/keys/");
    bundle.mount(&lab.path("keys"), "/var/run/more");
    let command = ["probe", "read /app/etc/shadow", "read /run/keys/token", "read /run/more/token"];
    assert_eq!(bundle.run(&command).ok(), "EACCES\nEPERM\nok");
    assert_eq!(bundle.run_unconfined(&command).ok(), "ok\nok\nok");

    let ceiling = json!({"fs": {"read": ["/**"], "deny": ["/var/run/more/**"]}});
    fs::write(CEILING, ceiling.to_string()).unwrap();
    let bounded = bundle.run(&command);
    fs::remove_file(CEILING).unwrap();
    assert!(bounded.ok().ends_with("EPERM\nEPERM"));

    // The volume would land where `base` lets a run read.
    bundle.sh("ln -sfn /etc/ssl/certs var/run");
    assert_refused(&mut bundle, &["moves the mount", "/etc/ssl/certs/keys"]);
    bundle.sh("ln -sfn \"$(printf '/etc/\\377')\" var/run");
    assert_refused(&mut bundle, &["not UTF-8"]);
}

#[test]
fn beadles_own_files_stay_guarded_when_they_are_mounted_in() {
    let lab = Lab::new();
    let mut bundle = Bundle::new(&lab, "crun", &crate::doors::generous());
    for folder in [STATE, "/etc", "/run/beadle", "/sys/fs/bpf"] {
        bundle.mount(folder, &format!("/host{folder}"));
    }
    bundle.mount("/run/beadle", "/run/beadle/other");
    bundle.mount(&format!("{STATE}/keys.json"), "/keys");
    lab.sh("mkdir -p .local/state/beadle .local/state/beadle-projects");
    bundle.mount(&lab.dir, "/home");
    let control = sh("cd /run/beadle; ls */control");
    let attempts = [
        format!("read /host{STATE}/keys.json"),
        "read /keys".into(),
        "list /home/.local/state/beadle".into(),
        "list /home/.local/state/beadle-projects".into(),
        format!("write /host{POLICIES}/{}.json", bundle.id),
        "mkdir /host/etc/beadle/made".into(),
        format!("unix /host/run/beadle/{control}"),
        format!("unix /run/beadle/other/{control}"),
        format!("list /host{}", sh("ls -d /sys/fs/bpf/beadle-* | head -1")),
        "chmod /usr/local/bin/beadle".into(),
    ];
    let command = Vec::from_iter(["probe"].into_iter().chain(attempts.iter().map(String::as_str)));
    assert_eq!(bundle.run(&command).ok(), ["EPERM"; 10].join("\n"));
    let free = bundle.run_unconfined(&command).ok();
    assert!(free.lines().all(|line| line.starts_with("ok")), "{free}");
    fs::remove_dir("/etc/beadle/made").unwrap();
}

#[test]
fn the_example_policy_serves_a_shell_on_a_terminal_and_a_user() {
    let lab = Lab::new();
    let mut bundle = Bundle::new(&lab, "runc", &json!({}));
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../policies/examples/container.json");
    fs::copy(example, format!("{POLICIES}/{}.json", bundle.id)).unwrap();
    bundle.sh("mkdir -p run/secrets; touch run/secrets/token; chown 1000 work");
    bundle.config["process"]["terminal"] = true.into();
    bundle.config["process"]["user"] = json!({"uid": 1000, "gid": 1000});
    let script = "echo a > f; cat f > /dev/stdout; echo b > $(tty); cat /run/secrets/token 2>/dev/null || echo c";
    bundle.config["process"]["args"] = json!(["sh", "-ec", script]);
    bundle.save();
    let run = format!("beadle-runc run --bundle {} {}", bundle.dir, bundle.id);
    lab.sh("ln -s /usr/local/bin/beadle beadle-runc");
    assert_eq!(
        lab.sh(&format!("PATH=$PWD:$PATH script -qec '{run}' /dev/null | tr -dc a-z")),
        "abc"
    );
}
