//! One decision, as it is read back from the log. docs/audit.md lists the fields.

use std::net::{IpAddr, SocketAddr};

use beadle_authority::http;
use beadle_authority::id::Id;
use beadle_authority::operation::{CEILING, DENY_RULE, IP_RULE, MODEL_SETTING, Reason};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::decision::Verdict;

pub type Fields = Map<String, Value>;

/// It keeps every stored field, so that a row of any release prints as it was written. A field that
/// is absent, or of another type, reads as empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Row(Fields);

/// What lies behind a denial, where its reason alone does not say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause<'a> {
    /// The hooks record no words.
    Unstated,
    DenyRule,
    /// The name is allowed, but not the address.
    NoAddressRule,
    Ceiling,
    /// The words name the HTTP rule to add.
    HttpRule,
    /// The words name what `infer` lacks, other than a model.
    ModelSetting,
    Other(&'a str),
}

impl From<Fields> for Row {
    fn from(fields: Fields) -> Self {
        Self(fields)
    }
}

impl Row {
    /// One row with the fields of all of these objects.
    pub fn of_parts(parts: impl IntoIterator<Item = Value>) -> Self {
        let fields = |part| if let Value::Object(fields) = part { fields } else { Fields::new() };
        Self(parts.into_iter().flat_map(fields).collect())
    }

    /// For printing.
    pub fn fields(&self) -> &Fields {
        &self.0
    }

    pub fn into_fields(self) -> Fields {
        self.0
    }

    pub fn text(&self, field: &str) -> &str {
        self.0.get(field).and_then(Value::as_str).unwrap_or_default()
    }

    fn parsed<T: DeserializeOwned>(&self, field: &str) -> Option<T> {
        T::deserialize(self.0.get(field)?).ok()
    }

    pub fn run(&self) -> Option<Id> {
        self.parsed("run_id")
    }

    pub fn op(&self) -> &str {
        self.text("op")
    }

    pub fn action(&self) -> &str {
        self.text("action")
    }

    pub fn program(&self) -> &str {
        self.text("program")
    }

    pub fn pid(&self) -> u64 {
        self.parsed("pid").unwrap_or(0)
    }

    pub fn target(&self) -> &str {
        self.text("target")
    }

    /// A path that is not UTF-8 differs from its [`target`](Self::target).
    pub fn exact_target(&self) -> Vec<u8> {
        let exact = hex::decode(self.text("target_hex")).ok().filter(|exact| !exact.is_empty());
        exact.unwrap_or_else(|| self.target().into())
    }

    /// Is its target the new name in a rename or a link?
    pub fn is_new_name(&self) -> bool {
        self.0.contains_key("from")
    }

    /// How many like decisions it stands for.
    pub fn count(&self) -> u64 {
        self.parsed("count").unwrap_or(1)
    }

    pub fn verdict(&self) -> Option<Verdict> {
        self.parsed("verdict")
    }

    /// Did only `run --audit` allow it?
    pub fn would_deny(&self) -> bool {
        self.parsed("would_deny").unwrap_or(false)
    }

    /// `None` also for a reason that only a later release knows.
    pub fn reason(&self) -> Option<Reason> {
        self.parsed("reason")
    }

    pub fn reason_code(&self) -> &str {
        self.text("reason")
    }

    pub fn detail(&self) -> &str {
        self.text("detail")
    }

    /// The stored form has only words for a cause, so this is the one place that reads them.
    pub fn cause(&self) -> Cause<'_> {
        match self.detail() {
            "" => Cause::Unstated,
            DENY_RULE => Cause::DenyRule,
            words if words.contains(CEILING) => Cause::Ceiling,
            words if words.starts_with(http::ADVICE) => Cause::HttpRule,
            words if words.contains(MODEL_SETTING) => Cause::ModelSetting,
            words if words.contains(IP_RULE) => Cause::NoAddressRule,
            words => Cause::Other(words),
        }
    }

    /// The host name that the row is about, besides its target.
    pub fn name(&self) -> Option<&str> {
        Some(self.text("name")).filter(|name| !name.is_empty())
    }

    /// Where a connection led.
    pub fn address(&self) -> Option<SocketAddr> {
        self.parsed("address")
    }

    /// What a name resolved to.
    pub fn addresses(&self) -> Vec<IpAddr> {
        self.parsed("addresses").unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_words_that_a_release_stored_keep_their_cause() {
        let cases = [
            ("", Cause::Unstated),
            ("a deny rule covers it", Cause::DenyRule),
            (
                "dns:*:443 does not lead to 10.0.0.1, a local or private address, without an ip: rule for it",
                Cause::NoAddressRule,
            ),
            ("nobody answered", Cause::Other("nobody answered")),
        ];
        for (detail, cause) in cases {
            assert_eq!(Row::of_parts([json!({"detail": detail})]).cause(), cause);
        }
    }

    #[test]
    fn unknown_and_mistyped_fields_are_kept_and_read_as_empty() {
        let stored = r#"{"count":"many","later":[1],"op":7,"reason":"E_LATER","verdict":"deny"}"#;
        let row: Row = serde_json::from_str(stored).unwrap();
        assert_eq!((row.count(), row.op(), row.reason()), (1, "", None));
        assert_eq!((row.reason_code(), row.verdict()), ("E_LATER", Some(Verdict::Deny)));
        assert_eq!(serde_json::to_string(&row).unwrap(), stored);
    }
}
