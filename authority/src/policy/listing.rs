//! `policy show`: each rule and setting in force, with where it came from.

use std::collections::HashMap;

use beadle_common::rights::{self, Rights};
use serde::Serialize;
use serde_json::{Value, json};

use super::effective::{Effective, Environment, Services};
use super::profiles;
use super::proxy::Proxy;
use super::written::{List, Policy, Setting};
use crate::budget::Budgets;
use crate::capability::{Fallback, Grant, Limits, Origin, Restriction};
use crate::headroom::Cut;
use crate::http;
use crate::operation::Refusal;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Layer {
    Policy,
    /// What Beadle adds, and no rule lifts.
    Guard,
    Ceiling,
}

#[derive(Debug, Serialize)]
pub struct Entry {
    pub layer: Layer,
    pub key: String,
    pub value: String,
    /// A file, a flag, a profile, or what a guard protects.
    pub from: String,
    pub line: Option<usize>,
    #[serde(flatten)]
    pub limits: Limits,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub except: Option<String>,
    /// What the ceiling does to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<Cut>,
}

/// Without the keys that were left out.
fn compact(value: &impl Serialize) -> String {
    let mut value = json!(value);
    if let Value::Object(members) = &mut value {
        members
            .retain(|key, member| key != "resolved" && !member.is_null() && *member != json!([]));
    }
    value.to_string()
}

fn settings(
    needs_ebpf: bool,
    forbids_audit: bool,
    proxy: Option<&Proxy>,
    environment: &Environment,
    services: &Services,
    budgets: &Budgets,
) -> Vec<Setting> {
    let mut all = Vec::new();
    let mut add = |key: &str, values: Vec<String>| {
        all.extend(values.into_iter().map(|value| (key.to_owned(), value)));
    };
    let number = |number: Option<u64>| Vec::from_iter(number.map(|number| number.to_string()));
    let Services { servers, nonce_ttl_secs, wasm, infer, secrets } = services;
    add("enforcer", Vec::from_iter(needs_ebpf.then(|| "ebpf".into())));
    add("audit", Vec::from_iter(forbids_audit.then(|| "false".into())));
    add("net.proxy", Vec::from_iter(proxy.map(Proxy::to_string)));
    add("env.pass", environment.pass.clone());
    for (name, value) in &environment.set {
        add(&format!("env.set.{name}"), vec![value.clone()]);
    }
    for (name, server) in servers {
        add(&format!("tools.servers.{name}"), vec![compact(server)]);
    }
    add("tools.nonce_ttl_secs", number(*nonce_ttl_secs));
    add("wasm.modules", wasm.modules.clone());
    add("wasm.hostcalls", wasm.hostcalls.clone());
    add("wasm.fuel", number(wasm.fuel));
    add("wasm.memory_bytes", number(wasm.memory_bytes));
    add("infer.max_tokens", number(infer.max_tokens));
    add("infer.allow_unbounded", Vec::from_iter(infer.allow_unbounded.then(|| "true".into())));
    add("infer.provider_tools", infer.provider_tools.clone());
    for (pattern, price) in infer.prices.iter().flat_map(|list| &list.0) {
        add(&format!("infer.prices.{pattern}"), vec![compact(price)]);
    }
    for (api, provider) in &infer.providers {
        add(&format!("infer.providers.{}", api.name()), vec![compact(provider)]);
    }
    for (name, secret) in secrets {
        add(&format!("secrets.{name}.env"), Vec::from_iter(secret.env.clone()));
        add(&format!("secrets.{name}.hosts"), secret.hosts.clone());
        let tied = secret.http.iter().flat_map(|set| &set.rules);
        add(&format!("secrets.{name}.http"), tied.map(http::Rule::to_string).collect());
    }
    for (budget, limit) in budgets {
        add(&format!("budgets.{}", budget.name()), vec![budget.shown(*limit).to_string()]);
    }
    all
}

impl Policy {
    pub(super) fn list_settings(&self) -> Vec<Setting> {
        let Self { needs_ebpf, forbids_audit, proxy, environment, services, budgets, .. } = self;
        settings(*needs_ebpf, *forbids_audit, proxy.as_ref(), environment, services, budgets)
    }

    /// The settings of its profiles and of each of its files, the weakest first.
    fn settings_by_source(&self) -> Vec<(Setting, String)> {
        let profiles = self.profiles.iter().filter_map(|name| Self::of_profile(name).ok());
        let of_profiles = profiles.flat_map(|profile| {
            profile.list_settings().into_iter().map(move |one| (one, profile.file.clone()))
        });
        let own =
            self.settings.iter().map(|(one, source)| (one.clone(), self.source(*source).into()));
        of_profiles.chain(own).collect()
    }
}

fn entry(layer: Layer, key: &str, value: String, from: &str) -> Entry {
    let (key, from, limits) = (key.into(), from.into(), Limits::default());
    Entry { layer, key, value, from, line: None, limits, except: None, ceiling: None }
}

fn key_allowing(rights: Rights) -> &'static str {
    rights.iter().find_map(List::allowing).map_or("", List::key)
}

