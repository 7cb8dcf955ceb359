//! The host's ceiling.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::approvals::answered;
use crate::mcp::text;
use crate::support::hosts::{self, PEER};
use crate::support::provider::Provider;
use crate::support::{Daemon, Lab, Output, Session, either, is_landlock, sh, whoami};

const FILE: &str = "/etc/beadle/ceiling.json";

/// Takes the ceiling away again, also if its test fails.
pub struct Ceiling;

impl Ceiling {
    pub fn set(policy: &Value) -> Self {
        assert_eq!(sh("uname -n"), "guest", "only `cargo xtask test` has throw-away files");
        let ceiling = Self;
        ceiling.replace(&policy.to_string());
        ceiling
    }

    fn replace(&self, text: &str) {
        sh("rm -rf /etc/beadle; mkdir -m 755 /etc/beadle");
        fs::write(FILE, text).unwrap();
        sh(&format!("chmod 644 {FILE}; chown -R 0:0 /etc/beadle"));
    }
}

impl Drop for Ceiling {
    fn drop(&mut self) {
        fs::remove_dir_all("/etc/beadle").unwrap();
    }
}

/// The advice for the denial of `target` in `run`.
#[track_caller]
fn advice(lab: &Lab, run: &str, target: &str) -> String {
    let rows = lab.beadle(&["why", run, "--all", "--json"]).rows();
    let found = rows.iter().find(|row| row["target"].as_str().unwrap().ends_with(target));
    found.unwrap_or_else(|| panic!("no {target} in {rows:#?}"))["fix"].as_str().unwrap().into()
}

#[track_caller]
fn blames_ceiling(lab: &Lab, run: &str, targets: &[&str]) {
    for target in targets {
        let fix = advice(lab, run, target);
        assert!(fix.contains("ceiling") && !fix.contains("add "), "{target}: {fix}");
    }
}

#[test]
fn files_need_both_and_no_flag_grant_sub_run_or_new_broker_passes_it() {
    let lab = Lab::new();
    lab.sh("mkdir in drop; touch in/a in/key out drop/d; echo x > /tmp/not-the-runs");
    let at = |glob: &str| lab.path(glob);
    let files = json!({"read": [at("in/**"), at("*.json")], "write": [at("in/**"), at("drop/**"), "/etc/beadle/**"], "deny": [at("in/key")]});
    let ceiling = Ceiling::set(&json!({"fs": files}));
    let wide =
        json!({"fs": {"read": ["/**", {"pattern": at("out"), "approve": true}], "write": ["/**"]}});
    lab.file("sub.json", json!({"fs": {"read": [at("**")]}}).to_string());
    let mut session = lab.session(&wide, &["--write", &lab.dir]);
    let steps = [("read in/a", "ok"), ("read out", "EACCES"), ("read in/key", "EPERM")];
    session.expect(&steps);
    session.expect(&[
        ("write in/new", "ok"),
        ("write new", "EACCES"),
        ("rename in/new in/moved", "ok"),
        ("rename in/moved moved", "EACCES"),
        ("link out in/linked", "EACCES"),
        ("rename drop/d in/d", "EACCES"),
        ("put /tmp/the-runs text", "ok"),
        ("cat /tmp/the-runs", "ok text"),
        ("read /tmp/not-the-runs", "EACCES"),
        (&format!("write {FILE}"), if whoami() == "root" { "EPERM" } else { "EACCES" }),
    ]);
    assert_eq!(session.call("fs.open", json!({"path": "out"})).unwrap_err(), "E_CAP_MISSING");
    let of_all = session.capability("fs.read", &at("**"));
    let token = session.call("cap.delegate", json!({"capability": of_all})).unwrap();
    let named = |path| json!({"path": path, "capability": token["id"]});
    assert_eq!(session.call("fs.open", named("drop/d")).unwrap_err(), "E_CAP_MISSING");
    lab.beadle(&["cap", "grant", &session.id, "fs.read", &at("out")]).fails(1, &["ceiling"]);
    lab.beadle(&["cap", "grant", &session.id, "fs.read", &at("**")]).ok();

    // Whatever becomes of the file, a run and its sub-runs keep the one that it started under.
    ceiling.replace(&json!({"fs": {"read": ["/**"], "deny": [at("in/moved")]}}).to_string());
    Daemon::shared().restart(&[]);
    session.expect(&steps);
    let reads = "exec beadle run -q --policy sub.json -- sh -c cat\t$0";
    session.expect(&[
        ("read in/moved", "ok"),
        (&format!("{reads} in/a"), "ok"),
        (&format!("{reads} out"), "exit status: 1"),
        (&format!("{reads} in/moved"), "exit status: 1"),
    ]);
    let id = session.id.clone();
    let log = session.end();
    log.has("fs.read", "/in/a", "allow");
    log.has("fs.read", "/out", "E_CAP_MISSING");
    log.has("fs.read", "/in/key", "E_POLICY_DENIED");
    blames_ceiling(&lab, &id, &["/out", "/in/key", "/not-the-runs"]);

    // It grants nothing, and what it would allow gets the usual advice.
    lab.run(&json!({}), &["cat", "out", "in/moved"]).fails(1, &["add \"${CWD}/out\"", "ceiling"]);
    lab.beadle(&["learn", "-o", "learned", "--", "cat", "out", "in/moved"]).fails(1, &["ceiling"]);
    let learned = lab.sh("cat learned");
    assert!(learned.contains("/out") && !learned.contains("moved"), "{learned}");
}

