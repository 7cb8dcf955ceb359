//! What must hold for any input to each parser. The binary's parsers are included from its sources.
//!
//! `cases/PARSER/` holds seeds, and each input that ever found a fault. They run as a test.
#![doc(hidden)]

#[path = "../../agent/src/services/models/call.rs"]
pub mod call;
#[path = "../../agent/src/services/models/endpoint.rs"]
pub mod endpoint;
#[path = "../../agent/src/services/models/events.rs"]
pub mod events;
#[path = "../../agent/src/services/models/limit.rs"]
pub mod limit;
#[path = "../../agent/src/services/tools/remote/events.rs"]
pub mod mcp_events;
#[path = "../../agent/src/services/tools/remote/headers.rs"]
pub mod mcp_headers;
#[path = "../../agent/src/services/tools/json.rs"]
pub mod mcp_json;
#[path = "../../agent/src/enforce/landlock/monitor/net/message.rs"]
pub mod message;
#[path = "../../agent/src/sys/mounts.rs"]
pub mod mounts;
#[path = "../../agent/src/services/net/opening.rs"]
pub mod opening;
#[path = "../../agent/src/oci/passwd.rs"]
pub mod passwd;
#[path = "../../agent/src/enforce/notify/program.rs"]
pub mod program;
#[path = "../../agent/src/services/net/proxy_request.rs"]
pub mod proxy_request;
#[path = "../../agent/src/services/models/splice.rs"]
pub mod splice;
#[path = "../../agent/src/services/models/survey.rs"]
pub mod survey;
#[path = "../../agent/src/sys/text.rs"]
pub mod text;
#[path = "../../agent/src/services/models/usage.rs"]
pub mod usage;

mod fleet;

use std::fs::File;
use std::os::unix::fs::FileExt;

use beadle_authority::audit::Verifier;
use beadle_authority::canonical;
use beadle_authority::git;
use beadle_authority::http::head;
use beadle_authority::http::target::{self, PathPattern, Target};
use beadle_authority::nonce::SignedNonce;
use beadle_authority::pattern::{Pattern, host};
use beadle_authority::policy::{self, Context, Effective, List, Policy};
use beadle_common::rights::Rights;

use self::mcp_json::Json;

const MODEL_PATHS: [&str; 4] = [
    "/anthropic/v1/messages",
    "/openai/v1/chat/completions",
    "/openai/v1/responses",
    "/gemini/v1beta/models/m:generateContent",
];

fn model_endpoints() -> [endpoint::Endpoint; 4] {
    MODEL_PATHS.map(|path| endpoint::Endpoint::of("POST", path, None).unwrap())
}

/// What goes out names no descriptor of the run's own numbering, and would be passed again as it is.
fn socket_message(bytes: &[u8]) {
    if let Some(message::Address::Path(path)) = message::address(bytes) {
        assert!(!path.is_empty() && !path.contains(&0));
    }
    if let Some(sent) = message::controls(bytes, |_| Some(7)) {
        assert_eq!(message::controls(&sent, |number| (number == 7).then_some(7)), Some(sent));
    }
}

/// What resolves must reach the broker unchanged.
fn policy(bytes: &[u8]) {
    let context = Context {
        cwd: "/w".into(),
        home: Some("/h".into()),
        tmpdir: "/t".into(),
        ..Context::default()
    };
    let Ok(mut effective) = Policy::parse("p", bytes)
        .and_then(|policy| Policy { profiles: Vec::new(), ..policy }.resolve(&context))
    else {
        return;
    };
    // But for a proxy's login, which goes by another way.
    effective.proxy.iter_mut().for_each(|proxy| proxy.login = None);
    // Nor does the broker need to know where an allow was written.
    effective.grants.iter_mut().for_each(|grant| grant.origin = None);
    assert_eq!(
        serde_json::from_str::<Effective>(&canonical::to_string(&effective).unwrap()).unwrap(),
        effective
    );
    // Many wildcards take seconds to be refused, which is no fault.
    if bytes.iter().filter(|byte| b"*?[".contains(byte)).count() < 10 {
        assert!(policy::warnings(&effective, &context).is_ok());
    }
}

/// An edit leaves a policy, and making it again changes nothing.
fn edit(bytes: &[u8]) {
    let rules = [(List::Read, "/a".into()), (List::NetDeny, "dns:a.test:443".into())];
    if let Ok(edited) = policy::add_rules("p", bytes, &rules) {
        assert_eq!(policy::add_rules("p", &edited, &rules).as_ref(), Ok(&edited));
    }
}

