//! What a container gets of the broker: budgets, revocation, approvals, halts, models, secrets and
//! tools.

use serde_json::{Value, json};

use crate::approvals::answered;
use crate::mcp;
use crate::support::bundle::{Bundle, PodNetwork, process};
use crate::support::hosts::{self, PEER};
use crate::support::provider::Provider;
use crate::support::{Lab, Output, Session, eventually, sh};

#[test]
fn budgets_hold_and_the_engines_own_limits_stay() {
    let lab = Lab::new();
    let budgets = json!({"memory_bytes": 256 << 20, "processes": 40, "file_bytes": 1000});
    let mut bundle =
        Bundle::new(&lab, "runc", &json!({"fs": {"write": ["/work/*"]}, "budgets": budgets}));
    let resources = &mut bundle.config["linux"]["resources"];
    (resources["memory"], resources["pids"]) = (json!({"limit": 128 << 20}), json!({"limit": 500}));
    resources["cpu"] = json!({"quota": 90_000, "period": 100_000});
    let mut session = bundle.session();
    let limits = || ["memory.max", "pids.max", "cpu.max"].map(|file| bundle.cgroup(file));
    assert_eq!(limits(), ["134217728", "40", "90000 100000"]);
    let text = "x".repeat(600);
    session.expect(&[(&format!("put a {text}"), "ok"), (&format!("put b {text}"), "ENOSPC")]);
    // The engine can lower a limit, and raise one as far as the budget.
    Output::of(&mut bundle.oci(&["update", "--memory=1g", "--pids-limit=30", &bundle.id])).ok();
    eventually("the budget held again", || (limits()[..2] == ["268435456", "30"]).then_some(()));
    session.end().has("fs.write", "/work/b", "E_BUDGET_EXCEEDED");

    for budget in [json!({"wall_time_ms": 3000}), json!({"cpu_ns": 500_000_000})] {
        let mut bundle =
            Bundle::bare(&lab, "crun", &json!({"fs": {"read": ["/opt/*"]}, "budgets": budget}));
        assert_ne!(bundle.run(&["/opt/busybox", "sh", "-c", "while :; do :; done"]).status, 0);
        assert_eq!(
            bundle.ending()["ended_by"],
            **budget.as_object().unwrap().keys().next().unwrap()
        );
    }
}

