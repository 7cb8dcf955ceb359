//! One call of a model: decide, forward, and settle.

use std::io;
use std::rc::Rc;

use beadle_authority::canonical;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::{Api, Provider};
use beadle_common::rights::INFER;
use http_body_util::channel::{Channel, Sender};
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1;
use hyper::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, HeaderValue, TRANSFER_ENCODING,
};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::oneshot;
use zeroize::Zeroizing;

use super::bound::{Input, clamp_output};
use super::usage::{Events, Usage, is_turned_down};
use super::{Endpoint, INPUT, Models, OUTPUT, must_bound};
use crate::decide::{Actor, MemoryShare, Permission, Request, Run};
use crate::events::decision::{Details, ModelBound, ModelEnd, Outcome};
use crate::events::error::{failed, spawn_blocking};
use crate::services::net::MAX_PER_RUN;
use crate::services::net::ceiling::Server;
use crate::services::net::http;
use crate::services::secrets::scrub;

/// For a request, a whole response, or one event: the providers' own limit.
const MAX_BYTES: usize = 32 << 20;
/// Parsing more than this would hold up other runs' decisions, so another thread does it.
const LONG_BODY: usize = 256 << 10;

type Reply = Response<Either<Full<Bytes>, Channel<Bytes, io::Error>>>;

/// In the provider's own shape. Only a provider that cannot be reached is worth another try.
fn error_reply(api: Api, refusal: &Refusal, is_passing: bool) -> Reply {
    let (status, kind) = match refusal.reason {
        _ if is_passing => (StatusCode::BAD_GATEWAY, "api_error"),
        Reason::Malformed => (StatusCode::BAD_REQUEST, "invalid_request_error"),
        Reason::UnknownMethod => (StatusCode::NOT_FOUND, "not_found_error"),
        _ => (StatusCode::FORBIDDEN, "permission_error"),
    };
    let message = format!("Beadle: {refusal}");
    let body = match api {
        Api::Anthropic => json!({"type": "error", "error": {"type": kind, "message": message}}),
        Api::OpenAi => {
            json!({"error": {"message": message, "type": kind, "param": null, "code": refusal.reason}})
        }
    };
    let mut reply = Response::new(Either::Left(Full::from(body.to_string())));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    reply.headers_mut().insert(
        "x-should-retry",
        HeaderValue::from_static(if is_passing { "true" } else { "false" }),
    );
    reply
}

/// Gives the body, and the share of the run's memory that it takes.
async fn read_json(body: Incoming, run: &Rc<Run>) -> Result<(Value, MemoryShare), Refusal> {
    let mut share = run.memory.share();
    let malformed = |cause: &dyn std::fmt::Display| {
        Reason::Malformed.because(format!(
            "the body is not JSON of up to 32 MiB with one meaning: {:.200}",
            cause.to_string()
        ))
    };
    let (mut body, mut text) = (Limited::new(body, MAX_BYTES), Vec::new());
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|error| malformed(&error))?.into_data().unwrap_or_default();
        share.grow(data.len())?;
        text.extend_from_slice(&data);
    }
    share.grow_to_parse(&text)?;
    let is_long = text.len() > LONG_BODY;
    let parse = move || {
        canonical::parse_unique(&String::from_utf8_lossy(&text)).map_err(|error| malformed(&error))
    };
    if !is_long {
        return parse().map(|body| (body, share));
    }
    // The other thread goes on if the client leaves, so the share must not go with this request.
    let run = run.clone();
    let parsing = tokio::task::spawn_local(async move {
        let _turn = run.turn_for_slow_work().await;
        spawn_blocking(parse).await.map(|body| (body, share))
    });
    parsing.await.map_err(failed)?
}

/// A request that is ready for the provider.
struct Prepared {
    endpoint: Endpoint,
    url: Uri,
    request: hyper::Request<Full<Bytes>>,
    key: Option<Zeroizing<String>>,
    /// The client did not ask for the stream's report of usage, and may trip over it.
    hide_usage: bool,
}

