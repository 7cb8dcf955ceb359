//! `net.http`: on a host, only some requests. `web.test` and `other.test` share an address.

use std::fs;
use std::net::TcpStream;
use std::sync::Once;

use serde_json::{Value, json};

use crate::files::workspace;
use crate::support::hosts::{self, DIR, PEER};
use crate::support::{Daemon, Lab, Output, eventually, sh};

/// `code` prints curl's statuses. `raw` sends a text to a port, and prints all that comes back.
const TOOLS: &str = r#"
code() { curl -s -o /dev/null -w '%{http_code} ' --path-as-is "$@"; }
raw() { exec 3<>/dev/tcp/web.test/$1; printf "$2" >&3; cat <&3 2>/dev/null; }
"#;

fn lab() -> Lab {
    static START: Once = Once::new();
    hosts::start();
    START.call_once(|| {
        fs::write(format!("{DIR}/app.js"), include_str!("support/app.js")).unwrap();
        hosts::launch(&format!("ip netns exec peer node {DIR}/app.js"));
        eventually("the server listened", || TcpStream::connect((PEER, 8443)).ok());
    });
    fs::write(format!("{DIR}/app.log"), "").unwrap();
    Lab::new()
}

/// The method and the target of each request that reached the server.
fn served() -> Vec<String> {
    let line = |line: &str| Vec::from_iter(line.split(' ').step_by(2).take(2)).join(" ");
    hosts::log("app").lines().map(line).collect()
}

fn policy(connect: &[&str]) -> Value {
    json!({"net": {"connect": connect, "http": [
        {"host": "web.test", "methods": ["GET"], "paths": ["/open/**"]},
        {"host": "web.test", "methods": ["POST"], "paths": ["/open/*", "/form"], "query": {"do": "read"}},
    ]}})
}

fn bash(lab: &Lab, policy: &Value, script: &str) -> Output {
    lab.run(policy, &["bash", "-c", &format!("{TOOLS}{script}\ntrue")])
}

