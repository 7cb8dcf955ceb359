//! From a request to a permission: the rules, the counter, the wait for room, and the decision.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use beadle_authority::budget::Budget;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::{Pattern, Subject};
use beadle_authority::policy::{Api, Lent, Provider, Rates};
use beadle_common::rights::INFER;
use http_body_util::{BodyExt, Limited};
use hyper::{HeaderMap, Uri};
use zeroize::Zeroizing;

use super::account::{Charge, Hold, Need};
use super::call::Call;
use super::endpoint::Purpose;
use super::limit::Habits;
use super::parts::{Parts, work_on};
use super::{headers, usage};
use crate::decide::{Actor, Permission, Request, Run};
use crate::events::decision::{Details, ModelBound};
use crate::events::error::failed;
use crate::services::net::ceiling::Server;
use crate::services::net::http;

/// A lower bound is taken as it is: the counter could not save much.
const WORTH_COUNTING: u64 = 4096;
/// The largest context of any model, and so the most that a document or a recording can cost.
const CONTEXT: u64 = 1_100_000;
const COUNTER_PATIENCE: Duration = Duration::from_secs(60);
/// A call that has waited longer borrows its token again: it may have expired or been withdrawn.
const LOAN_TIME: Duration = Duration::from_secs(1);
const MAX_COUNT_BYTES: usize = 64 << 10;

/// Is the run under a budget whose policy wants every cost bounded?
pub fn must_bound(run: &Run) -> bool {
    let mut policies = run.lineage().map(|run| &run.spec.policy);
    policies.any(|policy| policy.budgets_models() && !policy.allows_unbounded())
}

/// The highest price that the run, or any that pays for it, gives.
pub fn rates_of(run: &Run, model: &str) -> Result<Option<Rates>, Refusal> {
    run.lineage().try_fold(None, |highest: Option<Rates>, run| {
        Ok(highest.into_iter().chain(run.spec.policy.rates_of(model)?).reduce(Rates::max))
    })
}

/// Where a call goes, and with what.
pub struct Upstream {
    provider: Provider,
    pub url: Uri,
    pub headers: HeaderMap,
    pub key: Option<Zeroizing<String>>,
    lent: Option<Lent>,
    /// It has no counter, takes no limit on output, and may not say that its answer is a stream.
    pub is_chatgpt: bool,
}

/// How a call is kept within the budgets.
#[derive(Default)]
pub struct Plan {
    pub charge: Charge,
    /// Its limit on output, if anything sets one, and what was assumed of the server.
    pub limit: Option<(u64, Habits)>,
    /// Those of the dearest model that it names.
    pub rates: Option<Rates>,
    /// The server has turned down the first assumption.
    pub is_adapted: bool,
}

pub struct Admitted {
    pub permission: Permission,
    pub hold: Option<Hold>,
    pub upstream: Upstream,
    pub plan: Plan,
    began: Instant,
}

pub struct Admission<'a> {
    pub parts: &'a Parts,
    pub run: &'a Rc<Run>,
    pub actor: &'a Actor,
    pub call: &'a Arc<Call>,
    pub client_headers: &'a HeaderMap,
}