fn upstream_request(
    api: Api,
    head: &Parts,
    url: &Uri,
    key: Option<&str>,
    body: String,
) -> Result<hyper::Request<Full<Bytes>>, hyper::http::Error> {
    let target = url.path_and_query().map_or("/", |path| path.as_str());
    let mut request = hyper::Request::post(target)
        .header(HOST, url.authority().map_or("", |host| host.as_str()))
        .header(CONTENT_TYPE, "application/json");
    let is_passed = |name: &str| {
        matches!(name, "accept" | "user-agent")
            || ["anthropic-", "openai-", "x-stainless-"].iter().any(|start| name.starts_with(start))
    };
    for (name, value) in head.headers.iter().filter(|(name, _)| is_passed(name.as_str())) {
        request = request.header(name, value);
    }
    // Anthropic's SDKs differ in the header that they use, so follow the client.
    request = match key {
        Some(key)
            if api == Api::Anthropic
                && (head.headers.contains_key("x-api-key")
                    || !head.headers.contains_key(AUTHORIZATION)) =>
        {
            request.header("x-api-key", key)
        }
        Some(key) => request.header(AUTHORIZATION, format!("Bearer {key}")),
        None => request,
    };
    request.body(body.into())
}

fn url_of(provider: &Provider, path: &str, query: Option<&str>) -> Result<Uri, Refusal> {
    let query = query
        .filter(|query| *query == "beta=true")
        .map_or(String::new(), |query| format!("?{query}"));
    format!("{}{path}{query}", provider.url.trim_end_matches("/v1")).parse().map_err(failed)
}

impl Models {
    /// Bounds the request, and fills in what the pipeline needs to know of it.
    fn prepare(
        &self,
        run: &Run,
        api: Api,
        head: &Parts,
        mut body: Value,
        request: &mut Request,
    ) -> Result<Prepared, Refusal> {
        let (endpoint, path) =
            Endpoint::of(head.uri.path()).filter(|_| head.method == Method::POST).ok_or_else(|| {
                Reason::UnknownMethod.because(format!(
                    "{} {:.80} is not served; the gateway takes Messages, Chat Completions and Responses",
                    head.method,
                    head.uri.path()
                ))
            })?;
        let settings = &run.spec.policy.services.infer;
        let provider = settings.provider(api).ok_or_else(|| {
            Reason::Missing.because(format!("infer.providers has no \"{}\"", api.name()))
        })?;
        let (host, port) = http::endpoint(&url_of(&provider, path, None)?);
        Server::provider(run, (&host, port)).screen(run, true)?;
        run.spec.policy.require_key_may_go(&provider, &host)?;
        let input =
            if endpoint == Endpoint::CountTokens { Input::default() } else { Input::of(&body) };
        if let Some(what) = input.unbounded.filter(|_| must_bound(run)) {
            return Err(Reason::Budget.because(format!(
                "the cost of {what} cannot be bounded; leave it out, or set infer.allow_unbounded"
            )));
        }
        // A fallback is a model that the rules have not seen.
        request.subjects.extend(
            body["fallbacks"]
                .as_array()
                .into_iter()
                .flatten()
                .map(|other| Subject::model(other["model"].as_str().unwrap_or_default())),
        );
        let both = run.ledger.left(&OUTPUT[1..]).saturating_sub(input.tokens);
        let left = run.ledger.is_limited(OUTPUT).then(|| run.ledger.left(&OUTPUT[..1]).min(both));
        let output = clamp_output(endpoint, &mut body, settings.max_tokens, left)?;
        request.costs = vec![(INPUT, input.tokens), (OUTPUT, output)];
        if let Some(Details::ModelCall { bound, .. }) = &mut request.access.details {
            *bound = Some(ModelBound {
                reserved_in: input.tokens,
                reserved_out: output,
                secret: provider.secret.clone(),
            });
        }

        let hide_usage = endpoint == Endpoint::Chat
            && body["stream"] == true
            && body["stream_options"]["include_usage"] != true;
        if hide_usage {
            let options = body["stream_options"].as_object().cloned().unwrap_or_default();
            body["stream_options"] =
                options.into_iter().chain([("include_usage".into(), true.into())]).collect();
        }
        let (url, key) = (
            url_of(&provider, path, head.uri.query())?,
            provider.secret.map(|name| self.secrets.value_of(run, &name)).transpose()?,
        );
        let upstream =
            upstream_request(api, head, &url, key.as_deref().map(String::as_str), body.to_string());
        let request = upstream.map_err(|_| {
            Reason::Failed.because("the provider's key cannot stand in a header; set it again")
        })?;
        Ok(Prepared { endpoint, url, request, key, hide_usage })
    }

