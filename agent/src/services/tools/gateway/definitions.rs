//! What a server says of its tools: which of them a client sees, and whether they are as pinned.

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::pattern::Subject;
use beadle_common::rights::TOOL;

use super::Gateway;
use crate::decide::Request;
use crate::services::tools::json::Json;
use crate::services::tools::messages::{self, HEADER_MISMATCH};
use crate::services::tools::pins;
use crate::services::tools::remote::headers::{Headers, Marked};

/// Tools whose marked parameters are remembered, and tools whose being left out is logged.
const MAX_KEPT: usize = 256;

/// A client that ignores the case of keys must not find a second list.
fn drop_twins(object: &mut Json, key: &str) {
    if let Json::Object(members) = object {
        members.retain(|(other, _)| !messages::is_twin(other.as_str(), key));
    }
}

impl Gateway {
    fn is_allowed(&self, tool: &str) -> bool {
        self.capabilities.check(&self.run, &Subject::tool(&self.name, tool), TOOL).is_ok()
    }

    /// Must a call repeat its marked parameters in headers?
    fn needs_headers(&self, request: &Json) -> bool {
        self.remote().is_some() && messages::stateless_version(request).is_some()
    }

    /// `None` if the server has no pins.
    fn pin_of(&self, tool: &str) -> Result<Option<&String>, Refusal> {
        let pin = self.pins.as_ref().map(|pins| pins.get(tool));
        pin.map(|pin| pin.ok_or_else(|| pins::refusal(&self.name, "the tool is new"))).transpose()
    }

    fn judge(&self, request: &Json, tool: &str, definition: &Json) -> Result<Marked, Refusal> {
        if self.pin_of(tool)?.is_some_and(|pin| *pin != pins::hash(definition)) {
            return Err(pins::refusal(&self.name, "the tool's definition has changed"));
        }
        if !self.needs_headers(request) {
            return Ok(Marked::default());
        }
        Marked::of(definition).ok_or_else(|| {
            Reason::Failed.because("its schema has a bad x-mcp-header, which the server must mend")
        })
    }

    pub(super) async fn list_for_client(&self, request: &Json) -> Json {
        let (mut answer, mut refused) = (self.exchange(request, Headers::new()).await, Vec::new());
        drop_twins(&mut answer, "result");
        let Some(result) = answer.get_mut("result") else { return answer };
        drop_twins(result, "tools");
        if let Some(Json::Array(tools)) = result.get_mut("tools") {
            tools.retain(|definition| {
                let tool = definition["name"].as_str().filter(|tool| self.is_allowed(tool));
                let Some(tool) = tool else { return false };
                let Err(refusal) = self.judge(request, tool, definition) else { return true };
                let (target, mut logged) =
                    (format!("{}/{tool:.256}", self.name), self.left_out.borrow_mut());
                if logged.len() < MAX_KEPT && logged.insert(target.clone()) {
                    refused.push((target, refusal));
                }
                false
            });
        } else {
            result.take("tools");
        }
        // The list is this run's alone now.
        if let Some(scope) = result.get_mut("cacheScope") {
            *scope = "private".into();
        }
        for (target, refusal) in refused {
            let request = Request::plain("tool.serve", "list", target.as_bytes(), &self.actor);
            self.pipeline.refuse(&self.run, request, refusal).await;
        }
        answer
    }

    /// Asks the server for its tools, in the revision of `call`. `None` if this one is not there.
    async fn look_up(&self, call: &Json, tool: &str) -> Result<Option<Marked>, Refusal> {
        let (mut cursor, mut found) = (None, None);
        for _ in 0..pins::MAX_PAGES {
            let params = Json::object(cursor.map(|cursor| ("cursor", cursor)));
            let request = self.own_request("tools/list", params, messages::context_of(call));
            let answer = self.exchange(&request, Headers::new()).await;
            let Some(page) = answer.get("result") else {
                let cause = answer["error"]["message"].as_str().unwrap_or_default();
                return Err(Reason::Failed.because(format!("cannot list the tools: {cause:.2000}")));
            };
            for definition in page["tools"].items() {
                if definition["name"].as_str() == Some(tool) {
                    found = Some(self.judge(call, tool, definition)?);
                }
            }
            cursor = page["nextCursor"].as_str().filter(|it| !it.is_empty()).map(Json::from);
            if found.is_some() || cursor.is_none() {
                break;
            }
        }
        Ok(found)
    }

    /// Holds a call's tool against its pin, and gives the headers that its schema asks for. A pinned
    /// server is asked each time, since it need not announce a change.
    pub(super) async fn vet(&self, call: &Json) -> Result<Headers, Refusal> {
        let tool = call["params"]["name"].as_str().unwrap_or_default();
        // The rules refuse it next, and the server must not hear of it.
        if !self.is_allowed(tool) {
            return Ok(Headers::new());
        }
        let known = self.marked.borrow().get(tool).cloned();
        let marked = match (self.pin_of(tool)?, known) {
            (Some(_), _) => (self.look_up(call, tool).await?)
                .ok_or_else(|| pins::refusal(&self.name, "the server no longer lists the tool"))?,
            (None, Some(known)) => known,
            (None, None) if self.needs_headers(call) => {
                // With no pin, it is for the server to say what is wrong with the call.
                let marked = self.look_up(call, tool).await.ok().flatten();
                let mut kept = self.marked.borrow_mut();
                if let Some(marked) = marked.as_ref().filter(|_| kept.len() < MAX_KEPT) {
                    kept.insert(tool.into(), marked.clone());
                }
                marked.unwrap_or_default()
            }
            (None, None) => Marked::default(),
        };
        Ok(marked.headers(&call["params"]["arguments"]))
    }

    /// The server's schemas may have changed, so the next call reads them again.
    pub(super) fn note_header_mismatch(&self, answer: &Json) {
        if messages::error_code(answer) == Some(HEADER_MISMATCH) {
            self.marked.borrow_mut().clear();
        }
    }
}
