//! Claude Code and Codex, as npm installs them, through one turn under their example policies.

use std::{env, fs};

use serde_json::{Value, json};

use crate::support::provider::{Provider, respond};
use crate::support::{Lab, Output, sh};

const COMMAND: &str = "echo worked > result; cat /etc/shadow";

/// A model that runs `COMMAND`, and answers once it has seen the outcome.
fn model(head: &str, request: &Value) -> (Value, Vec<Value>) {
    let (whole, mut events) = respond(head, request);
    let offers = |tool: &str| {
        request["tools"]
            .as_array()
            .is_some_and(|tools| tools.iter().any(|offer| offer["name"] == tool))
    };
    let is_first = !request.to_string().contains("call_1");
    if head.contains("/v1/responses") {
        let call = json!({"type": "function_call", "call_id": "call_1", "name": "exec_command", "arguments": json!({"cmd": COMMAND, "yield_time_ms": 30_000}).to_string()});
        let item =
            if is_first && offers("exec_command") { call } else { whole["output"][0].clone() };
        let usage = json!({"input_tokens": 15, "output_tokens": 5, "total_tokens": 20});
        events = vec![
            json!({"type": "response.output_item.done", "item": item}),
            json!({"type": "response.completed", "response": {"id": "r", "usage": usage}}),
        ];
    } else if is_first && offers("Bash") {
        events[1]["content_block"] =
            json!({"type": "tool_use", "id": "call_1", "name": "Bash", "input": {}});
        events[2]["delta"] = json!({"type": "input_json_delta", "partial_json": json!({"command": COMMAND}).to_string()});
        events[4]["delta"]["stop_reason"] = "tool_use".into();
    }
    (whole, events)
}

/// Runs `script` under the example, with only its provider's address changed.
fn one_turn(example: &str, api: &str, script: &str) {
    let (lab, provider) = (Lab::new(), Provider::with(model));
    let installed = env::var("BEADLE_TEST_AGENTS").unwrap();
    sh(&format!(
"cd /usr/local; mkdir -p lib/agents/node_modules; mount --bind {installed}/node_modules lib/agents/node_modules
ln -sf ../lib/agents/node_modules/@anthropic-ai/claude-code-linux-x64/claude ../lib/agents/node_modules/@openai/codex/bin/codex.js bin/
ln -sf codex.js bin/codex; printf sk-real-key | beadle secret set {api}"
));
    let text = fs::read_to_string(format!(
        "{}/../policies/examples/{example}.json",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    lab.file(
        "policy.json",
        text.replace(&format!("https://api.{api}.com"), &format!("http://{}", provider.address)),
    );
    lab.sh("mkdir home; git init -q work");
    let mut run = lab.command(&["run", "--policy", "../policy.json", "--", "sh", "-c", script]);
    let output = Output::of(run.current_dir(lab.path("work")).env("HOME", lab.path("home")));

    let denials = Vec::from_iter(output.stderr.lines().filter(|line| line.starts_with("beadle:")));
    assert!(
        output.status == 0
            && output.stdout.ends_with("hello")
            && denials.len() == 1
            && denials[0].contains("/etc/shadow"),
        "{output:#?}"
    );
    assert_eq!(lab.sh("cat work/result; ls -A home"), "worked");
    let (head, last) = provider.seen.lock().unwrap().pop().unwrap();
    assert!(head.contains("sk-real-key") && last.to_string().contains("Permission denied"));
    assert!(lab.log("last").find("infer.result", "").len() >= 2);
}

#[test]
#[ignore = "slow"]
fn claude_code_makes_a_tool_call() {
    one_turn(
        "claude-code",
        "anthropic",
        "claude -p 'Do it' --allowedTools Bash --permission-mode default",
    );
}

#[test]
#[ignore = "slow"]
fn codex_makes_a_tool_call() {
    let script = r#"codex exec --sandbox danger-full-access --model gpt-stand-in -c web_search=disabled \
--disable plugins --disable apps -c analytics.enabled=false -c model_provider=beadle \
-c "model_providers.beadle={name='Beadle', base_url='$OPENAI_BASE_URL', env_key='OPENAI_API_KEY'}" 'Do it'"#;
    one_turn("codex", "openai", script);
}
