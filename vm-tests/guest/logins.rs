//! What the profiles `claude`, `codex` and `gemini` lend, open and protect. curl stands in for the
//! clients here; `agents.rs` has the real ones.

use std::env;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Daemon, Lab, Output, Session, hosts, vendors};

const CLAUDE: &str = r#"curl -sS "$ANTHROPIC_BASE_URL/v1/messages" -H "authorization: Bearer ${CLAUDE_CODE_OAUTH_TOKEN:-$ANTHROPIC_API_KEY}" \
    ${ANTHROPIC_API_KEY:+-H x-api-key:$ANTHROPIC_API_KEY} \
    -d '{"model": "'${1:-claude-1}'", "max_tokens": 9, "stream": true, "messages": []}'"#;
const CODEX: &str = r#"curl -sS "$OPENAI_BASE_URL/responses" -H 'chatgpt-account-id: chosen-by-the-run' \
    -d '{"model": "gpt-1", "stream": true, "input": "hi"}'"#;

struct User(Lab);

impl User {
    fn new() -> Self {
        vendors::start();
        let lab = Lab::new();
        lab.sh("mkdir home bin; git init -q work");
        lab.file("work/ask", CLAUDE);
        Self(lab)
    }

    fn log_in(&self, client: &str, name: &str, seconds: i64) -> String {
        let (file, login) = vendors::login(client, name, seconds);
        self.0.file(&format!("home/{file}"), login)
    }

    /// A client that notes how it was started, and renews the login.
    fn install(&self, folder: &str) {
        let (file, login) = vendors::login("claude", "renewed", 86_400);
        let script = format!(
            "#!/bin/sh\necho \"$* in $PWD$NODE_OPTIONS\" >> ~/started; echo '{login}' > ~/{file}"
        );
        self.0.file(&format!("{folder}/claude"), script);
    }

    fn command(&self, profile: &str, policy: &Value, command: &[&str]) -> Command {
        let (lab, path) = (&self.0, env::var("PATH").unwrap());
        let mut run = lab.confined(policy, &["--profile", profile], command);
        run.current_dir(lab.path("work")).env("HOME", lab.path("home"));
        run.env("PATH", format!("{}:{}:{path}", lab.path("work/bin"), lab.path("bin")));
        run.env("SSL_CERT_FILE", format!("{}/cert.pem", hosts::DIR));
        run
    }

    fn script(&self, profile: &str, variables: &[(&str, &str)], script: &str) -> Output {
        let mut run = self.command(profile, &Value::Null, &["sh", "-c", script]);
        Output::of(run.envs(variables.iter().copied()))
    }

    /// A run of `claude` that asks its model once for each line that it is told.
    fn session(&self, policy: &Value) -> Session<'_> {
        let script = r#"read _; echo ok $BEADLE_RUN_ID; while read _; do sh ask 2>&1 | tr -d '\n'; echo; done"#;
        let mut run = self.command("claude", policy, &["sh", "-c", script]);
        Session::start(&self.0, run.env("NODE_OPTIONS", " with the caller's variables"))
    }

    fn assert_nothing_is_stored(&self) {
        let pattern = "real-(variable|first|second|renewed|refresh)";
        let script = format!("grep -rlE '{pattern}' work home/.local {} || true", self.0.state);
        assert_eq!(self.0.sh(&script), "");
    }
}

/// The end of each credential that a provider has got since the last call.
fn sent() -> Vec<String> {
    let end = |one: &vendors::Seen| one.credential().rsplit("real-").next().unwrap().to_owned();
    vendors::take().iter().map(end).collect()
}

#[test]
fn a_stored_key_comes_first_and_then_the_shells() {
    let (user, key) = (User::new(), [("ANTHROPIC_API_KEY", "real-variable")]);
    let output = user.script("claude", &[], "sh ask");
    output.fails(0, &["warning: profile claude", "claude auth login", "secret set anthropic"]);
    assert!(sent().is_empty());

    user.log_in("claude", "first", 86_400);
    let output = user.script("claude", &key, "env > seen; sh ask; sh ask gpt-1");
    output.fails(0, &["using the key in ANTHROPIC_API_KEY", "hello", "E_CAP_MISSING"]);
    assert_eq!(sent(), ["variable"]);
    let log = user.0.log("last");
    assert_eq!(log.has("infer", "claude-1", "allow")["lent"], "key");
    log.has("infer", "gpt-1", "E_CAP_MISSING");
    user.assert_nothing_is_stored();

    user.0.sh("printf real-stored | beadle secret set anthropic");
    let output = user.script("claude", &key, "sh ask");
    user.0.sh("beadle secret remove anthropic");
    assert!(output.ok().contains("hello") && sent() == ["stored"]);
}

