//! Which endpoint a request is for, and where it goes.

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Api;

/// The only parameters that are passed on. Google's servers read others as fields of the request.
const QUERY: [&str; 8] =
    ["alt", "api-version", "beta", "client_version", "limit", "after_id", "pageSize", "pageToken"];
/// What Gemini CLI asks about a Google login, and its metrics. None of them changes the account.
const ACCOUNT_METHODS: [&str; 5] = [
    "loadCodeAssist",
    "retrieveUserQuota",
    "listExperiments",
    "fetchAdminControls",
    "recordCodeAssistMetrics",
];
/// Code Assist, which serves a Google login, has its methods right after this.
const CODE_ASSIST: &str = "v1internal:";
pub const MAX_MODEL_BYTES: usize = 256;

/// The shape of a request and its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Format {
    #[default]
    Messages,
    Chat,
    Responses,
    Gemini,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Generate,
    /// Counting tokens, which is free.
    Count,
    /// The list of models, or one of them.
    Describe,
    /// One of [`ACCOUNT_METHODS`].
    Account(&'static str),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub api: Api,
    pub format: Format,
    pub purpose: Purpose,
    /// If the path names it.
    pub model: Option<String>,
    /// It is for Code Assist, which has the request in an envelope.
    pub is_wrapped: bool,
    version: String,
    /// What follows the version, with the query.
    rest: String,
}

/// Such as `v1` or `v1beta`.
fn is_version(segment: &str) -> bool {
    matches!(segment.as_bytes(), [b'v', b'0'..=b'9', rest @ ..] if rest.iter().all(u8::is_ascii_alphanumeric))
}

/// No server can read it as the way to another path.
fn is_plain_name(model: &str) -> bool {
    model.len() <= MAX_MODEL_BYTES
        && model.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:@/".contains(&byte))
        && model.split('/').all(|part| !part.is_empty() && !part.starts_with('.'))
}

/// Also for a path that is not served, since its refusal needs a shape.
pub fn api_of(path: &str) -> Api {
    let first = path.split('/').nth(1);
    Api::ALL.into_iter().find(|api| Some(api.name()) == first).unwrap_or(Api::OpenAi)
}

fn classify<'a>(
    api: Api,
    method: &str,
    rest: &'a str,
) -> Option<(Format, Purpose, Option<&'a str>)> {
    let named = rest.strip_prefix("models/").filter(|name| is_plain_name(name));
    let (format, purpose) = match (api, method, rest) {
        (_, "GET", _) if rest == "models" || named.is_some() => {
            return Some((Format::default(), Purpose::Describe, named));
        }
        (Api::Anthropic, "POST", "messages") => (Format::Messages, Purpose::Generate),
        (Api::Anthropic, "POST", "messages/count_tokens") => (Format::Messages, Purpose::Count),
        (Api::OpenAi, "POST", "chat/completions") => (Format::Chat, Purpose::Generate),
        (Api::OpenAi, "POST", "responses") => (Format::Responses, Purpose::Generate),
        (Api::OpenAi, "POST", "responses/input_tokens") => (Format::Responses, Purpose::Count),
        (Api::Gemini, "POST", _) => {
            let (model, purpose) = match named?.split_once(':')? {
                (model, "generateContent" | "streamGenerateContent") => (model, Purpose::Generate),
                (model, "countTokens") => (model, Purpose::Count),
                _ => return None,
            };
            return Some((Format::Gemini, purpose, Some(model)));
        }
        _ => return None,
    };
    Some((format, purpose, None))
}

fn classify_wrapped(method: &str, rest: &str) -> Option<Purpose> {
    match rest {
        _ if method != "POST" => None,
        "generateContent" | "streamGenerateContent" => Some(Purpose::Generate),
        "countTokens" => Some(Purpose::Count),
        _ => ACCOUNT_METHODS.into_iter().find(|known| *known == rest).map(Purpose::Account),
    }
}

