//! Behind a company's proxy, with its own certificate authority.
//!
//! No DNS server knows the names under `outside.test`, and only the proxy reaches their server.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Mutex, Once};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::hosts::{self, DIR, PEER};
use crate::support::{Daemon, Lab, Output, STATE, Session, eventually, sh};

const PASSWORD: &str = "pass%40word";
/// `me:pass@word`
const BASIC: &str = "bWU6cGFzc0B3b3Jk";
const AUTHORITY: &str = "/run/hosts/company-ca.pem";
const ADDRESS: &str = "198.51.100.2:3128";

const CERTIFICATES: &str = "
    cd /run/hosts; new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
    $new -keyout company-ca.key -out company-ca.pem -subj /CN=company 2>/dev/null
    $new -keyout outside.key -out outside.pem -subj /CN=outside -CA company-ca.pem -CAkey company-ca.key \\
        -addext basicConstraints=CA:FALSE -addext 'subjectAltName=DNS:*.outside.test' 2>/dev/null";

const SERVER: &str = r#"
user root; daemon off; master_process off; pid /run/hosts/outside.pid; error_log stderr;
events {}
http {
    access_log off; client_body_temp_path /run/hosts/t; proxy_temp_path /run/hosts/t;
    fastcgi_temp_path /run/hosts/t; uwsgi_temp_path /run/hosts/t; scgi_temp_path /run/hosts/t;
    ssl_certificate /run/hosts/outside.pem; ssl_certificate_key /run/hosts/outside.key;
    server {
        listen 127.0.0.1:4080; listen 127.0.0.1:4443 ssl;
        location / { return 200 'outside $host$http_x_token'; }
        location /v1/ { return 200 '{"id": "outside", "usage": {"input_tokens": 1, "output_tokens": 1}}'; }
    }
}"#;

/// The method and target of each request to the proxy.
static ASKED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// As Squid comes: no tunnel to port 80, and error pages that quote the request.
fn proxy(mut client: TcpStream) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(client.try_clone()?), String::new());
    while reader.read_line(&mut head)? > 2 {}
    let [method, target, ..] = Vec::from_iter(head.split(' '))[..] else { return Ok(()) };
    ASKED.lock().unwrap().push(format!("{method} {target}"));
    let server = target.trim_start_matches("http://").split('/').next().unwrap();
    let (host, port) = server.split_once(':').unwrap_or((server, "80"));
    let refusal = match (method, port) {
        _ if !head.contains(BASIC) => Some(407),
        ("CONNECT", "80") => Some(403),
        _ => (host == "gone.outside.test").then_some(503),
    };
    if let Some(status) = refusal {
        return write!(client, "HTTP/1.1 {status} No\r\nProxy-Authenticate: Basic\r\n\r\n{head}");
    }
    // A real server is this far away, and a client that does not block has gone on by then.
    thread::sleep(Duration::from_millis(50));
    let port: u16 = port.parse().unwrap();
    let is_outside = host.ends_with(".outside.test") && port != 25;
    let mut server =
        TcpStream::connect(("127.0.0.1", if is_outside { 4000 + port } else { port }))?;
    match method {
        "CONNECT" => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?,
        _ => server.write_all(head.as_bytes())?,
    }
    let mut outward = server.try_clone()?;
    thread::spawn(move || {
        io::copy(&mut reader, &mut outward).and(outward.shutdown(Shutdown::Write))
    });
    io::copy(&mut server, &mut client).and(client.shutdown(Shutdown::Write))
}

fn lab() -> Lab {
    static START: Once = Once::new();
    hosts::start();
    START.call_once(|| {
        sh(CERTIFICATES);
        fs::write(format!("{DIR}/outside.conf"), SERVER).unwrap();
        let servers = std::env::var("BEADLE_TEST_SERVERS").unwrap();
        hosts::launch(&format!(
            "ip netns exec peer {servers}/usr/sbin/nginx -e stderr -c {DIR}/outside.conf"
        ));
        hosts::from_peer(|| {
            hosts::serve(TcpListener::bind((PEER, 3128)).unwrap(), proxy);
            eventually("the server listened", || TcpStream::connect("127.0.0.1:4443").ok());
        });
    });
    ASKED.lock().unwrap().clear();
    Lab::new()
}

