//! `policy check` and `policy explain`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::support::{Desk, Output};

fn check(content: impl AsRef<[u8]>) -> Output {
    let desk = Desk::new();
    desk.file("p.json", content);
    desk.beadle(&["policy", "check", "p.json"])
}

const WHOLE_FORMAT: &str = r#"{
  "version": "1.0", "description": "everything", "profiles": ["tier2-glibc", "git", "python"],
  "fs": {
    "read": ["${CWD}/**", "/etc/config.json", "~/notes/*"],
    "write": ["${CWD}/**", "/var/log/*.log", {"pattern": "/srv/prod/**", "approve": true}],
    "readonly": ["${CWD}/.github/**"], "deny": ["${CWD}/**/.env"]
  },
  "net": {
    "dns": ["*.example.com"], "connect": ["dns:api.example.com:443", "ip:10.0.0.0/8:*", "ip:[::1]:5432", "ip:*:22"],
    "bind": ["ip:127.0.0.1:8080"], "unix": ["/run/postgresql/**"], "deny": ["dns:admin.example.com:*", "ip:10.9.0.0/16:*"]
  },
  "env": {"pass": ["CI", "NPM_CONFIG_*"]},
  "tools": {
    "allow": ["read_*", "files/list", {"pattern": "search", "rate_limit": 10, "rate_window_ms": 60000}], "deny": ["read_secret"],
    "servers": {"files": {"command": ["mcp-server-filesystem", "."]}}
  },
  "wasm": {"modules": ["trusted_*"], "hostcalls": ["fs_read"]},
  "infer": {"models": ["claude-*"], "max_tokens": 8192, "providers": {"anthropic": {"url": "https://api.anthropic.com", "secret": "anthropic"}}},
  "secrets": {"github": {"env": "GITHUB_TOKEN", "hosts": ["api.github.com"]}},
  "budgets": {"tokens": 100000, "tool_calls": 50, "wall_time_ms": 600000}
}"#;

#[test]
fn explain_gives_the_verdict_and_the_rule() {
    let desk = Desk::new();
    desk.file("p.json", WHOLE_FORMAT);
    for (op, target, status, word) in [
        ("fs.read", "src/main.rs", 0, "fs.read"),
        ("fs.read", ".", 0, "/**"),
        ("fs.read", "a/b/.env", 1, "E_POLICY_DENIED"),
        ("fs.read", "/home/someone/notes/.hidden", 0, "notes/*"),
        ("fs.read", "/home/someone/notes/deep/er", 1, "E_CAP_MISSING"),
        ("fs.read", "/var/log/a.log", 1, "E_CAP_MISSING"),
        ("fs.read", "/usr/../etc/shadow", 1, "/etc/shadow"),
        ("fs.exec", "/bin/sh", 0, "profile:base"),
        ("fs.read", "/usr/local/ssl/openssl-included.cnf", 0, "profile:base"),
        ("fs.read", "/etc/ssl/private/openssl.cnf", 1, "E_CAP_MISSING"),
        ("fs.write", ".github/ci.yml", 1, "fs.readonly"),
        ("fs.write", "p.json", 1, "own policy"),
        ("fs.write", "state/audit.db", 1, "own state"),
        ("fs.write", "/srv/prod/x", 0, "after approval"),
        ("net.dns", "A.b.Example.COM.", 0, "*.example.com"),
        ("net.dns", "example.com", 1, "net.dns"),
        ("net.dns", "admin.example.com", 1, "net.deny"),
        ("net.connect", "api.example.com:443", 0, "net.connect"),
        ("net.connect", "api.example.com:80", 1, "E_CAP_MISSING"),
        ("net.connect", "[::ffff:10.1.2.3]:9", 0, "10.0.0.0/8"),
        ("net.connect", "10.9.2.3:9", 1, "net.deny"),
        ("net.connect", "127.0.0.1:22", 1, "E_CAP_MISSING"),
        ("net.listen", "127.0.0.1:8080", 0, "net.listen"),
        ("net.unix", "/run/postgresql/.s.PGSQL.5432", 0, "net.unix"),
        ("tool.call", "any/read_file", 0, "read_*"),
        ("tool.call", "other/list", 1, "E_CAP_MISSING"),
        ("tool.call", "read_secret", 1, "tools.deny"),
        ("infer", "claude-x", 0, "infer.models"),
        ("secret.use", "github", 0, "secrets"),
        ("fs.reed", "/x", 2, "fs.read"),
    ] {
        desk.beadle(&["policy", "explain", "p.json", op, target]).is(status, &[word]);
    }
}