fn pattern(text: &str) {
    if let Ok(pattern) = text.parse::<Pattern>() {
        assert_eq!(pattern.to_string().parse(), Ok(pattern.clone()));
        assert!(pattern.expression(Rights::all()).is_ok());
    }
    if let Some(name) = host::normalise(text) {
        assert_eq!(host::normalise(&name), Some(name));
    }
}

/// A request's hash must mean one value.
fn request(text: &str) {
    let Ok(value) = canonical::parse_exact(text) else { return };
    let once = canonical::to_string(&value).unwrap();
    assert_eq!(canonical::to_string(&canonical::parse_exact(&once).unwrap()).unwrap(), once);
    if let Ok(nonce) = serde_json::from_value::<SignedNonce>(value) {
        assert!(nonce.verify(&[9; 32], &nonce.nonce.bound_to, 0).is_err());
    }
}

/// What goes on is one line, means what was judged, and breaks out of no header.
fn mcp_message(text: &str) {
    mcp_json::mend_surrogates(text);
    let Ok((message, flaw)) = Json::parse(text) else { return };
    let written = message.to_string();
    assert!(!written.contains(['\r', '\n']));
    assert_eq!(Json::parse(&written).unwrap(), (message.clone(), None));
    if let (Ok(value), None) = (canonical::parse_exact(text), flaw) {
        assert!(message.has_canonical_form() && message.to_value() == value);
        assert_eq!(message.hash(), hex::encode(canonical::hash(&value).unwrap()));
    }
    let marked = mcp_headers::Marked::of(&message).unwrap_or_default().headers(&message);
    for (name, value) in marked.into_iter().chain(mcp_headers::standard(&message, text)) {
        assert!(name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':'));
        assert!(value.bytes().all(|byte| matches!(byte, b' '..=b'~')));
    }
}

/// Where the network cuts a stream changes nothing.
fn mcp_stream(bytes: &[u8]) {
    let read = |size| {
        let (mut events, mut found) = (mcp_events::Events::default(), Vec::new());
        for mut piece in bytes.chunks(size) {
            found.extend(std::iter::from_fn(|| events.read(&mut piece)));
        }
        (found, events.waiting(), events.last_id)
    };
    assert_eq!(read(1), read(4096));
}

fn export(text: &str) {
    let mut verifier = Verifier::new().with_key([9; 32]);
    let outcome = text.lines().try_for_each(|line| verifier.line(line));
    assert!(outcome.and_then(|()| verifier.finish()).is_err());
}

/// What is sent on is a request that needs no further change, and that names the same tools.
fn model_request(bytes: &[u8]) {
    if let Ok(found) = endpoint::Endpoint::of("POST", &String::from_utf8_lossy(bytes), None) {
        assert!(!found.url("h").contains("/."));
    }
    for endpoint in model_endpoints() {
        let Ok(call) = call::Call::read(endpoint.clone(), bytes) else { continue };
        assert!(call.survey.tokens > 0);
        assert!(
            serde_json::from_str::<&serde_json::value::RawValue>(&call.for_counter().unwrap().0)
                .is_ok()
        );
        let Ok(asked) = &call.limit else { continue };
        let habits = limit::Habits::assumed(endpoint.format, "m", false);
        let most = asked.wanted(Some(3000), habits);
        let edited = call.edited(&asked.edits(most, habits)).unwrap();
        let again = call::Call::read(endpoint, edited.as_bytes()).unwrap();
        assert_eq!(again.limit.unwrap().edits(most, habits), []);
        assert_eq!(again.survey.provider_tools, call.survey.provider_tools);
    }
}

fn model_response(bytes: &[u8]) {
    for endpoint in model_endpoints() {
        let (mut usage, mut events, mut taken) =
            (usage::Usage::new(endpoint.format), events::Events::default(), 0);
        for frame in bytes.chunks(7) {
            events.push(frame);
            for event in events.by_ref() {
                taken += event.len();
                usage.event(&event);
            }
        }
        assert_eq!(events.rest(), bytes[taken..]);
        usage.body(&bytes[taken..]);
        usage.turns(9, 9);
        usage::counted(bytes);
    }
}

