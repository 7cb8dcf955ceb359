//! A request's body: what the gateway needs to know of it, and what is sent on. All of this takes
//! time in proportion to the body.

use beadle_authority::canonical;
use beadle_authority::operation::{Reason, Refusal};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::endpoint::{Endpoint, Format, MAX_MODEL_BYTES, Purpose};
use super::limit::{Edit, Limit};
use super::splice;
use super::survey::{MAX_NAMES, Survey};

/// The members that the providers' counters take. They refuse any other.
const COUNTED_IN_MESSAGES: &str = "model messages system tools tool_choice thinking output_config \
    output_format context_management cache_control mcp_servers";
const COUNTED_IN_RESPONSES: &str =
    "model input instructions tools tool_choice parallel_tool_calls reasoning text truncation";

pub struct Call {
    pub endpoint: Endpoint,
    /// Empty for the list of models.
    pub model: String,
    /// Of the body as the client sent it, with sorted keys and no white space.
    pub hash: String,
    pub survey: Survey,
    /// A fault in it matters only where a limit must be kept.
    pub limit: Result<Limit, Refusal>,
    /// A stream reports its usage only if asked. The client has not, and may trip over the report.
    pub hides_usage: bool,
    pub text: String,
}

pub fn malformed(cause: impl ToString) -> Refusal {
    Reason::Malformed.because(format!(
        "the body is not JSON of up to 32 MiB with one meaning: {:.200}",
        cause.to_string()
    ))
}

/// Code Assist's request as Gemini's own API has it, with the rest of the envelope as one more
/// member, so that it is surveyed too.
fn unwrap(mut envelope: Value) -> Value {
    let inner = envelope.as_object_mut().and_then(|members| members.remove("request"));
    let mut request = inner.unwrap_or(json!({}));
    if let Some(members) = request.as_object_mut() {
        let former = members.remove("envelope");
        members.insert("envelope".into(), json!([envelope, former]));
    }
    request
}

impl Call {
    pub fn read(endpoint: Endpoint, bytes: &[u8]) -> Result<Self, Refusal> {
        let (format, describes) = (endpoint.format, endpoint.purpose == Purpose::Describe);
        let text = if describes { String::new() } else { String::from_utf8_lossy(bytes).into() };
        let body = if describes {
            json!({})
        } else {
            canonical::parse_unique(&text).map_err(malformed)?
        };
        let model = match endpoint.purpose {
            Purpose::Account(_) => Some(""),
            Purpose::Count if endpoint.is_wrapped => {
                body["request"]["model"].as_str().map(|name| name.trim_start_matches("models/"))
            }
            _ => endpoint.model.as_deref().or(body["model"].as_str()).or(describes.then_some("")),
        };
        let model = model
            .filter(|_| body.is_object())
            .ok_or_else(|| Reason::Malformed.because("the request names no model"))?
            .to_owned();
        let sorted = body.to_string();
        let body = match endpoint.purpose {
            // No model reads it.
            Purpose::Account(_) => json!({}),
            _ if endpoint.is_wrapped => unwrap(body),
            _ => body,
        };
        if !body.is_object() {
            return Err(Reason::Malformed.because("request must be an object"));
        }
        // A long number is short once it is parsed, and a short one can be long.
        let mut survey = Survey::of(format, &body, text.len().max(sorted.len()));
        survey.models.remove(&model);
        let kinds = survey.provider_tools.iter().map(|(kind, _)| kind);
        if survey.models.len().max(survey.provider_tools.len()) >= MAX_NAMES
            || kinds.chain(&survey.models).chain([&model]).any(|it| it.len() > MAX_MODEL_BYTES)
        {
            return Err(Reason::Malformed.because(format!(
                "the request names {MAX_NAMES} or more models or provider's tools, or one of over \
                 {MAX_MODEL_BYTES} bytes; send fewer or shorter ones"
            )));
        }
        let options = &body["stream_options"];
        let hides_usage = format == Format::Chat
            && body["stream"] == true
            && matches!(options, Value::Null | Value::Object(_))
            && options["include_usage"] != true;
        let (hash, limit) = (hex::encode(Sha256::digest(sorted)), Limit::of(format, &body));
        Ok(Self { endpoint, model, hash, survey, limit, hides_usage, text })
    }

