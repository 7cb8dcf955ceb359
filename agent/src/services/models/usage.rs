//! Reads what a provider says that a call used.

use serde_json::{Map, Value};

use super::Endpoint;

/// Follows one response, whole or as server-sent events.
pub struct Usage {
    endpoint: Endpoint,
    /// Later reports replace earlier ones, field by field.
    reported: Map<String, Value>,
    /// The response came to its proper end.
    pub is_final: bool,
}

/// A provider charges nothing for a request that it turns down. Behind a proxy that gave up, it may
/// have been at work.
pub fn is_turned_down(status: u16) -> bool {
    !matches!(status, 200..300 | 408 | 499 | 502 | 504 | 520..=527)
}

/// Splits a stream into events, in time that grows only with its length.
#[derive(Default)]
pub struct Events {
    buffer: Vec<u8>,
    /// Where the next event starts, and up to where it is known not to end.
    start: usize,
    searched: usize,
}

impl Events {
    /// Gives how many bytes now wait.
    pub fn push(&mut self, bytes: &[u8]) -> usize {
        self.buffer.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
        self.buffer.extend(bytes);
        self.buffer.len()
    }
}

impl Iterator for Events {
    /// With the blank line that ends it.
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let ends = |at: usize| {
            [&b"\n\n"[..], b"\n\r\n"]
                .into_iter()
                .find(|end| self.buffer[at..].starts_with(end))
                .map(|end| at + end.len())
        };
        let end = (self.searched..self.buffer.len()).find_map(ends);
        self.searched = end.unwrap_or(self.buffer.len().saturating_sub(2).max(self.start));
        Some(self.buffer[std::mem::replace(&mut self.start, end?)..self.start].into())
    }
}

impl Usage {
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, reported: Map::new(), is_final: false }
    }

    fn note(&mut self, message: &Value) {
        let reports =
            [&message["usage"], &message["message"]["usage"], &message["response"]["usage"]];
        self.reported.extend(
            reports
                .into_iter()
                .filter_map(Value::as_object)
                .flatten()
                .filter(|(_, count)| !count.is_null())
                .map(|(name, count)| (name.clone(), count.clone())),
        );
    }

    pub fn body(&mut self, body: &[u8]) {
        let message: Value = serde_json::from_slice(body).unwrap_or_default();
        self.note(&message);
        // A background response has not begun to cost yet.
        self.is_final = !matches!(message["status"].as_str(), Some("queued" | "in_progress"));
    }

    /// Gives whether the event is nothing but a report of usage.
    pub fn event(&mut self, event: &[u8]) -> bool {
        let text = String::from_utf8_lossy(event);
        let data = Vec::from_iter(
            text.lines().filter_map(|line| line.strip_prefix("data:")).map(str::trim),
        )
        .join("\n");
        let message: Value = serde_json::from_str(&data).unwrap_or_default();
        self.note(&message);
        let ends = ["message_stop", "response.completed", "response.incomplete", "response.failed"];
        self.is_final |= data == "[DONE]" || ends.iter().any(|end| message["type"] == *end);
        message["usage"].is_object() && message["choices"].as_array().is_some_and(Vec::is_empty)
    }

    /// Tokens in and out, if the response ended properly and reported both. Anthropic counts cached
    /// tokens apart from the rest; OpenAI includes them.
    pub fn totals(&self) -> Option<(u64, u64)> {
        let count =
            |name: &str| self.reported.get(name)?.as_u64().map(|count| count.min(u32::MAX.into()));
        let totals = match self.endpoint {
            Endpoint::CountTokens => (0, 0),
            Endpoint::Chat => (count("prompt_tokens")?, count("completion_tokens")?),
            Endpoint::Responses => (count("input_tokens")?, count("output_tokens")?),
            Endpoint::Messages => {
                let cached: u64 = ["cache_creation_input_tokens", "cache_read_input_tokens"]
                    .into_iter()
                    .filter_map(count)
                    .sum();
                (count("input_tokens")? + cached, count("output_tokens")?)
            }
        };
        self.is_final.then_some(totals)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let (mut usage, mut events, mut totals) =
                (Usage::new(Endpoint::Messages), Events::default(), Vec::new());
            for frame in stream.chunks(size) {
                events.push(frame);
                totals.extend(events.by_ref().map(|event| (usage.event(&event), usage.totals()).1));
            }
            assert_eq!(totals, [None, None, Some((43, 9))]);
            assert_eq!(events.push(b""), "data: {".len());
        }
    }
}
