//! From a policy's JSON to a [`Policy`]. Nothing is ignored.

use std::collections::BTreeMap;

use beadle_common::rate;

use super::context::Context;
use super::effective::{Api, HOSTCALLS, Provider, Secret, Server};
use super::fault::Fault;
use super::json::{Node, Source};
use super::price::PriceList;
use super::written::{List, MAX_RULES, Policy, Written};
use super::{http, profiles};
use crate::budget::{Budget, NANO_PER_USD};
use crate::capability::Limits;
use crate::operation::advise;
use crate::pattern::host::Hosts;

/// The largest integer that canonical JSON, and so the log, holds exactly.
const MAX_NUMBER: u64 = (1 << 53) - 1;

const SECTIONS: [&str; 15] = [
    "version",
    "description",
    "extends",
    "profiles",
    "fs",
    "net",
    "env",
    "tools",
    "wasm",
    "infer",
    "secrets",
    "budgets",
    "enforcer",
    "audit",
    "$schema",
];
const FS: [(&str, List); 6] = [
    ("read", List::Read),
    ("write", List::Write),
    ("exec", List::Exec),
    ("readonly", List::Readonly),
    ("deny", List::Deny),
    ("own", List::Own),
];
const NET: [(&str, List); 7] = [
    ("dns", List::Dns),
    ("connect", List::Connect),
    ("ask", List::Ask),
    ("listen", List::Listen),
    ("bind", List::Listen),
    ("unix", List::Unix),
    ("deny", List::NetDeny),
];

/// A rule's pattern and limits.
pub(super) fn rule<'a>(node: &Node<'a>, list: List) -> Result<(&'a str, Limits), Fault> {
    if !node.is_object() {
        return Ok((node.text()?, Limits::default()));
    }
    let (mut pattern, mut limits) = (None, Limits::default());
    for (key, value) in
        node.members(&["pattern", "ttl_ms", "rate_limit", "rate_window_ms", "mediate", "approve"])?
    {
        match key {
            "pattern" => pattern = Some(value.text()?),
            _ if list.denies() => return Err(value.fault("a deny always holds; remove this key")),
            "ttl_ms" => limits.ttl_ms = Some(value.whole(1..=MAX_NUMBER)?),
            "rate_limit" => {
                limits.rate_limit = Some(value.whole(0..=rate::MAX_LIMIT.into())? as u32)
            }
            "rate_window_ms" => {
                limits.rate_window_ms = Some(value.whole(1..=u32::MAX.into())? as u32)
            }
            "mediate" => limits.mediate = value.flag()?,
            _ => limits.approve = value.flag()?,
        }
    }
    if limits.rate_window_ms.is_some() && limits.rate_limit.is_none() {
        return Err(node.fault("rate_window_ms has no effect alone; add rate_limit"));
    }
    Ok((pattern.ok_or_else(|| node.fault("the rule has no \"pattern\""))?, limits))
}

impl Policy {
    /// `file` is only for messages.
    pub fn parse(file: &str, bytes: &[u8]) -> Result<Self, Fault> {
        Self::read(file, bytes, false)
    }

    pub(super) fn of_profile(name: &str) -> Result<Self, Fault> {
        let text = profiles::qualify(profiles::text(name), name);
        Self::read(&format!("{}{name}", profiles::PREFIX), text.as_bytes(), true)
    }

    /// Adding one twice changes nothing.
    pub fn add_profile(&mut self, name: &str) -> Result<(), String> {
        let profile = profiles::canonical_name(name).ok_or_else(|| {
            let known = profiles::PROFILES.map(|(name, _)| name);
            format!("unknown profile {name:.80?}; {}", advise(name, known))
        })?;
        if !self.profiles.contains(&profile) {
            self.profiles.push(profile);
        }
        Ok(())
    }

