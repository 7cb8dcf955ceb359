//! Reads the key or the login that a client keeps outside any run. It never writes one, and keeps no
//! refresh token.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use beadle_authority::policy::{Api, Lent};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::events::credential::Credential;

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_TOKEN_BYTES: usize = 16 << 10;

pub struct Found {
    pub kind: Lent,
    pub credential: Credential,
    /// In Unix milliseconds.
    pub expires_ms: Option<u64>,
    /// Claude Code picks its default model by the subscription's name.
    pub plan: Option<String>,
}

impl Found {
    pub fn new(kind: Lent, token: &str) -> Result<Self> {
        let token = token.trim();
        ensure!(
            (1..=MAX_TOKEN_BYTES).contains(&token.len())
                && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "a key or a token is one word of ASCII, of up to 16 KiB"
        );
        let credential = Credential { token: token.into(), account: None };
        Ok(Self { kind, credential, expires_ms: None, plan: None })
    }
}

/// The `exp` of a JSON web token.
fn expiry_of(token: &str) -> Option<u64> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    serde_json::from_slice::<Value>(&claims).ok()?["exp"].as_u64()?.checked_mul(1000)
}

/// `None` if the file holds neither, as after logging out.
fn parse(api: Api, bytes: &[u8]) -> Result<Option<Found>> {
    // The parser's message could quote a token.
    let file: Value = serde_json::from_slice(bytes).ok().context("it is not JSON")?;
    let (kind, token, expires_ms) = match api {
        Api::Anthropic => {
            let login = &file["claudeAiOauth"];
            (Lent::Login, &login["accessToken"], login["expiresAt"].as_u64())
        }
        Api::OpenAi if file["tokens"].is_null() || file["auth_mode"] == "apikey" => {
            (Lent::Key, &file["OPENAI_API_KEY"], None)
        }
        Api::OpenAi => {
            let token = &file["tokens"]["access_token"];
            (Lent::Login, token, token.as_str().and_then(expiry_of))
        }
        Api::Gemini => (Lent::Login, &file["access_token"], file["expiry_date"].as_u64()),
    };
    let Some(token) = token.as_str().filter(|token| !token.is_empty()) else { return Ok(None) };
    let word = |value: &Value| {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        value.as_str().filter(|it| it.len() <= 256 && it.bytes().all(is_plain)).map(String::from)
    };
    let mut found = Found::new(kind, token)?;
    if kind == Lent::Login {
        found.credential.account = word(&file["tokens"]["account_id"]);
    }
    Ok(Some(Found { expires_ms, plan: word(&file["claudeAiOauth"]["subscriptionType"]), ..found }))
}

/// `None` if there is none.
pub fn read(api: Api, file: &Path) -> Result<Option<Found>> {
    let read = || {
        match file.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            about => ensure!(about?.is_file(), "it is not a regular file"),
        }
        let mut bytes = Zeroizing::new(Vec::new());
        File::open(file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is longer than 1 MiB");
        parse(api, &bytes)
    };
    read().with_context(|| format!("cannot read the login in {}", file.display()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn summary(api: Api, file: Value) -> Option<(Lent, String, Option<String>, Option<u64>)> {
        let found = parse(api, file.to_string().as_bytes()).unwrap()?;
        Some((found.kind, found.credential.token, found.credential.account, found.expires_ms))
    }

    #[test]
    fn codex_keeps_a_key_or_a_login_in_one_file() {
        let token = format!("e30.{}.x", BASE64_URL_SAFE_NO_PAD.encode(r#"{"exp": 7}"#));
        let tokens = json!({"access_token": token, "account_id": "team-1"});
        assert_eq!(
            summary(Api::OpenAi, json!({"OPENAI_API_KEY": "k", "tokens": tokens})),
            Some((Lent::Login, token, Some("team-1".into()), Some(7000)))
        );
        let with_key = json!({"auth_mode": "apikey", "OPENAI_API_KEY": "k", "tokens": tokens});
        assert_eq!(summary(Api::OpenAi, with_key), Some((Lent::Key, "k".into(), None, None)));
    }

    #[test]
    fn a_file_of_any_other_shape_holds_none_and_no_error_quotes_it() {
        for api in Api::ALL {
            for file in [json!({}), json!([1]), json!("x"), json!({"tokens": 1, "access_token": 2})]
            {
                assert_eq!(summary(api, file), None);
            }
        }
        for bad in [r#"{"access_token": "hush hush"}"#, r#"{"access_token": hush}"#] {
            let error = parse(Api::Gemini, bad.as_bytes()).err().unwrap();
            assert!(!format!("{error:#}").contains("hush"));
        }
    }
}