#[test]
fn it_bounds_programs_variables_budgets_and_a_home_that_the_caller_cannot_move() {
    let lab = Lab::new();
    lab.sh("mkdir fake; touch fake/note; cp /usr/bin/true fake/true");
    let files = json!({"read": ["~/note", lab.path("fake/true")], "exec": ["/usr/local/bin/probe", "/usr/bin/sleep"]});
    let ceiling = Ceiling::set(&json!({"fs": files, "env": {"pass": ["KEPT"]}}));
    let wide = json!({"fs": {"read": ["/**"]}, "env": {"pass": ["KEPT", "LOST"]}});
    let steps = [
        "probe",
        "read fake/note",
        "exec sleep 0",
        "exec fake/true",
        "env KEPT",
        "env GIVEN",
        "env LOST",
    ];
    let mut run = lab.confined(&wide, &["--env", "GIVEN=3"], &steps);
    let output = Output::of(run.env("HOME", lab.path("fake")).env("KEPT", "1").env("LOST", "2"));
    output.fails(
        0,
        &[
            "EACCES\nok\nEACCES\nok 1\nok 3\nenvironment variable not found",
            "does not pass on LOST",
        ],
    );

    ceiling.replace(&json!({"budgets": {"wall_time_ms": 1}}).to_string());
    lab.run(&json!({"budgets": {"wall_time_ms": 600_000}}), &["sleep", "500"])
        .fails(124, &["wall_time_ms"]);
}

