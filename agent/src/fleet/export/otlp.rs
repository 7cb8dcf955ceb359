//! The few messages of OTLP that carry logs. The tags and names are those of opentelemetry-proto.

use prost::{Message, Oneof};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

use super::events::{Event, drop_nulls};
use crate::sys::clock;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    Protobuf,
    Json,
}

impl Encoding {
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Protobuf => "application/x-protobuf",
            Self::Json => "application/json",
        }
    }

    fn decode<T: Message + Default + for<'a> Deserialize<'a>>(self, bytes: &[u8]) -> Option<T> {
        match self {
            Self::Protobuf => T::decode(bytes).ok(),
            Self::Json => {
                // Null stands for a field's default.
                let mut tree = serde_json::from_slice(bytes).ok()?;
                drop_nulls(&mut tree);
                T::deserialize(tree).ok()
            }
        }
    }
}

/// How JSON carries an integer of 64 bits.
fn decimal<S: Serializer>(number: &impl std::fmt::Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(number)
}

#[derive(Clone, Oneof, Serialize)]
enum Content {
    #[prost(string, tag = "1")]
    #[serde(rename = "stringValue")]
    Text(String),
    #[prost(bool, tag = "2")]
    #[serde(rename = "boolValue")]
    Bool(bool),
    #[prost(int64, tag = "3")]
    #[serde(rename = "intValue", serialize_with = "decimal")]
    Integer(i64),
    #[prost(double, tag = "4")]
    #[serde(rename = "doubleValue")]
    Double(f64),
    #[prost(message, tag = "5")]
    #[serde(rename = "arrayValue")]
    Array(ArrayValue),
    #[prost(message, tag = "6")]
    #[serde(rename = "kvlistValue")]
    Map(KeyValueList),
}

#[derive(Clone, Message, Serialize)]
struct AnyValue {
    #[prost(oneof = "Content", tags = "1, 2, 3, 4, 5, 6")]
    #[serde(flatten)]
    content: Option<Content>,
}

#[derive(Clone, Message, Serialize)]
struct ArrayValue {
    #[prost(message, repeated, tag = "1")]
    values: Vec<AnyValue>,
}

#[derive(Clone, Message, Serialize)]
struct KeyValueList {
    #[prost(message, repeated, tag = "1")]
    values: Vec<KeyValue>,
}

#[derive(Clone, Message, Serialize)]
struct KeyValue {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(message, required, tag = "2")]
    value: AnyValue,
}

#[derive(Clone, Message, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LogRecord {
    #[prost(fixed64, tag = "1")]
    #[serde(serialize_with = "decimal")]
    time_unix_nano: u64,
    #[prost(int32, tag = "2")]
    severity_number: i32,
    #[prost(string, tag = "3")]
    severity_text: String,
    #[prost(message, required, tag = "5")]
    body: AnyValue,
    #[prost(message, repeated, tag = "6")]
    attributes: Vec<KeyValue>,
    #[prost(fixed64, tag = "11")]
    #[serde(serialize_with = "decimal")]
    observed_time_unix_nano: u64,
}

#[derive(Message, Serialize)]
struct Scope {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    version: String,
}

#[derive(Message, Serialize)]
#[serde(rename_all = "camelCase")]
struct ScopeLogs {
    #[prost(message, required, tag = "1")]
    scope: Scope,
    #[prost(message, repeated, tag = "2")]
    log_records: Vec<LogRecord>,
}

#[derive(Message, Serialize)]
struct Resource {
    #[prost(message, repeated, tag = "1")]
    attributes: Vec<KeyValue>,
}

#[derive(Message, Serialize)]
#[serde(rename_all = "camelCase")]
struct ResourceLogs {
    #[prost(message, required, tag = "1")]
    resource: Resource,
    #[prost(message, repeated, tag = "2")]
    scope_logs: Vec<ScopeLogs>,
}

#[derive(Message, Serialize)]
#[serde(rename_all = "camelCase")]
struct ExportRequest {
    #[prost(message, repeated, tag = "1")]
    resource_logs: Vec<ResourceLogs>,
}

#[derive(Message, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    #[serde(deserialize_with = "number_or_decimal")]
    rejected_log_records: i64,
    #[prost(string, tag = "2")]
    error_message: String,
}

fn number_or_decimal<'de, D: serde::Deserializer<'de>>(field: D) -> Result<i64, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Either {
        Number(i64),
        Decimal(String),
    }
    match Either::deserialize(field)? {
        Either::Number(number) => Ok(number),
        Either::Decimal(digits) => digits.parse().map_err(serde::de::Error::custom),
    }
}

#[derive(Message, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ExportResponse {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

/// `google.rpc.Status`.
#[derive(Message, Deserialize)]
struct Status {
    #[prost(string, tag = "2")]
    message: String,
}

fn pair((key, value): (impl Into<String>, impl Into<Value>)) -> KeyValue {
    KeyValue { key: key.into(), value: any(value.into()) }
}

fn any(value: Value) -> AnyValue {
    let content = match value {
        Value::Null => None,
        Value::Bool(truth) => Some(Content::Bool(truth)),
        Value::Number(number) => {
            number.as_i64().map(Content::Integer).or(number.as_f64().map(Content::Double))
        }
        Value::String(text) => Some(Content::Text(text)),
        Value::Array(items) => {
            Some(Content::Array(ArrayValue { values: items.into_iter().map(any).collect() }))
        }
        Value::Object(fields) => {
            Some(Content::Map(KeyValueList { values: fields.into_iter().map(pair).collect() }))
        }
    };
    AnyValue { content }
}

impl From<Event> for LogRecord {
    fn from(Event { seq, time_ns, body }: Event) -> Self {
        let (severity_number, severity_text) = match body["severity_id"].as_u64() {
            Some(4..) => (17, "ERROR"),
            Some(3) => (13, "WARN"),
            Some(2) => (10, "INFO2"),
            _ => (9, "INFO"),
        };
        let attributes = [
            ("log.record.uid", body["metadata"]["uid"].clone()),
            ("ocsf.class_uid", body["class_uid"].clone()),
            ("beadle.seq", seq.into()),
        ];
        Self {
            time_unix_nano: time_ns,
            observed_time_unix_nano: clock::unix_ns(),
            severity_number,
            severity_text: severity_text.into(),
            attributes: attributes.map(pair).into(),
            body: any(body),
        }
    }
}

pub fn request(
    resource: &std::collections::BTreeMap<String, String>,
    records: &[LogRecord],
    encoding: Encoding,
) -> serde_json::Result<Vec<u8>> {
    let scope = Scope { name: "beadle".into(), version: env!("CARGO_PKG_VERSION").into() };
    let logs = ResourceLogs {
        resource: Resource { attributes: resource.clone().into_iter().map(pair).collect() },
        scope_logs: vec![ScopeLogs { scope, log_records: records.into() }],
    };
    let request = ExportRequest { resource_logs: vec![logs] };
    match encoding {
        Encoding::Protobuf => Ok(request.encode_to_vec()),
        Encoding::Json => serde_json::to_vec(&request),
    }
}

/// From the body of a success: how many records were rejected, and the receiver's words.
pub fn partial_success(body: &[u8], encoding: Encoding) -> Option<(u64, String)> {
    let partial = encoding.decode::<ExportResponse>(body)?.partial_success.unwrap_or_default();
    Some((partial.rejected_log_records.try_into().unwrap_or(0), partial.error_message))
}

/// From the body of a failure: the receiver's words.
pub fn failure(body: &[u8], encoding: Encoding) -> Option<String> {
    Some(encoding.decode::<Status>(body)?.message)
}