    fn read(file: &str, bytes: &[u8], is_profile: bool) -> Result<Self, Fault> {
        let source = Source::new(file, bytes)?;
        let value = source.parse(is_profile)?;
        let mut policy = Self { file: file.into(), profiles: vec!["base"], ..Self::default() };
        let sections =
            (Node { source: &source, value: &value, key: String::new() }).members(&SECTIONS)?;
        let has_profiles = sections.iter().any(|(section, _)| *section == "profiles");
        for (section, node) in sections {
            match section {
                "version" if !matches!(node.text()?, "1" | "1.0") => {
                    return Err(node.fault(
                        "this Beadle reads version \"1.0\"; a later one needs a newer Beadle",
                    ));
                }
                "description" => policy.description = node.text()?.into(),
                "extends" => {
                    for item in node.items()? {
                        policy.extends.push((item.text()?.into(), item.line()));
                    }
                }
                "profiles" => policy.read_profiles(&node)?,
                "fs" => {
                    policy.read_lists(&node, &FS[..FS.len() - usize::from(!is_profile)], &[])?
                }
                "net" => policy.read_lists(&node, &NET, &["proxy", "http"])?,
                "env" => policy.read_environment(&node)?,
                "tools" => policy.read_tools(&node)?,
                "wasm" => policy.read_wasm(&node)?,
                "infer" => policy.read_inference(&node)?,
                "secrets" => policy.read_secrets(&node)?,
                "budgets" => policy.read_budgets(&node)?,
                "enforcer" if !matches!(node.text()?, "auto" | "ebpf") => {
                    return Err(
                        node.fault("write \"ebpf\" to forbid the Landlock enforcer, or \"auto\"")
                    );
                }
                "audit" => policy.forbids_audit = !node.flag()?,
                "enforcer" => policy.needs_ebpf = node.text()? == "ebpf",
                _ => drop(node.text()?),
            }
        }
        // It then has those of the files that it extends.
        if !has_profiles && !policy.extends.is_empty() {
            policy.profiles.clear();
        }
        Ok(policy)
    }

    fn read_profiles(&mut self, node: &Node) -> Result<(), Fault> {
        self.profiles.clear();
        for item in node.items()? {
            self.add_profile(item.text()?).map_err(|cause| item.fault(cause))?;
        }
        Ok(())
    }

    fn read_lists(
        &mut self,
        node: &Node,
        lists: &[(&str, List)],
        others: &[&str],
    ) -> Result<(), Fault> {
        let keys = Vec::from_iter(lists.iter().map(|(key, _)| *key).chain(others.iter().copied()));
        for (key, rules) in node.members(&keys)? {
            if key == "proxy" {
                self.proxy =
                    Some(rules.text()?.parse().map_err(|cause: String| rules.fault(cause))?);
            }
            if key == "http" {
                self.http = http::read(&rules, &self.file)?.map_or(Vec::new(), |set| set.rules);
            }
            for (_, list) in lists.iter().filter(|(known, _)| *known == key) {
                self.exec_listed |= *list == List::Exec;
                self.read_rules(&rules, *list)?;
            }
        }
        Ok(())
    }

    fn read_rules(&mut self, node: &Node, list: List) -> Result<(), Fault> {
        // Resolving checks each too, which is soon enough for what is built in.
        let example = (!self.file.starts_with(profiles::PREFIX)).then(Context::example);
        for item in node.items()? {
            let (text, limits) = rule(&item, list)?;
            let written = Written { list, text: text.into(), limits, source: 0, line: item.line() };
            if let Some(example) = &example {
                written
                    .patterns(example)
                    .map_err(|cause| item.fault(format!("{text:.200?}: {cause}")))?;
            }
            self.rules.push(written);
            if self.rules.len() > MAX_RULES {
                return Err(item.fault(format!(
                    "the policy has more than {MAX_RULES} rules; use globs in place of long lists"
                )));
            }
        }
        Ok(())
    }

    fn read_environment(&mut self, node: &Node) -> Result<(), Fault> {
        for (key, value) in node.members(&["pass", "set"])? {
            if key == "pass" {
                if let Some(bad) = value.items()?.find(|item| {
                    item.text().is_ok_and(|name| name.is_empty() || name.contains('='))
                }) {
                    return Err(bad.fault("this lists names only; to give a value, use env.set"));
                }
                self.environment.pass = value.texts()?;
                continue;
            }
            let example = Context::example();
            for (name, text) in value.named()? {
                example.expand(text.text()?, str::to_owned).map_err(|cause| text.fault(cause))?;
                self.environment.set.insert(name.into(), text.text()?.into());
            }
        }
        Ok(())
    }