#[test]
fn approvals_grants_revocation_halt_why_and_the_report_work() {
    let (lab, network) = (Lab::new(), PodNetwork::new());
    let policy = json!({
        "fs": {"read": ["/work/**", {"pattern": "/etc/passwd", "approve": true}], "write": [{"pattern": "/work/prod", "approve": true}]},
        "net": {"connect": [{"pattern": format!("ip:{PEER}:7"), "approve": true}]},
    });
    let mut bundle = Bundle::new(&lab, "crun", &policy);
    bundle.join(&network);
    bundle.sh("echo text > work/f; chmod 600 work/f; touch opt/later");
    // The runtime reads `/etc/passwd` too, about which nobody is asked.
    let mut session = bundle.session();
    assert_eq!(answered(&lab, &mut session, "put prod x", "approve"), "ok");
    assert_eq!(
        answered(&lab, &mut session, &format!("dial c {PEER}:7"), "approve"),
        format!("ok {PEER}:7")
    );
    let mut as_user = process(&["probe"]);
    (as_user["user"], as_user["capabilities"]) = (json!({"uid": 1000, "gid": 1000}), json!({}));
    let mut second = Session::start(&lab, &mut bundle.exec(&as_user));
    assert_eq!(answered(&lab, &mut second, "read /etc/passwd", "reject"), "EACCES");
    // The broker opens a file as whoever asks.
    assert_eq!(session.call("fs.open", json!({"path": "f"})).unwrap()["path"], "/work/f");
    assert_eq!(second.call("fs.open", json!({"path": "f"})), Err("E_FAILED".into()));
    assert_eq!(second.wait(), Some(0));
    let finish = json!({"run_id": session.id, "status": 0});
    assert_eq!(session.call("run.finish", finish), Err("E_NOT_FOUND".into()));

    session.expect(&[("read /opt/later", "EACCES"), ("hold f f r", "ok")]);
    let why = lab.beadle(&["why", &bundle.id]).ok();
    assert!(why.contains(r#"add "/opt/later" to fs.read"#), "{why}");
    lab.beadle(&["cap", "grant", &bundle.id, "fs.read", "/opt/later"]).ok();
    session.revoke("fs.read", "/work/**");
    session.revoke("net.connect", ":7");
    session.expect(&[
        ("read /opt/later", "ok"),
        ("read f", "EACCES"),
        ("io read 1 f", "EACCES"),
        ("receive c", "ECONNRESET"),
    ]);

    lab.beadle(&["halt"]).ok();
    session.tell("read /opt/later");
    let (is_silent, refused) =
        (session.is_silent(), Bundle::bare(&lab, "crun", &json!({})).run(&["/opt/busybox"]));
    lab.beadle(&["resume"]).ok();
    assert!(is_silent);
    refused.fails(1, &["halted"]);
    assert_eq!(session.hear(), "EACCES");
    session.wait();
    lab.beadle(&["report", &bundle.id, "--html", "report.html"]).ok();
    assert!(lab.sh("cat report.html").contains("/opt/later"));
    lab.beadle(&["audit", "verify"]).ok();
}

#[test]
fn a_flood_of_records_slows_a_container_and_is_refused_nothing() {
    let lab = Lab::new();
    let mut bundle = Bundle::new(&lab, "crun", &json!({"fs": {"write": ["/work/**"]}}));
    let long = "n".repeat(250);
    bundle.sh(&format!("mkdir -p work/{long}/{long}/{long}"));
    // Together they are more than a run may leave waiting.
    let flood = format!("times 3000 write {long}/{long}/{long}/{long}");
    assert_eq!(bundle.run(&["probe", &flood]).ok(), "ok 3000");
}

#[test]
fn models_and_tools_work_in_an_image_with_no_c_library() {
    let (lab, provider) = (Lab::new(), Provider::start());
    let mut policy = provider.policy(json!({"tokens": 100_000, "tool_calls": 5}));
    policy["tools"] = mcp::policy(&lab, &json!({"budgets": {"processes": 20}}))["tools"].take();
    policy["fs"] = json!({"read": ["/opt/*"], "exec": ["/opt/busybox", "${BEADLE}"]});
    let mut bundle = Bundle::bare(&lab, "runc", &policy);
    // Its loader must not look where the image says.
    bundle.sh("echo junk > opt/libc.so.6");
    bundle.config["process"]["env"] =
        json!(["PATH=/opt", "LD_LIBRARY_PATH=/opt", "ANTHROPIC_BASE_URL=http://elsewhere.test"]);
    let script = r#"read line; echo ok $BEADLE_RUN_ID; read line
        busybox wget -qO- --post-data '{"model": "good-1"}' $ANTHROPIC_BASE_URL/v1/messages; echo
        read line; beadle call budget.status | busybox tr -d ' \n'; echo
        exec busybox env -i $(busybox which beadle) mcp odd"#;
    bundle.config["process"]["args"] = json!(["busybox", "sh", "-c", script]);
    let mut session = bundle.session();
    assert!(session.ask("").contains("hello"));
    assert!(provider.seen.lock().unwrap().last().unwrap().0.contains("sk-real"));
    let budgets: Value = serde_json::from_str(&session.ask("")).unwrap();
    assert!(budgets["tokens"]["used"].as_u64().unwrap() > 0);
    let echoed = mcp::send(&mut session, mcp::call(1, "echo", json!({"word": "hunter2"})));
    assert!(mcp::text(&echoed).contains("hunter2"), "{echoed}");
    let refused = mcp::send(&mut session, mcp::call(2, "denied", json!({})));
    assert!(mcp::text(&refused).contains("E_POLICY_DENIED"));
    let log = session.end();
    assert_eq!(log.has("tool.call", "odd/echo", "allow")["container"], *bundle.id);
    bundle.ending();
    assert_eq!(sh("find /sys/fs/cgroup/engine -name 'beadle-*'"), "");
}

#[test]
fn a_secret_is_roots_and_its_hosts_are_trusted_through_the_runs_bundle() {
    let (lab, network) = (Lab::new(), PodNetwork::new());
    sh("echo in-a-container | beadle secret set boxed");
    let policy = json!({
        "net": {"connect": ["dns:web.test:*", "dns:other.test:443"]},
        "secrets": {"boxed": {"env": "TOKEN", "hosts": ["web.test"]}},
    });
    let mut bundle = Bundle::new(&lab, "crun", &policy);
    bundle.join(&network);
    bundle.mount(
        &lab.file("resolv.conf", format!("nameserver {PEER}\noptions timeout:30\n")),
        "/etc/resolv.conf",
    );
    // What the image trusts stays trusted, and no more of that file is passed on.
    bundle.sh(&format!("(echo private; cat {}/cert.pem) > opt/own.pem", hosts::DIR));
    bundle.config["process"]["env"]
        .as_array_mut()
        .unwrap()
        .push("SSL_CERT_FILE=/opt/own.pem".into());
    bundle.config["process"]["user"] = json!({"uid": 1000, "gid": 1000});
    let script = r#"curl -sSo /dev/null -H "X-Token: $TOKEN" https://web.test/c-tls http://web.test/c-plain https://other.test/c-other
        env; cat $SSL_CERT_FILE"#;
    let seen = bundle.run(&["sh", "-ec", script]).ok();
    assert!(
        seen.contains("TOKEN=beadle-secret-")
            && !seen.contains("in-a-container")
            && !seen.contains("private")
    );
    let got = |path: &str| {
        eventually("the server logged it", || {
            hosts::log("web").lines().find(|line| line.contains(path)).map(String::from)
        })
    };
    assert_eq!(
        ["/c-tls", "/c-plain", "/c-other"].map(|path| got(path).contains("in-a-container")),
        [true, true, false]
    );

    // A pod chooses its resolver, so only a certificate shows that a server is the secret's.
    let map =
        json!({"version": 1, "namespaces": {"*": {"policies": [bundle.id], "secrets": ["boxed"]}}});
    std::fs::write("/etc/beadle/namespaces.json", map.to_string()).unwrap();
    bundle.put_in_pod("team", "container");
    let ran = bundle.run(&["sh", "-ec", &script.replace("/c-", "/p-")]);
    sh("rm /etc/beadle/namespaces.json; beadle secret remove boxed");
    ran.ok();
    assert_eq!(
        ["/p-tls", "/p-plain"].map(|path| got(path).contains("in-a-container")),
        [true, false]
    );
}
