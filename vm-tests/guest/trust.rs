//! TLS that the broker ends: the clients that trust the run's authority, and the key exchange.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::hosts::{self, DIR, PEER};
use crate::support::{Background, Lab, Output, eventually, sh};

fn policy(profile: &str) -> Value {
    hosts::start();
    sh("echo trusted-value | beadle secret set trust");
    json!({
        "profiles": ["base", profile],
        "fs": {"read": ["${CWD}/**"]},
        "net": {"connect": ["dns:web.test:*", "dns:other.test:443"]},
        "secrets": {"trust": {"env": "TOKEN", "hosts": ["web.test"]}},
    })
}

/// `client` fetches the URL in its last argument, with the token in `X-Token`. The broker ends TLS
/// for the first host. The second has its own certificate, which only the caller's bundle holds.
fn fetches(lab: &Lab, profile: &str, client: &str) {
    let (policy, path) = (policy(profile), format!("/by-{profile}"));
    let script = format!("{client} https://web.test{path}; {client} https://other.test/");
    let mut run = lab.confined(&policy, &[], &["sh", "-ec", &script]);
    let output = Output::of(&mut run);
    assert!(output.status != 0 && output.stdout == "site web.test", "{output:?}");
    assert!(hosts::log("web").contains(&format!("{path} - trusted-value")));
    let output = Output::of(run.env("SSL_CERT_FILE", format!("{DIR}/cert.pem")));
    assert_eq!(output.ok(), "site web.testsite other.test");
}

#[test]
fn wget_trusts_the_runs_authority() {
    fetches(&Lab::new(), "c", r#"wget -nv -O- --header "X-Token: $TOKEN""#);
}

#[test]
#[ignore = "slow"]
fn java_go_and_ruby_trust_the_runs_authority() {
    let lab = Lab::new();
    lab.file(
        "A.java",
        r#"class A { public static void main(String[] a) throws Exception {
        var c = new java.net.URL(a[0]).openConnection();
        c.setRequestProperty("X-Token", System.getenv("TOKEN"));
        System.out.print(new String(c.getInputStream().readAllBytes())); } }"#,
    );
    lab.file(
        "a.go",
        r#"package main
        import ("io"; "net/http"; "os")
        func main() {
            request, _ := http.NewRequest("GET", os.Args[1], nil)
            request.Header.Set("X-Token", os.Getenv("TOKEN"))
            response, fault := http.DefaultClient.Do(request)
            if fault != nil { panic(fault) }
            io.Copy(os.Stdout, response.Body)
        }"#,
    );
    lab.file(
        "a.rb",
        "require 'net/http'; print Net::HTTP.get(URI(ARGV[0]), 'X-Token' => ENV['TOKEN'])",
    );
    lab.sh("javac A.java; CGO_ENABLED=0 GOCACHE=$PWD/cache go build -o fetch a.go");
    for (profile, client) in [("java", "java A"), ("go", "./fetch"), ("ruby", "ruby a.rb")] {
        fetches(&lab, profile, client);
    }
}

#[test]
#[ignore = "slow"]
fn both_sides_of_the_broker_agree_with_openssl_on_post_quantum_keys() {
    let (lab, mut policy) = (Lab::new(), policy("c"));
    let folder = std::env::var("BEADLE_TEST_OPENSSL").unwrap();
    let openssl = format!("{folder}/env/bin/openssl");
    policy["fs"]["read"] = json!([format!("{folder}/**")]);
    let serve = format!(
        "exec {openssl} s_server -accept 4433 -groups X25519MLKEM768 -www -cert {DIR}/cert.pem -key {DIR}/key.pem"
    );
    let mut server = Command::new("sh");
    server.args(["-c", &serve]).stdout(Stdio::null()).stderr(Stdio::null());
    let _server = Background(hosts::from_peer(|| server.spawn().unwrap()));
    eventually("the server listened", || TcpStream::connect((PEER, 4433)).ok());
    let script = format!(
        r"printf 'GET / HTTP/1.1\r\nHost: web.test:4433\r\nConnection: close\r\n\r\n' |
          {openssl} s_client -ign_eof -verify_return_error -groups X25519MLKEM768 -connect web.test:4433"
    );
    let page = lab.script(&policy, &script).stdout;
    assert!(
        page.contains("Beadle run") && page.contains("Shared groups: X25519MLKEM768"),
        "{page}"
    );
}
