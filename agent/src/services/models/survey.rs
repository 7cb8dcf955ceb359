//! What a request would make the provider do, and what its input can cost at most.
//!
//! All of a request is searched, but for the places that are known to hold only the client's own
//! data or a record of the past. So a new place for a tool, a model or a URL is found, and a new
//! field with none of them passes.

use std::collections::BTreeSet;

use beadle_authority::policy::fold_name;
use serde_json::{Map, Value};

use super::endpoint::Format;

/// Role markers and the like, beyond what the request's own punctuation pays for.
const FRAMING: u64 = 16;
/// The instructions that a provider adds when there are tools or a schema.
const TOOL_PROMPT: u64 = 1024;
/// The definitions that a provider adds for a tool, or a set of tools, of its own design.
const BUILT_IN_TOOL: u64 = 4096;
const BUILT_IN_TOOLSET: u64 = 16_384;
/// Models, and providers' tools with their hosts, that one request may name.
pub const MAX_NAMES: usize = 256;

// Keys are listed as `fold_name` leaves them.
/// Their values are the client's own, or only refer to what is declared elsewhere. So is all
/// metadata.
const DATA_KEYS: &str = "inputschema outputschema parameters parametersjsonschema schema jsonschema \
    responseschema responsejsonschema inputexamples arguments args response \
    labels headers configs logitbias citations annotations caller toolchoice \
    urlsources chattemplatekwargs guidedjson structuredoutputs functiondeclarations";
/// At the top, they bring in stored content, or make the provider take more than one turn.
const UNBOUNDED_KEYS: &str = "container compaction thread previousresponseid conversation \
    background prediction multiagent bestof ncmpl cachedcontent continuationtoken";
/// Their values are fetched, whatever they look like.
const FETCHED_KEYS: &str = "imageurl fileurl audiourl videourl fileuri serverurl";
/// Some servers fetch a URL that stands here.
const MEDIA_KEYS: &str = "image images video videos audio inputaudio file document";
const SCHEMA_KEYS: &str = "tools functions responseformat outputformat outputconfig";

/// Records of earlier turns, whose URLs and models are not used again.
const RECORDS: &str = "tool_use server_tool_use mcp_tool_use tool_removal fallback browser_state \
    web_search_result web_fetch_result web_search_call file_search_call code_interpreter_call image_generation_call \
    mcp_call local_shell_call";
/// What is left out of a record. The rest is searched, since a server may ignore a false `type`.
const RECORDED_KEYS: &str = "input action outputs results error url tabs state_changes from to \
    trigger tool svg_usage";
/// Parts whose tokens do not follow from the request.
const UNBOUNDED_PARTS: &str = "item_reference compaction_trigger mcp_approval_response";
/// Tools that the client runs, without their dates. Any other runs at the provider.
const CLIENT_TOOLS: &str = "bash text_editor computer computer_use computer_use_preview \
    computer_toolset browser_toolset memory wait local_shell apply_patch";
/// The client's own tools, and what only wraps or names a tool.
const PLAIN_TOOLS: &str = "custom function namespace tool_definition tool_reference \
    mcp_tool_reference mcp_toolset_reference";
/// These are tools wherever they stand, and so is every type with a date.
const HOSTED_TOOLS: &str = "mcp mcp_toolset web_search web_search_preview file_search \
    code_interpreter image_generation";

fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

fn is_set(value: &Value) -> bool {
    !matches!(value, Value::Null | Value::Bool(false))
        && !value.as_array().is_some_and(Vec::is_empty)
}

/// A list's items, or else the value itself.
fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// It stands for a stored item.
fn is_bare_id(item: &Value) -> bool {
    is_set(&item["id"]) && item["type"].is_null() && item["content"].is_null()
}

fn without_date(kind: &str) -> &str {
    let is_date = |text: &str| text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit());
    kind.rsplit_once('_').filter(|(_, date)| is_date(date)).map_or(kind, |(name, _)| name)
}

