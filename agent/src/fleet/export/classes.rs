//! Which OCSF class and activity each row or entry is, and the objects that the class has.
//!
//! A row's text is a run's, and may be anything. Only what has parsed goes where OCSF has a pattern.

use std::net::{IpAddr, SocketAddr};

use serde_json::{Value, json};

use crate::events::row::Row;

pub struct Class {
    pub uid: u32,
    pub name: &'static str,
    pub category: &'static str,
}

const SYSTEM: &str = "System Activity";
const APPLICATION: &str = "Application Activity";
const FILE: Class = Class { uid: 1001, name: "File System Activity", category: SYSTEM };
const KERNEL: Class = Class { uid: 1003, name: "Kernel Activity", category: SYSTEM };
const PROCESS: Class = Class { uid: 1007, name: "Process Activity", category: SYSTEM };
const NETWORK: Class = Class { uid: 4001, name: "Network Activity", category: "Network Activity" };
const HTTP: Class = Class { uid: 4002, name: "HTTP Activity", category: NETWORK.category };
const DNS: Class = Class { uid: 4003, name: "DNS Activity", category: NETWORK.category };
const LIFECYCLE: Class = Class { uid: 6002, name: "Application Lifecycle", category: APPLICATION };
const API: Class = Class { uid: 6003, name: "API Activity", category: APPLICATION };

/// The activity that every class has, for which the source gives its own name.
const OTHER: u32 = 99;
/// In the order of their activities, from 1.
const HTTP_METHODS: [&str; 9] =
    ["Connect", "Delete", "Get", "Head", "Options", "Post", "Put", "Trace", "Patch"];

pub struct Kind<'a> {
    pub class: Class,
    pub activity: (u32, &'a str),
    /// The event's fields that are its class's own.
    pub objects: Value,
}

pub fn product() -> Value {
    json!({"name": "Beadle", "vendor_name": "Beadle", "version": env!("CARGO_PKG_VERSION")})
}

/// `labels` is a row, or the same fields from a run's first entry.
pub fn container(labels: &Row) -> Option<Value> {
    let label = |field| Some(labels.text(field)).filter(|text| !text.is_empty());
    // OCSF has a field only for a pod's UUID. These names are OpenTelemetry's.
    let tags = [("k8s.namespace.name", label("namespace")), ("k8s.pod.name", label("pod"))];
    let tags =
        tags.into_iter().filter_map(|(name, value)| Some(json!({"name": name, "value": value?})));
    Some(json!({
        "uid": label("container")?,
        "image": label("image").map(|image| json!({"uid": image, "name": image})),
        "orchestrator": label("pod").map(|_| "Kubernetes"),
        "tags": Some(Vec::from_iter(tags)).filter(|tags| !tags.is_empty()),
    }))
}

fn file(path: &str, type_id: u8) -> Value {
    let name = path.rsplit('/').find(|name| !name.is_empty()).unwrap_or(path);
    json!({"name": name, "path": path, "type_id": type_id})
}

fn of_file(row: &Row) -> Kind<'_> {
    let activity = match (row.action(), row.op()) {
        (_, "fs.error") => (14, "Open"),
        ("create" | "mkdir" | "mknod" | "symlink" | "link", _) => (1, "Create"),
        ("unlink" | "rmdir", _) => (4, "Delete"),
        ("rename", _) => (5, "Rename"),
        ("times" | "xattr" | "flags", _) => (6, "Set Attributes"),
        ("chmod" | "chown", _) => (7, "Set Security"),
        ("getxattr", _) => (8, "Get Attributes"),
        (_, "fs.read") => (2, "Read"),
        (_, "fs.write") => (3, "Update"),
        (action, _) => (OTHER, action),
    };
    // The log knows a file's type only where the action tells it.
    let type_id = match row.action() {
        "mkdir" | "rmdir" => 2,
        "symlink" => 7,
        _ => 0,
    };
    let (old, new) = match (row.text("from"), row.text("to")) {
        ("", "") => (row.target(), None),
        ("", to) => (row.target(), Some(to)),
        (from, _) => (from, Some(row.target())),
    };
    let objects =
        json!({"file": file(old, type_id), "file_result": new.map(|new| file(new, type_id))});
    Kind { class: FILE, activity, objects }
}

/// From an address or a name, with or without a port.
fn endpoint(text: &str) -> Value {
    if let Ok(address) = text.parse::<SocketAddr>() {
        return json!({"ip": address.ip(), "port": address.port()});
    }
    if let Ok(address) = text.parse::<IpAddr>() {
        return json!({"ip": address});
    }
    match text.rsplit_once(':').and_then(|(name, port)| Some((name, port.parse::<u16>().ok()?))) {
        Some((name, port)) => json!({"hostname": name, "port": port}),
        None => json!({"hostname": text}),
    }
}