#[test]
fn a_credential_goes_only_to_the_provider_that_it_is_for() {
    let user = User::new();
    user.log_in("claude", "first", 86_400);
    let elsewhere = [("ANTHROPIC_BASE_URL", "https://web.test"), ("ANTHROPIC_API_KEY", "real-x")];
    user.script("claude", &elsewhere, "sh ask").fails(0, &["infer.providers.anthropic"]);
    assert!(sent().is_empty());

    // Without the profile, or with a provider of the policy's own, nothing is lent.
    let fs = json!({"read": ["${CWD}/**"]});
    let ask = |profile, infer: Value| {
        let policy = json!({"fs": fs, "infer": infer});
        Output::of(&mut user.command(profile, &policy, &["sh", "ask"])).ok()
    };
    assert!(ask("git", json!({"models": ["claude-*"]})).contains("secret set anthropic"));
    let own = json!({"url": "https://chatgpt.com"});
    assert!(ask("claude", json!({"providers": {"anthropic": own}})).contains("hello"));
    assert_eq!(sent(), [""]);
    assert!(ask("claude", json!({"providers": {"openai": own}})).contains("hello"));
    assert_eq!(sent(), ["first"]);

    user.log_in("claude", "refused", 86_400);
    let answer = user.script("claude", &[], "sh ask").ok();
    assert!(answer.contains("[secret] is bad") && !answer.contains("real-"), "{answer}");
}

#[test]
fn a_long_run_follows_the_login_as_it_is_renewed_replaced_and_removed() {
    let user = User::new();
    let file = user.log_in("claude", "first", 86_400);
    user.install("bin");
    let mut session = user.session(&Value::Null);
    let mut ask = |word: &str| {
        let answer = session.ask("");
        assert!(answer.contains(word), "{answer}");
        sent()
    };
    assert_eq!(ask("hello"), ["first"]);
    user.log_in("claude", "first", -1);
    assert_eq!([ask("hello"), ask("hello")], [["renewed"], ["renewed"]]);
    assert_eq!(user.0.sh("cat home/started"), "auth status in /");

    user.0.sh(&format!("rm {file}"));
    assert!(ask("claude auth login").is_empty());
    user.log_in("claude", "second", 86_400);
    assert_eq!(ask("hello"), ["second"]);

    Daemon::shared().restart(&[]);
    crate::support::eventually("the next broker had the login", || {
        session.ask("").contains("hello").then_some(())
    });
    assert_eq!(sent(), ["second"]);
    assert_eq!(session.end().has("infer", "claude-1", "allow")["lent"], "login");
    user.assert_nothing_is_stored();
}

#[test]
fn a_call_that_waited_is_not_sent_with_a_login_that_is_gone() {
    let user = User::new();
    let file = user.log_in("claude", "first", 86_400);
    let models = json!([{"pattern": "claude-1", "approve": true}]);
    let policy = json!({"fs": {"read": ["${CWD}/**"]}, "infer": {"models": models}});
    let mut session = user.session(&policy);
    session.tell("");
    let request = crate::approvals::waiting(&user.0, &session);
    user.0.sh(&format!("rm {file}"));
    assert_eq!(session.overhear(1100), None);
    user.0.beadle(&["approve", request["id"].as_str().unwrap()]).ok();
    let answer = session.hear();
    assert!(answer.contains("claude auth login"), "{answer}");
    assert!(sent().is_empty());
}

#[test]
fn a_client_that_a_run_could_have_written_is_not_started_to_renew() {
    let user = User::new();
    user.log_in("claude", "first", -1);
    user.install("work/bin");
    user.install("bin");
    let wide = json!({"fs": {"read": ["${CWD}/**"], "write": [user.0.path("bin/**")]}});
    let output = Output::of(&mut user.command("claude", &wide, &["sh", "ask"]));
    output.fails(0, &["has expired", "out of the run's reach", "claude auth login"]);
    assert!(sent().is_empty());
    user.0.sh("test ! -e home/started");
}

#[test]
fn a_sub_run_has_its_parents_login_and_cannot_answer_for_the_launcher() {
    let user = User::new();
    user.log_in("claude", "first", 86_400);
    let script = r#"echo $CLAUDE_CODE_SUBSCRIPTION_TYPE; beadle run --profile claude -- sh ask
        beadle call run.lend "{\"run_id\": \"$BEADLE_RUN_ID\"}""#;
    user.script("claude", &[], script).fails(1, &["max", "hello", "did not start run"]);
    assert_eq!(sent(), ["first"]);
}