/// For the log, so without a login, a path or a query.
pub fn host_of(url: &str) -> String {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    let server = rest.split(['/', '\\', '?', '#']).next().unwrap_or_default();
    format!("{:.255}", server.rsplit('@').next().unwrap_or_default())
}

/// Looks at every key and string, since a provider may name a new kind of edit anywhere.
fn mentions_compaction(value: &Value) -> bool {
    match value {
        Value::String(text) => text.starts_with("compact"),
        Value::Array(items) => items.iter().any(mentions_compaction),
        Value::Object(fields) => fields
            .iter()
            .any(|(key, inner)| key.starts_with("compact") || mentions_compaction(inner)),
        _ => false,
    }
}

/// The dearest image: a small file can hold many pixels.
fn image_tokens(format: Format, request: &Value) -> u64 {
    match format {
        Format::Messages | Format::Gemini => 8192,
        _ if request["model"].as_str().is_some_and(|it| it.contains("4o-mini")) => 50_000,
        _ => 16_384,
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    /// Every model that it names.
    pub models: BTreeSet<String>,
    /// What would act at the provider: its type, and a host that it names, or nothing.
    pub provider_tools: BTreeSet<(String, String)>,
    /// An upper bound on its input, but for what needs a count.
    pub tokens: u64,
    /// It holds a document or a recording, whose bytes say nothing of its cost.
    pub needs_count: bool,
    /// Something that escapes the bound.
    pub unbounded: Option<String>,
    /// It may write to the cache that lasts an hour or more.
    pub caches_long: bool,
    is_gemini: bool,
    image_tokens: u64,
    /// The encoded files, which are not read as text.
    media_bytes: u64,
}

/// Where a value stands.
#[derive(Clone, Copy, Default)]
struct Place<'a> {
    /// The type of the nearest object above that has one.
    within: &'a str,
    /// The provider's tool that it is part of.
    tool: Option<&'a str>,
}

impl Survey {
    /// `bytes` is the length of the request's JSON. No token is shorter than a byte.
    pub fn of(format: Format, request: &Value, bytes: usize) -> Self {
        let mut survey = Self {
            tokens: bytes as u64 + FRAMING,
            is_gemini: format == Format::Gemini,
            image_tokens: image_tokens(format, request),
            ..Self::default()
        };
        for (key, value) in request.as_object().into_iter().flatten() {
            survey.top_field(key, value);
            survey.field(key, value, Place::default());
        }
        survey.tokens = survey.tokens.saturating_sub(survey.media_bytes);
        survey
    }

    fn escapes(&mut self, what: impl std::fmt::Display) {
        self.unbounded.get_or_insert_with(|| format!("{:.80}", what.to_string()));
    }

    fn note_model(&mut self, name: &str) {
        if self.models.len() <= MAX_NAMES {
            let name = name.strip_prefix("models/").filter(|_| self.is_gemini).unwrap_or(name);
            self.models.insert(name.into());
        }
    }

    fn note_tool(&mut self, kind: &str, host: String) {
        if self.provider_tools.len() <= MAX_NAMES {
            self.provider_tools.insert((kind.into(), host));
        }
    }

    fn top_field(&mut self, key: &str, value: &Value) {
        match &*fold_name(key) {
            _ if !is_set(value) => {}
            // One that names no model leaves the choice to the provider.
            "fallbacks" => {
                items(value)
                    .iter()
                    .for_each(|it| self.note_model(it["model"].as_str().unwrap_or("*")));
                self.escapes(key);
            }
            "websearchoptions" => self.note_tool("web_search", String::new()),
            // A stored prompt brings its own tools.
            name @ ("prompt" | "plugins") if !value.is_string() => {
                self.note_tool(name, String::new());
                self.escapes(key);
            }
            // Clearing old content only shrinks the input, but compacting it is a turn of its own.
            "contextmanagement" if mentions_compaction(value) => self.escapes(key),
            "input" if items(value).iter().any(is_bare_id) => self.escapes("a stored item"),
            "resumption" if is_set(&value["token"]) => self.escapes(key),
            name if listed(UNBOUNDED_KEYS, name) => self.escapes(key),
            name if listed(SCHEMA_KEYS, name) => self.tokens += TOOL_PROMPT,
            _ => {}
        }
    }

