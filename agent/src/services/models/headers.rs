//! The head of a request to a provider: the client's own headers, and the credential.

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Api;
use hyper::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};

/// Clients insist on a key, and this one is never sent on.
pub const PLACEHOLDER_KEY: &str = "beadle-placeholder-key";

const CREDENTIALS: [&str; 5] =
    ["authorization", "x-api-key", "x-goog-api-key", "api-key", "cookie"];
/// These are about one connection.
const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade", "content-length"];
/// How the names begin of those that could make a server take the request for another, or answer
/// in a form whose usage cannot be read.
const WITHHELD: [&str; 12] = [
    "host",
    "expect",
    "accept-encoding",
    "content-",
    "proxy-",
    "forwarded",
    "x-forwarded-",
    "x-original-",
    "x-rewrite-",
    "x-http-method",
    "x-method-",
    "x-goog-fieldmask",
];

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = headers.get_all(CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named =
        Vec::from_iter(named.flat_map(|list| list.split(',')).map(|it| it.trim().to_owned()));
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// The header that carries the provider's key.
fn credential(api: Api, client: &HeaderMap, key: &str) -> (HeaderName, String) {
    // Anthropic's SDKs differ in the header that they use, so follow the client.
    let is_bearer = client.contains_key(AUTHORIZATION) && !client.contains_key("x-api-key");
    match api {
        Api::Anthropic if !is_bearer => (HeaderName::from_static("x-api-key"), key.into()),
        Api::Gemini => (HeaderName::from_static("x-goog-api-key"), key.into()),
        _ => (AUTHORIZATION, format!("Bearer {key}")),
    }
}

/// The client's own credentials pass only to a provider for which the policy names no secret.
pub fn for_provider(api: Api, client: &HeaderMap, key: Option<&str>) -> Result<HeaderMap, Refusal> {
    let is_passed = |(name, value): &(&HeaderName, &HeaderValue)| {
        let is_replaced = key.is_some() || value.as_bytes().ends_with(PLACEHOLDER_KEY.as_bytes());
        !(WITHHELD.iter().any(|start| name.as_str().starts_with(start))
            || is_replaced && CREDENTIALS.contains(&name.as_str()))
    };
    let passed = client.iter().filter(is_passed);
    let mut headers =
        HeaderMap::from_iter(passed.map(|(name, value)| (name.clone(), value.clone())));
    remove_hop_by_hop(&mut headers);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if let Some((name, value)) = key.map(|key| credential(api, client, key)) {
        let mut value = HeaderValue::try_from(value).map_err(|_| {
            Reason::Failed.because("the provider's key cannot stand in a header; set it again")
        })?;
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    Ok(headers)
}

/// A login is always a bearer token, and the run cannot choose which of its accounts pays.
pub fn for_login(
    client: &HeaderMap,
    token: &str,
    account: Option<&str>,
) -> Result<HeaderMap, Refusal> {
    const ACCOUNT: &str = "chatgpt-account-id";
    let mut headers = for_provider(Api::OpenAi, client, Some(token))?;
    headers.remove(ACCOUNT);
    if let Some(account) = account.and_then(|account| account.parse().ok()) {
        headers.insert(ACCOUNT, account);
    }
    Ok(headers)
}

#[test]
fn the_clients_credential_passes_only_where_the_broker_has_none() {
    let sent = |own: &str, key| {
        let pairs = [
            ("authorization", own),
            ("x-app", "cli"),
            ("connection", "x-hop"),
            ("x-hop", "1"),
            ("accept-encoding", "br"),
        ];
        let client = HeaderMap::from_iter(
            pairs.map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())),
        );
        let headers = for_provider(Api::Gemini, &client, key).unwrap();
        let mut names = Vec::from_iter(headers.keys().map(HeaderName::as_str));
        names.sort_unstable();
        names.join(" ")
    };
    assert_eq!(sent("Bearer own", Some("k")), "content-type x-app x-goog-api-key");
    assert_eq!(sent("Bearer own", None), "authorization content-type x-app");
    assert_eq!(sent(PLACEHOLDER_KEY, None), "content-type x-app");
}
