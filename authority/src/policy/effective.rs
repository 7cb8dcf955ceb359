//! A policy as it applies to one run, with the sections that the broker serves itself: tools, WASM,
//! models and secrets.

use std::collections::{BTreeMap, BTreeSet};

use beadle_common::rights;
use serde::{Deserialize, Serialize};

use super::price::PriceList;
use super::proxy::Proxy;
use crate::budget::Budgets;
use crate::capability::{Grant, Restriction};
use crate::http::{RuleSet, Rules};
use crate::pattern::matches_name;

/// A policy with its profiles, variables and links resolved: what the broker mints from and logs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Effective {
    pub file: String,
    pub description: String,
    pub grants: Vec<Grant>,
    pub restrictions: Vec<Restriction>,
    pub exec_listed: bool,
    pub environment: Environment,
    pub services: Services,
    pub budgets: Budgets,
    /// `"enforcer": "ebpf"`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_ebpf: bool,
    /// `"audit": false`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub forbids_audit: bool,
    /// `net.proxy`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proxy: Option<Proxy>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
    /// `net.http`.
    #[serde(skip_serializing_if = "Rules::is_empty")]
    pub http: Rules,
    /// The names of the files and flags after the first, which is `file`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<String>,
    /// The ways to the files that it was built from.
    #[serde(skip)]
    pub paths: Vec<String>,
    /// The host's as the run started, and any other that a run above it started under. Only the
    /// broker's word counts here.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ceilings: Vec<Ceiling>,
    /// The repository whose config may change, in the ways that [`crate::git::change`] lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repository: Option<String>,
}

impl Effective {
    pub fn source(&self, source: usize) -> &str {
        source.checked_sub(1).and_then(|at| self.sources.get(at)).unwrap_or(&self.file)
    }

    /// Does a file rule need the broker before the call returns?
    pub fn is_mediated(&self) -> bool {
        self.grants.iter().any(Grant::is_mediated)
    }

    pub fn has_profile(&self, name: &str) -> bool {
        self.grants.iter().any(|grant| {
            grant.is_profile() && grant.resource.strip_prefix("profile:") == Some(name)
        })
    }

    /// `run --strict`.
    pub fn mediate_all(&mut self) {
        self.grants
            .iter_mut()
            .filter(|grant| !grant.base)
            .for_each(|grant| grant.limits.mediate = true);
    }
}

/// The host's ceiling, as it applies to one run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Ceiling(pub Effective);

/// The `${STATE}` parts of its project's folder that a run can reach.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub folder: String,
    pub parts: BTreeSet<String>,
}

impl Grant {
    pub fn is_mediated(&self) -> bool {
        self.limits.is_mediated() && self.rights().intersects(rights::CONTENT)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Environment {
    /// Names, with `*` as a wildcard.
    pub pass: Vec<String>,
    pub set: BTreeMap<String, String>,
}

const DEFAULT_NONCE_TTL_SECS: u64 = 30;

/// The WASI calls that each name in `wasm.hostcalls` stands for. Every module gets the first set:
/// its arguments and standard streams.
pub(super) const HOSTCALLS: [(&str, &str); 6] = [
    (
        "stdio",
        "args_get args_sizes_get environ_get environ_sizes_get fd_read fd_write fd_close fd_seek fd_tell fd_fdstat_get \
         fd_filestat_get fd_prestat_get fd_prestat_dir_name proc_exit sched_yield",
    ),
    ("clock", "clock_res_get clock_time_get"),
    ("sleep", "poll_oneoff"),
    ("random", "random_get"),
    (
        "fs_read",
        "path_open path_filestat_get path_readlink fd_readdir fd_pread fd_advise fd_fdstat_set_flags fd_renumber",
    ),
    (
        "fs_write",
        "path_open path_create_directory path_remove_directory path_unlink_file path_rename path_link path_symlink \
         path_filestat_set_times fd_pwrite fd_allocate fd_sync fd_datasync fd_filestat_set_size fd_filestat_set_times \
         fd_fdstat_set_flags",
    ),
];

/// The names in `wasm.hostcalls` that would allow a WASI call.
pub fn hostcalls(call: &str) -> impl Iterator<Item = &'static str> {
    HOSTCALLS
        .into_iter()
        .filter(move |(_, calls)| calls.split(' ').any(|known| known == call))
        .map(|(name, _)| name)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Server {
    pub command: Vec<String>,
    /// In place of a command: a directory of WASI modules, each of them a tool.
    pub wasm: Option<String>,
    /// In place of a command: a remote server's address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// The stored secret that holds a remote server's bearer token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// The SHA-256 of each tool's definition, by the tool's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pin: Option<BTreeMap<String, String>>,
    /// A file, relative to the policy that names it.
    pub policy: Option<String>,
    /// How long it may stay silent over a request.
    pub timeout_ms: Option<u64>,
    /// Its command and its policy, as the launcher worked them out when the run started.
    pub resolved: Option<Box<(Vec<String>, Effective)>>,
}

/// The wire format that a provider speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Api {
    Anthropic,
    OpenAi,
    Gemini,
}

impl Api {
    pub const ALL: [Self; 3] = [Self::Anthropic, Self::OpenAi, Self::Gemini];

    pub fn name(self) -> &'static str {
        match self {
            Self::Anthropic => "anthropic",
            Self::OpenAi => "openai",
            Self::Gemini => "gemini",
        }
    }