    fn field<'a>(&mut self, key: &'a str, value: &'a Value, place: Place<'a>) {
        let name = fold_name(key);
        match (&*name, value) {
            (name, _) if listed(DATA_KEYS, name) || name.contains("metadata") => {}
            ("model", Value::String(model)) => self.note_model(model),
            // Routers try these in turn.
            ("models", Value::Array(models)) if models.iter().all(Value::is_string) => {
                models.iter().filter_map(Value::as_str).for_each(|model| self.note_model(model));
            }
            ("ttl", Value::String(ttl)) => self.caches_long |= !ttl.ends_with('m'),
            ("mcpservers", _) => {
                let kind = if self.is_gemini { key } else { "mcp_toolset" };
                for server in items(value).iter().filter(|server| is_set(server)) {
                    self.provider_tool(kind, server);
                }
            }
            ("alloweddomains", Value::Array(domains)) => {
                for (domain, tool) in domains.iter().filter_map(|it| it.as_str().zip(place.tool)) {
                    self.note_tool(tool, host_of(domain));
                }
            }
            // A list of changes. To remove a tool is harmless.
            ("tools", Value::Object(changes))
                if ["add", "remove", "replace"].iter().any(|it| changes.contains_key(*it)) =>
            {
                let added = changes.iter().filter(|(change, _)| *change != "remove");
                added.flat_map(|(_, list)| items(list)).for_each(|tool| self.tool(tool, place));
            }
            // Only their declarations say where these two run.
            ("reference", _) if value["type"] == "shell" || value["type"] == "tool_search" => {}
            ("reference", _) if value["type"].is_string() => self.tool(value, place),
            ("tool" | "tools" | "definition", _) => {
                items(value).iter().for_each(|tool| self.tool(tool, place));
            }
            (name, Value::Array(tools)) if name.ends_with("tools") => {
                tools.iter().for_each(|tool| self.tool(tool, place));
            }
            ("inlinedata", _) => {
                let kind = value["mimeType"].as_str().or(value["mime_type"].as_str());
                self.inline(kind.unwrap_or_default(), &value["data"]);
            }
            ("inputaudio", Value::Object(fields)) => {
                match &value["data"] {
                    data @ Value::String(text) if !text.contains("://") => {
                        self.inline("audio", data)
                    }
                    url => self.url("audio_url", "audiourl", url, place),
                }
                self.fields(fields, "data", place);
            }
            ("filedata", Value::String(data)) if !data.contains("://") => {
                self.inline("file", value)
            }
            ("filedata", Value::String(_)) => self.url("file_url", "fileurl", value, place),
            ("fileid", _)
                if is_set(value) && place.tool.is_none() && !place.within.ends_with("_output") =>
            {
                self.escapes("a stored file");
            }
            (name, _)
                if listed(MEDIA_KEYS, name)
                    || ["url", "uri", "urls"].iter().any(|end| name.ends_with(end)) =>
            {
                items(value).iter().for_each(|url| self.url(key, name, url, place));
            }
            _ => self.value(value, place),
        }
    }

    fn inline(&mut self, kind: &str, data: &Value) {
        if kind.starts_with("text/") {
            return;
        }
        self.media_bytes += data.as_str().map_or(0, str::len) as u64;
        if kind.starts_with("image") {
            self.tokens += self.image_tokens;
        } else {
            self.needs_count = true;
        }
    }

    fn url<'a>(&mut self, key: &str, name: &str, value: &'a Value, place: Place<'a>) {
        let is_fetched = listed(FETCHED_KEYS, name);
        match value {
            Value::String(url) if url.starts_with("data:") => {
                if is_fetched {
                    let is_image = name == "imageurl" && url.starts_with("data:image/");
                    self.inline(if is_image { "image" } else { "file" }, value);
                }
            }
            Value::String(url) if is_fetched || url.contains("://") => {
                self.note_tool(place.tool.unwrap_or(key), host_of(url));
            }
            Value::Object(fields) if is_fetched => {
                for (_, url) in fields.iter().filter(|(inner, _)| fold_name(inner) == "url") {
                    self.url(key, name, url, place);
                }
            }
            _ => self.value(value, place),
        }
    }

    fn fields<'a>(&mut self, fields: &'a Map<String, Value>, skipped: &str, place: Place<'a>) {
        for (key, value) in fields.iter().filter(|(key, _)| !listed(skipped, key)) {
            self.field(key, value, place);
        }
    }

    fn value<'a>(&mut self, value: &'a Value, place: Place<'a>) {
        let fields = match value {
            Value::Array(parts) => return parts.iter().for_each(|part| self.value(part, place)),
            Value::Object(fields) => fields,
            _ => return,
        };
        let kind = value["type"].as_str().unwrap_or_default();
        let is_dated = without_date(kind) != kind
            && !kind.starts_with("clear_")
            && !kind.starts_with("compact_");
        let mut skipped = "";
        match kind {
            _ if listed(RECORDS, kind) => skipped = RECORDED_KEYS,
            _ if is_dated || listed(HOSTED_TOOLS, kind) => return self.tool(value, place),
            _ if listed(UNBOUNDED_PARTS, kind) => self.escapes(format!("{kind} content")),
            "base64" => self.inline(place.within, &value["data"]),
            "url" if place.tool.is_none() => {
                let key = format!("{}_url", place.within);
                self.url(key.trim_start_matches('_'), "fileurl", &value["url"], place);
                skipped = "url";
            }
            "reasoning" | "compaction"
                if is_set(&value["id"])
                    && !is_set(&value["encrypted_content"])
                    && !is_set(&value["content"]) =>
            {
                self.escapes("a stored item");
            }
            // A message can say which model wrote it.
            "" | "message" if fields.contains_key("role") => {
                skipped = "model";
                if is_set(&value["audio"]) {
                    self.escapes("a stored item");
                }
            }
            _ => {}
        }
        let within = if kind.is_empty() { place.within } else { kind };
        self.fields(fields, skipped, Place { within, ..place });
    }

    fn provider_tool<'a>(&mut self, kind: &'a str, tool: &'a Value) {
        self.note_tool(kind, String::new());
        if let Value::Object(fields) = tool {
            self.fields(fields, "", Place { within: kind, tool: Some(kind) });
        }
    }

    fn tool<'a>(&mut self, tool: &'a Value, place: Place<'a>) {
        let Value::Object(fields) = tool else { return };
        let has = |key: &&str| fields.contains_key(*key);
        let is_typed = ["type", "name", "function", "definition", "reference"].iter().any(has);
        if self.is_gemini || !is_typed {
            return self.tools_by_key(fields, place);
        }
        let kind = match &tool["type"] {
            Value::Null => "custom",
            kind => kind.as_str().unwrap_or("unknown"),
        };
        let name = without_date(kind);
        let runs_in_client = match name {
            "tool_search" | "video_read" => tool["execution"] == "client",
            "shell" => tool["environment"].is_null() || tool["environment"]["type"] == "local",
            _ => listed(CLIENT_TOOLS, name),
        };
        if runs_in_client {
            self.tokens += if name.ends_with("toolset") { BUILT_IN_TOOLSET } else { BUILT_IN_TOOL };
        } else if !listed(PLAIN_TOOLS, kind) {
            return self.provider_tool(kind, tool);
        }
        self.fields(fields, "", place);
    }

    /// Gemini's way: each key is a tool.
    fn tools_by_key<'a>(&mut self, tools: &'a Map<String, Value>, place: Place<'a>) {
        for (key, tool) in tools.iter().filter(|(_, tool)| !tool.is_null()) {
            match &*fold_name(key) {
                "functiondeclarations" | "mcpservers" => self.field(key, tool, place),
                "computeruse" => self.tokens += BUILT_IN_TOOLSET,
                _ => self.provider_tool(key, tool),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn survey(format: Format, request: &Value) -> Survey {
        Survey::of(format, request, request.to_string().len())
    }

    fn part(part: Value) -> Value {
        json!({"messages": [{"role": "user", "content": [{"type": "tool_result", "content": [part]}]}]})
    }

    fn tools(format: Format, request: &Value) -> String {
        let found = survey(format, request).provider_tools.into_iter();
        Vec::from_iter(found.map(|(kind, host)| format!("{kind}@{host}"))).join(" ")
    }

    #[test]
    fn a_document_is_no_image_wherever_it_stands() {
        let needs_count = |kind: &str| {
            let image = json!({"image_url": {"url": format!("data:{kind};base64,AAAA")}});
            survey(Format::Chat, &part(image)).needs_count
        };
        assert!(needs_count("application/pdf") && !needs_count("image/png"));
    }

    #[test]
    fn what_would_act_at_the_provider_is_found_wherever_it_is_declared() {
        let url = "https://user:word@a.test/path?query";
        for (request, expected) in [
            (json!({"tools": [{"type": "next_years"}]}), "next_years@"),
            (
                json!({"tools": [{"type": "bash_at_provider_20300101"}]}),
                "bash_at_provider_20300101@",
            ),
            (json!({"tools": [{"type": "tool_search"}]}), "tool_search@"),
            (
                json!({"tools": [{"type": "shell", "environment": {"type": "container_auto"}}]}),
                "shell@",
            ),
            (
                json!({"tools": [{"type": "namespace", "tools": [{"type": "mcp", "server_url": url}]}]}),
                "mcp@ mcp@a.test",
            ),
            (
                json!({"tools": [{"type": "web_fetch_20250910", "allowed_domains": ["a.test"]}]}),
                "web_fetch_20250910@ web_fetch_20250910@a.test",
            ),
            (
                json!({"mcp_servers": [{"type": "url", "url": url}]}),
                "mcp_toolset@ mcp_toolset@a.test",
            ),
            (
                json!({"messages": [{"type": "tool_use", "content": [{"image_url": url}]}]}),
                "image_url@a.test",
            ),
            (json!({"web_search_options": {}}), "web_search@"),
            (part(json!({"type": "input_audio", "input_audio": {"url": url}})), "url@a.test"),
            (part(json!({"type": "video", "video": [url]})), "video@a.test"),
            (
                json!({"input": [{"type": "tool_search_output", "tools": [{"type": "new"}]}]}),
                "new@",
            ),
            (
                json!({"input": [{"tools": {"add": [{"definition": {"type": "new"}}], "remove": [{"type": "mcp"}]}}]}),
                "new@",
            ),
            (
                json!({"later": {"extra_tools": [{"type": "new"}], "one": {"type": "web_search"}}}),
                "new@ web_search@",
            ),
            (
                part(
                    json!({"type": "tool_addition", "tool": {"type": "tool_definition", "definition": {"type": "new"}}}),
                ),
                "new@",
            ),
            (
                part(json!({"type": "image", "source": {"type": "url", "url": url}})),
                "image_url@a.test",
            ),
            (
                part(json!({"type": "document", "source": {"type": "url", "url": "a.test/x"}})),
                "document_url@a.test",
            ),
            (part(json!({"type": "image_url", "image_url": {"url": url}})), "image_url@a.test"),
            (part(json!({"type": "later", "clip_url": url})), "clip_url@a.test"),
        ] {
            assert_eq!(tools(Format::Messages, &request), expected, "{request}");
        }
        let gemini = json!({
            "tools": [{"functionDeclarations": [{"name": "f"}], "url_context": {}}],
            "contents": [{"parts": [{"fileData": {"fileUri": url}}]}],
        });
        assert_eq!(tools(Format::Gemini, &gemini), "fileUri@a.test url_context@");
    }

    #[test]
    fn the_clients_own_tools_and_data_pass() {
        let data = json!({"model": "x", "url": "https://a.test", "tools": [{"type": "mcp"}]});
        let request = json!({
            "model": "m", "background": false, "next_years": {"id": "on"}, "metadata": data,
            "context_management": {"edits": [{"type": "clear_thinking_20251015"}]},
            "tools": [
                {"name": "f", "input_schema": data}, {"type": "bash_20300101"},
                {"type": "tool_search", "execution": "client"},
                {"type": "shell", "environment": {"type": "local"}},
                {"type": "custom", "format": {"type": "grammar", "definition": "start: x"}},
            ],
            "messages": [{"role": "assistant", "model": "x", "content": [
                {"type": "tool_use", "input": data}, {"type": "text", "citations": [data]},
            ]}],
        });
        let found = survey(Format::Messages, &request);
        assert!(found.provider_tools.is_empty() && found.unbounded.is_none(), "{found:?}");
        assert_eq!(Vec::from_iter(found.models), ["m"]);
        let bytes = request.to_string().len() as u64;
        assert_eq!(found.tokens, bytes + FRAMING + TOOL_PROMPT + 3 * BUILT_IN_TOOL);
    }

    #[test]
    fn every_model_is_found() {
        let request = json!({
            "model": "a", "MODEL": "b", "fallbacks": [{"model": "c"}],
            "tools": [{"type": "advisor_20260301", "model": "d"}],
        });
        assert_eq!(Vec::from_iter(survey(Format::Messages, &request).models), ["a", "b", "c", "d"]);
    }

    #[test]
    fn a_file_counts_by_what_it_can_cost_and_not_by_its_bytes() {
        let data = "A".repeat(400_000);
        let inline =
            |kind: &str| part(json!({"type": kind, "source": {"type": "base64", "data": data}}));
        let image =
            json!({"type": "input_image", "image_url": format!("data:image/png;base64,{data}")});
        let blob = |kind: &str| json!({"contents": [{"parts": [{"inline_data": {"mime_type": kind, "data": data}}]}]});
        for (format, request, least) in [
            (Format::Messages, inline("image"), 8192),
            (Format::Messages, inline("document"), 0),
            (Format::Responses, part(image), 16_384),
            (Format::Gemini, blob("image/png"), 8192),
            (Format::Gemini, blob("text/plain"), 400_000),
            (Format::Gemini, blob("application/pdf"), 0),
        ] {
            let found = survey(format, &request);
            assert!((least..least + 300).contains(&found.tokens), "{least}: {found:?}");
            assert_eq!((found.needs_count, found.unbounded), (least == 0, None));
        }
    }

    #[test]
    fn stored_content_and_further_turns_have_no_bound() {
        for request in [
            json!({"previous_response_id": "resp_1"}),
            json!({"cachedContent": "cachedContents/1"}),
            json!({"input": [{"id": "msg_1"}]}),
            json!({"input": [{"type": "reasoning", "id": "rs_1", "summary": []}]}),
            json!({"context_management": [{"compact_threshold": 1}]}),
            json!({"context_management": {"edits": [{"type": "compact_20260112"}]}}),
            part(json!({"type": "document", "source": {"type": "file", "file_id": "f"}})),
        ] {
            assert!(survey(Format::Responses, &request).unbounded.is_some(), "{request}");
        }
    }
}