fn asked() -> Vec<String> {
    std::mem::take(&mut ASKED.lock().unwrap())
}

fn url() -> String {
    format!("http://me:{PASSWORD}@{ADDRESS}")
}

fn allowing(rules: &[&str]) -> Value {
    json!({"net": {"connect": rules}})
}

fn behind(lab: &Lab, policy: &Value, options: &[&str], command: &[&str]) -> Command {
    let mut run = lab.confined(policy, options, command);
    run.env("https_proxy", url()).env("SSL_CERT_FILE", AUTHORITY);
    run
}

fn script(lab: &Lab, policy: &Value, script: &str) -> Output {
    Output::of(&mut behind(lab, policy, &[], &["sh", "-c", script]))
}

#[track_caller]
fn assert_no_password(text: &str) {
    assert!(![PASSWORD, "pass@word", BASIC].iter().any(|form| text.contains(form)), "{text}");
}

#[test]
fn allowed_names_work_and_the_others_stay_closed() {
    let lab = lab();
    let mut policy = allowing(&[
        "dns:*.outside.test:*",
        "dns:*.wild.test:80",
        "dns:web.test:443",
        "dns:six.test:443",
    ]);
    policy["net"]["deny"] = json!(["dns:admin.outside.test:*"]);
    let output = script(
        &lab,
        &policy,
        "curl -sS -w '\\n' https://a.outside.test/ http://b.outside.test/x
         curl -sSk -w '\\n' https://web.test/ https://six.test/
         bash -c 'head -c 9 </dev/tcp/mail.outside.test/25'
         for url in https://closed.test https://admin.outside.test http://web.test http://private.wild.test; do curl -s $url; done
         curl -s --connect-to ::a.outside.test: https://admin.outside.test; true",
    );
    assert_eq!(
        output.ok(),
        "outside a.outside.test\noutside b.outside.test\nsite web.test\nsite six.test\n220 hello"
    );
    assert_eq!(
        asked(),
        [
            "CONNECT a.outside.test:443",
            "CONNECT b.outside.test:80",
            "GET http://b.outside.test:80/x",
            "CONNECT web.test:443",
            "CONNECT six.test:443",
            "CONNECT mail.outside.test:25",
            "CONNECT a.outside.test:443",
        ]
    );
    let log = lab.log("last");
    log.has("net.dns", "closed.test", "E_CAP_MISSING");
    log.has("net.connect", "private.wild.test:80", "E_CAP_MISSING");
    log.has("net.connect tls", "admin.outside.test:443", "deny");
}

#[test]
fn no_proxy_and_loopback_go_direct_even_on_a_shared_address() {
    let (lab, echo) = (lab(), hosts::local_echo("127.0.0.1"));
    let policy =
        allowing(&["dns:web.test:443", "dns:other.test:443", "dns:db:80", &format!("ip:{echo}")]);
    // The last request is for the name that was not looked up last.
    let steps = format!(
        "curl -sk -w '\\n' http://db/ https://other.test/
         bash -c 'exec 3<>/dev/tcp/{}; echo hi >&3; head -n1 <&3'
         getent hosts web.test other.test >/dev/null; curl -sk --resolve web.test:443:{PEER} https://web.test/",
        echo.replace(':', "/")
    );
    let mut run = behind(&lab, &policy, &[], &["sh", "-c", &steps]);
    let output = Output::of(run.env("NO_PROXY", "other.test, .corp.test"));
    assert_eq!(output.ok(), "site db\nsite other.test\nhi\nsite web.test");
    assert_eq!(asked(), ["CONNECT web.test:443"]);
}