#[test]
fn each_request_of_a_connection_is_judged_and_logged() {
    let lab = lab();
    let script = r#"
        for how in http://web.test:8080 '--http1.1 https://web.test:8443' '--http2 https://web.test:8443'; do
            site=${how#* }; each="-s -o /dev/null -w %{http_code}/%{http_version}/%{num_connects}/%{size_download}, ${how%$site}"
            head -c 3000000 /dev/zero | curl $each $site/open/big --next $each $site/shut?key=hush \
                --next $each --data-binary @- "$site/form?do=read" --next $each -d x "$site/form?do=write"
            echo
        done
        code --http2-prior-knowledge http://web.test:8081/open/a; code --http2-prior-knowledge http://web.test:8081/shut
        curl -s -X DELETE https://web.test:8443/open/a"#;
    let output = bash(&lab, &policy(&["dns:web.test:*"]), script);
    let rule =
        r#"add {"host": "web.test", "methods": ["DELETE"], "paths": ["/open/a"]} to net.http"#;
    assert!(output.stderr.contains(rule), "{output:?}");
    let line = |v| format!("200/{v}/1/6000000,403/{v}/0/n,200/{v}/0/11,403/{v}/0/n,\n");
    // Leaves out the length of each refusal.
    let refusals = |text: &str| {
        let parts = text.split_inclusive(',').map(|part| match part.rsplit_once('/') {
            Some((start, _)) if part.starts_with("403/") => format!("{start}/n,"),
            _ => part.into(),
        });
        String::from_iter(parts)
    };
    let expected = ["1.1", "1.1", "2"].map(line).concat();
    assert_eq!(refusals(&output.ok()), format!("{expected}200 403 Beadle: E_CAP_MISSING: {rule}"));
    let allowed = ["GET /open/big", "POST /form?do=read"].repeat(3);
    assert_eq!(served(), [&allowed[..], &["GET /open/a"]].concat());

    let log = lab.log("last");
    assert_eq!(log.find("net.http", "GET web.test/open/big").len(), 3);
    log.has("net.http request", "POST web.test/form", "allow");
    log.has("net.http request", "GET web.test/shut", "E_CAP_MISSING");
    assert!(!format!("{:?}", log.0).contains("hush"));
    let why = lab.beadle(&["why", "last"]).ok();
    assert!(why.contains(r#""paths": ["/form"], "query": {"do":["write"]}}"#), "{why}");
    let report = lab.beadle(&["report", "last", "--html", "-"]).ok();
    assert!(report.contains("DELETE web.test/open/a") && report.contains("id=\"requests\""));
}

#[test]
fn a_request_with_two_readings_never_reaches_the_server() {
    let lab = lab();
    let script = r#"site=http://web.test:8080
        for path in ../shut %2e%2e/shut ..%2fshut a%2fb ..%5cshut /a 'a;b' %252e 'a?_method=PUT'; do code "$site/open/$path"; done
        for header in X-HTTP-Method-Override:PUT X-Original-URL:/shut Host:other.test; do code -H $header https://web.test:8443/open/a; done
        code -d x "$site/form?do=read&do=write"; code --request-target $site/open/a $site; code -X TRACE $site/open/a
        code $site/open/@scope%2fname
        host='HTTP/1.1\r\nHost: web.test\r\n'; hidden="GET /shut $host\r\n"
        { raw 8080 "POST /form?do=read ${host}Content-Length: 43\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n$hidden"
          raw 8080 "POST /form?do=read ${host}Transfer-Encoding: x, chunked\r\n\r\n0\r\n\r\n"
          raw 8080 "GET /open/1 $host\r\nGET /open/2 HTTP/1.1\r\nHost: other.test\r\n\r\n"
          raw 8080 "GET /open/3 $host\r\nnonsense\r\n\r\n"
        } | grep -ao 'HTTP/1.1 [0-9]*' | cut -c10- | xargs"#;
    let output = bash(&lab, &policy(&["dns:web.test:*", "dns:other.test:*"]), script).ok();
    assert_eq!(output, format!("{}200 200 403 200 403 200 400", "403 ".repeat(15)));
    assert_eq!(
        served(),
        ["GET /open/@scope%2fname", "POST /form?do=read", "GET /open/1", "GET /open/3"]
    );
    let log = lab.log("last");
    log.has("net.http", "GET web.test/open/../shut", "E_MALFORMED");
    log.has("net.http", "GET web.test/open/2", "E_POLICY_DENIED");
    log.has("net.http", "web.test", "E_MALFORMED");
}

#[test]
fn the_rules_hold_whichever_rule_opened_the_connection() {
    let lab = lab();
    // The run looks no name up, and cannot.
    let script = format!(
        r#"at='--connect-to ::{PEER}:'
        code $at https://web.test:8443/open/a; code $at https://web.test:8443/shut; code http://{PEER}:8080/shut
        code -k -H Host:web.test https://{PEER}:8443/shut; code -k $at -H Host:web.test https://x.test:8443/shut
        for port in 7 25; do (exec 3<>/dev/tcp/{PEER}/$port; [ $port = 25 ] || echo hello >&3; head -1 <&3) 2>/dev/null; done
        (exec 3<>/dev/tcp/10.77.0.2/7; echo elsewhere >&3; head -1 <&3)
        code --connect-to ::10.77.0.2: http://web.test:8080/shut"#
    );
    let output = bash(&lab, &policy(&[&format!("ip:{PEER}:*"), "ip:10.77.0.2:*"]), &script);
    assert_eq!(output.ok(), "200 403 403 000 000 elsewhere\n403");
    let log = lab.log("last");
    for port in ["7", "25", "8443"] {
        log.has("net.http connect", &format!("web.test:{port}"), "E_POLICY_DENIED");
    }

    // Another name of the address keeps its own requests and ports, and leads no further.
    let script = r#"code -d x https://other.test:8443/theirs; code -H Host:web.test https://other.test:8443/shut
        code -H X-Forwarded-Host:web.test https://other.test:8443/shut
        code https://web.test/shut; (exec 3<>/dev/tcp/db.corp.test/25; head -c 9 <&3)"#;
    let connect = ["dns:*.test:8443", "dns:*.test:443", "dns:db.corp.test:25"];
    assert_eq!(bash(&lab, &policy(&connect), script).ok(), "200 403 403 403 220 hello");

    assert_eq!(bash(&lab, &policy(&[]), "code http://web.test:8080/open/a").ok(), "000");
    assert_eq!(served(), ["GET /open/a", "POST /theirs"]);
}

#[test]
fn a_name_is_the_same_with_and_without_its_search_domain() {
    let lab = lab();
    let policy = |host: &str, methods: &[&str]| {
        json!({"fs": {"read": ["${CWD}/**"]}, "net": {
            "connect": ["dns:db.corp.test:8080"], "http": [{"host": host, "methods": methods}]}})
    };
    lab.file("sub.json", policy("db", &["*"]).to_string());
    let script = r#"beadle run -q --policy sub.json -- bash -c 'for method in GET DELETE; do
            curl -s -o /dev/null -w "%{http_code} " -X $method http://db:8080/open/a; done'"#;
    assert_eq!(bash(&lab, &policy("db.corp.test", &["GET"]), script).ok(), "200 403");
    let script =
        "for method in GET DELETE; do code -X $method http://db.corp.test:8080/open/b; done";
    assert_eq!(bash(&lab, &policy("db", &["GET"]), script).ok(), "200 403");
    assert_eq!(served(), ["GET /open/a", "GET /open/b"]);
}

#[test]
fn other_addresses_and_runs_without_rules_keep_their_own_tls() {
    let (lab, cert) = (lab(), format!("{DIR}/cert.pem"));
    let mut policy = policy(&["dns:web.test:443", "dns:six.test:443"]);
    policy["fs"] = json!({"read": [cert]});
    let script = format!(
        "code --cacert {cert} https://six.test/shut; code --cacert {cert} https://web.test/shut; ls -A $TMPDIR"
    );
    assert_eq!(
        bash(&lab, &policy, &script).ok(),
        "200 000 .beadle-certificates.p12\n.beadle-certificates.pem\n.beadle-certificates.wgetrc"
    );
    policy["net"]["http"] = json!([]);
    assert_eq!(bash(&lab, &policy, &script).ok(), "200 200");
    assert!(lab.log("last").find("net.http", "").is_empty());
}

const STREAMS: &str = r#"
const http2 = require("http2"), https = require("https"), { once } = require("events");
const upgrade = (path, to) => new Promise((done) => https
  .get(`https://web.test:8443${path}`, {agent: false, headers: {Connection: "Upgrade", Upgrade: to}}, (it) => done(it.resume().statusCode))
  .on("upgrade", (_, socket) => socket.once("data", (echo) => (socket.destroy(), done(String(echo)))).write("echo")));
(async () => {
  console.log(await upgrade("/open/ws", "websocket"), await upgrade("/shut", "websocket"), await upgrade("/open/h2c", "h2c"));
  const session = http2.connect("https://web.test:8443");
  const [{ enableConnectProtocol }] = await once(session, "remoteSettings");
  const ask = (headers) => new Promise((done) => {
    const seen = [], stream = session.request(headers, {endStream: true});
    stream.on("response", (it) => seen.push(it[":status"])).on("trailers", (it) => seen.push(it["grpc-status"]));
    stream.on("error", () => seen.push(stream.rstCode)).on("close", () => done(seen.join("+"))).resume();
  });
  const all = [{":path": "/open/trailer"}, {":path": "/shut"}, {":path": "/open/a", ":authority": "other.test"}, {":method": "CONNECT", ":authority": "web.test:22"}];
  console.log(enableConnectProtocol, ...await Promise.all(all.map(ask)));
  session.close();
})();
"#;

#[test]
fn upgrades_and_streams_are_judged_too() {
    let lab = lab();
    let output = lab.run(&policy(&["dns:web.test:8443"]), &["node", "-e", STREAMS]).ok();
    assert_eq!(output, "echo 403 200\nfalse 200+7 403 403 403");
    assert_eq!(served(), ["GET /open/ws", "GET /open/h2c", "GET /open/trailer"]);
    let log = lab.log("last");
    log.has("net.http websocket", "GET web.test/open/ws", "allow");
    log.has("net.http websocket", "GET web.test/shut", "E_CAP_MISSING");

    // A server that retires a connection fails no request.
    let script = "curl -s -w ' %{http_code},' https://web.test:8443/open/{goaway,after}";
    assert_eq!(bash(&lab, &policy(&["dns:web.test:8443"]), script).ok(), "got 0 200,got 0 200,");
}

#[test]
fn a_secret_goes_only_with_the_requests_that_it_is_tied_to() {
    let lab = lab();
    sh("echo tied-value | beadle secret set tied");
    let rule = json!({"host": "web.test", "methods": ["GET"], "paths": ["/mine/**"]});
    let policy = json!({
        "net": {"connect": ["dns:web.test:8443"]},
        "secrets": {"tied": {"env": "TOKEN", "http": [rule]}},
    });
    let script = r#"for path in mine/a mine/../theirs theirs; do code -H "X-Token: $TOKEN" https://web.test:8443/$path; done
        code https://web.test:8443/theirs"#;
    let output = bash(&lab, &policy, script);
    assert!(output.stderr.contains(r#"["/theirs"]} to secrets.tied.http"#), "{output:?}");
    assert_eq!(output.ok(), "200 403 403 200");
    let reached = "GET web.test:8443 /mine/a 2.0 tied-value\nGET web.test:8443 /theirs 2.0 -\n";
    assert_eq!(hosts::log("app"), reached);
    let log = lab.log("last");
    for outcome in ["allow", "E_MALFORMED", "E_CAP_MISSING"] {
        log.has("secret.use", "tied", outcome);
    }
}

#[test]
fn a_sub_run_is_bound_by_its_parents_rules_and_may_narrow_them() {
    let (lab, connect) = (lab(), ["dns:web.test:8443"]);
    let own = json!([{"host": "web.test", "paths": ["/open/a", "/shut"]}]);
    lab.file("narrow.json", json!({"net": {"connect": connect, "http": own}}).to_string());
    lab.file("silent.json", json!({"net": {"connect": connect}}).to_string());
    let script = r#"for policy in narrow silent; do
        beadle run -q --policy $policy.json -- curl -s -o /dev/null -o /dev/null -o /dev/null -w '%{http_code} ' 'https://web.test:8443/{open/a,open/b,shut}'
    done"#;
    let mut parent = policy(&connect);
    parent["fs"] = workspace()["fs"].take();
    let output = bash(&lab, &parent, script);
    assert!(output.stderr.contains("to net.http of a run above this one"), "{output:?}");
    assert_eq!(output.ok(), "200 403 403 200 200 403");
    parent["net"]["http"] = json!([]);
    let script = script.replace("narrow silent", "narrow");
    assert_eq!(bash(&lab, &parent, &script).ok(), "200 403 200");
}

#[test]
fn a_network_budget_counts_http_2_too() {
    let (lab, mut policy) = (lab(), policy(&["dns:web.test:8443"]));
    policy["budgets"] = json!({"network_bytes": 100_000});
    let got = bash(&lab, &policy, "curl -s --http2 https://web.test:8443/open/big | wc -c").ok();
    assert!(got.parse::<u32>().unwrap() < 100_000, "{got}");
    lab.log("last").has("net.close", "web.test:8443", "E_BUDGET_EXCEEDED");
}

#[test]
fn the_rules_outlast_a_restart() {
    let lab = lab();
    let mut session = lab.session(&policy(&["dns:web.test:8443"]), &[]);
    Daemon::shared().restart(&[]);
    assert_eq!(session.value("exec curl -s https://web.test:8443/open/a"), "got 0");
    assert!(session.value("exec curl -s https://web.test:8443/shut").contains("to net.http"));
}

#[test]
fn learn_writes_the_rules_for_a_watched_host() {
    let lab = lab();
    let job =
        ["sh", "-c", "curl -s https://web.test:8443/a?b; curl -s -d x http://web.test:8080/c"];
    let learn = ["learn", "--output", "learned.json", "--http", "web.test", "--"];
    assert_eq!(lab.beadle(&[&learn[..], &job].concat()).ok(), "got 0got 1");
    let learned: Value = serde_json::from_str(&lab.sh("cat learned.json")).unwrap();
    let rule = |method, path| json!({"host": "web.test", "methods": [method], "paths": [path]});
    assert_eq!(learned["net"]["http"], json!([rule("GET", "/a"), rule("POST", "/c")]));
    assert_eq!(lab.run(&learned, &job).ok(), "got 0got 1");
}

#[test]
fn git_fetches_and_pushes_as_far_as_githubs_profiles_allow() {
    let lab = lab();
    let commit = "git -c user.name=a -c user.email=a@example.com commit -q --allow-empty -m";
    lab.sh(&format!(
        "git init -q -b main source; cd source; {commit} first
        for name in team/ours other/theirs; do git clone -q --bare . {DIR}/git/$name.git; done"
    ));
    let run = |directory: &str, profile: &str, script: &str| {
        let mut policy = workspace();
        policy["profiles"] = json!(["base", "git", profile]);
        let mut command = lab.confined(&policy, &[], &["sh", "-ec", script]);
        Output::of(command.current_dir(lab.path(directory)))
    };
    let latest = |name| sh(&format!("git -C {DIR}/git/{name}.git log -1 --format=%s main"));

    let script = format!(
        "git clone -q https://github.com/team/ours.git; cd ours; git fetch -q; {commit} second; git push -q"
    );
    run("", "github-read", &script).fails(128, &["remote: Beadle", "git-receive-pack"]);
    let post = "curl -s -d x https://github.com/team/ours.git/git-receive-pack";
    assert!(run("", "github-read", post).ok().contains("to net.http"));
    assert_eq!(latest("team/ours"), "first");

    run("source", "github-repo", "true").fails(125, &["github-repo", "`origin`"]);
    lab.sh("git -C ours remote add theirs https://github.com/other/theirs.git");
    let script = "git fetch -q; git push -q
        for step in fetch push; do git $step -q theirs main 2>&1 | grep -c '^remote: Beadle'; done
        curl -s -X DELETE https://api.github.com/repos/team/ours";
    let output = run("ours", "github-repo", script).ok();
    assert!(output.starts_with("1\n1\nBeadle: E_CAP_MISSING"), "{output}");
    assert_eq!([latest("team/ours"), latest("other/theirs")], ["second", "first"]);
    lab.log("last").has("net.http", "POST github.com/team/ours.git/git-receive-pack", "allow");
}

#[test]
fn neither_an_audit_nor_a_yes_opens_what_they_refuse() {
    let lab = lab();
    let script =
        format!("{TOOLS}code https://web.test:8443/open/a; code https://web.test:8443/shut");
    for flag in ["--audit", "--ask"] {
        let mut run = lab.confined(&policy(&[]), &[flag], &["bash", "-c", &script]);
        let run = std::thread::spawn(move || Output::of(&mut run));
        if flag == "--ask" {
            lab.beadle(&["approve", &crate::asking::question(&lab, "web.test:8443")]).ok();
        }
        assert_eq!(run.join().unwrap().ok(), "200 403");
    }
    assert_eq!(served(), ["GET /open/a"; 2]);

    // Nor can a sub-run's rule make the broker look up a name that nobody has allowed.
    let unasked =
        json!({"net": {"connect": ["dns:web.test:25"], "http": [{"host": "unasked.test"}]}});
    lab.file("sub.json", unasked.to_string());
    let parent = json!({"fs": {"read": ["${CWD}/**"]}, "net": {"connect": ["dns:web.test:25"], "ask": ["*"]}});
    let greeting = "head -c 3 </dev/tcp/web.test/25";
    let sub_run = ["beadle", "run", "--policy", "sub.json", "--ask", "bash", "-c", greeting];
    assert_eq!(lab.run(&parent, &sub_run).ok(), "220");
    assert!(!hosts::log("dns").contains("unasked.test"));
}
