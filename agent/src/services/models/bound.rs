//! What a request can cost at most, and making sure that it does.

use beadle_authority::operation::{Reason, Refusal};
use serde_json::{Value, json};

use super::Endpoint;

/// Role markers and the like, beyond what the request's own punctuation pays for.
const FRAMING: u64 = 16;
/// The instructions that a provider adds when there are tools or a schema.
const TOOL_PROMPT: u64 = 1024;
/// The definition that a provider adds for a tool of its own design that the client runs.
const BUILT_IN_TOOL: u64 = 4096;
/// The dearest image: a small file can hold many pixels.
const ANTHROPIC_IMAGE: u64 = 8192;
const OPENAI_IMAGE: u64 = 50_000;
/// For a request that states no output limit where one must be set. Models refuse far higher ones.
const USUAL_OUTPUT: u64 = 16_384;
const MIN_THINKING: u64 = 1024;

/// Fields that bring in stored content, or make the provider take more than one turn.
const UNBOUNDED_FIELDS: &str = "container mcp_servers compaction fallbacks thread previous_response_id conversation prompt background \
    web_search_options prediction multi_agent n_predict best_of";
/// Parts whose tokens do not follow from their bytes.
const UNBOUNDED_PARTS: &str = "file input_file input_audio container_upload item_reference compaction_trigger mcp_approval_response";
/// How the types of tools that the client runs begin. Any other tool runs at the provider.
const CLIENT_TOOLS: &str = "bash_ text_editor_ computer memory_ local_shell apply_patch";

fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

fn is_set(value: &Value) -> bool {
    !matches!(value, Value::Null | Value::Bool(false)) && *value != json!([])
}

/// Looks at every key and string, since a provider may name a new kind of edit anywhere.
fn mentions_compaction(value: &Value) -> bool {
    let is_it = |text: &str| text.split('"').any(|part| part.starts_with("compact"));
    match value {
        Value::String(text) => is_it(text),
        Value::Array(items) => items.iter().any(mentions_compaction),
        Value::Object(fields) => {
            fields.iter().any(|(key, inner)| is_it(key) || mentions_compaction(inner))
        }
        _ => false,
    }
}

/// An upper bound on a request's input, and what escapes it, if anything.
#[derive(Debug, Default, PartialEq)]
pub struct Input {
    pub tokens: u64,
    pub unbounded: Option<String>,
}

impl Input {
    fn escapes(&mut self, what: impl std::fmt::Display) {
        self.unbounded.get_or_insert_with(|| format!("{what:.80}"));
    }

    fn count_tools(&mut self, tools: &Value) {
        for tool in tools.as_array().into_iter().flatten() {
            match tool["type"].as_str().unwrap_or("custom") {
                "custom" | "function" => {}
                "namespace" => self.count_tools(&tool["tools"]),
                kind if CLIENT_TOOLS.split(' ').any(|start| kind.starts_with(start)) => {
                    self.tokens += BUILT_IN_TOOL
                }
                kind => self.escapes(format!("the tool {kind}")),
            }
        }
    }

    fn count_content(&mut self, value: &Value) {
        if let Value::Array(parts) = value {
            return parts.iter().for_each(|part| self.count_content(part));
        }
        let is_inline = |url: &Value| {
            url.as_str().or(url["url"].as_str()).is_some_and(|url| url.starts_with("data:"))
        };
        match (value["type"].as_str().unwrap_or_default(), value["source"]["type"].as_str()) {
            ("image", Some("base64")) => self.tokens += ANTHROPIC_IMAGE,
            ("document", Some("text" | "content")) => {
                self.count_content(&value["source"]["content"])
            }
            ("image_url" | "input_image" | "computer_screenshot", _)
                if is_inline(&value["image_url"]) =>
            {
                self.tokens += OPENAI_IMAGE
            }
            (
                kind @ ("image" | "document" | "image_url" | "input_image" | "computer_screenshot"),
                _,
            ) => self.escapes(format!("{kind} content")),
            ("additional_tools", _) => self.count_tools(&value["tools"]),
            (kind, _) if listed(UNBOUNDED_PARTS, kind) => self.escapes(format!("{kind} content")),
            ("reasoning" | "compaction", _)
                if is_set(&value["id"]) && !is_set(&value["encrypted_content"]) =>
            {
                self.escapes("a stored item")
            }
            // A bare id stands for a stored item, and so does a message's audio.
            ("", _)
                if is_set(&value["audio"])
                    || is_set(&value["id"]) && value.get("content").is_none() =>
            {
                self.escapes("a stored item")
            }
            _ => {}
        }
        ["content", "output"]
            .into_iter()
            .filter_map(|field| value.get(field))
            .for_each(|inner| self.count_content(inner));
    }

