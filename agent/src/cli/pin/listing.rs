//! An MCP client that asks a server for its tools, and for nothing else.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::services::tools::json::Json;
use crate::services::tools::messages::{self, SERVER_FAILED, UNKNOWN_METHOD};
use crate::services::tools::pins::MAX_PAGES;

/// Their pins must fit into a policy.
const MAX_TOOLS: usize = 5000;

/// Some servers list a tool only to a client that could serve its requests.
fn capabilities() -> Value {
    json!({"roots": {}, "sampling": {}, "elicitation": {"form": {}, "url": {}}})
}

/// The gateway at the other end bounds each line, and each wait.
struct Conversation {
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    sequence: u32,
}

impl Conversation {
    /// A gateway that has closed shows when it is read from.
    fn tell(&mut self, message: &Json) {
        let _ = self.input.write_all(format!("{message}\n").as_bytes());
    }

    fn ask(&mut self, method: &str, params: Json) -> Result<Json> {
        self.sequence += 1;
        self.tell(&messages::request(json!(self.sequence).into(), method, params));
        loop {
            let mut line = String::new();
            ensure!(self.output.read_line(&mut line)? > 0, "it ended before it had answered");
            let (message, _) = Json::parse(&line)?;
            let Some(id) = message.get("id") else { continue };
            self.tell(&match message["method"].as_str() {
                None => return Ok(message),
                Some("ping") => messages::result(id, Json::object([])),
                Some("roots/list") => messages::result(id, json!({"roots": []}).into()),
                Some(_) => messages::error(id, UNKNOWN_METHOD, "this client only lists tools"),
            });
        }
    }

    fn list(&mut self) -> Result<Vec<Json>> {
        let complaint = |answer: &Json| {
            format!("{:.2000}", answer["error"]["message"].as_str().unwrap_or("no result"))
        };
        let greeted = self.ask("initialize", messages::hello(capabilities()))?;
        let mut params = Json::object([]);
        match messages::error_code(&greeted) {
            None => self.tell(&messages::initialized()),
            Some(SERVER_FAILED) => bail!(complaint(&greeted)),
            Some(_) => params.set("_meta", messages::own_context(capabilities())),
        }
        let mut tools = Vec::new();
        for _ in 0..MAX_PAGES {
            let answer = self.ask("tools/list", params.clone())?;
            // A server may have only resources or prompts.
            if messages::error_code(&answer) == Some(UNKNOWN_METHOD) {
                return Ok(tools);
            }
            let page = answer.get("result").with_context(|| complaint(&answer))?;
            tools.extend_from_slice(page["tools"].items());
            ensure!(tools.len() <= MAX_TOOLS, "it has more than {MAX_TOOLS} tools");
            match page["nextCursor"].as_str() {
                None | Some("") => return Ok(tools),
                Some(cursor) => params.set("cursor", cursor.into()),
            }
        }
        bail!("its list has more than {MAX_PAGES} pages")
    }
}

/// `server` is a command that speaks MCP on its standard streams.
pub fn tools_of(server: &mut Command) -> Result<Vec<Json>> {
    let mut child = server.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (input, output) =
        child.stdin.take().zip(child.stdout.take()).context("it has no streams")?;
    let tools = Conversation { input, output: BufReader::new(output), sequence: 0 }.list();
    child.wait()?;
    tools
}