    /// With no `totals` the whole reservation stays charged.
    async fn settle(
        &self,
        run: &Run,
        permission: &mut Permission,
        totals: Option<(u64, u64)>,
        end: ModelEnd,
    ) {
        // They are gone once it is settled.
        let Ok([input, output]) = <[_; 2]>::try_from(std::mem::take(&mut permission.reservations))
        else {
            return;
        };
        let (tokens_in, tokens_out) = totals.unwrap_or((input.amount(), output.amount()));
        input.settle(tokens_in);
        output.settle(tokens_out);
        let outcome =
            Outcome::ModelResult { end, tokens_in, tokens_out, settled: totals.is_some() };
        let _ = self.pipeline.conclude(run, permission, outcome, None).await;
    }

    /// Passes each event on as it comes. The account is settled before the client sees the last.
    async fn stream(
        &self,
        run: &Run,
        permission: &mut Permission,
        mut usage: Usage,
        hide_usage: bool,
        mut body: Incoming,
        client: &mut Sender<Bytes, io::Error>,
    ) -> io::Result<()> {
        let (mut events, mut share, mut most) = (Events::default(), run.memory.share(), 0);
        while let Some(frame) =
            body.frame().await.transpose().map_err(io::Error::other)?.filter(|_| most < MAX_BYTES)
        {
            let waiting = events.push(&frame.into_data().unwrap_or_default());
            share.grow(waiting.saturating_sub(most)).map_err(io::Error::other)?;
            most = most.max(waiting);
            for event in events.by_ref() {
                run.memory.share().grow_to_parse(&event).map_err(io::Error::other)?;
                let is_report = usage.event(&event);
                if usage.is_final {
                    self.settle(run, permission, usage.totals(), ModelEnd::Status(200)).await;
                }
                if !(is_report && hide_usage) {
                    client
                        .send_data(event.into())
                        .await
                        .map_err(|_| io::Error::other("the client went away"))?;
                }
            }
        }
        if usage.is_final { Ok(()) } else { Err(io::Error::other("the stream ended early")) }
    }

    async fn forward(
        &self,
        run: &Run,
        permission: &mut Permission,
        prepared: Prepared,
        reply: &mut Option<oneshot::Sender<Reply>>,
    ) -> io::Result<()> {
        let stream = match self.http.reach(run, permission, &prepared.url).await {
            Ok(stream) => stream,
            Err(error) => {
                self.settle(run, permission, Some((0, 0)), ModelEnd::Error(error.to_string()))
                    .await;
                return Err(error);
            }
        };
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        let mut connections = tokio::task::JoinSet::new();
        connections.spawn_local(connection);
        let abandoned = async {
            if let Some(reply) = reply {
                reply.closed().await
            }
        };
        let response = tokio::select! { response = sender.send_request(prepared.request) => response.map_err(io::Error::other)?, () = abandoned => return Err(io::Error::other("the client went away")) };
        let (mut head, body) = response.into_parts();
        [CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION]
            .iter()
            .for_each(|name| drop(head.headers.remove(name)));
        let (mut usage, status) = (Usage::new(prepared.endpoint), head.status);

        if status.is_success()
            && head
                .headers
                .get(CONTENT_TYPE)
                .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
        {
            let (mut client, events) = Channel::new(1);
            drop(
                reply
                    .take()
                    .map(|reply| reply.send(Response::from_parts(head, Either::Right(events)))),
            );
            let streamed =
                self.stream(run, permission, usage, prepared.hide_usage, body, &mut client).await;
            if let Err(error) = &streamed {
                self.settle(run, permission, None, ModelEnd::Error(error.to_string())).await;
                client.abort(io::ErrorKind::UnexpectedEof.into());
            }
            return streamed;
        }
        let mut body =
            Limited::new(body, MAX_BYTES).collect().await.map_err(io::Error::other)?.to_bytes();
        run.memory.share().grow_to_parse(&body).map_err(io::Error::other)?;
        usage.body(&body);
        self.settle(
            run,
            permission,
            usage.totals().or(is_turned_down(status.as_u16()).then_some((0, 0))),
            ModelEnd::Status(status.as_u16()),
        )
        .await;
        if !status.is_success() {
            body = scrub(&String::from_utf8_lossy(&body), prepared.key.as_slice()).into();
        }
        drop(
            reply
                .take()
                .map(|reply| reply.send(Response::from_parts(head, Either::Left(body.into())))),
        );
        Ok(())
    }