    /// No token is shorter than a byte.
    pub fn of(request: &Value) -> Self {
        let mut input =
            Self { tokens: request.to_string().len() as u64 + FRAMING, unbounded: None };
        if ["tools", "functions", "response_format", "output_format"]
            .iter()
            .any(|field| is_set(&request[field]))
        {
            input.tokens += TOOL_PROMPT;
        }
        UNBOUNDED_FIELDS
            .split(' ')
            .filter(|field| is_set(&request[field]))
            .for_each(|field| input.escapes(field));
        // A server that ignores the case of keys could take one of these for its output limit.
        let fields = request.as_object().into_iter().flat_map(|fields| fields.keys());
        fields
            .filter(|field| !field.is_ascii() || field.contains(char::is_uppercase))
            .for_each(|field| input.escapes(format!("the field {field}")));
        // Clearing old content only shrinks the input, but compacting it is a turn of its own.
        if mentions_compaction(&request["context_management"]) {
            input.escapes("context_management");
        }
        input.count_tools(&request["tools"]);
        ["system", "messages", "input"]
            .iter()
            .for_each(|field| input.count_content(&request[field]));
        input
    }
}

/// Lowers the request's output limit to `per_call` and to the `left` of the budget, if there is
/// either. Gives the most output that it can then have, or 0 if that is not known.
pub fn clamp_output(
    endpoint: Endpoint,
    request: &mut Value,
    per_call: Option<u64>,
    left: Option<u64>,
) -> Result<u64, Refusal> {
    let (fields, least): (&[&str], _) = match endpoint {
        Endpoint::CountTokens => return Ok(0),
        Endpoint::Messages => (&["max_tokens"], 1),
        Endpoint::Chat => (&["max_completion_tokens", "max_tokens"], 1),
        Endpoint::Responses => (&["max_output_tokens"], 16),
    };
    let number = |field: &str| match &request[field] {
        Value::Null => Ok(None),
        given => given
            .as_u64()
            .map(Some)
            .ok_or_else(|| Reason::Malformed.because(format!("{field} must be a whole number"))),
    };
    let stated = Vec::from_iter(fields.iter().copied().filter(|field| !request[field].is_null()));
    let asked = fields
        .iter()
        .map(|field| number(field))
        .collect::<Result<Vec<_>, _>>()?
        .into_iter()
        .flatten()
        .min();
    let choices = number("n")?.unwrap_or(1).max(1);
    let Some(most) = per_call.into_iter().chain(left.map(|left| left / choices)).min() else {
        return Ok(0);
    };
    // Some servers read a limit of 0 as none.
    let limit = asked.or(per_call).unwrap_or(USUAL_OUTPUT).max(1).min(most);
    let too_little = |needed: u64| {
        match per_call.filter(|per_call| *per_call < needed) {
        Some(per_call) => Reason::Denied
            .because(format!("infer.max_tokens is {per_call}, and this request needs room for {needed}")),
        None => Reason::Budget.because(format!(
            "the token budget leaves room for {most} tokens of output after this input, and it needs {needed}"
        )),
    }
    };
    if most < least {
        return Err(too_little(least));
    }
    if request["thinking"]["budget_tokens"].as_u64().is_some_and(|thinking| thinking >= limit)
        && asked != Some(limit)
    {
        if limit <= MIN_THINKING {
            return Err(too_little(MIN_THINKING + 1));
        }
        request["thinking"]["budget_tokens"] = (limit - 1).into();
    }
    if stated.is_empty() { &fields[..1] } else { &stated[..] }
        .iter()
        .for_each(|field| request[field] = limit.into());
    Ok(limit.saturating_mul(choices))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_provider_would_add_is_found() {
        let part = |part: Value| json!({"messages": [{"role": "user", "content": [{"type": "tool_result", "content": [part]}]}]});
        for request in [
            json!({"tools": [{"type": "web_search_20250305"}]}),
            json!({"input": [{"type": "additional_tools", "tools": [{"type": "file_search"}]}]}),
            json!({"previous_response_id": "resp_1"}),
            json!({"max_tokenſ": 9000}),
            json!({"MAX_TOKENS": 9000}),
            json!({"input": [{"id": "msg_1"}]}),
            json!({"context_management": [{"compact_threshold": 1}]}),
            json!({"input": [{"type": "reasoning", "id": "rs_1", "summary": []}]}),
            json!({"context_management": {"edits": [{"type": "compact_20260112"}]}}),
            part(json!({"type": "image", "source": {"type": "url"}})),
            part(json!({"type": "document", "source": {"type": "base64"}})),
            part(json!({"type": "image_url", "image_url": {"url": "https://a.test/i.png"}})),
        ] {
            assert!(Input::of(&request).unbounded.is_some(), "{request}");
        }
        let plain = json!({"background": false, "tools": [{"name": "f", "input_schema": {"type": "object", "properties": {"file": {"type": "file"}}}}]});
        assert_eq!(
            Input::of(&plain),
            Input {
                tokens: plain.to_string().len() as u64 + FRAMING + TOOL_PROMPT,
                unbounded: None
            }
        );
        assert!(
            Input::of(&part(json!({"type": "image", "source": {"type": "base64"}}))).tokens
                > ANTHROPIC_IMAGE
        );
    }

    #[test]
    fn the_output_limit_is_lowered_to_what_is_left() {
        let clamped = |endpoint, mut request: Value, per_call, left| {
            clamp_output(endpoint, &mut request, per_call, left)
                .map(|most| (most, request))
                .map_err(|refusal| refusal.reason)
        };
        assert_eq!(
            clamped(Endpoint::Messages, json!({"max_tokens": 900}), Some(500), Some(70)),
            Ok((70, json!({"max_tokens": 70})))
        );
        assert_eq!(
            clamped(Endpoint::Messages, json!({"max_tokens": 9}), None, None),
            Ok((0, json!({"max_tokens": 9})))
        );
        assert_eq!(
            clamped(Endpoint::Chat, json!({"n": 3}), None, Some(100)),
            Ok((99, json!({"n": 3, "max_completion_tokens": 33})))
        );
        let both = json!({"max_tokens": 5000, "max_completion_tokens": 7});
        assert_eq!(
            clamped(Endpoint::Chat, both, Some(50), None),
            Ok((7, json!({"max_tokens": 7, "max_completion_tokens": 7})))
        );
        assert_eq!(
            clamped(Endpoint::Chat, json!({"n": "9"}), Some(50), None),
            Err(Reason::Malformed)
        );
        assert_eq!(clamped(Endpoint::Responses, json!({}), None, Some(15)), Err(Reason::Budget));
        let thinking = |most: u64, thinking: u64| json!({"max_tokens": most, "thinking": {"budget_tokens": thinking}});
        assert_eq!(
            clamped(Endpoint::Messages, thinking(9000, 8000), None, Some(2000)),
            Ok((2000, thinking(2000, 1999)))
        );
        assert_eq!(
            clamped(Endpoint::Messages, thinking(9000, 8000), None, Some(1000)),
            Err(Reason::Budget)
        );
    }
}
