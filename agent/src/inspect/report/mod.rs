//! One self-contained page about a run. Its text comes as JSON, which the script only ever shows as
//! text.

use std::io::Write;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::events::row::Row;
use crate::inspect::explain::Denial;
use crate::sys::text;

const BODY: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

/// A row goes in as a list of these, and then an object with those of [`DETAILS`] that it has.
const COLUMNS: [&str; 9] =
    ["seq", "time", "pid", "program", "op", "action", "target", "reason", "count"];
const DETAILS: [&str; 12] = [
    "would_deny",
    "approval",
    "from",
    "to",
    "bytes_out",
    "bytes_in",
    "tokens_in",
    "tokens_out",
    "cost_usd",
    "provider_tools",
    "fetched",
    "error",
];

#[derive(Serialize)]
pub struct Overview {
    pub status: Value,
    pub denials: Vec<Denial>,
    /// Whether it verified, and the words for that.
    pub chain: (bool, String),
}

/// With no `<` in it, nothing can end the element that holds it.
fn embed(value: &impl Serialize) -> Result<String> {
    Ok(text::safe_json(&serde_json::to_string(value)?).replace('<', "\\u003c"))
}

/// `next` gives rows until it gives none.
pub fn write(
    page: &mut dyn Write,
    facts: &Overview,
    mut next: impl FnMut() -> Result<Vec<Row>>,
) -> Result<()> {
    let hash =
        |source: &str| format!("'sha256-{}'", BASE64_STANDARD.encode(Sha256::digest(source)));
    write!(
        page,
        "<!doctype html>\n<html lang=en><meta charset=utf-8>\n<meta http-equiv=Content-Security-Policy content=\"default-src 'none'; \
style-src {}; script-src {}\">\n<style>{STYLE}</style>\n{BODY}<script type=application/json id=facts>{}</script>\n\
<script type=application/json id=rows>[",
        hash(STYLE),
        hash(SCRIPT),
        embed(facts)?
    )?;
    let mut separator = "";
    while let rows = next()?
        && !rows.is_empty()
    {
        for mut row in rows.into_iter().map(Row::into_fields) {
            let mut cells = Vec::from(COLUMNS.map(|column| row.remove(column).unwrap_or_default()));
            row.retain(|field, _| DETAILS.contains(&field.as_str()));
            cells.extend((!row.is_empty()).then(|| json!(row)));
            writeln!(page, "{}{}", std::mem::replace(&mut separator, ","), embed(&cells)?)?;
        }
    }
    Ok(writeln!(page, "]</script>\n<script>{SCRIPT}</script>")?)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const MARKUP: &str = "</script><img src=x onerror=document.title='owned'><!--\u{202e}";

    #[test]
    #[ignore = "needs Chromium; `cargo xtask test` installs it and runs this"]
    fn chromium_shows_100_000_records_and_markup_stays_text() {
        let row = |n: u32| {
            let (target, reason) = if n == 0 {
                (format!("/w/{MARKUP}"), json!("E_CAP_MISSING"))
            } else {
                (format!("/w/d{}/f{n}", n % 300), json!(null))
            };
            let time = crate::sys::clock::format(u64::from(n) * 1_000_000);
            serde_json::from_value(json!({"seq": n, "time": time, "pid": 7, "program": MARKUP, "op": "fs.read", "action": "open", "target": target, "reason": reason})).unwrap()
        };
        let denial = json!({"program": "cat", "pid": 7, "op": "fs.read", "target": MARKUP, "reason": "E_CAP_MISSING", "count": 1, "fix": MARKUP, "harmless": false});
        let facts = Overview {
            status: json!({"run_id": "ab12", "name": MARKUP, "command": [MARKUP], "budgets": {"tokens": {"limit": 200, "used": 50}, "cost_usd": {"limit": 1, "used": 0.00042}}}),
            denials: vec![serde_json::from_value(denial).unwrap()],
            chain: (true, "verified: 3 entries".into()),
        };
        let (folder, mut pages) = (
            tempfile::tempdir().unwrap(),
            (0..100).map(|page| (page * 1000..page * 1000 + 1000).map(row).collect()),
        );
        let mut page = Vec::new();
        write(&mut page, &facts, || Ok(pages.next().unwrap_or_default())).unwrap();
        std::fs::write(folder.path().join("page.html"), page).unwrap();

        let mut chromium = Command::new("chromium");
        chromium.args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--no-proxy-server",
            "--dump-dom",
        ]);
        let output = chromium
            .arg(format!("--user-data-dir={}", folder.path().display()))
            .arg(folder.path().join("page.html"))
            .output()
            .unwrap();
        let whole = String::from_utf8(output.stdout).unwrap();
        let shown = whole.split("<script").next().unwrap();
        for expected in [
            "of 100,000",
            "99,999 read",
            "verified: 3 entries",
            ">0.00042<",
            "max=\"200\" value=\"50\"",
            "&lt;/script&gt;&lt;img src=x",
            "&lt;!--\\u{202e}",
        ] {
            assert!(shown.contains(expected), "no {expected} in {shown:.6000}");
        }
        assert!(!shown.contains("<img") && !shown.contains("<title>owned"));
        assert!(
            shown.matches('<').count() < 10_000,
            "the page must not build an element for each record"
        );
    }
}
