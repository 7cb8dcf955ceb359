//! From one rule's text to its patterns and its rights.

use std::borrow::Cow;

use beadle_common::rights::{self, Rights};
use unicode_normalization::UnicodeNormalization;

use super::context::{Context, VARIABLES};
use super::written::{List, Written};
use crate::pattern::address::Port;
use crate::pattern::{Pattern, path};

const FILE_RIGHTS: Rights =
    rights::READ.union(rights::WRITE).union(rights::LINK).union(rights::EXEC);

fn path_patterns(text: &str, list: List, context: &Context) -> Result<Vec<Pattern>, String> {
    if text != text.trim() {
        return Err("it starts or ends with a space; remove it, or write [ ] for a real one".into());
    }
    // An editor and a file system may spell one accented letter in two ways.
    let mut spellings = vec![Cow::from(text)];
    if !text.is_ascii() {
        spellings.extend([text.nfc().collect(), text.nfd().collect()]);
        spellings.sort();
        spellings.dedup();
    }
    let mut globs = Vec::new();
    for spelling in spellings {
        let Some(expanded) = context.expand(&spelling, path::escape)? else {
            return Ok(Vec::new());
        };
        globs.extend(path::alternatives(&expanded)?);
    }
    let pattern = |glob: String| {
        if list == List::Unix && glob.starts_with('@') {
            return glob.try_into();
        }
        if !glob.starts_with(['/']) && !glob.starts_with("**/") {
            let guess = VARIABLES.iter().find_map(|name| {
                Some(format!("${{{name}}}{}", text.strip_prefix('$')?.strip_prefix(name)?))
            });
            let guess =
                guess.unwrap_or_else(|| format!("${{CWD}}/{}", text.trim_start_matches("./")));
            return Err(format!("a path must be absolute; did you mean \"{guess:.200}\"?"));
        }
        let mut names = glob.as_bytes().split(|&byte| byte == b'/').skip(1);
        let is_untidy = names.any(|name| matches!(name, b"" | b"." | b".."));
        let tidy: String = if is_untidy || !glob.starts_with('/') {
            glob.split('/')
                .filter(|name| !matches!(*name, "" | "."))
                .flat_map(|name| ["/", name])
                .collect()
        } else {
            glob
        };
        if is_untidy && path::split_fixed(&tidy).1.split('/').any(|name| name == "..") {
            return Err(
                "\"..\" after a wildcard matches nothing, since rules apply to resolved paths"
                    .into(),
            );
        }
        if tidy.len() >= beadle_common::file::PATH_MAX {
            return Err("it is longer than any path".into());
        }
        if tidy.is_empty() { "/".parse() } else { tidy.try_into() }
    };
    globs.into_iter().map(pattern).collect()
}

impl Written {
    /// With variables expanded, and links not yet followed. Empty if a variable has no value here.
    pub(super) fn patterns(&self, context: &Context) -> Result<Vec<Pattern>, String> {
        let (text, list) = (self.text.as_str(), self.list);
        if list.holds_paths() || list == List::NetDeny && text.starts_with(['/', '$', '~', '@']) {
            return path_patterns(
                text,
                if list == List::NetDeny { List::Unix } else { list },
                context,
            );
        }
        let has_kind = |kind: &str| text.trim().to_ascii_lowercase().starts_with(kind);
        let prefix = match list {
            List::Ask if !has_kind("dns:") && !has_kind("ip:") => "dns:",
            List::Tools | List::ToolsDeny => "tool:",
            List::Models => "model:",
            List::Secrets => "secret:",
            List::Dns if !text.to_ascii_lowercase().starts_with("dns:") => "dns:",
            _ => "",
        };
        match (list, format!("{prefix}{}", text.trim()).parse()?) {
            (List::Dns, Pattern::Host(_, Some(_))) => {
                Err("net.dns only resolves; put a rule with a port in net.connect".into())
            }
            (List::NetDeny | List::Ask, Pattern::Host(hosts, None)) => {
                Ok(vec![Pattern::Host(hosts, Some(Port::Any))])
            }
            (List::NetDeny, Pattern::Address(addresses, port)) => Ok(addresses
                .entire()
                .into_iter()
                .map(|part| Pattern::Address(part, port))
                .collect()),
            (List::Listen, Pattern::Host(..)) => {
                Err("a listener has an address, as in \"ip:127.0.0.1:8080\"".into())
            }
            (_, pattern @ (Pattern::Host(..) | Pattern::Address(..))) => Ok(vec![pattern]),
            (_, pattern) if !prefix.is_empty() => Ok(vec![pattern]),
            _ => {
                Err("it must start with \"dns:\" or \"ip:\"; a unix socket belongs in net.unix"
                    .into())
            }
        }
    }

    /// The rights that the rule grants, or denies, on `pattern`.
    pub(super) fn rights(&self, pattern: &Pattern, exec_listed: bool) -> Rights {
        let implied_exec = if exec_listed { Rights::empty() } else { rights::EXEC };
        match (self.list, pattern) {
            (List::Read, _) => rights::READ | implied_exec,
            (List::Write | List::Readonly, _) => rights::WRITE | rights::LINK,
            (List::Exec, _) => rights::EXEC,
            (List::Own, Pattern::Path(glob)) if glob.ends_with("/*") => {
                FILE_RIGHTS & !rights::EXEC | implied_exec | rights::CLAIM
            }
            (List::Own, _) => FILE_RIGHTS & !rights::EXEC | implied_exec,
            (List::Deny, _) => FILE_RIGHTS | rights::UNIX,
            (List::Unix, _) | (List::NetDeny, Pattern::Path(_)) => rights::UNIX,
            (List::Listen, _) => rights::LISTEN,
            (List::Connect | List::Ask | List::NetDeny, Pattern::Address(..)) => rights::CONNECT,
            // Denying one port of a name leaves the name resolvable for its other ports.
            (List::NetDeny, Pattern::Host(_, Some(Port::Only(_)))) => rights::CONNECT,
            (List::Dns, _) | (List::Connect, Pattern::Host(_, None)) => rights::DNS,
            (List::Connect | List::Ask | List::NetDeny, _) => rights::CONNECT | rights::DNS,
            (List::Tools | List::ToolsDeny, _) => rights::TOOL,
            (List::Models, _) => rights::INFER,
            (List::Secrets, _) => rights::SECRET,
        }
    }
}