#[test]
fn connections_need_both_by_name_or_by_address_and_so_does_a_users_proxy() {
    let lab = Lab::new();
    hosts::start();
    let connect = ["dns:web.test:7", "dns:*.wild.test:7", &format!("ip:{PEER}:25")];
    let ceiling = Ceiling::set(
        &json!({"net": {"dns": ["other.test"], "connect": connect, "deny": ["dns:admin.wild.test:*"]}}),
    );
    let by_name = json!({"net": {"connect": ["dns:*:*", "dns:private.wild.test:7"]}});
    let mut session = lab.session(&by_name, &["--connect", "198.51.100.3:7"]);
    session.expect(&[
        ("connect web.test:7", "ok"),
        ("connect other.test:25", "ok"),
        ("connect web.test:9", "ECONNREFUSED"),
        ("connect private.wild.test:7", "ECONNREFUSED"),
        ("connect 198.51.100.3:7", "ECONNREFUSED"),
    ]);
    for name in ["beyond.test", "admin.wild.test"] {
        assert!(!session.ask(&format!("resolve {name}")).starts_with("ok"));
    }
    assert!(!hosts::log("dns").contains("beyond.test"));
    let id = session.id.clone();
    let log = session.end();
    log.has("net.connect", "web.test:7", "allow");
    log.has("net.connect", ".test:9", "E_CAP_MISSING");
    log.has("net.dns", "admin.wild.test", "E_POLICY_DENIED");
    blames_ceiling(&lab, &id, &[".test:9", "private.wild.test:7", "listed.test:7", "beyond.test"]);

    let by_address = json!({"net": {"dns": ["*"], "connect": ["ip:*:*"]}});
    let direct = format!("connect {PEER}:7");
    lab.expect(&by_address, &[(&direct, "ECONNREFUSED"), ("connect web.test:7", "ok")]);

    // An echo is no proxy's answer, so the message shows whether it was dialled.
    let proxy = hosts::local_echo("127.0.0.1");
    let through = || {
        let mut run = lab.confined(&by_name, &[], &["probe", "connect web.test:7"]);
        Output::of(run.env("https_proxy", format!("http://{proxy}")))
    };
    through().fails(0, &["ECONNREFUSED", &format!("ceiling does not allow {proxy}")]);
    for net in [
        json!({"connect": connect, "proxy": proxy}),
        json!({"connect": [connect[0], &format!("ip:{proxy}")]}),
    ] {
        ceiling.replace(&json!({"net": net}).to_string());
        let output = through();
        assert!(
            output.stderr.contains("gave no connection")
                && !output.stderr.contains("not allow 127"),
            "{output:?}"
        );
    }
}

#[test]
fn tools_their_servers_models_and_secrets_need_both() {
    let (lab, provider) = (Lab::new(), Provider::start());
    hosts::start();
    lab.sh("touch data; echo real-value | beadle secret set bounded");
    let mut most = provider.policy(json!({"tool_calls": 2}));
    most["infer"]["models"] = json!(["good-1"]);
    (most["tools"], most["net"]) = (json!(["probe"]), json!({"connect": ["dns:*:80"]}));
    most["secrets"] = json!({"bounded": {"hosts": ["web.test"]}});
    let ceiling = Ceiling::set(&most);

    let of_server = json!({"fs": {"read": ["/**"]}, "secrets": {"bounded": {"env": "RAW"}}});
    let server =
        json!({"command": ["probe", "mcp"], "policy": lab.file("s.json", of_server.to_string())});
    let mut policy = provider.policy(json!({}));
    policy["tools"] = json!({"allow": ["*"], "servers": {"s": server}});
    policy["net"] = most["net"].clone();
    policy["secrets"] = json!({"bounded": {"env": "TOKEN", "hosts": ["*"]}});
    let ask = |session: &mut Session, model: &str| {
        let url = session.value("env ANTHROPIC_BASE_URL") + "/v1/messages";
        session.value(&format!("post {url} {}", json!({"model": model})))
    };
    let mut session = lab.session(&policy, &[]);
    assert!(
        ask(&mut session, "good-1").contains("hello")
            && ask(&mut session, "good-2").contains("ceiling")
    );
    let mut call = |tool: &str, command: &str| {
        let call = json!({"server": "s", "tool": tool, "arguments": {"command": command}});
        session.call("tool.call", call).map_or_else(|reason| reason, |answer| text(&answer).into())
    };
    assert_eq!(
        [
            call("echo", ""),
            call("probe", "read data"),
            call("probe", "env RAW"),
            call("probe", "ready")
        ],
        ["E_CAP_MISSING", "EACCES", "environment variable not found", "E_BUDGET_EXCEEDED"]
    );
    let token = session.value("env TOKEN");
    for host in ["web.test", "other.test"] {
        session.value(&format!("exec curl -s -H X-Token:{token} http://{host}/under-a-ceiling"));
    }
    let served = hosts::log("web");
    assert!(
        served.contains("web.test /under-a-ceiling - real-value")
            && !served.contains("other.test /under")
    );
    let id = session.id.clone();
    let log = session.end();
    log.has("infer", "good-2", "E_CAP_MISSING");
    log.has("secret.use", "bounded", "E_CAP_MISSING");
    blames_ceiling(&lab, &id, &["good-2", "s/echo", "s/probe", "bounded"]);

    // A provider of the user's own is a connection, and its key is a secret.
    let seen = provider.seen.lock().unwrap().len();
    for (connect, words) in
        [(vec![], &*provider.address), (vec![format!("ip:{}", provider.address)], "secret")]
    {
        ceiling
            .replace(&json!({"infer": {"models": ["*"]}, "net": {"connect": connect}}).to_string());
        let answer = ask(&mut lab.session(&policy, &[]), "good-1");
        assert!(answer.contains("ceiling") && answer.contains(words), "{answer}");
    }
    assert_eq!(provider.seen.lock().unwrap().len(), seen);
}

