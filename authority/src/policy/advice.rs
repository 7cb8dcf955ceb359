//! What `policy check` points out in a policy that is valid.

use std::collections::HashSet;
use std::sync::Arc;

use beadle_common::rights::{self, Rights};

use super::context::Context;
use super::effective::Effective;
use super::proxy::Proxy;
use crate::automaton::Automaton;
use crate::capability::{Capability, Fallback, Grant, Keyring, Limits, Token};
use crate::headroom::Cut;
use crate::id::Id;
use crate::operation::{CEILING, Refusal};
use crate::pattern::host::Hosts;
use crate::pattern::{Pattern, Subject, path};
use crate::scope::{CheckContext, Scope};

/// Grants that let a run act outside itself, with what each leads to.
const WAYS_OUT: [(&str, Rights, &str); 20] = [
    ("/run/docker.sock", rights::UNIX, "a container engine's socket"),
    ("/run/containerd/containerd.sock", rights::UNIX, "a container engine's socket"),
    ("/run/podman/podman.sock", rights::UNIX, "a container engine's socket"),
    ("/run/dbus/system_bus_socket", rights::UNIX, "the system bus, which starts services"),
    ("/run/systemd/private", rights::UNIX, "systemd, which starts services"),
    ("/run/user/1000/bus", rights::UNIX, "the session bus, which starts programs"),
    ("/tmp/.X11-unix/X0", rights::UNIX, "the display, which takes keystrokes"),
    ("/tmp/tmux-1000/default", rights::UNIX, "tmux, which starts programs"),
    ("/etc/cron.d/job", rights::WRITE, "a cron folder"),
    ("/var/spool/cron/crontabs/root", rights::WRITE, "a cron folder"),
    ("/etc/systemd/system/job.service", rights::WRITE, "systemd's units"),
    ("/etc/sudoers.d/job", rights::WRITE, "sudo's rules"),
    ("/etc/ld.so.preload", rights::WRITE, "code that every program loads"),
    ("/usr/local/bin/ls", rights::WRITE, "programs that others run"),
    ("/dev/sda", rights::WRITE, "a whole disk"),
    ("~/.bashrc", rights::WRITE, "a shell's start-up file"),
    ("~/.profile", rights::WRITE, "a shell's start-up file"),
    ("~/.gitconfig", rights::WRITE, "git's settings, which name programs"),
    ("~/.ssh/authorized_keys", rights::WRITE, "the keys that may log in"),
    ("~/.config/systemd/user/job.service", rights::WRITE, "systemd's units"),
];

impl Effective {
    /// The scope that a run would get, with tokens under a throw-away key, for `check` and
    /// `explain`.
    pub fn rehearse<T>(
        &self,
        examine: impl FnOnce(&Scope, &CheckContext) -> T,
    ) -> Result<T, Refusal> {
        let mut keys = Keyring::default();
        let key_id = keys.rotate([0; 32]);
        let mint = |(index, grant): (usize, &Grant)| {
            let mut token = Token {
                key_id,
                ..Token::new(Id((index as u128).to_be_bytes()), None, Id::default(), 0, grant)
            };
            keys.sign(&mut token);
            Arc::new(Capability { token, grant: grant.clone(), counter: 0 })
        };
        let held = self.grants.iter().enumerate().map(mint).collect();
        let (denies, ceilings) = (self.restrictions.clone(), self.ceiling_rules());
        let scope = Scope::with_compiler(
            Id::default(),
            held,
            Vec::new(),
            denies,
            ceilings,
            None,
            Automaton::of,
        )?;
        Ok(examine(
            &scope,
            &CheckContext {
                keys: &keys,
                revoked: &HashSet::new(),
                counters: &[],
                boot_ms: 0,
                epoch_ms: 0,
            },
        ))
    }

    /// For each grant, what the ceilings do to it.
    pub(super) fn cuts(&self) -> Result<Vec<Option<Cut>>, Refusal> {
        self.rehearse(|scope, _| {
            let cuts = scope.cuts();
            scope.held.iter().map(|one| cuts.get(&one.token.id).copied()).collect()
        })
    }
}