#[test]
fn the_gateway_and_secrets_use_the_proxy_and_the_callers_authority() {
    let lab = lab();
    sh("printf :real | beadle secret set company");
    let policy = json!({
        "net": {"connect": ["dns:api.outside.test:*"]},
        "secrets": {"company": {"env": "TOKEN", "hosts": ["api.outside.test"]}},
        "infer": {"models": ["m"], "max_tokens": 9, "providers": {"anthropic": {"url": "https://model.outside.test"}}},
    });
    let steps = r#"curl -s -w '\n' -H "X-Token: $TOKEN" https://api.outside.test/ http://api.outside.test/
                   curl -s -d '{"model": "m"}' $ANTHROPIC_BASE_URL/v1/messages"#;
    let served = script(&lab, &policy, steps).ok();
    assert_eq!(served.matches("outside api.outside.test:real\n").count(), 2, "{served}");
    assert!(served.contains(r#""outside""#), "{served}");
    assert!(asked().contains(&"CONNECT model.outside.test:443".into()));

    // The authority was that run's alone.
    let mut run = behind(&lab, &policy, &[], &["sh", "-c", steps]);
    let served = Output::of(run.env_remove("SSL_CERT_FILE")).stdout;
    assert!(served.matches(":real").count() == 1 && served.contains("UnknownIssuer"), "{served}");
}

#[test]
fn a_request_to_a_granted_proxy_is_judged_by_its_target() {
    let lab = lab();
    let steps = "curl -sS -w '\\n' -x $LOGIN$1 https://a.outside.test/
        for url in https://closed.test https://a.outside.test:8443 https://10.77.0.2; do curl -s -w '%{http_connect}\\n' -x $LOGIN$1 $url; done
        curl -s -x $LOGIN$1 --connect-to ::a.outside.test: https://b.outside.test/; true";
    let expected = "outside a.outside.test\n403\n403\n403";
    for (rule, proxy) in
        [(format!("ip:{ADDRESS}"), ADDRESS), ("dns:web.test:3128".into(), "web.test:3128")]
    {
        // The run's upstream proxy, to which the broker adds the password; and one that it knows nothing of.
        let policy = allowing(&[&rule, "dns:a.outside.test:443"]);
        let output = Output::of(&mut behind(&lab, &policy, &[], &["sh", "-c", steps, "sh", proxy]));
        assert!(output.stderr.contains(r#"add "dns:closed.test:443""#), "{output:?}");
        assert_eq!(output.ok(), expected);
        // Not as an argument, which the store keeps.
        let login = format!("--env=LOGIN=me:{PASSWORD}@");
        let mut run = behind(&lab, &policy, &[&login], &["sh", "-c", steps, "sh", proxy]);
        assert_eq!(Output::of(run.env_remove("https_proxy")).ok(), expected);
        assert_eq!(asked(), ["CONNECT a.outside.test:443"; 4]);
        lab.log("last").has("net.connect", "a.outside.test:443", "allow");
    }

    // Each plain request is judged, though the client would keep the connection.
    let policy = allowing(&[&format!("ip:{ADDRESS}"), "dns:a.outside.test:80"]);
    let steps = format!(
        "curl -s -w ' %{{http_code}}\\n' -x {ADDRESS} http://a.outside.test/ http://closed.test/"
    );
    assert_eq!(script(&lab, &policy, &steps).ok(), "outside a.outside.test 200\n 403");
    assert_eq!(asked(), ["GET http://a.outside.test:80/"]);
}

#[test]
fn http_rules_hold_through_any_proxy() {
    let lab = lab();
    let mut policy = allowing(&[&format!("ip:{ADDRESS}"), "dns:*.outside.test:*"]);
    policy["net"]["http"] = json!([{"host": "a.outside.test", "paths": ["/open"]}]);
    let steps = |ways: &str, schemes: &str| {
        format!(
            "for way in {ways}; do for scheme in {schemes}; do for path in open shut; do
                 curl -s -o /dev/null -w '%{{http_code}} ' -x \"$way\" $scheme://a.outside.test/$path
             done; done; done"
        )
    };
    // Dialled by the broker, and then by the run.
    let output = script(&lab, &policy, &steps(&format!("'' {ADDRESS}"), "https http"));
    assert_eq!(output.ok(), ["200 403"; 4].join(" "));
    assert!(!asked().iter().any(|request| request.contains("shut")));
    // A proxy that the broker knows nothing of.
    let (login, steps) = (format!("--env=PROXY={}", url()), steps("$PROXY", "https"));
    let mut run = behind(&lab, &policy, &[&login], &["sh", "-c", &steps]);
    assert_eq!(Output::of(run.env_remove("https_proxy")).ok(), "200 403");
    let plain = steps.replace("https", "http");
    let mut run = behind(&lab, &policy, &[&login], &["sh", "-c", &plain]);
    assert_eq!(Output::of(run.env_remove("https_proxy")).ok(), "200 403");
    lab.log("last").has("net.http", "GET a.outside.test/shut", "E_CAP_MISSING");
}

#[test]
fn the_password_is_nowhere_that_the_run_or_a_reader_of_the_log_can_look() {
    let lab = lab();
    let mut policy = allowing(&["dns:*.outside.test:*"]);
    (policy["env"], policy["fs"]) =
        (json!({"pass": ["*"]}), json!({"read": ["/proc/**", "/run/lab/**"]}));
    policy["net"]["proxy"] = url().into();
    Daemon::shared().restart(&["--proxy", &url()]);
    let steps = "env; cat /proc/$PPID/environ /proc/self/environ /proc/[0-9]*/cmdline /run/lab/policy* 2>/dev/null
        curl -si http://gone.outside.test/; curl -si -X TRACE http://a.outside.test/; curl -s https://gone.outside.test/";
    let mut run = behind(&lab, &policy, &["--env", "HTTP_PROXY"], &["sh", "-c", steps]);
    let output =
        Output::of(run.env("HTTP_PROXY", url()).env("TOOL_OPTIONS", format!("-x {}", url())));
    Daemon::shared().restart(&[]);
    sh("grep -l pass%40 /run/lab/policy* | xargs rm");
    let kept =
        [format!("HTTP_PROXY=http://{ADDRESS}"), format!("TOOL_OPTIONS=-x http://{ADDRESS}")];
    output
        .fails(7, &[&kept[0], &kept[1], "HTTP/1.1 503", "only plain requests", "it answered 503"]);
    assert!(
        !output.stdout.contains("https_proxy=") && output.stdout.contains("--proxy\0http://***")
    );
    assert_no_password(&format!("{output:?}"));
    assert_eq!(
        sh(&format!("cat {STATE}/audit.db* | grep -c -e {PASSWORD} -e {BASIC} || true")),
        "0"
    );
}

#[test]
fn the_daemon_comes_before_the_policy_and_that_before_the_caller() {
    let (lab, dead) = (lab(), format!("http://{PEER}:1"));
    let fetch = |of_policy: &str, of_caller: &str| {
        let policy = json!({"net": {"connect": ["dns:a.outside.test:443"], "proxy": of_policy}});
        let mut run = behind(&lab, &policy, &[], &["curl", "-s", "https://a.outside.test/"]);
        Output::of(run.env("https_proxy", of_caller))
    };
    fetch(&dead, &url())
        .fails(7, &["the proxy 198.51.100.2:1 gave no connection to a.outside.test:443"]);
    fetch(ADDRESS, &dead).fails(7, &["407", "put USER:PASSWORD@"]);
    assert_eq!(fetch(ADDRESS, &url()).ok(), "outside a.outside.test");
    Daemon::shared().restart(&["--proxy", &url().replace(PEER, "db")]);
    let output = fetch(&dead, &dead);
    Daemon::shared().restart(&[]);
    assert_eq!(output.ok(), "outside a.outside.test");

    let (bad, policy) = (url().replace("http", "socks5"), allowing(&["dns:web.test:443"]));
    let outputs = [
        (lab.beadle(&["daemon", "--proxy", &bad]), "--proxy"),
        (Output::of(behind(&lab, &policy, &[], &["true"]).env("https_proxy", &bad)), "https_proxy"),
        (fetch(&bad, ""), "net.proxy"),
    ];
    sh("grep -l pass%40 /run/lab/policy* | xargs rm");
    for (output, source) in outputs {
        assert!(output.status != 0 && output.stderr.contains(source), "{output:?}");
        assert_no_password(&output.stderr);
    }
    Output::of(behind(&lab, &json!({}), &[], &["true"]).env("https_proxy", &bad)).ok();
}

#[test]
fn the_next_broker_and_a_sub_run_have_the_runs_proxy() {
    let (lab, mut policy) = (lab(), allowing(&["dns:a.outside.test:443"]));
    policy["fs"] = json!({"read": ["${CWD}/**"]});
    lab.file("sub.json", policy.to_string());
    lab.file("other.json", json!({"net": {"proxy": "other:1"}}).to_string());
    let mut session = Session::start(&lab, &mut behind(&lab, &policy, &[], &["probe"]));
    let found = session.value("exec getent ahostsv4 a.outside.test");
    let address = found.split(' ').next().unwrap();
    Daemon::shared().restart(&[]);
    let fetch = "curl -sS https://a.outside.test/";
    // With no new lookup. Under Landlock the launcher first has to find the new broker.
    let again = format!("exec {fetch} --resolve a.outside.test:443:{address}");
    eventually("it was served", || {
        (session.ask(&again) == "ok outside a.outside.test").then_some(())
    });
    let within = format!("exec beadle run --policy sub.json -- {fetch}");
    assert_eq!(session.value(&within), "outside a.outside.test");
    session.ask("exec beadle run --policy other.json -- true");
    let kept = format!("find /run/beadle /tmp -name {}.company 2>/dev/null | wc -l", session.id);
    assert_eq!(sh(&kept), "1");
    let log = session.end();
    assert_eq!(sh(&kept), "0");
    assert!(log.has("run.start", "true", "deny")["detail"].as_str().unwrap().contains("net.proxy"));
}

#[test]
fn the_callers_authority_is_trusted_without_its_key() {
    let lab = lab();
    let both = lab.file("both.pem", sh(&format!("cat {DIR}/company-ca.key {AUTHORITY}")));
    let steps = format!(
        "echo '{}' | openssl verify; ! grep PRIVATE $SSL_CERT_FILE",
        sh(&format!("cat {DIR}/outside.pem"))
    );
    let policy = json!({"env": {"pass": ["SSL_CERT_FILE"]}});
    let mut run = lab.confined(&policy, &[], &["sh", "-ec", &steps]);
    let output = Output::of(run.env("SSL_CERT_FILE", &both));
    assert!(output.stderr.is_empty() && output.ok() == "stdin: OK");
    let output = Output::of(lab.confined(&policy, &[], &["true"]).env("SSL_CERT_FILE", "/none"));
    output.fails(0, &["SSL_CERT_FILE: cannot trust /none"]);
}

#[test]
fn the_proxy_hears_of_a_name_only_once_a_person_or_an_audit_allows_it() {
    let lab = lab();
    let policy = allowing(&[&format!("ip:{ADDRESS}")]);
    let mut session = Session::start(&lab, &mut behind(&lab, &policy, &["--ask"], &["probe"]));
    let own = format!("-x {ADDRESS} ");
    for (how, host, answer, outcome) in [
        ("", "a", "approve", "ok outside a.outside.test"),
        ("", "b", "reject", "exit status"),
        (&own, "c", "approve", "ok outside c.outside.test"),
        (&own, "d", "reject", "exit status"),
    ] {
        session.tell(&format!("exec curl -s {how}https://{host}.outside.test"));
        let id = crate::asking::question(&lab, &format!("{host}.outside.test:443"));
        assert_eq!(asked(), [""; 0]);
        lab.beadle(&[answer, &id]).ok();
        assert!(session.hear().starts_with(outcome), "{host}");
        assert_eq!(asked().len(), usize::from(answer == "approve"));
    }
    session.end();

    let fetch = ["curl", "-s", "https://e.outside.test"];
    let audited = Output::of(&mut behind(&lab, &json!({}), &["--audit"], &fetch));
    audited.fails(0, &["outside e.outside.test", "add \"dns:e.outside.test:443\""]);
}