#[test]
fn a_chatgpt_login_goes_to_chatgpt_with_its_own_account() {
    let user = User::new();
    user.log_in("codex", "first", 86_400);
    let script = format!(r#"{CODEX}; grep -c "$OPENAI_BASE_URL" $CODEX_HOME/config.toml"#);
    let answer = user.script("codex", &[("OPENAI_API_KEY", "real-variable")], &script).ok();
    assert!(answer.contains("hello") && answer.ends_with('1'), "{answer}");
    let [seen] = &vendors::take()[..] else { panic!("not one request") };
    assert_eq!(seen.url, "chatgpt.com/backend-api/codex/responses");
    assert_eq!(seen.header("chatgpt-account-id"), Some("team-1"));
    assert!(seen.credential().starts_with("Bearer ") && seen.credential().ends_with("real-first"));
}

#[test]
fn a_call_with_a_chatgpt_login_reserves_the_longest_answer() {
    let user = User::new();
    user.log_in("codex", "first", 86_400);
    let ask = |tokens: u64| {
        let policy = json!({"budgets": {"tokens": tokens}});
        Output::of(&mut user.command("codex", &policy, &["sh", "-c", CODEX])).ok()
    };
    assert!(ask(200_000).contains("hello") && sent() == ["first"]);
    let log = user.0.log("last");
    assert_eq!(log.has("infer", "gpt-1", "allow")["reserved_out"], 128_000);
    assert_eq!(log.find("infer.result", "")[0]["tokens_out"], 5);
    assert!(ask(100_000).contains("E_BUDGET_EXCEEDED") && sent().is_empty());
    user.0.log("last").has("infer", "gpt-1", "E_BUDGET_EXCEEDED");
}

#[test]
fn a_google_login_serves_models_under_the_same_rules_and_changes_no_setting() {
    let user = User::new();
    user.log_in("gemini", "first", 86_400);
    let ask = |method: &str, body: Value| {
        let script = format!(r#"curl -sS "$CODE_ASSIST_ENDPOINT/v1internal:{method}" -d '{body}'"#);
        (user.script("gemini", &[], &script).ok(), sent())
    };
    let call = |model: &str, tools: Value| {
        let request = json!({"contents": [{"parts": [{"text": "hi"}]}], "tools": tools});
        ask("generateContent", json!({"model": model, "project": "mine", "request": request}))
    };
    let (answer, tokens) = call("gemini-1", json!([]));
    assert!(answer.contains("hello") && tokens == ["first"], "{answer}");
    assert_eq!(user.0.log("last").find("infer.result", "")[0]["tokens_in"], 15);
    let (answer, tokens) = ask("loadCodeAssist", json!({}));
    assert!(answer.contains("standard-tier") && tokens == ["first"], "{answer}");

    for (answer, tokens) in [
        call("other-1", json!([])),
        call("gemini-1", json!([{"urlContext": {}}])),
        ask("setCodeAssistGlobalUserSetting", json!({})),
    ] {
        assert!(answer.contains("Beadle: ") && tokens.is_empty(), "{answer}");
    }
    user.0.log("last").has("infer", "setCodeAssistGlobalUserSetting", "deny");
}

#[test]
fn what_a_client_obeys_outside_stays_as_it_is_even_where_the_run_may_write() {
    let user = User::new();
    let wide = json!({"fs": {"read": [user.0.path("**")], "write": [user.0.path("**")]}});
    for (client, variable, folder, more) in [
        ("claude", "CLAUDE_CONFIG_DIR", ".claude", "touch .mcp.json"),
        ("codex", "CODEX_HOME", ".codex", "mkdir .agents"),
        ("gemini", "GEMINI_CLI_HOME", ".gemini", "touch .env"),
    ] {
        let login = user.log_in(client, "first", 86_400);
        let name = login.rsplit('/').next().unwrap();
        let moved = format!("moved-{client}/{}", if client == "gemini" { folder } else { "." });
        user.0.file(&format!("{moved}/{name}"), vendors::login(client, "second", 86_400).1);
        user.0.file(&format!("bin/{client}"), "");
        user.0.sh(&format!(
            "cd work; mkdir -p web/{folder} tools/{client}; ln -s ../../tools/{client} web/{folder}/hooks"
        ));
        let refused = [
            format!("mkdir {folder}"),
            format!("ln -s web {folder}"),
            more.into(),
            format!("touch web/{folder}/settings.json"),
            format!("touch tools/{client}/hook"),
            format!("touch ~/{folder}/settings.json"),
            format!("touch ../{moved}/settings.json"),
            format!("rm ../bin/{client}"),
            format!("cat {login}"),
            format!("cat ../{moved}/{name}"),
        ];
        let script =
            format!("touch web/code ~/notes ${variable}/history && ! {}", refused.join(" && ! "));
        let mut run = user.command(client, &wide, &["sh", "-c", &script]);
        Output::of(run.env(variable, user.0.path(&format!("moved-{client}")))).ok();
        let log = user.0.log("last");
        log.has("fs.write", &format!("web/{folder}/settings.json"), "E_POLICY_DENIED");
        log.has("fs.read", &login, "E_POLICY_DENIED");
    }
}

#[test]
fn the_client_on_the_path_is_opened_but_not_what_a_link_of_that_name_points_at() {
    let user = User::new();
    user.0.file(
        "lib/node_modules/@openai/codex/bin/codex.js",
        "#!/bin/sh\ncat ${0%/*}/../lib/node_modules/@openai/codex-linux-x64/data",
    );
    user.0.file("lib/node_modules/@openai/codex-linux-x64/data", "started");
    user.0.file("lib/node_modules/@openai/other/data", "closed");
    let private = user.0.file("home/private", "closed");
    user.0.sh("ln -s ../lib/node_modules/@openai/codex/bin/codex.js bin/codex; ln -s ../home/private bin/claude");
    let script = "codex; cat ../lib/node_modules/@openai/other/data";
    let output = user.script("codex", &[], script);
    assert!(output.status == 1 && output.stdout == "started", "{output:#?}");
    user.script("claude", &[], &format!("cat {private}")).fails(1, &["Permission denied"]);
}
