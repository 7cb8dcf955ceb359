//! The official SDKs, with no setting but those that the run is given.

use std::collections::HashSet;

use serde_json::json;

use crate::support::Lab;
use crate::support::provider::Provider;

const CLIENT: &str = r#"
import anthropic, openai
from concurrent.futures import ThreadPoolExecutor
claude, gpt, prompt = anthropic.Anthropic(), openai.OpenAI(), [{"role": "user", "content": "hi"}]
def ask(model="good-1", most=20):
    return claude.messages.create(model=model, max_tokens=most, messages=prompt)
with claude.messages.stream(model="good-1", max_tokens=20, messages=prompt) as stream:
    print(ask().content[0].text, *stream.text_stream)
chat = dict(model="good-1", max_completion_tokens=20, messages=prompt)
print(gpt.chat.completions.create(**chat).choices[0].message.content,
      *(chunk.choices[0].delta.content for chunk in gpt.chat.completions.create(**chat, stream=True)))
asked = dict(model="good-1", max_output_tokens=20, input="hi")
print(gpt.responses.create(**asked).output_text,
      *(event.delta for event in gpt.responses.create(**asked, stream=True) if event.type.endswith("delta")))
try:
    gpt.responses.create(model="bad", input="hi")
except openai.PermissionDeniedError as error:
    print(error.code)
def race(_):
    try:
        return ask(most=100).usage.output_tokens
    except anthropic.PermissionDeniedError as error:
        assert "E_BUDGET_EXCEEDED" in error.message
        return 0
with ThreadPoolExecutor(20) as pool:
    print(sum(pool.map(race, range(20))))
"#;

const GEMINI_CLIENT: &str = r#"
from google import genai
client, asked = genai.Client(), dict(model="good-1", contents="hi")
print(client.models.generate_content(**asked).text,
      *(chunk.text for chunk in client.models.generate_content_stream(**asked)),
      client.models.count_tokens(**asked).total_tokens)
"#;

#[test]
fn both_sdks_work_and_twenty_calls_at_the_edge_get_the_budget_exactly() {
    let (lab, provider, sdks) =
        (Lab::new(), Provider::start(), std::env::var("BEADLE_TEST_SDKS").unwrap());
    let mut policy = provider.policy(json!({"tokens_out": 6 * 20 + 750}));
    policy["profiles"] = json!(["base", "python"]);
    (policy["fs"], policy["env"]) = (
        json!({"read": [format!("{sdks}/**"), "${CWD}/**"]}),
        json!({"set": {"PYTHONPATH": format!("{sdks}/python")}}),
    );
    let output = lab.run(&policy, &["python3", &lab.file("client.py", CLIENT)]).ok();
    assert_eq!(output, "hello hello\nhello hello\nhello hello\nE_CAP_MISSING\n750");
    // One row for each call: no SDK tried a refused one again.
    assert_eq!(
        (lab.log("last").find("infer", "").len(), provider.seen.lock().unwrap().len()),
        (6 + 1 + 20, 6 + 8)
    );
}

/// What the gateway makes of each kind of thing that the newest SDKs can send must be in
/// `request_types.txt`. One that is not there needs a person's judgement.
#[test]
#[ignore = "slow"]
fn every_request_type_of_the_newest_sdks_is_classified() {
    let (lab, provider, sdks) =
        (Lab::new(), Provider::start(), std::env::var("BEADLE_TEST_NEWEST_SDKS").unwrap());
    let mut policy = provider.policy(json!({"tokens": 1_000_000_000}));
    policy["infer"]["max_tokens"] = 4000.into();
    policy["profiles"] = json!(["base", "python"]);
    policy["fs"] = json!({"read": [format!("{sdks}/**"), "${CWD}/**"]});
    policy["env"] = json!({"set": {"PYTHONPATH": format!("{sdks}/python")}});
    let script = lab.file("request_types.py", include_str!("support/request_types.py"));
    let found = lab.run(&policy, &["python3", &script]).ok();

    let (mut known, mut heading) = (HashSet::new(), "");
    for line in include_str!("support/request_types.txt").lines().filter(|it| !it.starts_with('#'))
    {
        match line.strip_prefix('[') {
            Some(rest) => heading = rest.trim_end_matches(']'),
            None => known.extend(line.split_whitespace().map(|name| format!("{heading} {name}"))),
        }
    }
    let unknown = Vec::from_iter(found.lines().filter(|line| !known.contains(*line)));
    assert!(unknown.is_empty(), "not classified so:\n{}", unknown.join("\n"));
    assert!(found.lines().count() > known.len() / 2, "the walk has lost its way: {found}");
    let gemini = lab.run(&policy, &["python3", "-c", GEMINI_CLIENT]).ok();
    assert_eq!(gemini, "hello hello 3000");
}
