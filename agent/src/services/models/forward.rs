//! An admitted call: send it, pass the answer on, and settle.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::budget::Budget;
use beadle_authority::operation::{Reason, Refusal};
use http_body_util::channel::{Channel, Sender};
use http_body_util::{BodyExt, Either};
use hyper::body::{Bytes, Incoming};
use hyper::header::CONTENT_TYPE;
use hyper::http::response::Parts as Head;
use hyper::{Response, StatusCode};
use serde_json::Value;
use tokio::sync::oneshot;

use super::account::Charge;
use super::admit::{Admitted, rates_of};
use super::call::Call;
use super::connections::Connection;
use super::endpoint::Purpose;
use super::events::Events;
use super::headers::remove_hop_by_hop;
use super::parts::{MAX_BYTES, Parts, work_on};
use super::reply::{Reply, error_reply};
use super::usage::{Usage, is_turned_down};
use crate::decide::Run;
use crate::events::decision::{ModelEnd, Outcome};
use crate::events::error::failed;
use crate::services::secrets::scrub;

/// Of an error, no more is searched for its cause.
const ERROR_BYTES: usize = 4096;
/// Models of one run whose servers' habits are remembered.
const MAX_HABITS: usize = 256;

pub struct Forwarding<'a> {
    pub parts: &'a Parts,
    pub run: &'a Rc<Run>,
    pub call: &'a Arc<Call>,
    pub admitted: Admitted,
    /// Until the head of the answer has gone to the client.
    pub reply: Option<oneshot::Sender<Reply>>,
    pub usage: Usage,
}

fn client_left() -> io::Error {
    io::Error::other("the client went away")
}

