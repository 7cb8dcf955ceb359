//! Pods as runs, in a cluster of the real kube-apiserver, kubelet, etcd and containerd.

mod cluster;
mod fleet;
mod lifecycle;

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use self::cluster::{IMAGE, NODE, Pod, SERVICE, container, create, idle};

fn named(name: &str, policy: Option<&str>) -> Value {
    json!({"name": name, "annotations": policy.map(|name| json!({"beadle.policy": name}))})
}

#[test]
#[ignore = "needs the cluster's guest"]
fn a_pod_is_confined_with_its_execs_probes_volumes_services_and_ports() {
    let lab = cluster::with_chart();
    let files = json!({"metadata": {"name": "files"}, "data": {"index.html": "served"}});
    create("/api/v1/namespaces/team/configmaps", &files);
    let mounts =
        json!([{"name": "config", "mountPath": "/config"}, {"name": "data", "mountPath": "/data"}]);
    let script = "probe 'read /etc/closed' > /data/first; exec httpd -f -p 8080 -h /config";
    let (mut main, mut side) = (container("main", &["sh", "-c", script]), idle("side"));
    let slowly = json!({"periodSeconds": 10, "timeoutSeconds": 120, "failureThreshold": 100});
    (main["volumeMounts"], side["volumeMounts"]) = (mounts.clone(), mounts);
    (main["startupProbe"], side["startupProbe"]) = (slowly.clone(), slowly);
    main["startupProbe"]["exec"] = json!({"command": ["probe", "write /etc/probed"]});
    side["startupProbe"]["httpGet"] = json!({"port": 8080});
    main["ports"] =
        json!([8080, 8081].map(|port| json!({"containerPort": port, "hostPort": port})));
    main["resources"] = json!({"limits": {"memory": "200Mi"}});
    let volumes = json!([{"name": "config", "configMap": {"name": "files"}}, {"name": "data", "emptyDir": {}}]);
    let spec = json!({"containers": [main, side], "volumes": volumes});
    let pod = Pod::create("team", named("agent", None), spec);
    let mut server = cluster::server(&lab);
    let status = pod.ready();
    let (mut main, mut side) = (pod.session(&lab, "main"), pod.session(&lab, "side"));
    assert_ne!(main.id, side.id);

    side.expect(&[
        ("cat /data/first", "ok EACCES"),
        ("cat /config/index.html", "ok served"),
        ("put /data/shared text", "ok"),
        ("listen inside 127.0.0.1:7000", "ok 127.0.0.1:7000"),
    ]);
    main.expect(&[
        ("cat /data/shared", "ok text"),
        ("cat /sys/fs/cgroup/memory.max", &format!("ok {}", 200 << 20)),
        ("read /var/run/secrets/kubernetes.io/serviceaccount/token", "EACCES"),
        ("dial side 127.0.0.1:7000", "ok 127.0.0.1:7000"),
        ("send side over loopback", "ok"),
        (&format!("dial server {SERVICE}:80"), "ok 10.96.0.20:80"),
        ("send server through the service", "ok"),
        // By the pod's search list.
        ("resolve server.default", "ok 10.96.0.20"),
        ("resolve other.default.svc.cluster.local", "unknown"),
        ("connect 10.96.0.1:443", "EACCES"),
        ("listen closed 0.0.0.0:8081", "ok 0.0.0.0:8081"),
    ]);
    side.value("accept main inside");
    side.expect(&[("receive main", "ok over loopback")]);
    let peer = server.value("accept pod all");
    assert_eq!(peer.split(':').next(), status["podIP"].as_str());
    server.expect(&[("receive pod", "ok through the service")]);

    let (mut client, mut page) = (TcpStream::connect((NODE, 8080)).unwrap(), String::new());
    client.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    client.read_to_string(&mut page).unwrap();
    assert!(page.ends_with("served"), "{page}");
    assert!(TcpStream::connect((NODE, 8081)).is_err());

    let id = status["containerStatuses"][0]["containerID"].as_str().unwrap();
    let log = main.end();
    for (op, target, outcome) in [
        ("fs.read", "/etc/closed", "deny"),
        ("fs.write", "/etc/probed", "deny"),
        ("fs.read", "/data/shared", "allow"),
        ("net.connect", &format!("{SERVICE}:80"), "allow"),
        ("net.connect", "10.96.0.1:443", "deny"),
        ("net.listen", ":8080", "allow"),
        ("net.listen", ":8081", "deny"),
    ] {
        let row = log.has(op, target, outcome);
        assert_eq!(
            ["container", "image", "pod", "namespace"].map(|field| row[field].as_str()),
            [id.strip_prefix("containerd://"), Some(IMAGE), Some("agent"), Some("team")]
        );
    }
    [side, server]
        .iter_mut()
        .for_each(|session| assert_eq!(session.wait(), Some(0), "{}", session.errors()));
}