fn of_connection(row: &Row, here: Value) -> Kind<'_> {
    let is_unix = row.op() == "net.unix";
    let is_inbound = !is_unix && (row.op() == "net.listen" || !row.text("peer").is_empty());
    let mut destination =
        if is_unix { json!({"name": row.target()}) } else { endpoint(row.target()) };
    if let Some(address) = row.address() {
        destination["ip"] = json!(address.ip());
    }
    if let Some(name) = row.name() {
        destination["hostname"] = name.into();
    }
    let (source, direction_id) = match row.text("peer") {
        _ if !is_inbound => (here, if is_unix { 4 } else { 2 }),
        "" => (Value::Null, 1),
        peer => (endpoint(peer), 1),
    };
    let bytes = |field| row.fields().get(field).and_then(Value::as_u64);
    let traffic = bytes("bytes_in").zip(bytes("bytes_out"));
    let objects = json!({
        "src_endpoint": source,
        "dst_endpoint": destination,
        "connection_info": {"direction_id": direction_id},
        // OCSF counts from the client's side, and the log from the run's.
        "traffic": traffic.map(|(to_run, from_run)| match is_inbound {
            true => json!({"bytes_in": from_run, "bytes_out": to_run}),
            false => json!({"bytes_in": to_run, "bytes_out": from_run}),
        }),
    });
    let activity = match row.op() {
        "net.close" => (2, "Close"),
        "net.ask" => (OTHER, row.op()),
        _ => (1, "Open"),
    };
    Kind { class: NETWORK, activity, objects }
}

fn of_lookup(row: &Row, here: Value) -> Kind<'_> {
    let is_answer = row.op() == "net.answer";
    let answers = row.addresses().into_iter().map(|address| json!({"rdata": address}));
    let record_type = Some(row.text("type")).filter(|name| !name.is_empty());
    let objects = json!({
        "src_endpoint": here,
        "query": {"hostname": row.target(), "type": record_type},
        "answers": is_answer.then(|| Vec::from_iter(answers)),
    });
    Kind { class: DNS, activity: if is_answer { (2, "Response") } else { (1, "Query") }, objects }
}

/// The target is `METHOD host/path`, or a host alone if it was refused before any request.
fn of_request(row: &Row, here: Value) -> Kind<'_> {
    let (method, url) = row.target().split_once(' ').unwrap_or(("", row.target()));
    let (host, path) = url.split_at(url.find('/').unwrap_or(url.len()));
    let known = (1..).zip(HTTP_METHODS).find(|(_, name)| name.to_uppercase() == method);
    let url = (!path.is_empty()).then(|| json!({"hostname": host, "path": path}));
    let objects = json!({
        "src_endpoint": here,
        "dst_endpoint": endpoint(host),
        "http_request": {"http_method": known.map(|_| method), "url": url},
    });
    let other = (OTHER, if method.is_empty() { row.action() } else { method });
    Kind { class: HTTP, activity: known.unwrap_or(other), objects }
}

/// A request to the broker, or something that it did. `operation` starts with its service's name.
fn of_call<'a>(operation: &'a str, row: &Row, hostname: &str) -> Kind<'a> {
    let service = operation.split('.').next();
    let resource = Some(row.target()).filter(|target| !target.is_empty());
    let objects = json!({
        "src_endpoint": {"hostname": hostname},
        "api": {"operation": operation, "service": {"name": service}},
        "resources": resource.map(|name| [json!({"name": name, "type": service})]),
    });
    Kind { class: API, activity: (OTHER, operation), objects }
}

pub fn of_row<'a>(row: &'a Row, actor: &Value, hostname: &str) -> Kind<'a> {
    let here = || json!({"hostname": hostname});
    match row.op() {
        "fs.exec" if row.action() == "exec" => {
            let (program, mut process) = (file(row.target(), 8), actor["process"].clone());
            process["pid"] = row.pid().into();
            process["name"] = program["name"].clone();
            process["file"] = program;
            Kind { class: PROCESS, activity: (1, "Launch"), objects: json!({"process": process}) }
        }
        "fs.read" | "fs.write" | "fs.exec" | "fs.error" => of_file(row),
        "net.connect" | "net.listen" | "net.unix" | "net.close" | "net.ask" => {
            of_connection(row, here())
        }
        "net.dns" | "net.answer" => of_lookup(row, here()),
        "net.http" => of_request(row, here()),
        "sys" => {
            let kernel = json!({"name": row.target(), "type_id": 2, "system_call": row.action()});
            Kind { class: KERNEL, activity: (4, "Invoke"), objects: json!({"kernel": kernel}) }
        }
        operation => of_call(operation, row, hostname),
    }
}

/// For an entry that is no decision. `row` has its fields.
pub fn of_entry<'a>(name: &'a str, row: &Row, actor: &Value, hostname: &str) -> Kind<'a> {
    let of_broker =
        |activity| Kind { class: LIFECYCLE, activity, objects: json!({"app": product()}) };
    let of_run = |activity| {
        let mut process = actor["process"].clone();
        process["uid"] = row.text("run_id").into();
        let status = row.fields().get("status").and_then(Value::as_u64);
        Kind { class: PROCESS, activity, objects: json!({"process": process, "exit_code": status}) }
    };
    match name {
        "broker.start" => of_broker((3, "Start")),
        "broker.stop" => of_broker((4, "Stop")),
        "run.start" => of_run((1, "Launch")),
        "run.end" => of_run((2, "Terminate")),
        _ => of_call(name, row, hostname),
    }
}