    /// Runs apart from the client's connection, so that the account is closed whatever the client
    /// does.
    async fn carry_out(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        (api, head, body): (Api, Parts, Value),
        reply: oneshot::Sender<Reply>,
    ) {
        let model = format!("{:.256}", body["model"].as_str().unwrap_or_default());
        let request =
            Request::new(INFER, Subject::model(&model), api.name(), model.as_bytes(), actor);
        let request_hash = hex::encode(Sha256::digest(body.to_string()));
        let mut request = request.with(Details::ModelCall { request_hash, bound: None });
        let prepared = self.prepare(run, api, &head, body, &mut request);
        request.veto = prepared.as_ref().err().cloned();
        let (mut permission, prepared) = match self
            .pipeline
            .decide(run, request)
            .await
            .and_then(|permission| Ok((permission, prepared?)))
        {
            Ok(both) => both,
            Err(refusal) => return drop(reply.send(error_reply(api, &refusal, false))),
        };
        let (mut reply, watched, provider) = (
            Some(reply),
            permission.without_reservations(),
            prepared.url.host().unwrap_or_default().to_owned(),
        );
        let (refusal, is_passing) = tokio::select! {
            biased;
            outcome = self.forward(run, &mut permission, prepared, &mut reply) => match outcome {
                Ok(()) => return,
                Err(error) => (Reason::Failed.because(format!("the call to {provider} failed: {error}")), true),
            },
            refusal = self.routes.lapse(run, &watched) => (refusal, false),
            () = run.closing() => (Reason::Revoked.because("the run ended"), false),
        };
        self.settle(run, &mut permission, None, ModelEnd::Error(refusal.detail.clone())).await;
        drop(reply.map(|reply| reply.send(error_reply(api, &refusal, is_passing))));
    }

    pub(super) async fn exchange(
        self: &Rc<Self>,
        run: &Rc<Run>,
        actor: &Actor,
        request: hyper::Request<Incoming>,
    ) -> Reply {
        let (head, body) = request.into_parts();
        let api =
            if head.uri.path().starts_with("/anthropic") { Api::Anthropic } else { Api::OpenAi };
        let body = read_json(body, run).await;
        let refusal = match (body, run.task(MAX_PER_RUN)) {
            (Ok((body, share)), Some(task))
                if body["model"].as_str().is_some_and(|model| model.len() <= 256) =>
            {
                let ((reply, answer), this, actor) =
                    (oneshot::channel(), self.clone(), actor.clone());
                tokio::task::spawn_local(async move {
                    let _share = share;
                    this.carry_out(&task.0, &actor, (api, head, body), reply).await
                });
                return answer.await.unwrap_or_else(|error| error_reply(api, &failed(error), true));
            }
            _ if Endpoint::of(head.uri.path()).is_none() => Reason::UnknownMethod
                .because("the gateway takes Messages, Chat Completions and Responses"),
            (Err(refusal), _) => refusal,
            (_, None) => Reason::Limit.because("too many requests are under way"),
            _ => Reason::Malformed.because("the request names no model"),
        };
        let attempt = Request::plain(
            "infer",
            api.name(),
            format!("{:.200}", head.uri.path()).as_bytes(),
            actor,
        );
        error_reply(api, &self.pipeline.refuse(run, attempt, refusal).await, false)
    }
}