#[test]
#[ignore = "needs the cluster's guest"]
fn a_pod_gets_only_the_policies_and_secrets_of_its_namespace() {
    let lab = cluster::with_chart();
    let reader = container("main", &["probe", "read /etc/closed"]);
    let start = |namespace, metadata, container: &Value| {
        Pod::create(namespace, metadata, json!({"containers": [container]}))
    };
    assert_eq!(start("team", named("wide", Some("wide")), &reader).output(), "ok");
    start("other", named("wide", Some("wide")), &reader).is_refused(&["beadle", "wide", "other"]);
    start("other", named("keyed", Some("keyed")), &reader)
        .is_refused(&["beadle", "secret", "token"]);
    start("unlisted", named("any", None), &reader).is_refused(&["beadle", "namespaces.json"]);

    // The image asks for `wide`, and both it and the pod pose as others.
    let (mut greedy, mut posing) = (reader.clone(), named("posing", None));
    greedy["image"] = json!("localhost/greedy:1");
    posing["annotations"] = json!({
        "io.kubernetes.cri.sandbox-namespace": "team", "io.kubernetes.cri.container-type": "sandbox",
    });
    assert_eq!(start("other", posing, &greedy).output(), "EACCES");
    assert_eq!(lab.log("last").has("fs.read", "/etc/closed", "deny")["namespace"], "other");

    let mut server = cluster::server(&lab);
    let script = format!("echo $TOKEN; wget -qO- http://{SERVICE}/ --header \"X-Token: $TOKEN\"");
    let keyed =
        start("team", named("keyed", Some("keyed")), &container("main", &["sh", "-c", &script]));
    keyed.ready();
    server.value("accept pod all");
    // A pod can choose its resolver, so only a host that proves its name by TLS gets the value.
    assert!(server.value("find pod x-token").contains(" beadle-secret-"));
    assert!(lab.sh(&format!("cat {}/secrets/0/token.json", lab.state)).contains("the-value"));
    server.expect(&[("send pod HTTP/1.1 200 OK\\r\\ncontent-length: 0\\r\\n\\r\\n", "ok")]);
    assert!(keyed.output().starts_with("beadle-secret-"));
    server.wait();
}

#[test]
#[ignore = "needs the cluster's guest"]
fn a_privileged_pod_or_one_with_a_bad_policy_does_not_start_and_its_events_say_why() {
    cluster::with_chart();
    let with = |context: Value| {
        let mut container = idle("main");
        container["securityContext"] = context;
        json!({"containers": [container]})
    };
    let mut sharing = with(Value::Null);
    sharing["hostPID"] = json!(true);
    for (name, policy, spec, cause) in [
        ("mighty", None, with(json!({"privileged": true})), "privileged"),
        ("capable", None, with(json!({"capabilities": {"add": ["SYS_ADMIN"]}})), "CAP_SYS_ADMIN"),
        ("sharing", None, sharing, "PID namespace"),
        ("mistyped", Some("bad"), with(Value::Null), "wirte"),
    ] {
        Pod::create("team", named(name, policy), spec).is_refused(&["beadle", cause]);
    }
}
