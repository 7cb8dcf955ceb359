//! Reads what a provider says that a call used.

use std::collections::BTreeSet;

use beadle_authority::policy::TokenCounts;
use serde_json::{Map, Value};

use super::endpoint::Format;
use super::survey::{MAX_NAMES, host_of};

/// Where a reply says what the provider has fetched, from an event, a block, an item or a candidate.
const FETCHED: [&str; 4] =
    ["/content/url", "/content_block/content/url", "/action/url", "/item/action/url"];

/// Follows one response, whole or as server-sent events.
#[derive(Default)]
pub struct Usage {
    format: Format,
    /// Later reports replace earlier ones, field by field.
    reported: Map<String, Value>,
    /// The text that has been streamed.
    streamed_bytes: u64,
    /// The model has said why it stopped, though a report may still follow.
    has_stopped: bool,
    pub has_failed: bool,
    /// The provider has ended the response, in whatever way.
    pub is_final: bool,
    pub fetched: BTreeSet<String>,
}

/// One turn of a model, which is the request's own unless it is named.
pub type Turn = (Option<String>, TokenCounts);

/// A provider charges nothing for a request that it turns down. Behind a proxy that gave up, it may
/// have been at work.
pub fn is_turned_down(status: u16) -> bool {
    !matches!(status, 200..300 | 408 | 499 | 502 | 504 | 520..=527)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn count(value: &Value) -> Option<u64> {
    value.as_u64().map(|count| count.min(u32::MAX.into()))
}

/// The answer of a provider's counter.
pub fn counted(body: &[u8]) -> Option<u64> {
    let reply: Value = serde_json::from_slice(body).ok()?;
    count(&reply["input_tokens"]).or(count(&reply["totalTokens"]))
}

fn text_bytes(value: &Value) -> u64 {
    match value {
        Value::String(text) => text.len() as u64,
        Value::Array(items) => items.iter().map(text_bytes).sum(),
        Value::Object(fields) => {
            let content = fields.iter().filter(|(key, _)| !matches!(key.as_str(), "type" | "role"));
            content.map(|(_, inner)| text_bytes(inner)).sum()
        }
        _ => 0,
    }
}

/// Anthropic counts cached tokens apart from the rest of the input. The others include them.
fn counts(format: Format, usage: &Value) -> Option<TokenCounts> {
    let or_zero = |value: &Value| count(value).unwrap_or(0);
    let (all, output, read, written, long) = match format {
        Format::Messages => {
            let read = or_zero(&usage["cache_read_input_tokens"]);
            let written = or_zero(&usage["cache_creation_input_tokens"]);
            let long = or_zero(&usage["cache_creation"]["ephemeral_1h_input_tokens"]);
            let all = count(&usage["input_tokens"])? + read + written;
            (all, count(&usage["output_tokens"])?, read, written, long)
        }
        Format::Chat | Format::Responses => {
            let (input, output, details) = if format == Format::Chat {
                ("prompt_tokens", "completion_tokens", &usage["prompt_tokens_details"])
            } else {
                ("input_tokens", "output_tokens", &usage["input_tokens_details"])
            };
            let all = count(&usage[input])?;
            // Some compatible servers have the reasoning in the total alone.
            let output =
                count(&usage[output])?.max(or_zero(&usage["total_tokens"]).saturating_sub(all));
            let long = or_zero(&details["cache_write_tokens_details"]["ttl_12h_tokens"]);
            (
                all,
                output,
                or_zero(&details["cached_tokens"]),
                or_zero(&details["cache_write_tokens"]),
                long,
            )
        }
        Format::Gemini => {
            let all =
                count(&usage["promptTokenCount"])? + or_zero(&usage["toolUsePromptTokenCount"]);
            let output =
                or_zero(&usage["candidatesTokenCount"]) + or_zero(&usage["thoughtsTokenCount"]);
            (all, output, or_zero(&usage["cachedContentTokenCount"]), 0, 0)
        }
    };
    let cache_read = read.min(all);
    let written = written.min(all - cache_read);
    let cache_write_1h = long.min(written);
    let (input, cache_write) = (all - cache_read - written, written - cache_write_1h);
    Some(TokenCounts { input, output, cache_read, cache_write, cache_write_1h })
}

impl Usage {
    pub fn new(format: Format) -> Self {
        Self { format, ..Self::default() }
    }

    fn note(&mut self, event: &Value) {
        for message in [event, &event["message"], &event["response"]] {
            let reports = [&message["usage"], &message["usageMetadata"]];
            let fields = reports.into_iter().filter_map(Value::as_object).flatten();
            let given = fields.filter(|(_, count)| !count.is_null());
            for (name, count) in given {
                if self.reported.len() < MAX_NAMES || self.reported.contains_key(name) {
                    self.reported.insert(name.clone(), count.clone());
                }
            }
            self.has_stopped |= message["promptFeedback"]["blockReason"].is_string();
            for answer in list(&message["choices"]).iter().chain(list(&message["candidates"])) {
                self.has_stopped |=
                    answer["finish_reason"].is_string() || answer["finishReason"].is_string();
                self.streamed_bytes +=
                    text_bytes(&answer["delta"]) + text_bytes(&answer["content"]);
                let pages = list(&answer["urlContextMetadata"]["urlMetadata"]);
                pages.iter().for_each(|page| self.note_fetch(&page["retrievedUrl"]));
            }
            for part in
                list(&message["content"]).iter().chain(list(&message["output"])).chain([message])
            {
                FETCHED
                    .iter()
                    .filter_map(|at| part.pointer(at))
                    .for_each(|url| self.note_fetch(url));
            }
        }
        self.streamed_bytes += text_bytes(&event["delta"]);
    }

    fn note_fetch(&mut self, url: &Value) {
        self.fetched.extend(url.as_str().filter(|_| self.fetched.len() < MAX_NAMES).map(host_of));
    }

    pub fn body(&mut self, body: &[u8]) {
        let message: Value = serde_json::from_slice(body).unwrap_or_default();
        // Gemini streams a list, unless it is asked for events.
        list(&message).iter().chain([&message]).for_each(|part| self.note(part));
        // A background response has not begun to cost yet.
        self.is_final = !matches!(message["status"].as_str(), Some("queued" | "in_progress"));
    }

    /// Gives whether the event is nothing but a report of usage.
    pub fn event(&mut self, event: &[u8]) -> bool {
        let text = String::from_utf8_lossy(event);
        let data = text.lines().filter_map(|line| line.strip_prefix("data:")).map(str::trim);
        let data = Vec::from_iter(data).join("\n");
        // Gemini sends an error as bare JSON.
        let message: Value =
            serde_json::from_str(if data.is_empty() { &text } else { &data }).unwrap_or_default();
        self.note(&message);
        let kind = message["type"].as_str().unwrap_or_default();
        self.has_failed |=
            matches!(kind, "error" | "response.failed") || !message["error"].is_null();
        self.is_final |= self.has_failed
            || data == "[DONE]"
            || matches!(kind, "message_stop" | "response.completed" | "response.incomplete");
        message["usage"].is_object() && message["choices"].as_array().is_some_and(Vec::is_empty)
    }

    /// The stream is over. Gemini, and some compatible servers, have no event that says so.
    pub fn end(&mut self) {
        self.is_final |= self.has_stopped;
    }

    /// The top of Anthropic's report leaves out compaction and other models' turns.
    fn turns_in(&self, report: &Value, top: TokenCounts) -> Vec<Turn> {
        let turns_of = |own: bool| {
            let is_own = |it: &Value| it["type"] == "message" || it["type"] == "fallback_message";
            let chosen = list(&report["iterations"]).iter().filter(|it| is_own(it) == own);
            let turn = |it: &Value| {
                Some((it["model"].as_str().map(String::from), counts(self.format, it)?))
            };
            Vec::from_iter(chosen.filter_map(turn))
        };
        let (own, size) = (turns_of(true), |it: TokenCounts| it.all_input() + it.output);
        let is_whole =
            !own.is_empty() && own.iter().map(|turn| size(turn.1)).sum::<u64>() >= size(top);
        [if is_whole { own } else { vec![(None, top)] }, turns_of(false)].concat()
    }

    /// What the call used, if that is known. After an error it is what was reported, and for the
    /// rest `most_in` and a token for each byte that was streamed, up to `most_out`.
    pub fn turns(&self, most_in: u64, most_out: u64) -> Option<Vec<Turn>> {
        let report = Value::Object(self.reported.clone());
        let mut top = counts(self.format, &report);
        let is_exact = self.format == Format::Responses && top.is_some();
        if self.has_failed && !is_exact {
            let top = top.get_or_insert(TokenCounts { input: most_in, ..TokenCounts::default() });
            top.output = top.output.max(self.streamed_bytes.min(most_out));
        }
        Some(self.turns_in(&report, top.filter(|_| self.is_final)?))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::events::Events;
    use super::*;

    fn totals(usage: &Usage) -> Option<(u64, u64)> {
        let turns = usage.turns(70, 900)?;
        Some(turns.iter().fold((0, 0), |sum, (_, it)| (sum.0 + it.all_input(), sum.1 + it.output)))
    }

    fn after(format: Format, events: &[Value]) -> Usage {
        let mut usage = Usage::new(format);
        for event in events {
            usage.event(format!("data: {event}\n\n").as_bytes());
        }
        usage.end();
        usage
    }

    #[test]
    fn a_proxys_timeout_is_not_free() {
        assert_eq!(
            [400, 429, 529, 200, 504, 524].map(is_turned_down),
            [true, true, true, false, false, false]
        );
    }

    #[test]
    fn a_stream_counts_only_once_it_has_ended_and_with_its_cached_tokens() {
        let stream = b"event: message_start\r\ndata: {\"message\":{\"usage\":{\"input_tokens\":3,\"cache_read_input_tokens\":40,\"output_tokens\":1}}}\r\n\r\n\
            data: {\"usage\":{\"input_tokens\":null,\n\
            data: \"output_tokens\":9}}\n\n\
            data: {\"type\":\"message_stop\"}\n\ndata: {";
        for size in [1, 2, 7, stream.len()] {
            let (mut usage, mut events, mut seen) =
                (Usage::new(Format::Messages), Events::default(), Vec::new());
            for frame in stream.chunks(size) {
                events.push(frame);
                seen.extend(events.by_ref().map(|event| (usage.event(&event), totals(&usage)).1));
            }
            assert_eq!(seen, [None, None, Some((43, 9))]);
            assert_eq!(events.rest(), b"data: {");
        }
    }

    #[test]
    fn an_error_costs_what_came_before_it() {
        let start = json!({"message": {"usage": {"input_tokens": 15, "output_tokens": 1}}});
        let text = json!({"delta": {"type": "text_delta", "text": "hello"}});
        let error = json!({"type": "error", "error": {}});
        assert_eq!(
            totals(&after(Format::Messages, &[start.clone(), text.clone(), error])),
            Some((15, 5))
        );
        assert_eq!(totals(&after(Format::Messages, &[start, text])), None);
        let chat = [json!({"choices": [{"delta": {"content": "hi"}}]}), json!({"error": {}})];
        assert_eq!(totals(&after(Format::Chat, &chat)), Some((70, 2)));
    }

    #[test]
    fn every_iteration_counts_once() {
        let turn = |kind: &str, input: u64, output: u64| json!({"type": kind, "input_tokens": input, "output_tokens": output});
        let compaction = turn("compaction", 180_000, 3500);
        for iterations in [json!([compaction, turn("message", 10, 5)]), json!([compaction])] {
            let usage = json!({"input_tokens": 10, "output_tokens": 5, "iterations": iterations});
            let events = [json!({"usage": usage}), json!({"type": "message_stop"})];
            assert_eq!(totals(&after(Format::Messages, &events)), Some((180_010, 3505)));
        }
    }

    #[test]
    fn gemini_counts_its_thoughts_and_names_what_it_fetched() {
        let usage = json!({"promptTokenCount": 9, "cachedContentTokenCount": 4, "candidatesTokenCount": 2, "thoughtsTokenCount": 30});
        assert_eq!(totals(&after(Format::Gemini, &[json!({"usageMetadata": usage})])), None);
        let pages = json!({"urlMetadata": [{"retrievedUrl": "https://a.test/x"}]});
        let last = json!({"usageMetadata": usage, "candidates": [{"finishReason": "STOP", "urlContextMetadata": pages}]});
        let usage = after(Format::Gemini, &[last]);
        let tokens = TokenCounts { input: 5, cache_read: 4, output: 32, ..TokenCounts::default() };
        assert_eq!(usage.turns(0, 0), Some(vec![(None, tokens)]));
        assert_eq!(Vec::from_iter(usage.fetched), ["a.test"]);
    }
}