impl Endpoint {
    pub fn of(method: &str, path: &str, query: Option<&str>) -> Result<Self, Refusal> {
        let api = api_of(path);
        let find = || {
            let below = path.strip_prefix('/')?.strip_prefix(api.name())?.strip_prefix('/')?;
            let wrapped = below.strip_prefix(CODE_ASSIST).filter(|_| api == Api::Gemini);
            let (version, rest) = wrapped.map(|rest| ("v1", rest)).or(below.split_once('/'))?;
            let is_known = version == "v1" || api == Api::Gemini && is_version(version);
            let (format, purpose, model) = match wrapped {
                Some(_) => (Format::Gemini, classify_wrapped(method, rest)?, None),
                None => classify(api, method, rest).filter(|_| is_known)?,
            };
            let is_passed = |pair: &&str| {
                !pair.contains(';') && QUERY.contains(&pair.split('=').next().unwrap_or_default())
            };
            let query = Vec::from_iter(query.unwrap_or_default().split('&').filter(is_passed));
            let rest =
                if query.is_empty() { rest.into() } else { format!("{rest}?{}", query.join("&")) };
            let (model, version) = (model.map(String::from), version.into());
            Some(Self { api, format, purpose, model, is_wrapped: wrapped.is_some(), version, rest })
        };
        find().ok_or_else(|| {
            Reason::UnknownMethod.because(format!(
                "{method:.16} {path:.80} is not served; the gateway takes Messages, Chat \
                 Completions, Responses, generateContent, their token counters, and lists of models"
            ))
        })
    }

    /// The endpoint that counts this one's input, if the API has one.
    pub fn counter(&self) -> Option<Self> {
        let (path, query) = self.rest.split_at(self.rest.find('?').unwrap_or(self.rest.len()));
        let rest = match self.format {
            Format::Messages => format!("{path}/count_tokens{query}"),
            Format::Responses => format!("{path}/input_tokens{query}"),
            Format::Gemini if self.is_wrapped => "countTokens".into(),
            Format::Gemini => format!("models/{}:countTokens", self.model.as_ref()?),
            Format::Chat => return None,
        };
        Some(Self { purpose: Purpose::Count, rest, ..self.clone() })
    }

    /// `base` is the provider's URL, which gets a version only if its path has none.
    pub fn url(&self, base: &str) -> String {
        let Self { version, rest, .. } = self;
        if self.is_wrapped {
            format!("{base}/{CODE_ASSIST}{rest}")
        } else if base == Api::OpenAi.login_url() || base.split('/').skip(3).any(is_version) {
            format!("{base}/{rest}")
        } else {
            format!("{base}/{version}/{rest}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_added_only_where_the_path_has_none() {
        let chat = Endpoint::of("POST", "/openai/v1/chat/completions", None).unwrap();
        for (base, added) in [
            ("http://v1", "/v1"),
            ("https://a.test/vllm", "/v1"),
            ("https://a.test/v1", ""),
            ("https://a.test/api/paas/v4", ""),
            ("https://a.test/v1beta/openai", ""),
        ] {
            assert_eq!(chat.url(base), format!("{base}{added}/chat/completions"));
        }
    }

    #[test]
    fn a_path_or_a_query_leads_nowhere_else() {
        let gemini = |rest: &str| {
            let query = Some("key=k&alt=sse&tools.googleSearch=1");
            Endpoint::of("POST", &format!("/gemini/v1beta/models/{rest}"), query)
        };
        let stream = gemini("g-1:streamGenerateContent").unwrap();
        assert_eq!(stream.url("h"), "h/v1beta/models/g-1:streamGenerateContent?alt=sse");
        assert_eq!(stream.counter().unwrap().url("h"), "h/v1beta/models/g-1:countTokens");
        for rest in ["g/../x:countTokens", "g%2f:countTokens", "g:predict:countTokens", "g:predict"]
        {
            assert!(gemini(rest).is_err(), "{rest}");
        }
        assert!(Endpoint::of("GET", "/openai/v1/models/../files", None).is_err());
        assert!(Endpoint::of("DELETE", "/openai/v1/models/m", None).is_err());
    }
}