    /// The client's own bytes, but for `edits` and the wish for a report of usage.
    pub fn edited(&self, edits: &[Edit]) -> Result<String, Refusal> {
        let mut text = self.text.clone();
        for (path, value) in edits {
            let path =
                [if self.endpoint.is_wrapped { &["request"][..] } else { &[] }, path].concat();
            text = splice::set(&text, &path, &value.to_string()).map_err(malformed)?;
        }
        if self.hides_usage {
            text = splice::set(&text, &["stream_options", "include_usage"], "true")
                .map_err(malformed)?;
        }
        Ok(text)
    }

    /// The body for the provider's counter, and how many bytes of the request it leaves out.
    pub fn for_counter(&self) -> Result<(String, u64), Refusal> {
        let counted = match self.endpoint.format {
            // It counts the contents alone.
            Format::Gemini if self.endpoint.is_wrapped => {
                let envelope = splice::members(&self.text).map_err(malformed)?;
                let request = envelope.get("request").map_or("{}", |request| request.get());
                let request = splice::members(request).map_err(malformed)?;
                let contents = request.get("contents").map_or("[]", |contents| contents.get());
                let model = json!(format!("models/{}", self.model));
                return Ok((
                    format!("{{\"request\":{{\"model\":{model},\"contents\":{contents}}}}}"),
                    self.text.len().saturating_sub(contents.len()) as u64,
                ));
            }
            Format::Gemini => {
                let model = json!(format!("models/{}", self.model)).to_string();
                let request = splice::set(&self.text, &["model"], &model).map_err(malformed)?;
                return Ok((format!("{{\"generateContentRequest\":{request}}}"), 0));
            }
            Format::Messages => COUNTED_IN_MESSAGES,
            Format::Chat | Format::Responses => COUNTED_IN_RESPONSES,
        };
        let (mut members, mut left_out) = (splice::members(&self.text).map_err(malformed)?, 0);
        members.retain(|key, value| {
            let is_counted = counted.split(' ').any(|known| known == key);
            left_out += if is_counted { 0 } else { value.get().len() as u64 };
            is_counted
        });
        Ok((serde_json::to_string(&members).map_err(malformed)?, left_out))
    }
}

#[test]
fn the_hash_is_of_the_sorted_form_and_the_counter_gets_only_what_it_takes() {
    let endpoint = Endpoint::of("POST", "/anthropic/v1/messages", None).unwrap();
    let call = Call::read(endpoint, br#"{"model": "m", "max_tokens": 500}"#).unwrap();
    assert_eq!(call.hash, hex::encode(Sha256::digest(r#"{"max_tokens":500,"model":"m"}"#)));
    assert_eq!(call.for_counter(), Ok((r#"{"model":"m"}"#.into(), 3)));
}

#[test]
fn a_request_in_an_envelope_is_surveyed_limited_and_counted() {
    let endpoint = Endpoint::of("POST", "/gemini/v1internal:generateContent", None).unwrap();
    let text = r#"{"model":"m","x":{"model":"n"},"request":{"contents":[1],"tools":[{"googleSearch":{}}]}}"#;
    let call = Call::read(endpoint.clone(), text.as_bytes()).unwrap();
    assert_eq!((&*call.model, Vec::from_iter(&call.survey.models)), ("m", vec![&"n".to_owned()]));
    assert_eq!(call.survey.provider_tools.len(), 1);
    let edited = call.edited(&[(vec!["generationConfig", "maxOutputTokens"], 7)]).unwrap();
    assert_eq!(edited, text.replace("]}}", r#"],"generationConfig":{"maxOutputTokens":7}}}"#));
    assert_eq!(call.for_counter().unwrap().0, r#"{"request":{"model":"models/m","contents":[1]}}"#);
    assert!(Call::read(endpoint, br#"{"model": "m", "request": []}"#).is_err());
}
