//! The model gateway: a run talks plain HTTP to the broker, which adds the key and counts the
//! tokens.

mod account;
mod admit;
mod call;
mod connections;
mod endpoint;
mod events;
mod exchange;
mod forward;
mod headers;
mod limit;
mod loans;
mod parts;
mod reply;
mod splice;
mod survey;
mod usage;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use beadle_authority::budget::{Budget, UNLIMITED};
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::{Api, Effective, Lent};
use beadle_common::rights::INFER;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;

use self::account::Accounts;
use self::connections::Connections;
use self::loans::Loans;
use self::parts::Parts;
use super::net::{Gateway, NetworkParts, http};
use super::secrets::Secrets;
use crate::decide::{Actor, Decisions, PerRun, Run};
use crate::enforce::Pending;

/// The variables in which an API's clients look for its URL and its key.
pub fn variable_names(api: Api) -> [&'static str; 2] {
    match api {
        Api::Anthropic => ["ANTHROPIC_BASE_URL", "ANTHROPIC_API_KEY"],
        Api::OpenAi => ["OPENAI_BASE_URL", "OPENAI_API_KEY"],
        Api::Gemini => ["GOOGLE_GEMINI_BASE_URL", "GEMINI_API_KEY"],
    }
}

/// A policy that names only other providers may reach Gemini by its own rules.
fn apis_of(policy: &Effective) -> impl Iterator<Item = Api> {
    let infer = &policy.services.infer;
    Api::ALL.into_iter().filter(move |api| *api != Api::Gemini || infer.provider(*api).is_some())
}

/// Refuses a direct connection to a provider, on which tokens could not be counted.
fn bypass(run: &Run, host: &str, port: u16) -> Option<Refusal> {
    let named = run.lineage().flat_map(|run| run.spec.policy.services.infer.providers.clone());
    let usual = run.lineage().flat_map(|run| apis_of(&run.spec.policy));
    let usual = usual.map(|api| (api, api.usual_provider()));
    let infer = &run.spec.policy.services.infer;
    let usual = usual.chain(infer.lent.keys().filter_map(|&api| Some((api, infer.provider(api)?))));
    let is_it =
        |url: &str| url.parse().is_ok_and(|url| http::endpoint(&url) == (host.to_owned(), port));
    let (api, _) =
        admit::must_bound(run).then(|| named.chain(usual).find(|(_, it)| is_it(&it.url)))??;
    Some(Reason::Denied.because(format!(
        "tokens sent straight to {host} cannot be counted; use {}, or set infer.allow_unbounded",
        variable_names(api)[0]
    )))
}

pub struct Models {
    parts: Rc<Parts>,
    port: u16,
}

impl Models {
    pub fn new(
        decisions: &Decisions,
        network: &NetworkParts,
        secrets: Rc<Secrets>,
        port: u16,
    ) -> Self {
        let parts = Parts {
            pipeline: decisions.pipeline.clone(),
            capabilities: decisions.capabilities.clone(),
            routes: network.routes.clone(),
            secrets,
            loans: Loans::default(),
            connections: Connections::new(network.http.clone(), network.routes.clone()),
            accounts: Accounts::default(),
            habits: PerRun::default(),
        };
        Self { parts: Rc::new(parts), port }
    }

    /// Points the SDKs at the gateway, for a run that may use a model.
    pub fn variables(&self, policy: &Effective) -> Vec<(String, String)> {
        if policy.services.infer.providers.is_empty()
            && policy.grants.iter().all(|grant| !grant.rights().contains(INFER))
        {
            return Vec::new();
        }
        let of = |api: Api| {
            let version = if api == Api::OpenAi { "/v1" } else { "" };
            let url = format!("http://127.0.0.1:{}/{}{version}", self.port, api.name());
            let ([url_name, key_name], key) = (variable_names(api), headers::PLACEHOLDER_KEY);
            let is_login = policy.services.infer.lent.get(&api) == Some(&Lent::Login);
            let mut pairs = vec![(url_name, &*url)];
            // With a login these clients write their requests differently, so they must know.
            match api {
                Api::Anthropic if is_login => pairs.push(("CLAUDE_CODE_OAUTH_TOKEN", key)),
                Api::Gemini if is_login => pairs.extend([
                    ("CODE_ASSIST_ENDPOINT", &*url),
                    ("GOOGLE_GENAI_USE_GCA", "true"),
                    ("GOOGLE_CLOUD_ACCESS_TOKEN", key),
                ]),
                _ => pairs.push((key_name, key)),
            }
            Vec::from_iter(pairs.into_iter().map(|(name, value)| (name.into(), value.into())))
        };
        apis_of(policy).flat_map(of).collect()
    }

    pub fn loans(&self) -> &Loans {
        &self.parts.loans
    }

    /// A broker that knew no budget in money has left that meter's limit at 0.
    pub fn restore(&self, run: &Run) {
        let limit = run.spec.policy.budgets.get(&Budget::CostNanoUsd).copied();
        let meter = &run.confinement.meters()[Budget::CostNanoUsd as usize];
        meter.limit.store(limit.unwrap_or(UNLIMITED), SeqCst);
    }
}

impl Gateway for Models {
    fn port(&self) -> u16 {
        self.port
    }

    fn serve<'a>(
        self: Rc<Self>,
        run: &'a Rc<Run>,
        actor: &'a Actor,
        client: TcpStream,
    ) -> Pending<'a, ()> {
        Box::pin(async move {
            let parts = &self.parts;
            let service = service_fn(|request| async move {
                Ok::<_, Infallible>(exchange::exchange(parts, run, actor, request).await)
            });
            let served = http1::Builder::new()
                .timer(TokioTimer::new())
                .serve_connection(TokioIo::new(client), service);
            tokio::select! { _ = served => (), () = run.closing() => () }
        })
    }

    fn forbids(&self, run: &Run, host: &str, port: u16) -> Option<Refusal> {
        bypass(run, host, port)
    }
}
