//! Writes the settings that a client needs to use the gateway, and that no variable can give it. This is
//! done inside the run, so a link in `${STATE}` leads nowhere that the run could not write.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use beadle_authority::policy::{Api, Effective};
use serde_json::{Value, json};

use super::{Client, clients_of};
use crate::launch::environment::Variables;
use crate::sys::{clock, text};

const MAX_BYTES: u64 = 16 << 20;
const CODEX: &str = include_str!("../../../../policies/settings/codex.toml");
const CODEX_TABLE: &str = "[model_providers.beadle]";

/// Claude Code's first steps would log in, and it would ask whether to use the placeholder.
fn of_claude(former: Option<&str>, key: &str) -> Option<String> {
    let mut all: Value = serde_json::from_str(former.unwrap_or("{}")).ok()?;
    // It knows a key by its last 20 characters.
    let end = key.get(key.len().saturating_sub(20)..)?;
    let is_approved = key.is_empty() || all["customApiKeyResponses"]["approved"][0] == end;
    if all["hasCompletedOnboarding"] == true && is_approved {
        return None;
    }
    let members = all.as_object_mut()?;
    members.insert("hasCompletedOnboarding".into(), true.into());
    if !is_approved {
        members.insert("customApiKeyResponses".into(), json!({"approved": [end], "rejected": []}));
    }
    Some(all.to_string())
}

/// The gateway's port changes with the broker.
fn of_codex(former: Option<&str>, url: &str) -> Option<String> {
    let (before, table) = former.unwrap_or(CODEX).split_once(CODEX_TABLE)?;
    let (first, rest) = table.split_once("\nbase_url = ").filter(|it| !it.0.contains("\n["))?;
    let after = rest.split_once('\n').map_or("", |(_, after)| after);
    Some(format!("{before}{CODEX_TABLE}{first}\nbase_url = {}\n{after}", json!(url)))
}

/// Gemini CLI takes the way to log in from its settings alone. Statistics and updates would be denied.
fn of_gemini(former: Option<&str>, has_login: bool) -> Option<String> {
    let [login, key] = ["oauth-personal", "gemini-api-key"];
    let (wanted, other) = if has_login { (login, key) } else { (key, login) };
    // As text, since the file may have comments.
    let changed =
        former.map(|text| text.replace(&format!("\"{other}\""), &format!("\"{wanted}\"")));
    let fresh = json!({
        "security": {"auth": {"selectedType": wanted}},
        "privacy": {"usageStatisticsEnabled": false},
        "general": {"enableAutoUpdate": false, "enableAutoUpdateNotification": false},
    });
    Some(changed.unwrap_or(format!("{fresh:#}\n")))
}

fn read(file: &Path) -> Result<Option<String>> {
    match file.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        about => ensure!(about?.is_file(), "it is not a regular file"),
    }
    let mut text = String::new();
    File::open(file)?.take(MAX_BYTES + 1).read_to_string(&mut text)?;
    ensure!(text.len() as u64 <= MAX_BYTES, "it is longer than 16 MiB");
    Ok(Some(text))
}

/// `change` gives `None` to leave the file as it is.
fn update(file: PathBuf, change: impl FnOnce(Option<&str>) -> Option<String>) -> Result<()> {
    let write = || {
        let former = read(&file)?;
        if let Some(text) = change(former.as_deref()).filter(|it| Some(it) != former.as_ref()) {
            let draft = file.with_file_name(clock::random_id().to_string());
            file.parent().map(fs::create_dir_all).transpose()?;
            fs::write(&draft, text)?;
            fs::rename(draft, &file)?;
        }
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot update {}", file.display()))
}

fn write_for(client: &Client, environment: &Variables) -> Result<()> {
    let get = |name: &str| environment.get(OsStr::new(name)).and_then(|value| value.to_str());
    let (Some(top), Some(url)) = (get(client.moved_by.0), get(client.address_variable)) else {
        return Ok(());
    };
    let folder = Path::new(top).join(client.moved_by.1);
    match client.api {
        Api::Anthropic => update(folder.join(".claude.json"), |former| {
            of_claude(former, get("ANTHROPIC_API_KEY").unwrap_or_default())
        }),
        Api::OpenAi => update(folder.join("config.toml"), |former| of_codex(former, url)),
        Api::Gemini => update(folder.join("settings.json"), |former| {
            of_gemini(former, get("GOOGLE_CLOUD_ACCESS_TOKEN").is_some())
        }),
    }
}

/// A failure is only a warning, since the command may be another program.
pub fn write_settings(policy: &Effective, environment: &Variables) {
    for client in clients_of(policy) {
        if let Err(error) = write_for(client, environment) {
            let (name, cause) = (client.name, format!("{error:#}"));
            eprintln!(
                "beadle: warning: profile {name}: {}; `beadle state clear --profile {name}` starts afresh",
                text::safe(&cause)
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_user_has_set_is_kept() {
        let first = of_codex(None, "http://a").unwrap() + "[other]\nbase_url = \"mine\"\n";
        assert_eq!(of_codex(Some(&first), "http://b"), Some(first.replace("http://a", "http://b")));
        let without = format!("{CODEX_TABLE}\n[other]\nbase_url = \"mine\"\n");
        assert_eq!(of_codex(Some(&without), "http://b"), None);

        let first = format!("// mine\n{}", of_gemini(None, true).unwrap());
        let with_key = of_gemini(Some(&first), false).unwrap();
        assert!(with_key.starts_with("// mine") && with_key.contains("gemini-api-key"));

        let first = of_claude(Some(r#"{"theme": "light"}"#), "key").unwrap();
        assert!(first.contains("light") && first.contains(r#"["key"]"#));
        for text in [&*first, "[1]", "{"] {
            assert_eq!(of_claude(Some(text), "key"), None);
        }
    }
}
