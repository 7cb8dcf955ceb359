//! Calling the broker.

use std::borrow::Cow;
use std::io::{ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use beadle_authority::operation::Refusal;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::ipc::wire::Inbox;
use crate::sys::places::Places;
use crate::sys::unix;

/// Long enough for another launcher's broker to load the hooks on a slow machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Client {
    socket: UnixStream,
    inbox: Inbox,
    sequence: u64,
    /// The reply of `broker.status`, if [`Self::running`] found the broker.
    pub status: Value,
}

impl Client {
    /// `None` if nothing listens there.
    pub fn connect(path: &Path) -> Result<Option<Self>> {
        match UnixStream::connect(path) {
            Ok(socket) => Ok(Some(socket.into())),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                Ok(None)
            }
            Err(error) => Err(error)
                .with_context(|| format!("cannot connect to the broker at {}", path.display())),
        }
    }

    /// The broker of `state`, if one runs.
    pub fn running(state: &Path) -> Result<Option<Self>> {
        let Some(places) = Places::find(state)? else { return Ok(None) };
        // A broker that is just leaving may still take the connection, but will not answer.
        let answers = |mut client: Self| {
            client.call("broker.status", json!({})).ok().map(|status| Self { status, ..client })
        };
        Ok(Self::connect(&places.control_socket())?.and_then(answers))
    }

    /// The broker, from inside a run.
    pub fn inside(socket: &Path) -> Result<Self> {
        Self::connect(socket)?
            .context("E_AUDIT_UNAVAILABLE: the broker is not running; try again when it is back")
    }

    /// A refusal is an error that holds a [`Refusal`].
    pub fn call<T: DeserializeOwned>(&mut self, method: &str, params: impl Serialize) -> Result<T> {
        self.call_with(method, &serde_json::to_string(&params)?, None)
    }

    /// `params` goes as it stands, so that the broker sees what the user wrote.
    pub fn call_with<T: DeserializeOwned>(
        &mut self,
        method: &str,
        params: &str,
        descriptor: Option<BorrowedFd>,
    ) -> Result<T> {
        self.sequence += 1;
        let has_breaks = params.contains('\n') || params.contains('\r');
        let params =
            if has_breaks { params.replace(['\n', '\r'], " ").into() } else { Cow::from(params) };
        let request = format!(
            "{{\"jsonrpc\":\"2.0\",\"id\":{},\"method\":{},\"params\":{params}}}\n",
            self.sequence,
            json!(method)
        );
        let lost = || format!("the broker went away during {method}");
        let sent = unix::send(&self.socket, request.as_bytes(), descriptor)
            .and_then(|sent| self.socket.write_all(&request.as_bytes()[sent..]));
        match sent {
            // A broker that turns a caller away says why and closes, maybe before it is asked.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            sent => sent.with_context(lost)?,
        }
        let line = loop {
            if let Some(line) = self.inbox.line() {
                break line;
            }
            match self.inbox.receive(&self.socket) {
                Ok(0) => bail!(lost()),
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    return Err(error).with_context(lost);
                }
                _ => {}
            }
        };
        let mut response: Value =
            serde_json::from_slice(&line).context("the broker's answer is not JSON")?;
        if let Some(error) = response.get_mut("error") {
            return Err(serde_json::from_value::<Refusal>(error["data"].take())?.into());
        }
        serde_json::from_value(response["result"].take())
            .context("the broker is of another version; restart it")
    }

    /// The descriptor that came with the last answer.
    pub fn take_descriptor(&mut self) -> Result<std::os::fd::OwnedFd> {
        self.inbox.descriptor.take().context("the broker sent no descriptor")
    }
}

impl From<UnixStream> for Client {
    fn from(socket: UnixStream) -> Self {
        Self { socket, inbox: Inbox::default(), sequence: 0, status: Value::Null }
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use beadle_authority::operation::Reason;

    use super::*;

    /// The error of a call to a broker that has already written `said` and closed.
    fn error_after(said: &str) -> anyhow::Error {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(said.as_bytes()).unwrap();
        theirs.shutdown(std::net::Shutdown::Both).unwrap();
        Client::from(ours).call::<Value>("budget.status", json!({})).unwrap_err()
    }

    #[test]
    fn a_refusal_that_comes_before_the_request_is_not_lost() {
        let reply = json!({"error": {"data": Reason::RunId.because("not yours")}});
        let error = error_after(&format!("{reply}\n"));
        assert_eq!(error.downcast::<Refusal>().unwrap().reason, Reason::RunId);
        assert_eq!(error_after("").to_string(), "the broker went away during budget.status");
    }
}