impl Effective {
    fn list_settings(&self) -> Vec<Setting> {
        let Self { needs_ebpf, forbids_audit, proxy, environment, services, budgets, .. } = self;
        settings(*needs_ebpf, *forbids_audit, proxy.as_ref(), environment, services, budgets)
    }

    fn placed(&self, origin: Option<Origin>, entry: Entry) -> Entry {
        let Some(Origin { source, line }) = origin else { return entry };
        Entry { from: self.source(source).into(), line: (line > 0).then_some(line), ..entry }
    }

    fn list_grant(&self, layer: Layer, grant: &Grant, cut: Option<Cut>) -> Vec<Entry> {
        let limits = grant.limits;
        let Some(name) = grant.resource.strip_prefix("profile:").filter(|_| grant.is_profile())
        else {
            let (key, from) = match grant.fallback.filter(|kind| kind.flag() == grant.key) {
                Some(Fallback::Ask) => (List::Ask.key(), &grant.key),
                Some(Fallback::Audit) => ("audit", &grant.key),
                None => (&*grant.key, &self.file),
            };
            let own = entry(layer, key, grant.resource.clone(), from);
            return vec![Entry { limits, ceiling: cut, ..self.placed(grant.origin, own) }];
        };
        let from = format!("{}{name}", profiles::PREFIX);
        let rules = grant.rules.iter().flat_map(|rule| {
            let key = if rule.own { List::Own.key() } else { key_allowing(rule.rights) };
            rule.patterns.iter().map(move |pattern| (key, pattern.written()))
        });
        rules.map(|(key, value)| Entry { limits, ..entry(layer, key, value, &from) }).collect()
    }

    fn list_restriction(&self, layer: Layer, one: &Restriction) -> Vec<Entry> {
        let closes = |right| one.rule.rights.intersects(right);
        let of_profile = one.key.split_once(": ").filter(|_| one.key.starts_with(profiles::PREFIX));
        let (layer, (from, key)) = match of_profile {
            Some(parts) => (layer, parts),
            None if one.origin.is_some() => (layer, ("", &*one.key)),
            None if closes(rights::READ) => (Layer::Guard, (&*one.key, List::Deny.key())),
            None if closes(rights::WRITE) => (Layer::Guard, (&*one.key, List::Readonly.key())),
            None => (Layer::Guard, (&*one.key, "fs.noexec")),
        };
        let except = one.except.as_ref().map(|pattern| pattern.written());
        let listed = |value| Entry { except: except.clone(), ..entry(layer, key, value, from) };
        let patterns = one.rule.patterns.iter();
        patterns.map(|pattern| self.placed(one.origin, listed(pattern.written()))).collect()
    }

    fn list(&self, layer: Layer, written: &Policy, cuts: &[Option<Cut>]) -> Vec<Entry> {
        let cut_of = |at: usize| cuts.get(at).copied().flatten();
        let mut all = Vec::new();
        for name in &written.profiles {
            let grant =
                self.grants.iter().position(|one| one.resource == format!("profile:{name}"));
            let named = written.named_by.iter().find(|(known, _)| known == name);
            let from = written.source(named.map_or(0, |(_, source)| *source));
            all.push(Entry {
                ceiling: grant.and_then(cut_of),
                ..entry(layer, "profiles", (*name).into(), from)
            });
        }
        let grants = self.grants.iter().enumerate();
        all.extend(grants.flat_map(|(at, grant)| self.list_grant(layer, grant, cut_of(at))));
        let requests =
            self.http.0.iter().filter(|set| set.key == http::OP).flat_map(|set| &set.rules);
        all.extend(requests.map(|rule| entry(layer, http::OP, rule.to_string(), &rule.source)));
        all.extend(self.restrictions.iter().flat_map(|one| self.list_restriction(layer, one)));

        let of_ceilings = self.ceilings.iter().flat_map(|one| {
            one.0.list_settings().into_iter().map(|setting| (setting, one.0.file.clone()))
        });
        let known = Vec::from_iter(of_ceilings.chain(written.settings_by_source()));
        let by_value = HashMap::<_, _>::from_iter(known.iter().map(|(one, from)| (one, from)));
        // A value with a variable in it reads otherwise now.
        let by_key = HashMap::<_, _>::from_iter(known.iter().map(|((key, _), from)| (key, from)));
        for setting in self.list_settings() {
            let from =
                by_value.get(&setting).or(by_key.get(&setting.0)).copied().unwrap_or(&self.file);
            all.push(entry(layer, &setting.0, setting.1, from));
        }
        all
    }

    /// `written` is what it was resolved from, and `above` what its ceilings were.
    pub fn listing(&self, written: &Policy, above: &[Policy]) -> Result<Vec<Entry>, Refusal> {
        let mut all = self.list(Layer::Policy, written, &self.cuts()?);
        for (ceiling, written) in self.ceilings.iter().zip(above) {
            all.extend(ceiling.0.list(Layer::Ceiling, written, &[]));
        }
        all.sort_by_key(|entry| entry.layer as u8);
        Ok(all)
    }
}