/// Where the ceilings leave less than the policy says.
fn ceiling_warnings(policy: &Effective) -> Result<Vec<String>, Refusal> {
    let (mut warnings, services) = (Vec::new(), &policy.services);
    for (grant, cut) in policy.grants.iter().zip(policy.cuts()?) {
        let how_much = cut.map(|cut| if cut == Cut::Closed { "none" } else { "only part" });
        warnings
            .extend(how_much.map(|part| format!("{CEILING} allows {part} of {}", label(grant))));
    }
    for (budget, limit) in policy.budgets.iter().filter(|(budget, _)| policy.is_capped(**budget)) {
        let limit = budget.shown(*limit);
        warnings.push(format!("{CEILING} holds budgets.{} to {limit}", budget.name()));
    }
    let servers =
        services.servers.iter().map(|(name, one)| policy.require_server_allowed(name, one));
    let secrets = services.secrets.iter().flat_map(|(name, secret)| {
        secret.all_hosts().map(|host| policy.require_secret_may_go(name, Some(host)))
    });
    warnings.extend(servers.chain(secrets).filter_map(Result::err).map(|refusal| refusal.detail));
    let (wasm, infer) = (policy.wasm_in_force(), &services.infer);
    let lacks = |asked: &[String], left: &[String]| asked.iter().any(|one| !left.contains(one));
    let narrowed = [
        ("env.pass", policy.environment.pass.iter().any(|name| !policy.ceilings_pass(name))),
        ("wasm.modules", lacks(&services.wasm.modules, &wasm.modules)),
        ("wasm.hostcalls", lacks(&services.wasm.hostcalls, &wasm.hostcalls)),
        (
            "infer.provider_tools",
            infer.provider_tools.iter().any(|kind| policy.require_provider_tool(kind).is_err()),
        ),
        ("infer.allow_unbounded", infer.allow_unbounded && !policy.allows_unbounded()),
    ];
    let narrowed = narrowed.iter().filter(|(_, is_narrowed)| *is_narrowed);
    warnings.extend(narrowed.map(|(key, _)| format!("{CEILING} does not allow all of {key}")));
    for ceiling in &policy.ceilings {
        let urls = infer.providers.values().map(|provider| &provider.url);
        let unlisted = urls.filter(|url| !ceiling.has_provider_at(url)).cloned();
        let is_listed = |own: &&Proxy| ceiling.0.proxy.as_ref().is_some_and(|it| it.is_at(own));
        let proxy = policy.proxy.iter().filter(|own| !is_listed(own)).map(Proxy::to_string);
        warnings.extend(unlisted.chain(proxy).map(|server| {
            format!("{CEILING} does not name {server}, so its net.connect must allow that")
        }));
    }
    Ok(warnings)
}

fn label(grant: &Grant) -> String {
    format!("{} \"{}\"", grant.key, grant.resource)
}

fn unreadable_writes(scope: &Scope, warnings: &mut Vec<String>) {
    for set in scope.automaton.sets() {
        let granted = scope
            .rules_in(set)
            .filter(|&(_, _, own, _)| !own)
            .fold(Rights::empty(), |all, rule| all | rule.1);
        if !(granted | scope.denied_in(set)).intersects(rights::READ) {
            let writers = scope
                .rules_in(set)
                .filter(|rule| rule.1.intersects(rights::WRITE) && !rule.0.grant.is_profile());
            warnings.extend(writers.map(|rule| {
                format!("{} is not all readable: write does not imply read", label(&rule.0.grant))
            }));
        }
    }
}

fn needless_questions(scope: &Scope, warnings: &mut Vec<String>) {
    let asking = || scope.held.iter().filter(|one| one.grant.fallback == Some(Fallback::Ask));
    if asking().next().is_none() {
        return;
    }
    let mut used = HashSet::new();
    for set in scope.automaton.sets() {
        let open = rights::CONNECT - scope.denied_in(set);
        let rules = scope.deciding_in(set, false, None).filter(|rule| rule.1.intersects(open));
        used.extend(rules.map(|rule| rule.0.token.id));
    }
    warnings.extend(asking().filter(|one| !used.contains(&one.token.id)).map(|one| {
        format!("{} never asks: other rules allow or deny all of it", label(&one.grant))
    }));
}

/// The rule that was written, and its patterns, for each rule of the policy's own.
fn written(effective: &Effective) -> impl Iterator<Item = (&str, &Pattern)> {
    let grants = effective
        .grants
        .iter()
        .flat_map(|grant| grant.rules.iter().map(|rule| (grant.key.as_str(), rule)));
    let all = grants.chain(effective.restrictions.iter().map(|one| (one.key.as_str(), &one.rule)));
    all.filter(|(key, _)| !key.starts_with("profile"))
        .flat_map(|(key, rule)| rule.patterns.iter().map(move |pattern| (key, pattern)))
}