impl Forwarding<'_> {
    /// What the provider has reported, each turn at its model's price.
    fn reported(&self) -> Option<Charge> {
        let plan = &self.admitted.plan;
        if self.call.endpoint.purpose != Purpose::Generate {
            return Some(Charge::default());
        }
        let most_out = if plan.limit.is_some() { plan.charge.output } else { u64::MAX };
        let mut sum = Charge::default();
        for (model, tokens) in self.usage.turns(plan.charge.input, most_out)? {
            let rates = rates_of(self.run, model.as_ref().unwrap_or(&self.call.model));
            let rates = rates.ok().flatten().or(plan.rates).unwrap_or_default();
            sum.input += tokens.all_input();
            sum.output += tokens.output;
            sum.cost = sum.cost.saturating_add(rates.cost(tokens));
        }
        Some(sum)
    }

    /// With no `used` the whole reservation stays charged. Only the first call does anything.
    async fn settle(&mut self, used: Option<Charge>, end: ModelEnd) {
        let Admitted { permission, hold, plan, .. } = &mut self.admitted;
        let Some(hold) = hold.take() else { return };
        let Charge { input, output, cost } = used.unwrap_or(plan.charge);
        for (reservation, amount) in permission.reservations.drain(..).zip([input, output, cost]) {
            reservation.settle(amount);
        }
        drop(hold);
        let outcome = Outcome::ModelResult {
            end,
            tokens_in: input,
            tokens_out: output,
            settled: used.is_some(),
            cost_usd: plan.rates.map(|_| Budget::CostNanoUsd.shown(cost)),
            fetched: self.usage.fetched.iter().cloned().collect(),
        };
        let _ = self.parts.pipeline.conclude(self.run, permission, outcome, None).await;
    }

    /// Ends a call that was not sent, and so costs nothing.
    pub async fn give_up(mut self, refusal: &Refusal) {
        self.settle(Some(Charge::default()), ModelEnd::Error(refusal.to_string())).await;
        let answer = error_reply(self.call.endpoint.api, refusal, false);
        drop(self.reply.map(|reply| reply.send(answer)));
    }

    /// Lets `read` take the usage from `bytes`.
    async fn note<T: Send + 'static>(
        &mut self,
        bytes: &Bytes,
        read: fn(&mut Usage, &[u8]) -> T,
    ) -> io::Result<T> {
        let mut share = self.run.memory.share();
        share.grow_to_parse(bytes).map_err(io::Error::other)?;
        let (mut usage, bytes) = (std::mem::take(&mut self.usage), bytes.clone());
        let reading = work_on(self.run, bytes.len(), move || Ok((read(&mut usage, &bytes), usage)));
        let (found, usage) = reading.await.map_err(io::Error::other)?;
        self.usage = usage;
        Ok(found)
    }

    fn scrubbed(&self, text: &[u8]) -> Bytes {
        scrub(&String::from_utf8_lossy(text), self.admitted.upstream.key.as_slice()).into()
    }

    /// The account is settled before the client sees the last event.
    async fn pass_on(
        &mut self,
        event: Vec<u8>,
        client: &mut Sender<Bytes, io::Error>,
    ) -> io::Result<()> {
        let mut event = Bytes::from(event);
        let is_report = self.note(&event, Usage::event).await?;
        if self.usage.is_final {
            self.settle(self.reported(), ModelEnd::Status(200)).await;
        }
        if self.usage.has_failed {
            event = self.scrubbed(&event);
        }
        if event.is_empty() || is_report && self.call.hides_usage {
            return Ok(());
        }
        client.send_data(event).await.map_err(|_| client_left())
    }

    async fn stream(
        &mut self,
        mut body: Incoming,
        client: &mut Sender<Bytes, io::Error>,
        listening: &mut oneshot::Sender<()>,
    ) -> io::Result<()> {
        let (mut events, mut share, mut most) = (Events::default(), self.run.memory.share(), 0);
        let ended = loop {
            let frame = tokio::select! {
                biased;
                frame = body.frame() => frame,
                // What follows the last event is read, so that the connection can serve again.
                () = listening.closed(), if !self.usage.is_final => return Err(client_left()),
            };
            let data = match frame {
                Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
                Some(Err(error)) => break Err(io::Error::other(error)),
                None => break Ok(()),
            };
            let waiting = events.push(&data);
            if waiting > MAX_BYTES {
                return Err(io::Error::other("an event is longer than 32 MiB"));
            }
            share.grow(waiting.saturating_sub(most)).map_err(io::Error::other)?;
            most = most.max(waiting);
            for event in events.by_ref() {
                self.pass_on(event, client).await?;
            }
        };
        if ended.is_ok() {
            self.pass_on(events.rest(), client).await?;
            self.usage.end();
        }
        // A server may well drop the connection after its last event.
        if !self.usage.is_final {
            return ended.and(Err(io::Error::other("the stream ended early")));
        }
        self.settle(self.reported(), ModelEnd::Status(200)).await;
        Ok(())
    }

    async fn send(&mut self) -> io::Result<(Response<Incoming>, Connection)> {
        let (call, limit) = (self.call.clone(), self.admitted.plan.limit);
        let editing = work_on(self.run, call.text.len(), move || {
            let edits = limit.zip(call.limit.as_ref().ok());
            call.edited(
                &edits.map_or(Vec::new(), |((most, habits), limit)| limit.edits(most, habits)),
            )
        });
        let body = editing.await.map_err(io::Error::other)?;
        let Admitted { permission, upstream, .. } = &self.admitted;
        let sending = self.parts.connections.send(
            self.run,
            permission,
            (&upstream.url, &upstream.headers),
            body,
        );
        let reply = self.reply.as_mut().ok_or_else(client_left)?;
        let failure = tokio::select! {
            sent = sending => match sent {
                Ok(sent) => return Ok(sent),
                Err(failure) => failure,
            },
            () = reply.closed() => return Err(client_left()),
        };
        if !failure.was_sent {
            self.settle(Some(Charge::default()), ModelEnd::Error(failure.error.to_string())).await;
        }
        Err(failure.error)
    }

    /// Changes the plan, if `error` shows that the server turned down a limit that the client did
    /// not write.
    fn adapt(&mut self, error: &[u8]) -> Option<()> {
        let (limit, habits) = self.admitted.plan.limit?;
        let error = String::from_utf8_lossy(&error[..error.len().min(ERROR_BYTES)]);
        let habits = self.call.limit.as_ref().ok()?.learn(limit, habits, &error)?;
        let limit = self.call.limit.as_ref().ok()?.wanted(Some(limit), habits);
        // What a long input leaves of the context says nothing about the next call.
        let lasts = !["context", "input"].iter().any(|word| error.contains(word));
        (self.admitted.plan.limit, self.admitted.plan.is_adapted) = (Some((limit, habits)), lasts);
        Some(())
    }

    fn remember_habits(&self) {
        let (Admitted { upstream, plan, .. }, known) =
            (&self.admitted, self.parts.habits.of(self.run));
        let mut known = known.borrow_mut();
        if let Some((_, habits)) =
            plan.limit.filter(|_| plan.is_adapted && known.len() < MAX_HABITS)
        {
            known.insert((upstream.url.path().into(), self.call.model.clone()), habits);
        }
    }

    async fn read_whole(&mut self, mut body: Incoming) -> io::Result<Bytes> {
        let (mut whole, mut share) = (Vec::new(), self.run.memory.share());
        let reply = self.reply.as_mut().ok_or_else(client_left)?;
        while let Some(frame) = tokio::select! {
            biased;
            frame = body.frame() => frame,
            () = reply.closed() => return Err(client_left()),
        } {
            let data = frame.map_err(io::Error::other)?.into_data().unwrap_or_default();
            if whole.len() + data.len() > MAX_BYTES {
                return Err(io::Error::other("the response is longer than 32 MiB"));
            }
            share.grow(data.len()).map_err(io::Error::other)?;
            whole.extend_from_slice(&data);
        }
        Ok(whole.into())
    }

    /// Leaves out of a list the models that the run may not use.
    async fn allowed_models(&self, body: Bytes) -> Result<Bytes, Refusal> {
        let length = body.len();
        let parsing =
            work_on(self.run, length, move || serde_json::from_slice(&body).map_err(failed));
        let mut reply: Value = parsing.await?;
        let is_allowed = |model: &Value| {
            let name = ["id", "slug", "name"].iter().find_map(|key| model[key].as_str());
            name.is_some_and(|name| self.parts.allows(self.run, name.trim_start_matches("models/")))
        };
        for key in ["data", "models"] {
            if let Some(Value::Array(models)) = reply.get_mut(key) {
                models.retain(is_allowed);
            }
        }
        work_on(self.run, length, move || Ok(reply.to_string().into())).await
    }

    async fn answer_whole(&mut self, head: Head, mut body: Bytes) -> io::Result<()> {
        self.note(&body, Usage::body).await?;
        let (status, endpoint) = (head.status, &self.call.endpoint);
        let is_list = endpoint.purpose == Purpose::Describe && endpoint.model.is_none();
        let used = self.reported().or(is_turned_down(status.as_u16()).then(Charge::default));
        self.settle(used, ModelEnd::Status(status.as_u16())).await;
        if !status.is_success() {
            body = self.scrubbed(&body);
        } else if is_list {
            body = self.allowed_models(body).await.map_err(io::Error::other)?;
        }
        self.answer(Response::from_parts(head, Either::Left(body.into())));
        Ok(())
    }

    fn answer(&mut self, answer: Reply) {
        drop(self.reply.take().map(|reply| reply.send(answer)));
    }

    /// `client` is given the stream's sending end, if the answer is a stream.
    async fn forward(&mut self, client: &mut Option<Sender<Bytes, io::Error>>) -> io::Result<()> {
        loop {
            let (response, connection) = self.send().await?;
            let (mut head, body) = response.into_parts();
            remove_hop_by_hop(&mut head.headers);
            let kind = head.headers.get(CONTENT_TYPE).map_or(&[][..], |kind| kind.as_bytes());
            if head.status.is_success() {
                self.remember_habits();
            }
            let is_stream = kind.starts_with(b"text/event-stream")
                || kind.is_empty()
                    && self.admitted.upstream.is_chatgpt
                    && self.call.endpoint.purpose == Purpose::Generate;
            if head.status.is_success() && is_stream {
                let (sender, events) = Channel::new(1);
                // A provider may stall, and the reservation must not outlast the client.
                let (mut listening, listener) = oneshot::channel::<()>();
                let events = events.map_frame(move |frame| {
                    let _held = &listener;
                    frame
                });
                self.answer(Response::from_parts(head, Either::Right(events.boxed_unsync())));
                self.stream(body, client.insert(sender), &mut listening).await?;
                self.parts.connections.keep(self.run, &self.admitted.permission, connection);
                return Ok(());
            }
            let body = self.read_whole(body).await?;
            self.parts.connections.keep(self.run, &self.admitted.permission, connection);
            let is_invalid =
                matches!(head.status, StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY);
            if !(is_invalid && self.adapt(&body).is_some()) {
                return self.answer_whole(head, body).await;
            }
        }
    }

    /// The account is closed whatever the client or the provider does.
    pub async fn carry_out(mut self) {
        let (parts, run, mut client) = (self.parts, self.run, None);
        let watched = self.admitted.permission.without_reservations();
        let provider = self.admitted.upstream.url.host().unwrap_or_default().to_owned();
        let (refusal, is_passing) = tokio::select! {
            biased;
            outcome = self.forward(&mut client) => match outcome {
                Ok(()) => return,
                Err(error) => (Reason::Failed.because(format!("the call to {provider} failed: {error}")), true),
            },
            refusal = parts.routes.lapse(run, &watched) => (refusal, false),
            () = run.closing() => (Reason::Revoked.because("the run ended"), false),
        };
        self.settle(None, ModelEnd::Error(refusal.detail.clone())).await;
        match client {
            Some(client) => client.abort(io::ErrorKind::UnexpectedEof.into()),
            None => self.answer(error_reply(self.call.endpoint.api, &refusal, is_passing)),
        }
    }
}