#[test]
fn its_http_rules_bind_a_run_that_has_none_and_a_secret_that_is_not_tied() {
    let lab = Lab::new();
    hosts::start();
    lab.sh("echo real-value | beadle secret set bounded");
    let (connect, rule) =
        (json!(["dns:web.test:80"]), |path| json!([{"host": "web.test", "paths": [path]}]));
    let _ceiling = Ceiling::set(&json!({
        "net": {"connect": connect, "http": rule("/open/**")},
        "secrets": {"bounded": {"http": rule("/open/signed")}},
    }));
    lab.file("base.json", json!({"net": {"http": rule("/closed")}}).to_string());
    let secrets = json!({"bounded": {"env": "TOKEN", "hosts": ["web.test"]}});
    let mut policy = json!({"net": {"connect": connect}, "secrets": secrets});
    let script = r#"code() { curl -s -o /dev/null -w '%{http_code} ' "$@"; }
        code web.test/open/a; code web.test/closed
        code -H "X-Token: $TOKEN" web.test/open/signed; code -H "X-Token: $TOKEN" web.test/open/a"#;
    lab.script(&policy, script).fails(0, &["200 403 200 403", "net.http of the host's ceiling"]);
    lab.log("last").has("net.http", "web.test/closed", "E_CAP_MISSING");
    policy["extends"] = json!([lab.path("base.json")]);
    assert_eq!(
        lab.script(&policy, "curl -s web.test/closed web.test/open/a")
            .ok()
            .matches("E_CAP_MISSING")
            .count(),
        2
    );
}