    fn read_budgets(&mut self, node: &Node) -> Result<(), Fault> {
        for (key, value) in
            node.members(&Vec::from_iter(Budget::ALL.iter().map(|budget| budget.name())))?
        {
            let limit = if key == Budget::CostNanoUsd.name() {
                (value.dollars()? * NANO_PER_USD).round() as u64
            } else {
                value.whole(0..=MAX_NUMBER)?
            };
            self.budgets.extend(
                Budget::ALL
                    .iter()
                    .filter(|budget| budget.name() == key)
                    .map(|budget| (*budget, limit)),
            );
        }
        Ok(())
    }

    fn read_tools(&mut self, node: &Node) -> Result<(), Fault> {
        if node.is_list() {
            return self.read_rules(node, List::Tools);
        }
        for (key, value) in node.members(&["allow", "deny", "servers", "nonce_ttl_secs"])? {
            match key {
                "allow" => self.read_rules(&value, List::Tools)?,
                "deny" => self.read_rules(&value, List::ToolsDeny)?,
                "nonce_ttl_secs" => self.services.nonce_ttl_secs = Some(value.whole(1..=86_400)?),
                _ => {
                    for (name, server) in value.named()? {
                        self.services.servers.insert(name.into(), read_server(&server)?);
                    }
                }
            }
        }
        Ok(())
    }

    fn read_wasm(&mut self, node: &Node) -> Result<(), Fault> {
        let (wasm, known) = (&mut self.services.wasm, HOSTCALLS.map(|(name, _)| name));
        for (key, value) in node.members(&["modules", "hostcalls", "fuel", "memory_bytes"])? {
            match key {
                "modules" => wasm.modules = value.texts()?,
                "fuel" => wasm.fuel = Some(value.whole(0..=MAX_NUMBER)?),
                "memory_bytes" => wasm.memory_bytes = Some(value.whole(0..=MAX_NUMBER)?),
                _ => {
                    wasm.hostcalls = value.texts()?;
                    if let Some((item, name)) = value
                        .items()?
                        .zip(&wasm.hostcalls)
                        .find(|(_, name)| !known.contains(&name.as_str()))
                    {
                        return Err(item.fault(format!(
                            "unknown host call {name:.80?}; {}",
                            advise(name, known)
                        )));
                    }
                }
            }
        }
        Ok(())
    }

