//! The chart's restart, upgrade and removal.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::cluster::{self, NODE, Pod, SERVICE, api, broker_pod, get, helm, idle, until, upgrade};
use super::named;
use crate::support::sh;

const PODS: &str = "/api/v1/namespaces/beadle/pods";
const SECRET: &str = "/api/v1/namespaces/beadle/secrets/secrets";
const DAEMON_SET: &str = "--namespace beadle daemonset beadle";

fn idle_pod(name: &str) -> Pod {
    let mut main = idle("main");
    main["volumeMounts"] = json!([{"name": "data", "mountPath": "/data"}]);
    let spec = json!({"containers": [main], "volumes": [{"name": "data", "emptyDir": {}}]});
    Pod::create("team", named(name, None), spec)
}

#[test]
#[ignore = "needs the cluster's guest"]
fn pods_stay_confined_while_the_daemon_set_restarts_and_is_upgraded() {
    let lab = cluster::with_chart();
    let (pod, first) = (idle_pod("lasting"), broker_pod(&Value::Null));
    let server = cluster::server(&lab);
    pod.ready();
    let mut session = pod.session(&lab, "main");
    let engine = || sh("systemctl show --value -p MainPID containerd");
    let (containerd, binary) = (engine(), sh("stat -c %s /opt/beadle/bin/beadle"));
    let mut work = |step: &str, connects: bool| {
        session.expect(&[
            (&format!("write /data/{step}"), "ok"),
            (&format!("write /etc/{step}"), "EACCES"),
        ]);
        let outcome = session.ask(&format!("connect {SERVICE}:80"));
        assert_eq!(outcome == "ok", connects, "{step}: {outcome}");
    };
    work("before", true);

    // The restart is held halfway, by a selector that no node has.
    let select = |value: &str| {
        let patch = format!(
            r#"{{"spec": {{"template": {{"spec": {{"nodeSelector": {{"held": {value}}}}}}}}}}}"#
        );
        sh(&format!("kubectl patch {DAEMON_SET} -p '{patch}'"));
    };
    select("\"yes\"");
    until("the broker's pod went", || match get(PODS) {
        pods if pods["items"] == json!([]) => Ok(()),
        pods => Err(pods.to_string()),
    });
    work("meanwhile", false);
    idle_pod("early").is_refused(&["no broker"]);
    select("null");
    let second = broker_pod(&first);
    work("restarted", true);

    upgrade("--set-string image.tag=2");
    let third = broker_pod(&second);
    work("upgraded", true);
    assert_ne!(sh("stat -c %s /opt/beadle/bin/beadle"), binary);
    assert_eq!(engine(), containerd);
    assert_eq!(pod.session(&lab, "main").id, session.id);
    let log = lab.log(&session.id);
    for step in ["before", "meanwhile", "restarted", "upgraded"] {
        log.has("fs.write", &format!("/data/{step}"), "allow");
        log.has("fs.write", &format!("/etc/{step}"), "deny");
    }

    let page = sh(&format!("curl -sS http://{NODE}:9464/metrics"));
    assert!(page.contains("beadle_log_sound 1") && !page.contains("beadle_runs 0"), "{page}");
    let listed = sh("kubectl exec --namespace beadle daemonset/beadle -- beadle ps --json");
    assert!(listed.contains(&session.id), "{listed}");

    // A change of policy needs no restart. Any change to the pod makes the kubelet look at once.
    upgrade("--set policies.added.profiles={base}");
    let unfit =
        json!({"metadata": {"name": "secrets"}, "stringData": {"token": "the-value", "empty": ""}});
    api("PUT", SECRET, &unfit);
    let name = third["metadata"]["name"].as_str().unwrap();
    sh(&format!("kubectl annotate --namespace beadle pod {name} look=now"));
    until("the node had the policy", || {
        fs::read("/etc/beadle/policies/added.json").map_err(|error| error.to_string())
    });
    // A secret that cannot be stored shows in the probe, and the broker goes on.
    let ready = || lab.beadle(&["node", "check", "--ready"]);
    until("the pod was unready", || Some(ready()).filter(|it| it.status != 0).ok_or(String::new()))
        .fails(1, &["\"empty\""]);
    lab.beadle(&["node", "check"]).ok();
    api(
        "PUT",
        SECRET,
        &json!({"metadata": {"name": "secrets"}, "stringData": {"token": "the-value"}}),
    );
    sh(&format!("kubectl annotate --namespace beadle pod {name} look-again=now"));
    until("the pod was ready", || Some(ready()).filter(|it| it.status == 0).ok_or(String::new()));
    let last = broker_pod(&Value::Null);
    assert_eq!(last["metadata"]["name"], name);
    assert_eq!(last["status"]["containerStatuses"][0]["restartCount"], 0);
    [session, server]
        .iter_mut()
        .for_each(|session| assert_eq!(session.wait(), Some(0), "{}", session.errors()));
}

#[test]
#[ignore = "needs the cluster's guest"]
fn removal_waits_for_confined_pods_and_then_leaves_the_node_as_it_was() {
    let lab = cluster::with_chart();
    let before = fs::read_to_string(cluster::BEFORE).unwrap();
    assert_ne!(cluster::node_state(), before);
    let pod = idle_pod("in-the-way");
    pod.ready();
    let refused = helm("uninstall beadle");
    refused.fails(1, &["beadle-require-unused"]);
    let reason = get(&format!("{PODS}/beadle-require-unused/log"));
    assert!(reason.as_str().unwrap().contains("team/in-the-way"), "{reason}");
    let mut session = pod.session(&lab, "main");
    session.expect(&[
        ("read /etc/closed", "EACCES"),
        (&format!("resolve {SERVICE}"), "ok 10.96.0.20"),
    ]);
    let run = session.id.clone();
    session.wait();
    drop(pod);

    helm("uninstall beadle").ok();
    assert!(!Path::new("/opt/beadle").exists());
    until("the node was as before", || match cluster::node_state() {
        now if now == before => Ok(()),
        now => Err(format!("it was\n{before}\nand is\n{now}")),
    });
    let kinds = "daemonsets,pods,configmaps,serviceaccounts,runtimeclasses,clusterroles,clusterrolebindings";
    assert_eq!(sh(&format!("kubectl get -n beadle -o name {kinds} | grep beadle || true")), "");
    lab.log(&run).has("fs.read", "/etc/closed", "deny");
    lab.beadle(&["audit", "verify"]).ok();

    let reader = cluster::container("main", &["probe", "read /etc/closed"]);
    let plain = json!({"runtimeClassName": null, "containers": [reader]});
    assert_eq!(Pod::create("team", named("plain", None), plain).output(), "ok");
    let asking = json!({"metadata": {"name": "late"}, "spec": {"runtimeClassName": "beadle", "containers": [reader]}});
    assert_eq!(api("POST", "/api/v1/namespaces/team/pods", &asking)["reason"], "Forbidden");
}