#[test]
fn a_broken_one_refuses_runs() {
    let lab = Lab::new();
    let ceiling = Ceiling::set(&json!({}));
    let extending = r#"{"extends": ["more.json"]}"#;
    for (text, change, words) in [
        ("{", "", "bad JSON"),
        (r#"{"fs": {"read": ["${CWD}/**"]}}"#, "", "${CWD}"),
        ("{}", "chown 1000 ceiling.json", "not owned by root"),
        ("{}", "chmod g+w ceiling.json", "writable by others"),
        ("{}", "chmod o+w .", "writable by others"),
        ("{}", "ln -sf gone ceiling.json; chown -h 0 ceiling.json", "No such file"),
        (extending, "echo {} > more.json; chown 1000 more.json", "more.json is not owned"),
    ] {
        ceiling.replace(text);
        sh(&format!("cd /etc/beadle\n{change}"));
        lab.run(&json!({}), &["true"]).fails(125, &["ceiling", words]);
    }
    lab.beadle(&["policy", "check", FILE]).fails(1, &["more.json is not owned"]);
    sh("chown 0 /etc/beadle/more.json");
    lab.run(&json!({}), &["true"]).ok();

    ceiling.replace(r#"{"enforcer": "ebpf"}"#);
    lab.run(&json!({}), &["true"]).fails(either(0, 125), either(&[], &["ceiling", "Landlock"]));
    // A broker of the user's own reads it too.
    if is_landlock() {
        let state = lab.path("state");
        Output::of(lab.confined(&json!({}), &[], &["true"]).env("BEADLE_STATE_DIR", &state))
            .fails(125, &["ceiling"]);
        Output::of(Command::new("beadle").args(["--state-dir", &state, "stop"])).ok();
    }
}

#[test]
fn the_policy_commands_and_doctor_know_of_it() {
    let lab = Lab::new();
    let ceiling = Ceiling::set(&json!({"fs": {"read": ["/srv/a/**"]}, "budgets": {"tokens": 5}}));
    lab.file(
        "p.json",
        json!({"fs": {"read": ["/srv/**", "/opt/x"]}, "budgets": {"tokens": 9}}).to_string(),
    );
    let explain = |path| lab.beadle(&["policy", "explain", "p.json", "fs.read", path]);
    explain("/srv/a/f").ok();
    explain("/srv/b").fails(1, &["ceiling does not allow", FILE]);
    let warnings =
        ["only part of fs.read \"/srv/**\"", "none of fs.read \"/opt/x\"", "budgets.tokens to 5"];
    lab.beadle(&["policy", "check", "p.json"]).fails(0, &warnings);
    let rows = lab.beadle(&["policy", "show", "--policy", "p.json", "--json"]).rows();
    let row = |value: &str| rows.iter().find(|row| row["value"] == value).unwrap();
    assert_eq!(
        [&row("/opt/x")["ceiling"], &row("/srv/a/**")["layer"], &row("5")["from"]],
        ["closed", "ceiling", FILE]
    );

    lab.beadle(&["doctor"]).fails(0, &["ok    ceiling", "test access was denied"]);
    ceiling.replace("[]");
    lab.beadle(&["policy", "check", "p.json"]).fails(0, &["will refuse", "ceiling"]);
    // Under eBPF each trial loads the hooks, which is slow.
    if is_landlock() {
        lab.beadle(&["doctor"]).fails(1, &["fail  ceiling", "wrong type"]);
    }
}

#[test]
fn no_question_or_audit_passes_it_and_it_can_forbid_an_audit() {
    let lab = Lab::new();
    hosts::start();
    lab.sh("mkdir in; touch in/a out");
    let mut most = json!({
        "fs": {"read": [lab.path("in/**")]},
        "net": {"connect": ["dns:web.test:7", "dns:*.wild.test:7"], "deny": ["dns:admin.wild.test"]},
    });
    let ceiling = Ceiling::set(&most);
    let closed = [
        ("read out", "EACCES"),
        ("connect web.test:25", "ECONNREFUSED"),
        ("connect 198.51.100.3:7", "ECONNREFUSED"),
        ("resolve six.test", "unknown"),
        ("resolve admin.wild.test", "unknown"),
    ];
    let mut asking = lab.session(&json!({}), &["--ask"]);
    asking.expect(&closed);
    assert_eq!(answered(&lab, &mut asking, "connect web.test:7", "approve"), "ok");
    let private = "connect private.wild.test:7";
    assert_eq!(answered(&lab, &mut asking, private, "approve"), "ECONNREFUSED");
    assert_eq!(lab.entries(&asking.id, 33).len(), 2);
    asking.end();

    let mut auditing = lab.session(&json!({}), &["--audit"]);
    auditing.expect(&closed);
    auditing.expect(&[
        ("read in/a", "ok"),
        ("connect web.test:7", "ok"),
        (private, "ECONNREFUSED"),
    ]);
    let log = auditing.end();
    assert_eq!(log.has("fs.read", "in/a", "allow")["would_deny"], true);
    assert!(log.has("fs.read", "/out", "E_CAP_MISSING")["would_deny"].is_null());

    lab.file("team.json", r#"{"audit": false, "net": {"ask": ["web.test"]}}"#);
    lab.file("p.json", r#"{"extends": ["team.json"]}"#);
    let shown = lab.beadle(&["policy", "show", "--policy", "p.json", "--ask", "--json"]).rows();
    let asks = Vec::from_iter(shown.iter().filter(|row| row["key"] == "net.ask"));
    assert!(asks[0]["from"] == *lab.path("team.json") && asks[1]["from"] == "--ask", "{asks:?}");
    lab.beadle(&["run", "--policy", "p.json", "--audit", "true"])
        .fails(125, &["the policy p.json"]);
    most["audit"] = false.into();
    ceiling.replace(&most.to_string());
    Output::of(&mut lab.confined(&json!({}), &["--audit"], &["true"]))
        .fails(125, &["--audit", FILE]);
}