    fn read_inference(&mut self, node: &Node) -> Result<(), Fault> {
        let keys =
            ["models", "max_tokens", "providers", "allow_unbounded", "provider_tools", "prices"];
        for (key, value) in node.members(&keys)? {
            let infer = &mut self.services.infer;
            match key {
                "models" => self.read_rules(&value, List::Models)?,
                "max_tokens" => infer.max_tokens = Some(value.whole(0..=MAX_NUMBER)?),
                "allow_unbounded" => infer.allow_unbounded = value.flag()?,
                "provider_tools" => infer.provider_tools = read_provider_tools(&value)?,
                "prices" => infer.prices.push(PriceList::read(&value)?),
                _ => {
                    for (name, provider) in value.members(&Api::ALL.map(Api::name))? {
                        if let Some(api) = Api::ALL.into_iter().find(|api| api.name() == name) {
                            infer.providers.insert(api, read_provider(&provider, api)?);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn read_secrets(&mut self, node: &Node) -> Result<(), Fault> {
        for (name, entry) in node.named()? {
            let mut secret = Secret::default();
            for (key, value) in entry.members(&["env", "hosts", "http"])? {
                if key == "http" {
                    secret.http = http::read(&value, "")?;
                    continue;
                }
                if key == "env" {
                    let variable = value.text()?;
                    if variable.is_empty() || variable.contains('=') {
                        return Err(
                            value.fault("this is the name of a variable, such as GITHUB_TOKEN")
                        );
                    }
                    secret.env = Some(variable.into());
                    continue;
                }
                for host in value.items()? {
                    secret.hosts.push(
                        host.text()?
                            .parse::<Hosts>()
                            .map_err(|cause| host.fault(cause))?
                            .to_string(),
                    );
                }
            }
            self.services.secrets.insert(name.into(), secret);
            self.rules.push(Written {
                list: List::Secrets,
                text: name.into(),
                limits: Limits::default(),
                source: 0,
                line: entry.line(),
            });
        }
        Ok(())
    }
}

fn read_server(node: &Node) -> Result<Server, Fault> {
    let mut server = Server::default();
    for (key, value) in
        node.members(&["command", "wasm", "url", "secret", "pin", "policy", "timeout_ms"])?
    {
        match key {
            "url" => server.url = Some(read_server_url(&value)?),
            "secret" => server.secret = Some(value.text()?.into()),
            "pin" => server.pin = Some(read_pins(&value)?),
            "command" => server.command = value.texts()?,
            "wasm" => server.wasm = Some(value.text()?.into()),
            "timeout_ms" => server.timeout_ms = Some(value.whole(1..=u32::MAX.into())?),
            _ => server.policy = Some(value.text()?.into()),
        }
    }
    let kinds = [!server.command.is_empty(), server.wasm.is_some(), server.url.is_some()];
    if kinds.into_iter().filter(|&is_given| is_given).count() != 1 {
        return Err(node.fault("a server needs either a \"command\", such as [\"mcp-server-filesystem\", \".\"], a \"url\", or a \"wasm\" directory"));
    }
    if server.url.is_some() && server.policy.is_some() {
        return Err(node.fault("no policy can confine a remote server; remove \"policy\""));
    }
    if server.url.is_none() && server.secret.is_some() {
        return Err(node.fault("\"secret\" is the token for a \"url\"; a local server gets its secrets from its own policy"));
    }
    Ok(server)
}

fn read_server_url(node: &Node) -> Result<String, Fault> {
    let text = node.text()?;
    match text.split_once("://") {
        Some(("http" | "https", rest))
            if !rest.is_empty() && !rest.starts_with('/') && !rest.contains(['@', '#', ' ']) =>
        {
            Ok(text.into())
        }
        _ => Err(node.fault(format!("bad URL {text:.80?}; write it like https://example.com/mcp"))),
    }
}

fn read_pins(node: &Node) -> Result<BTreeMap<String, String>, Fault> {
    let mut pins = BTreeMap::new();
    for (tool, hash) in node.entries()? {
        let text = hash.text()?;
        if text.len() != 64 || !text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
            return Err(
                hash.fault("this is a SHA-256 in lower-case hex; `beadle tools pin` writes it")
            );
        }
        pins.insert(tool.into(), text.into());
    }
    Ok(pins)
}

fn read_provider_tools(node: &Node) -> Result<Vec<String>, Fault> {
    let patterns = node.texts()?;
    if patterns.len() > 256 || patterns.iter().any(|pattern| !(1..=128).contains(&pattern.len())) {
        return Err(node.fault("it takes up to 256 types of 1 to 128 bytes, like \"web_search*\""));
    }
    Ok(patterns)
}

fn read_provider(node: &Node, api: Api) -> Result<Provider, Fault> {
    let (mut url, mut secret, usual) = (None, None, api.usual_provider());
    for (key, value) in node.members(&["url", "secret"])? {
        let text = value.text()?;
        match text.split_once("://") {
            _ if key == "secret" => secret = Some(text.into()),
            Some(("http" | "https", rest))
                if !rest.is_empty() && !rest.contains(['@', '?', '#', ' ']) =>
            {
                url = Some(text.trim_end_matches('/').into())
            }
            _ => {
                return Err(
                    value.fault(format!("bad URL {text:.80?}; write it like {}", usual.url))
                );
            }
        }
    }
    // The usual key goes only to the usual address.
    let url = url.unwrap_or(usual.url.clone());
    Ok(Provider { secret: secret.or(usual.secret.filter(|_| url == usual.url)), url })
}