impl Admission<'_> {
    fn models(&self) -> impl Iterator<Item = &String> {
        [&self.call.model].into_iter().chain(&self.call.survey.models)
    }

    /// The list of models needs a capability for any one of them. A pattern matches its own text.
    fn any_allowed_model(&self) -> Option<String> {
        let (scope, ceilings) = (self.run.scope(), &self.run.spec.policy.ceilings);
        let held = scope.held.iter().map(|one| &one.grant);
        let grants = held.chain(ceilings.iter().flat_map(|one| &one.0.grants));
        let rules = grants.flat_map(|grant| &grant.rules).filter(|rule| rule.rights == INFER);
        let mut names = rules.flat_map(|rule| &rule.patterns).map(Pattern::written);
        names.find(|name| self.parts.allows(self.run, name))
    }

    /// Its target is the first model that the rules refuse, so that `why` names that one.
    fn request(&self, bound: Option<ModelBound>) -> Request {
        let Call { endpoint, model, hash, survey, .. } = &**self.call;
        let without_model = match endpoint.purpose {
            Purpose::Account(method) => Some(method),
            Purpose::Describe if model.is_empty() => Some("*"),
            _ => None,
        };
        let action = endpoint.api.name();
        let mut request = if let Some(target) = without_model {
            let any = self.any_allowed_model().unwrap_or("*".into());
            Request::new(INFER, Subject::model(&any), action, target.as_bytes(), self.actor)
        } else {
            let target = self.models().find(|it| !self.parts.allows(self.run, it)).unwrap_or(model);
            Request::new(INFER, Subject::model(model), action, target.as_bytes(), self.actor)
        };
        request.subjects.extend(survey.models.iter().map(|model| Subject::model(model)));
        let tools = survey.provider_tools.iter();
        request.with(Details::ModelCall {
            request_hash: hash.clone(),
            bound,
            provider_tools: tools
                .map(|(kind, host)| format!("{kind} {host}").trim_end().into())
                .collect(),
            other_models: survey.models.iter().cloned().collect(),
        })
    }

    /// Checks all that does not depend on what the budgets have left.
    async fn upstream(&self) -> Result<Upstream, Refusal> {
        let (run, Call { endpoint, survey, .. }) = (self.run, &**self.call);
        let (api, policy) = (endpoint.api, &run.spec.policy);
        let provider = policy.services.infer.provider(api).ok_or_else(|| {
            Reason::Missing.because(format!("add \"{}\" to infer.providers", api.name()))
        })?;
        let lent = policy.services.infer.lent.get(&api).copied();
        let is_login = lent == Some(Lent::Login);
        if endpoint.is_wrapped != (is_login && api == Api::Gemini) {
            return Err(Reason::UnknownMethod.because(
                "a Google login serves only Code Assist, and a key only Gemini's own API; \
                 `beadle secret set gemini` stores a key",
            ));
        }
        let url: Uri = endpoint.url(&provider.url).parse().map_err(failed)?;
        let (host, port) = http::endpoint(&url);
        Server::provider(run, (&host, port)).screen(run, true)?;
        policy.require_key_may_go(&provider, &host)?;
        // A tool server has its own policy, but the budgets above it pay for its tools.
        let paying =
            run.lineage().skip(1).map(|it| &it.spec.policy).filter(|it| it.budgets_models());
        for policy in [policy].into_iter().chain(paying) {
            for (kind, _) in &survey.provider_tools {
                policy.require_provider_tool(kind)?;
            }
        }
        let must_bound = endpoint.purpose == Purpose::Generate && must_bound(run);
        if let Some(what) = survey.unbounded.as_ref().filter(|_| must_bound) {
            return Err(Reason::Budget.because(format!(
                "the cost of {what} cannot be bounded; leave it out, or set infer.allow_unbounded"
            )));
        }
        let (key, account) = match &provider.secret {
            Some(name) => (Some(self.parts.secrets.value_of(run, name)?), None),
            None if lent.is_some() => {
                let credential = self.parts.loans.borrow(run, api).await?;
                (Some(Zeroizing::new(credential.token)), credential.account)
            }
            None => (None, None),
        };
        let headers = match key.as_deref().map(String::as_str) {
            Some(token) if is_login => {
                headers::for_login(self.client_headers, token, account.as_deref())?
            }
            key => headers::for_provider(api, self.client_headers, key)?,
        };
        let is_chatgpt = is_login && api == Api::OpenAi;
        Ok(Upstream { provider, url, headers, key, lent, is_chatgpt })
    }

    /// Asks the provider how long the input is, which is a call like any other. `None` if it does
    /// not say.
    async fn count(&self, upstream: &Upstream) -> Result<Option<u64>, Refusal> {
        let Self { parts, run, call, .. } = *self;
        let Some(counter) = call.endpoint.counter().filter(|_| !upstream.is_chatgpt) else {
            return Ok(None);
        };
        let url = counter.url(&upstream.provider.url).parse().map_err(failed)?;
        let whole = call.clone();
        let (body, left_out) = work_on(run, call.text.len(), move || whole.for_counter()).await?;
        let mut request = self.request(None);
        request.access.op = "infer.count".into();
        let permission = parts.pipeline.decide(run, request).await?;
        let asking = async {
            let sending = parts.connections.send(run, &permission, (&url, &upstream.headers), body);
            let (response, connection) = sending.await.ok()?;
            let (head, body) = response.into_parts();
            let body = Limited::new(body, MAX_COUNT_BYTES).collect().await.ok()?.to_bytes();
            parts.connections.keep(run, &permission, connection);
            usage::counted(&body).filter(|count| head.status.is_success() && *count > 0)
        };
        let count = tokio::select! {
            count = tokio::time::timeout(COUNTER_PATIENCE, asking) => count.ok().flatten(),
            refusal = parts.routes.lapse(run, &permission) => return Err(refusal),
        };
        // Providers call their counts estimates.
        Ok(count.map(|count| count + count / 32 + 64 + left_out))
    }

    async fn plan(&self, upstream: &Upstream) -> Result<Plan, Refusal> {
        let Self { parts, run, call, .. } = *self;
        if call.endpoint.purpose != Purpose::Generate
            || !self.models().all(|it| parts.allows(run, it))
        {
            return Ok(Plan::default());
        }
        let prices =
            self.models().map(|model| rates_of(run, model)).collect::<Result<Vec<_>, _>>()?;
        let rates = prices.into_iter().flatten().reduce(Rates::max);
        let is_limited = |budgets: &[Budget]| run.ledger.is_limited(budgets);
        let needs_count = call.survey.needs_count && must_bound(run);
        let mut need = Need {
            input: call.survey.tokens.max(if needs_count { CONTEXT } else { 0 }),
            wanted: 0,
            least: 0,
            choices: 1,
            rates: rates.unwrap_or_default(),
            caches_long: call.survey.caches_long,
        };
        let (per_call, mut habits) = (run.spec.policy.services.infer.max_tokens, None);
        if per_call.is_some()
            || is_limited(&[Budget::TokensOut, Budget::Tokens, Budget::CostNanoUsd])
        {
            let (limit, endpoint) = (call.limit.as_ref().map_err(Refusal::clone)?, &call.endpoint);
            let is_usual = upstream.lent.is_some()
                || upstream.url.host()
                    == endpoint.api.usual_provider().url.strip_prefix("https://");
            let key = (upstream.url.path().to_owned(), call.model.clone());
            let known = parts.habits.of(run).borrow().get(&key).copied();
            let known = *habits.insert(known.unwrap_or(Habits::assumed(
                endpoint.format,
                &call.model,
                is_usual,
            )));
            (need.wanted, need.least, need.choices) =
                (limit.wanted(per_call, known), limit.least(), limit.choices);
            if upstream.is_chatgpt {
                (need.wanted, need.least) =
                    (known.longest.min(per_call.unwrap_or(u64::MAX)), known.longest);
                habits = None;
            }
            if need.wanted < need.least {
                return Err(Reason::Denied.because(format!(
                    "infer.max_tokens is {}, and this request needs room for {}",
                    need.wanted, need.least
                )));
            }
        }
        let count_decides = parts.accounts.turns_on_input(run, need);
        let pays_for_input = is_limited(&[Budget::TokensIn, Budget::Tokens, Budget::CostNanoUsd]);
        if pays_for_input && need.input > WORTH_COUNTING && (needs_count || count_decides) {
            need.input = self.count(upstream).await?.unwrap_or(need.input);
        }
        let limit = parts.accounts.wait_for_room(run, need).await?;
        Ok(Plan {
            charge: need.charge(limit),
            limit: habits.map(|habits| (limit, habits)),
            rates,
            is_adapted: false,
        })
    }

    /// `gone` ends when nobody waits for the answer any more. A refusal is logged.
    pub async fn decide(&self, gone: impl Future<Output = ()>) -> Result<Admitted, Refusal> {
        let Self { parts, run, .. } = *self;
        let began = Instant::now();
        let preparing = async {
            let upstream = self.upstream().await?;
            Ok((self.plan(&upstream).await?, upstream))
        };
        let prepared: Result<_, Refusal> = tokio::select! {
            biased;
            prepared = preparing => prepared,
            () = run.closing() => Err(Reason::Revoked.because("the run ended")),
            () = gone => Err(Reason::Failed.because("the client left before its call could start")),
        };
        let (plan, upstream) = match prepared {
            Ok(both) => both,
            Err(refusal) => {
                let request = Request { veto: Some(refusal.clone()), ..self.request(None) };
                return Err(parts.pipeline.decide(run, request).await.err().unwrap_or(refusal));
            }
        };
        let bound = ModelBound {
            reserved_in: plan.charge.input,
            reserved_out: plan.charge.output,
            reserved_usd: plan.rates.map(|_| Budget::CostNanoUsd.shown(plan.charge.cost)),
            secret: upstream.provider.secret.clone(),
            lent: upstream.lent,
        };
        let request = Request { costs: plan.charge.costs(), ..self.request(Some(bound)) };
        let hold = Some(parts.accounts.hold(run, plan.charge));
        let permission = parts.pipeline.decide(run, request).await?;
        Ok(Admitted { permission, hold, upstream, plan, began })
    }

    /// The last check before the call is sent.
    pub async fn renew_loan(&self, admitted: &mut Admitted) -> Result<(), Refusal> {
        if admitted.upstream.lent.is_some() && admitted.began.elapsed() > LOAN_TIME {
            admitted.upstream = self.upstream().await?;
        }
        Ok(())
    }
}
