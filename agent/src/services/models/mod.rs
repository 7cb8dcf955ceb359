//! The model gateway: a run talks plain HTTP to the broker, which adds the key and counts the
//! tokens.

mod bound;
mod exchange;
mod usage;

use std::convert::Infallible;
use std::rc::Rc;

use beadle_authority::budget::Budget;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::Api;
use beadle_common::rights::INFER;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;

use super::net::http::{HttpClient, endpoint};
use super::net::routes::Routes;
use super::net::{Gateway, NetworkParts};
use super::secrets::Secrets;
use crate::decide::{Actor, Decisions, Pipeline, Run};
use crate::enforce::Pending;

const INPUT: &[Budget] = &[Budget::TokensIn, Budget::Tokens];
const OUTPUT: &[Budget] = &[Budget::TokensOut, Budget::Tokens];
/// Clients insist on a key, and the broker ignores it.
const PLACEHOLDER_KEY: &str = "beadle-placeholder-key";

/// What a request is for.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Endpoint {
    Messages,
    /// Free of charge.
    CountTokens,
    Chat,
    Responses,
}

impl Endpoint {
    /// Also gives the path at the provider.
    fn of(path: &str) -> Option<(Self, &'static str)> {
        Some(match path {
            "/anthropic/v1/messages" => (Self::Messages, "/v1/messages"),
            "/anthropic/v1/messages/count_tokens" => {
                (Self::CountTokens, "/v1/messages/count_tokens")
            }
            "/openai/v1/chat/completions" => (Self::Chat, "/v1/chat/completions"),
            "/openai/v1/responses" => (Self::Responses, "/v1/responses"),
            _ => return None,
        })
    }
}

/// Is the run under a token budget whose policy wants every cost bounded?
fn must_bound(run: &Run) -> bool {
    run.lineage().map(|run| &run.spec.policy).any(|policy| {
        !policy.allows_unbounded()
            && INPUT.iter().chain(OUTPUT).any(|budget| policy.budgets.contains_key(budget))
    })
}

/// Refuses a direct connection to a provider, on which tokens could not be counted.
fn bypass(run: &Run, host: &str, port: u16) -> Option<Refusal> {
    let named =
        run.lineage().flat_map(|run| run.spec.policy.services.infer.providers.values().cloned());
    let mut providers = named
        .chain(Api::ALL.map(Api::usual_provider))
        .filter_map(|provider| provider.url.parse().ok());
    let is_provider =
        must_bound(run) && providers.any(|url| endpoint(&url) == (host.to_owned(), port));
    is_provider.then(|| {
        Reason::Denied.because(format!("tokens sent straight to {host} cannot be counted; use ANTHROPIC_BASE_URL or OPENAI_BASE_URL, or set infer.allow_unbounded"))
    })
}

pub struct Models {
    pipeline: Rc<Pipeline>,
    routes: Rc<Routes>,
    http: Rc<HttpClient>,
    secrets: Rc<Secrets>,
    port: u16,
}

impl Models {
    pub fn new(
        decisions: &Decisions,
        network: &NetworkParts,
        secrets: Rc<Secrets>,
        port: u16,
    ) -> Self {
        Self {
            pipeline: decisions.pipeline.clone(),
            routes: network.routes.clone(),
            http: network.http.clone(),
            secrets,
            port,
        }
    }

    /// Points the SDKs at the gateway, for a run that may use a model.
    pub fn variables(&self, run: &Run) -> Vec<(String, String)> {
        let policy = &run.spec.policy;
        if policy.services.infer.providers.is_empty()
            && policy.grants.iter().all(|grant| grant.rights() != INFER)
        {
            return Vec::new();
        }
        let base = format!("http://127.0.0.1:{}", self.port);
        let variables = [
            ("ANTHROPIC_BASE_URL", format!("{base}/anthropic")),
            ("OPENAI_BASE_URL", format!("{base}/openai/v1")),
            ("ANTHROPIC_API_KEY", PLACEHOLDER_KEY.into()),
            ("OPENAI_API_KEY", PLACEHOLDER_KEY.into()),
        ];
        variables.map(|(name, value)| (name.into(), value)).into()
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
            let this = &self;
            let service = service_fn(|request| async move {
                Ok::<_, Infallible>(this.exchange(run, actor, request).await)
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