    pub fn usual_provider(self) -> Provider {
        let url = match self {
            Self::Anthropic => "https://api.anthropic.com",
            Self::OpenAi => "https://api.openai.com",
            Self::Gemini => "https://generativelanguage.googleapis.com",
        };
        Provider { url: url.into(), secret: Some(self.name().into()) }
    }

    /// Where calls with a subscription's login go.
    pub fn login_url(self) -> &'static str {
        match self {
            Self::Anthropic => "https://api.anthropic.com",
            Self::OpenAi => "https://chatgpt.com/backend-api/codex",
            Self::Gemini => "https://cloudcode-pa.googleapis.com",
        }
    }
}

/// What the launcher lends the broker, in place of a stored secret.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Lent {
    Key,
    Login,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Provider {
    pub url: String,
    pub secret: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Secret {
    pub env: Option<String>,
    pub hosts: Vec<String>,
    /// More hosts, and the only requests to them that get the value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<RuleSet>,
}

impl Secret {
    /// The patterns of the hosts that get its value.
    pub fn all_hosts(&self) -> impl Iterator<Item = &String> {
        let rules = self.http.iter().flat_map(|set| &set.rules);
        self.hosts.iter().chain(rules.map(|rule| &rule.host))
    }

    pub fn has_hosts(&self) -> bool {
        self.all_hosts().next().is_some()
    }

    /// `host` must be normalised.
    pub fn goes_to(&self, host: &str) -> bool {
        self.all_hosts().any(|pattern| matches_name(pattern, host))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Wasm {
    pub modules: Vec<String>,
    pub hostcalls: Vec<String>,
    /// For one call; about one for each instruction.
    pub fuel: Option<u64>,
    pub memory_bytes: Option<u64>,
}

impl Wasm {
    pub fn fuel(&self) -> u64 {
        self.fuel.unwrap_or(1_000_000_000)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes.unwrap_or(64 << 20)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inference {
    pub max_tokens: Option<u64>,
    pub providers: BTreeMap<Api, Provider>,
    /// Under a token budget, also allow what it cannot bound.
    pub allow_unbounded: bool,
    /// Patterns of the types of tools that may run at the provider.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub provider_tools: Vec<String>,
    /// One list for each file that has some.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub prices: Vec<PriceList>,
    /// No policy says this: the launcher does, for a coding agent's profile.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub lent: BTreeMap<Api, Lent>,
}

impl Inference {
    /// A policy that names no provider means the usual ones. What is lent goes to no other.
    pub fn provider(&self, api: Api) -> Option<Provider> {
        match self.lent.get(&api) {
            Some(Lent::Key) => Some(Provider { secret: None, ..api.usual_provider() }),
            Some(Lent::Login) => Some(Provider { url: api.login_url().into(), secret: None }),
            None if self.providers.is_empty() => Some(api.usual_provider()),
            None => self.providers.get(&api).cloned(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Services {
    pub servers: BTreeMap<String, Server>,
    pub(super) nonce_ttl_secs: Option<u64>,
    pub wasm: Wasm,
    pub infer: Inference,
    pub secrets: BTreeMap<String, Secret>,
}

impl Services {
    pub fn nonce_ttl_secs(&self) -> u64 {
        self.nonce_ttl_secs.unwrap_or(DEFAULT_NONCE_TTL_SECS)
    }

    /// A sub-run's services: its parent's, with the tighter of each limit. It may restate, not add.
    pub fn under(&self, parent: &Self) -> Result<Self, String> {
        fn within<K: Ord, V: PartialEq>(own: &BTreeMap<K, V>, parent: &BTreeMap<K, V>) -> bool {
            own.iter().all(|(name, value)| parent.get(name) == Some(value))
        }
        let is_parents = |(name, own): (&String, &Server)| {
            parent
                .servers
                .get(name)
                .is_some_and(|server| Server { resolved: None, ..server.clone() } == *own)
        };
        let checks = [
            ("tools.servers", self.servers.iter().all(is_parents)),
            ("secrets", within(&self.secrets, &parent.secrets)),
            ("infer.providers", within(&self.infer.providers, &parent.infer.providers)),
            ("infer.allow_unbounded", !self.infer.allow_unbounded || parent.infer.allow_unbounded),
            ("infer.provider_tools", parent.infer.covers_tools_of(&self.infer)),
            ("wasm", self.wasm == Wasm::default() || self.wasm == parent.wasm),
        ];
        if let Some((key, _)) = checks.iter().find(|(_, holds)| !holds) {
            return Err(format!("{key}: a sub-run inherits this and cannot add to it; remove it"));
        }
        let mut services = parent.clone();
        services.nonce_ttl_secs =
            Some(self.nonce_ttl_secs.unwrap_or(u64::MAX).min(parent.nonce_ttl_secs()));
        services.infer.max_tokens =
            self.infer.max_tokens.into_iter().chain(parent.infer.max_tokens).min();
        services.infer.allow_unbounded = self.infer.allow_unbounded;
        services.infer.provider_tools.clone_from(&self.infer.provider_tools);
        let added = self.infer.prices.iter().filter(|list| !parent.infer.prices.contains(list));
        services.infer.prices.extend(added.cloned());
        Ok(services)
    }
}