fn http_rules(effective: &Effective, scope: &Scope, warnings: &mut Vec<String>) {
    let rules = effective.grants.iter().flat_map(|grant| &grant.rules);
    let connecting = rules.filter(|rule| rule.rights.intersects(rights::CONNECT));
    let patterns = Vec::from_iter(connecting.flat_map(|rule| &rule.patterns));
    let own = effective.http.0.iter().find(|set| set.key == crate::http::OP);
    for rule in own.iter().flat_map(|set| &set.rules) {
        let host = &rule.host;
        let resolves = scope.reach(&Subject::host(&host.replace('*', "any"), None));
        let is_below = |pattern: &&Pattern| matches!(pattern, Pattern::Host(hosts, _) if rule.is_for(&hosts.to_string()));
        if !resolves.intersects(rights::DNS) && !patterns.iter().any(is_below) {
            warnings.push(format!(
                "net.http opens no connection; add \"dns:{host}:443\" to net.connect"
            ));
        }
    }
    let leads_anywhere = |pattern: &&&Pattern| match pattern {
        Pattern::Host(hosts, _) => *hosts == Hosts::Any,
        other => other.is_broad(),
    };
    let wide = patterns.iter().filter(|_| own.is_some()).filter(leads_anywhere);
    warnings.extend(wide.map(|pattern| {
        format!(
            "net.connect \"{pattern}\" can lead to an address of a host in net.http that Beadle \
             has not seen, and so past its rules; list the hosts that the run needs"
        )
    }));
}

fn models(effective: &Effective, warnings: &mut Vec<String>) {
    for (_, pattern) in written(effective) {
        if let Pattern::Model(model) = pattern {
            warnings.extend(effective.rates_of(model).err().map(|refusal| refusal.detail));
        }
    }
    if effective.budgets_models() && !effective.services.infer.provider_tools.is_empty() {
        warnings.push("infer.provider_tools: a call that uses one can pass the budget".into());
    }
}

pub fn warnings(effective: &Effective, context: &Context) -> Result<Vec<String>, Refusal> {
    let mut warnings = Vec::new();
    let by_address = written(effective)
        .any(|(key, pattern)| key == "net.connect" && matches!(pattern, Pattern::Address(..)));
    for (key, pattern) in written(effective) {
        match pattern {
            Pattern::Path(glob)
                if path::as_literal(glob)
                    .zip(context.files)
                    .is_some_and(|(path, files)| files.is_directory(&path)) =>
            {
                let below = format!("{}/**", glob.trim_end_matches('/'));
                warnings.push(format!(
                    "{key} \"{glob}\" is the directory alone; for what is in it, write \"{below}\""
                ));
            }
            Pattern::Host(..) if key == "net.deny" && by_address => {
                warnings.push(format!(
                    "net.deny \"{pattern}\" does not bind connections by address, which an ip: rule allows"
                ));
            }
            Pattern::Host(_, None) if key == "net.connect" => {
                warnings.push(format!(
                    "net.connect \"{pattern}\" has no port, so it only resolves; add one, or :*"
                ));
            }
            _ => {}
        }
    }
    effective.rehearse(|scope, now| {
        unreadable_writes(scope, &mut warnings);
        needless_questions(scope, &mut warnings);
        for capability in scope.held.iter().filter(|one| one.grant.limits.ttl_ms.is_some()) {
            let lasting = scope.overlapping(now, capability.token.id);
            let lasting = lasting
                .iter()
                .filter(|other| matches!(other.grant.limits, Limits { ttl_ms: None, .. }));
            warnings.extend(lasting.map(|other| {
                format!(
                    "when {} expires, {} still covers it",
                    label(&capability.grant),
                    label(&other.grant)
                )
            }));
        }
        for (name, secret) in &effective.services.secrets {
            let is_open = |host: &&String| {
                scope
                    .reach(&Subject::host(&host.replace('*', "any"), Some(443)))
                    .intersects(rights::CONNECT)
            };
            let closed = secret.all_hosts().filter(|host| !is_open(host));
            warnings.extend(closed.map(|host| {
                format!("secrets.{name} opens no connection; add \"dns:{host}:443\" to net.connect")
            }));
        }
        http_rules(effective, scope, &mut warnings);
        for (path, right, what) in WAYS_OUT {
            let path = context.locate(path);
            if let Ok(allowed) = scope.check(now, &Subject::path(path.as_bytes()), right, false) {
                warnings.push(format!(
                    "{} is a way out of the run: it opens {what} ({path})",
                    label(&allowed.capability.grant)
                ));
            }
        }
    })?;
    models(effective, &mut warnings);
    if !effective.ceilings.is_empty() {
        warnings.extend(ceiling_warnings(effective)?);
    }
    let mut seen = HashSet::new();
    warnings.retain(|warning| seen.insert(warning.clone()));
    Ok(warnings)
}
