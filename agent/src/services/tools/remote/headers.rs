//! The parts of a message that the stateless revision repeats in HTTP headers.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Json;

/// For the marked parameters of one tool: their paths and their headers' names.
const MAX_MARKED_BYTES: usize = 8 << 10;

/// Names and values, both safe to send.
pub type Headers = Vec<(String, String)>;

/// Printable ASCII as it is, and any other text in Base64.
fn encode(text: &str) -> String {
    let is_plain = text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
        && text.trim() == text
        && !(text.starts_with("=?base64?") && text.ends_with("?="));
    if is_plain { text.into() } else { format!("=?base64?{}?=", BASE64_STANDARD.encode(text)) }
}

/// Those that every message of that revision has.
pub fn standard(message: &Json, version: &str) -> Headers {
    let method = message["method"].as_str().unwrap_or_default();
    let named_by = match method {
        "tools/call" | "prompts/get" => Some("name"),
        "resources/read" => Some("uri"),
        "tasks/get" | "tasks/update" | "tasks/cancel" => Some("taskId"),
        _ => None,
    };
    let name = named_by.and_then(|key| message["params"][key].as_str());
    [("mcp-protocol-version", Some(version)), ("mcp-method", Some(method)), ("mcp-name", name)]
        .into_iter()
        .filter_map(|(header, value)| Some((header.into(), encode(value?))))
        .collect()
}

/// The parameters that a tool's schema marks with `x-mcp-header`: the path and header of each.
#[derive(Clone, Default)]
pub struct Marked(Vec<(Vec<String>, String)>);

impl Marked {
    /// `None` if a mark is not valid, which makes the tool unusable.
    pub fn of(tool: &Json) -> Option<Self> {
        let (mut marked, mut room) = (Self::default(), MAX_MARKED_BYTES);
        marked.collect(&tool["inputSchema"], &mut Vec::new(), &mut room).map(|()| marked)
    }

    fn collect<'a>(
        &mut self,
        schema: &'a Json,
        path: &mut Vec<&'a str>,
        room: &mut usize,
    ) -> Option<()> {
        if let Some(mark) = schema.get("x-mcp-header") {
            let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
            let mark = mark.as_str().filter(|it| !it.is_empty() && it.chars().all(is_token))?;
            let header = format!("mcp-param-{}", mark.to_ascii_lowercase());
            let size = header.len() + path.iter().map(|key| key.len() + 1).sum::<usize>();
            *room = room.checked_sub(size)?;
            if matches!(schema["type"].as_str(), Some("number" | "object" | "array"))
                || self.0.iter().any(|(_, other)| *other == header)
            {
                return None;
            }
            self.0.push((path.iter().map(|&key| key.into()).collect(), header));
        }
        for (key, inner) in schema["properties"].members() {
            path.push(key.as_str());
            self.collect(inner, path, room)?;
            path.pop();
        }
        Some(())
    }

    pub fn headers(&self, arguments: &Json) -> Headers {
        let one = |(path, header): &(Vec<String>, String)| {
            let value = path.iter().fold(arguments, |value, key| &value[key]);
            Some((header.clone(), encode(value.as_str().or(value.as_literal())?)))
        };
        self.0.iter().filter_map(one).collect()
    }
}

#[test]
fn marked_parameters_become_headers_that_no_text_breaks_out_of() {
    use serde_json::json;
    let marked = |inner: &str| {
        let b = json!({"properties": {"c": {"x-mcp-header": inner}}});
        let properties = json!({"a": {"x-mcp-header": "A"}, "b": b, "d": {"x-mcp-header": "D"}});
        Marked::of(&json!({"inputSchema": {"properties": properties}}).into())
    };
    let headers = marked("C").unwrap().headers(&json!({"a": "x\r\ny", "b": {"c": 7}}).into());
    let expected = [("mcp-param-a", "=?base64?eA0KeQ==?="), ("mcp-param-c", "7")];
    assert_eq!(headers, expected.map(|(name, value)| (name.to_owned(), value.to_owned())));
    assert!(["a", "", "x: y", &"x".repeat(9000)].iter().all(|bad| marked(bad).is_none()));
}