#[test]
fn explain_judges_a_request_and_its_connection() {
    let desk = Desk::new();
    let policy = json!({"profiles": ["github-read"], "net": {"connect": ["dns:a.example:443"]}});
    desk.file("p.json", policy.to_string());
    for (request, status, words) in [
        ("api.github.com/user", 0, "of profile github-read"),
        ("GET https://github.com/a/b/info/refs?service=git-upload-pack", 0, "info/refs"),
        ("POST https://api.github.com/graphql", 1, r#""paths": ["/graphql"]} to net.http"#),
        ("GET https://api.github.com/a/../b", 1, "E_MALFORMED"),
        ("GET http://api.github.com/user", 1, "net.connect"),
        ("PUT https://a.example", 0, "no rule in net.http"),
        ("GET a b", 2, "write it like"),
    ] {
        desk.beadle(&["policy", "explain", "p.json", "net.http", request]).is(status, &[words]);
    }
}

#[test]
fn the_origin_is_the_only_repository_and_a_run_cannot_change_it() {
    let desk = Desk::new();
    desk.file("p.json", r#"{"profiles": ["github-repo"], "fs": {"write": ["${CWD}/**"]}}"#);
    let explain = |op, target| desk.beadle(&["policy", "explain", "p.json", op, target]);
    explain("fs.write", "a").is(2, &["profile github-repo", "`origin`"]);
    fs::create_dir(desk.0.path().join(".git")).unwrap();
    desk.file(".git/config", "[remote \"origin\"]\nurl = git@github.com:team/ours.git");
    explain("net.http", "POST api.github.com/repos/team/ours/pulls").is(0, &[]);
    explain("net.http", "api.github.com/repos/team/ours-too").is(1, &[]);
    explain("fs.write", ".git/config").is(1, &["the project's origin"]);
}

#[test]
fn bad_input_gets_file_line_cause_and_the_nearest_spelling() {
    for (third_line, words) in [
        (r#""fss": {}"#, &["unknown key \"fss\"", "did you mean \"fs\""][..]),
        (r#""fs": {"raed": []}"#, &["fs:", "did you mean \"read\""]),
        (r#""fs": {"own": ["/x"]}"#, &["unknown key"]),
        (r#""fs": {"read": [], "read": []}"#, &["duplicate key \"read\""]),
        (r#""fs": {"read": "/a"}"#, &["fs.read", "expected a list"]),
        (r#""fs": {"read": ["/a/[b"]}"#, &["bad glob"]),
        (r#""fs": {"read": ["/a/{b"]}"#, &["braces"]),
        (r#""fs": {"deny": ["/a/**.env"]}"#, &["did you mean \"/a/**/*.env\""]),
        (r#""fs": {"read": ["src/**"]}"#, &["did you mean \"${CWD}/src/**\""]),
        (r#""fs": {"read": ["$HOME/x"]}"#, &["did you mean \"${HOME}/x\""]),
        (r#""fs": {"read": ["${HOEM}/x"]}"#, &["did you mean \"HOME\""]),
        (r#""fs": {"read": [{"pattern": "/a", "ttl": 5}]}"#, &["did you mean \"ttl_ms\""]),
        (r#""fs": {"deny": [{"pattern": "/a", "ttl_ms": 5}]}"#, &["a deny always holds"]),
        (r#""net": {"connect": ["ip:10.0.0.0/33:80"]}"#, &["bad CIDR"]),
        (r#""net": {"connect": ["ip:10.0.0.1/8:80"]}"#, &["did you mean \"ip:10.0.0.0/8:80\""]),
        (r#""net": {"connect": ["ip:10.0.0.1:70000"]}"#, &["bad port"]),
        (r#""net": {"connect": ["ip:::1:80"]}"#, &["brackets"]),
        (r#""net": {"connect": ["https://a.example/x"]}"#, &["did you mean \"dns:a.example:443\""]),
        (r#""net": {"connect": ["dns:a*.example:443"]}"#, &["whole first label"]),
        (r#""fs": {"deny": ["/a/{1..3}"]}"#, &["no ranges"]),
        (r#""net": {"http": [{"paths": []}]}"#, &["net.http", "no \"host\""]),
        (r#""net": {"http": [{"host": "10.0.0.1"}]}"#, &["the host's name"]),
        (r#""net": {"http": [{"host": "a", "methods": ["GET,PUT"]}]}"#, &["no method"]),
        (r#""net": {"http": [{"host": "a", "paths": ["/a?b=c"]}]}"#, &["use \"query\""]),
        (r#""net": {"http": [{"host": "a", "paths": ["/a/../b"]}]}"#, &["dot segment"]),
        (r#""profiles": ["pyhton"]"#, &["did you mean \"python\""]),
        (r#""budgets": {"walltime_ms": 1}"#, &["did you mean \"wall_time_ms\""]),
        (r#""budgets": {"tokens": -1}"#, &["budgets.tokens", "whole number"]),
        (r#""budgets": {"tokens": "5"}"#, &["without quotes"]),
        (r#""version": "2.0""#, &["newer Beadle"]),
        (r#"“fs”: {}"#, &["curly quotes"]),
        ("```json", &["Markdown fence"]),
        (r#""budgets": {"tokens": NaN}"#, &["bad JSON", "at \"NaN"]),
    ] {
        check(format!("{{\n\"description\": \"\",\n{third_line}\n}}"))
            .is(1, &[&["p.json:3:"], words].concat());
    }
}

#[test]
fn policies_past_a_limit_are_refused() {
    check("[".repeat(100_000)).is(1, &["nests deeper"]);
    check(vec![b' '; 3 << 20]).is(1, &["larger than 2 MiB"]);
    check(format!(r#"{{"fs": {{"read": ["/{}"]}}}}"#, "{a,b}".repeat(30))).is(1, &["alternatives"]);
    let paths = vec![format!("/{}", "{a,b}".repeat(8)); 9];
    check(json!({"net": {"http": [{"host": "a", "paths": paths}]}}).to_string()).is(1, &["2048"]);
    check("").is(1, &["empty"]);
    let many = Vec::from_iter((0..25_001).map(|n| format!("/{n}")));
    check(json!({"fs": {"read": many}}).to_string()).is(1, &["more than 25000 rules"]);
}

#[test]
fn an_automaton_that_explodes_is_refused_within_a_memory_cap() {
    for start in ["/*a", "/**/*a"] {
        let desk = Desk::new();
        desk.file(
            "p.json",
            json!({"fs": {"read": [format!("{start}{}", "?".repeat(30))]}}).to_string(),
        );
        desk.beadle_within(64, &["policy", "check", "p.json"]).is(1, &["automaton states"]);
    }
}

#[test]
fn a_file_as_people_save_it_means_the_same() {
    let text = "{\r\n  // comment\r\n  \"fs\": {\"read\": [\"/data/é t/**\",],}, /* more */\r\n  \"net\": {\"connect\": [\"DNS:API.Example.com:443\"]},\r\n}";
    let utf16 =
        |unit: fn(u16) -> [u8; 2], text: &str| Vec::from_iter(text.encode_utf16().flat_map(unit));
    let marked = format!("\u{feff}{text}");
    let forms = [
        text.into(),
        text.replace("\r\n", "\r").into(),
        marked.clone().into(),
        utf16(u16::to_le_bytes, &marked),
        utf16(u16::to_be_bytes, &marked),
        utf16(u16::to_le_bytes, text),
    ];
    for bytes in forms {
        let desk = Desk::new();
        desk.file("p.json", bytes);
        for path in ["/data/é t/x", "/data/e\u{301} t/x"] {
            desk.beadle(&["policy", "explain", "p.json", "fs.read", path]).is(0, &[]);
        }
        desk.beadle(&["policy", "explain", "p.json", "net.connect", "api.example.com:443"])
            .is(0, &[]);
    }
    check(b"{\n\"description\": \"caf\xe9\"}").is(1, &["p.json:2:", "save it as UTF-8"]);
}

#[test]
fn check_points_out_what_is_probably_not_meant() {
    check(r#"{"fs": {"write": ["/out/**"]}}"#).is(0, &["write does not imply read"]);
    check(r#"{"fs": {"deny": ["/etc"]}}"#).is(0, &["\"/etc/**\""]);
    check(r#"{"fs": {"read": [{"pattern": "/a/b", "ttl_ms": 5}, "/a/**"]}}"#)
        .is(0, &["\"/a/**\" still covers it"]);
    check(r#"{"net": {"connect": ["ip:*:443"], "deny": ["dns:a.example:*"]}}"#)
        .is(0, &["does not bind connections by address"]);
    check(r#"{"net": {"connect": ["ip:*:443"], "http": [{"host": "a.example"}]}}"#)
        .is(0, &["net.http opens no connection", "past its rules"]);
    check(r#"{"net": {"unix": ["/run/*.sock"]}}"#).is(0, &["way out", "container engine"]);
    check(r#"{"fs": {"read": ["/etc/**"], "write": ["/etc/cron.d/**"]}}"#)
        .is(0, &["way out", "cron"]);
}

#[test]
fn the_shipped_policies_have_no_warning() {
    let policies = Path::new(env!("CARGO_MANIFEST_DIR")).join("../policies");
    let examples =
        fs::read_dir(policies.join("examples")).unwrap().map(|entry| entry.unwrap().path());
    for file in examples.chain([policies.join("workspace.json")]) {
        let output = check(fs::read(&file).unwrap());
        assert!(output.status == 0 && !output.text.contains("warning"), "{file:?}: {output:?}");
    }
}

#[test]
fn every_profile_resolves() {
    for (name, _) in beadle_authority::policy::PROFILES {
        let desk = Desk::new();
        fs::create_dir(desk.0.path().join(".git")).unwrap();
        desk.file(".git/config", "[remote \"origin\"]\nurl = git@github.com:team/ours.git");
        desk.file("p.json", json!({"profiles": [name]}).to_string());
        let output = desk.beadle(&["policy", "check", "p.json"]);
        assert!(output.status == 0 && !output.text.contains("warning"), "{name}: {output:?}");
    }
}

#[test]
fn init_writes_a_starter_for_the_project_and_replaces_nothing() {
    let desk = Desk::new();
    desk.file("package.json", "{}");
    desk.beadle(&["policy", "init"]).is(0, &["beadle.json", "\"npm\""]);
    let written: Value =
        serde_json::from_slice(&fs::read(desk.0.path().join("beadle.json")).unwrap()).unwrap();
    assert_eq!(written["profiles"], json!(["base", "node"]));
    desk.beadle(&["policy", "explain", "beadle.json", "fs.write", "src/a.js"]).is(0, &[]);
    desk.beadle(&["policy", "explain", "beadle.json", "fs.read", ".env"]).is(1, &[]);
    desk.beadle(&["policy", "init"]).is(1, &["exists", "--force"]);
}

/// Asked about a word that is like none, the parser lists all that it knows there.
fn compare(schema: &Value, root: &Value, wrap: &dyn Fn(Value) -> Value) -> usize {
    let (unknown, mut compared) = ("zzzzzzzzzzzzzzzzzzzzzzzz", 0);
    let known = |policy: Value| {
        let text = check(wrap(policy).to_string()).text;
        let words = text
            .trim()
            .split_once("use one of: ")
            .unwrap_or_else(|| panic!("{text}"))
            .1
            .split(", ");
        std::collections::BTreeSet::from_iter(words.map(String::from))
    };
    let schema = schema["$ref"].as_str().map_or(schema, |path| root.pointer(&path[1..]).unwrap());
    let schema = schema["anyOf"].get(0).unwrap_or(schema);
    if let Some(properties) =
        schema["properties"].as_object().filter(|properties| properties.len() > 1)
    {
        assert_eq!(known(json!({unknown: 1})), properties.keys().cloned().collect());
        compared += 1 + properties
            .iter()
            .map(|(key, inner)| compare(inner, root, &|value| wrap(json!({key: value}))))
            .sum::<usize>();
    } else if let Some(names) = schema["items"]["enum"].as_array() {
        assert!(known(json!([unknown])).iter().all(|name| names.contains(&json!(name))));
        // That one needs a repository.
        let names = Vec::from_iter(names.iter().filter(|name| *name != "github-repo"));
        check(wrap(json!(names)).to_string()).is(0, &[]);
    } else if schema["items"].is_object() {
        compared += compare(&schema["items"], root, &|value| wrap(json!([value])));
    } else if schema["additionalProperties"].is_object() {
        compared +=
            compare(&schema["additionalProperties"], root, &|value| wrap(json!({"name": value})));
    }
    compared
}

#[test]
fn the_schema_has_the_keys_that_the_parser_has() {
    let schema: Value =
        serde_json::from_str(&Desk::new().beadle(&["policy", "schema"]).text).unwrap();
    assert!(compare(&schema, &schema, &|policy| policy) > 20);
}

#[test]
fn show_gives_each_rule_with_its_source() {
    let desk = Desk::new();
    let base = r#"{"net": {"deny": ["dns:bad.test"], "proxy": "http://me:hunter2@proxy.test:1"},
        "budgets": {"tokens": 5}, "env": {"set": {"A": "${CWD}"}}}"#;
    let base = desk.file("base.json", base).display().to_string();
    desk.file("p.json", "{\"extends\": [\"base.json\"], \"budgets\": {\"tokens\": 9, \"tool_calls\": 1},\n\"tools\": [{\"pattern\": \"t\", \"approve\": true}]}");
    let flags = "policy show --policy p.json --profile npm --write /srv/out --connect a.test:1 --env B=hunter2";
    let flags = Vec::from_iter(flags.split(' '));
    let listed = desk.beadle(&[&flags[..], &["--json"]].concat()).text;
    let rows =
        Vec::from_iter(listed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    for (key, value, from) in [
        ("net.deny", "dns:bad.test:*", &*base),
        ("net.proxy", "proxy.test:1", &base),
        ("budgets.tokens", "5", &base),
        ("env.set.A", desk.0.path().to_str().unwrap(), &base),
        ("profiles", "base", &base),
        ("budgets.tool_calls", "1", "p.json"),
        ("profiles", "npm", "--profile"),
        ("net.connect", "dns:registry.npmjs.org:443", "profile npm"),
        ("fs.read", "/srv/out/**", "--write"),
        ("net.connect", "dns:a.test:1", "--connect"),
        ("env.set.B", "…", "--env"),
        ("fs.readonly", &base, "the run's own policy"),
        ("fs.deny", &base, "net.proxy holds a password"),
    ] {
        let is_it = |row: &Value| [&row["key"], &row["value"], &row["from"]] == [key, value, from];
        assert!(rows.iter().any(is_it), "no {key} {value} from {from} in {listed}");
    }
    assert!(!listed.contains("hunter2"));
    desk.beadle(&flags).is(0, &["p.json:2; after approval", "base.json:1"]);
    desk.beadle(&["policy", "show"]).is(0, &["built-in workspace policy:"]);
    desk.beadle(&["policy", "explain", "p.json", "net.dns", "bad.test"])
        .is(1, &["from", "base.json:1"]);
}

#[test]
fn a_file_that_cannot_be_extended_or_be_a_ceiling_says_why() {
    check(r#"{"extends": ["gone.json"]}"#)
        .is(1, &["p.json:1: extends", "gone.json", "No such file"]);
    check(r#"{"extends": ["/dev/zero"]}"#).is(1, &["not a regular file"]);
    check(r#"{"extends": ["./p.json"]}"#).is(1, &["circle"]);
    check(r#"{"extends": "base.json"}"#).is(1, &["expected a list"]);
    let desk = Desk::new();
    desk.file("c.json", r#"{"fs": {"read": ["${CWD}/**"]}}"#);
    desk.beadle(&["policy", "check", "--ceiling", "c.json"])
        .is(1, &["c.json:1: fs.read", "${CWD}"]);
}

#[test]
fn prices_and_providers_tools_are_checked_explained_shown_and_extended() {
    let desk = Desk::new();
    let base = r#"{"infer": {"provider_tools": ["web_*"], "prices": {"a-*": {"input": 3, "output": 15}}},
        "budgets": {"cost_usd": 0.5}}"#;
    desk.file("base.json", base);
    desk.file("p.json", r#"{"extends": ["base.json"], "infer": {"models": ["a-*", "b"]}, "budgets": {"cost_usd": 2}}"#);
    desk.beadle(&["policy", "check", "p.json"]).is(0, &["no price for b", "can pass the budget"]);
    desk.beadle(&["policy", "show", "p.json"]).is(0, &["infer.prices.a-*", "web_*", " 0.5 "]);
    for (op, target, status, words) in [
        ("infer", "a-1", 0, "infer.models"),
        ("infer", "b", 1, "infer.prices"),
        ("infer.provider_tools", "web_search", 0, "\"web_*\""),
        ("infer.provider_tools", "mcp", 1, "add \"mcp\""),
    ] {
        desk.beadle(&["policy", "explain", "p.json", op, target]).is(status, &[words]);
    }
    for (text, words) in [
        (r#"{"extends": ["base.json"], "infer": {"provider_tools": ["mcp"]}}"#, "could lift"),
        (r#"{"infer": {"prices": {"a": {"input": 1}}}}"#, "needs \"input\" and \"output\""),
        (r#"{"budgets": {"cost_usd": -1}}"#, "dollars"),
    ] {
        desk.file("bad.json", text);
        let output = desk.beadle(&["policy", "check", "bad.json"]);
        assert!(output.status != 0 && output.text.contains(words), "{output:?}");
    }
}
