//! One request to the gateway, from its bytes to its answer.

use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::operation::{Reason, Refusal};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::http::request::Parts as Head;
use tokio::sync::oneshot;

use super::admit::Admission;
use super::call::{Call, malformed};
use super::endpoint::{Endpoint, api_of};
use super::forward::Forwarding;
use super::parts::{MAX_BYTES, Parts, work_on};
use super::reply::{Reply, error_reply};
use super::usage::Usage;
use crate::decide::{Actor, MemoryShare, Request, Run};
use crate::events::error::failed;
use crate::services::net::MAX_PER_RUN;

/// Gives the body, and the share of the run's memory that it takes.
async fn read_body(body: Incoming, run: &Run) -> Result<(Vec<u8>, MemoryShare), Refusal> {
    let (mut body, mut bytes, mut share) =
        (Limited::new(body, MAX_BYTES), Vec::new(), run.memory.share());
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(malformed)?.into_data().unwrap_or_default();
        share.grow(data.len())?;
        bytes.extend_from_slice(&data);
    }
    share.grow_to_parse(&bytes)?;
    Ok((bytes, share))
}

/// For a request that could not be understood.
async fn refuse(parts: &Parts, run: &Run, actor: &Actor, path: &str, refusal: Refusal) -> Reply {
    let api = api_of(path);
    let attempt = Request::plain("infer", api.name(), format!("{path:.200}").as_bytes(), actor);
    error_reply(api, &parts.pipeline.refuse(run, attempt, refusal).await, false)
}

async fn carry_out(
    parts: &Parts,
    run: &Rc<Run>,
    actor: &Actor,
    (head, endpoint, body): (Head, Endpoint, Vec<u8>),
    mut reply: oneshot::Sender<Reply>,
) {
    let call = &match work_on(run, body.len(), move || Call::read(endpoint, &body)).await {
        Ok(call) => Arc::new(call),
        Err(refusal) => {
            return drop(reply.send(refuse(parts, run, actor, head.uri.path(), refusal).await));
        }
    };
    let admission = Admission { parts, run, actor, call, client_headers: &head.headers };
    match admission.decide(reply.closed()).await {
        Ok(mut admitted) => {
            let renewed = admission.renew_loan(&mut admitted).await;
            let usage = Usage::new(call.endpoint.format);
            let forwarding = Forwarding { parts, run, call, admitted, reply: Some(reply), usage };
            match renewed {
                Ok(()) => forwarding.carry_out().await,
                Err(refusal) => forwarding.give_up(&refusal).await,
            }
        }
        Err(refusal) => drop(reply.send(error_reply(call.endpoint.api, &refusal, false))),
    }
}

pub async fn exchange(
    parts: &Rc<Parts>,
    run: &Rc<Run>,
    actor: &Actor,
    request: hyper::Request<Incoming>,
) -> Reply {
    let (head, body) = request.into_parts();
    let (body, path) = (read_body(body, run).await, head.uri.path().to_owned());
    let endpoint = Endpoint::of(head.method.as_str(), &path, head.uri.query());
    let refusal = match (endpoint, body, run.task(MAX_PER_RUN)) {
        (Ok(endpoint), Ok((body, share)), Some(task)) => {
            let ((reply, answer), parts, actor) =
                (oneshot::channel(), parts.clone(), actor.clone());
            // Apart from the client's connection, so that it ends properly if the client leaves.
            tokio::task::spawn_local(async move {
                let _share = share;
                carry_out(&parts, &task.0, &actor, (head, endpoint, body), reply).await;
            });
            return answer
                .await
                .unwrap_or_else(|error| error_reply(api_of(&path), &failed(error), true));
        }
        (Err(refusal), ..) | (_, Err(refusal), _) => refusal,
        (.., None) => Reason::Limit.because("too many requests are under way"),
    };
    refuse(parts, run, actor, &path, refusal).await
}