/// The broker writes a head of its own from these parts, so none may hold a line break.
fn proxy_request(bytes: &[u8]) {
    for is_proxy in [false, true] {
        let proxy_request::Parsed::Request(request) = proxy_request::parse(bytes, is_proxy) else {
            continue;
        };
        let server = policy::proxy::join_port(&request.host, request.port);
        assert_eq!(policy::proxy::split_port(&server), Some((request.host, Some(request.port))));
        let written = [server.into_bytes(), request.authorization.unwrap_or_default()].concat();
        assert!(!written.iter().any(|byte| b"\r\n".contains(byte)));
        assert!(request.tunnel_head.map_or(is_proxy, |length| length <= bytes.len()));
    }
}

/// The first line is a target, and the others are headers. A target that passes has one reading,
/// and the rule that a refusal would name allows it.
fn http_request(text: &str) {
    let (line, headers) = text.split_once('\n').unwrap_or((text, ""));
    let headers = headers.lines().filter_map(|line| line.split_once(": "));
    if head::check(headers.clone().map(|(name, value)| (name, value.as_bytes()))).is_ok() {
        let is_length = |name| ["content-length", "transfer-encoding"].contains(&name);
        assert!(headers.filter(|(name, _)| is_length(*name)).count() < 2);
    }
    assert!(head::host_of(line).is_none_or(|host| !host.contains(['@', '/', ':'])));
    let Ok(parsed) = Target::parse(line) else { return };
    let path = line.split('?').next().unwrap();
    assert!(!["//", "/../", "/./", "\\", ";"].iter().any(|bad| path.contains(bad)));
    assert!(parsed.value_of("a").ok().flatten().is_none() || line.contains('?'));
    if !path.contains('#') {
        assert!(PathPattern::parse(&target::escape(path)).unwrap().matches(&parsed));
    }
}

/// The first zero byte parts the old text from the new. What passes adds no key that is not listed.
fn git_config(text: &str) {
    let (old, new) = text.split_once('\0').unwrap_or(("", text));
    let file = git::change::File { text: old, submodule: None, begun: &[].into() };
    if git::change::check(&file, new).is_ok() {
        let before = git::config::parse(old);
        for added in git::config::parse(new).iter().filter(|entry| !before.contains(entry)) {
            assert!(["remote", "branch", "submodule"].contains(&added.section.as_str()));
        }
    }
}

fn executable(bytes: &[u8]) {
    let file =
        File::from(rustix::fs::memfd_create("program", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
    file.write_all_at(bytes, 0).unwrap();
    assert!(program::interpreter(&file).is_none_or(|(path, _)| !path.contains(&0)));
}

pub fn feed(parser: &str, bytes: &[u8]) {
    let words = String::from_utf8_lossy(bytes);
    match parser {
        "policy" => policy(bytes),
        "edit" => edit(bytes),
        "pattern" => pattern(&words),
        "request" => request(&words),
        "mcp-message" => mcp_message(&words),
        "mcp-stream" => mcp_stream(bytes),
        "export" => export(&words),
        "fleet-order" => fleet::order(bytes),
        "fleet-roster" => fleet::roster(bytes),
        "fleet-log" => fleet::log(bytes),
        "fleet-status" => fleet::status(bytes),
        "opening" => {
            assert!(
                !matches!(opening::inspect(bytes), opening::Opening::Names(_, names) if names.is_empty())
            )
        }
        "proxy-request" => proxy_request(bytes),
        "http-request" => http_request(&words),
        "model-request" => model_request(bytes),
        "model-response" => model_response(bytes),
        "git-config" => git_config(&words),
        "passwd" => assert!(
            passwd::home_of(0, bytes)
                .is_none_or(|home| home.starts_with('/') && !home.contains(['\0', '\n', ':']))
        ),
        "program" => executable(bytes),
        "message" => socket_message(bytes),
        "mounts" => assert!(
            !mounts::Mounts::parse(&words)
                .aliases("/a/b".as_ref(), &mounts::Mounts::parse(&words))
                .is_empty()
        ),
        "text" => {
            assert!(!text::safe(&text::of_bytes(bytes).0).contains(char::is_control));
            assert!(text::plain(&words).bytes().all(|byte| matches!(byte, b' '..=b'~')));
        }
        _ => panic!("there is no parser {parser}"),
    }
}

#[test]
fn every_kept_case_holds() {
    let entries = |folder: &std::path::Path| {
        std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
    };
    for parser in entries(concat!(env!("CARGO_MANIFEST_DIR"), "/cases").as_ref()) {
        for case in entries(&parser) {
            println!("{}", case.display());
            feed(parser.file_name().unwrap().to_str().unwrap(), &std::fs::read(case).unwrap());
        }
    }
}
