//! `beadle mcp`: joins standard input and output to the broker's gateway.

use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::output;
use crate::events::params::OfServer;
use crate::ipc::client::Client;
use crate::launch::own_socket;
use crate::services::tools::messages::FAREWELL;
use crate::sys::os;

/// Fails when the server ends first, as the server's own process would.
pub fn run(server: &str) -> Result<()> {
    static HAS_CLIENT_LEFT: AtomicBool = AtomicBool::new(false);
    let socket = own_socket().context("`beadle mcp` works only inside a run")?;
    let mut client = Client::inside(&socket)?;
    client.call::<Value>("mcp.open", OfServer { run_id: None, server: server.into() })?;
    let gateway = UnixStream::from(client.take_descriptor()?);
    let mut outward = gateway.try_clone()?;
    std::thread::spawn(move || {
        HAS_CLIENT_LEFT.fetch_or(io::copy(&mut io::stdin(), &mut outward).is_ok(), SeqCst);
        outward.shutdown(Shutdown::Write)
    });
    // Once nobody can read its answers, the gateway must see the client go: a call may wait for
    // approval.
    let watched = gateway.try_clone()?;
    std::thread::spawn(move || {
        os::wait_until_unread(io::stdout());
        HAS_CLIENT_LEFT.store(true, SeqCst);
        watched.shutdown(Shutdown::Both)
    });
    for mut line in BufReader::new(gateway).split(b'\n').map_while(Result::ok) {
        if line.starts_with(FAREWELL.as_bytes()) {
            let notice: Value = serde_json::from_slice(&line).unwrap_or_default();
            bail!("{}", output::cell(&notice["params"]["data"]));
        }
        line.push(b'\n');
        output::written(io::stdout().write_all(&line))?;
    }
    ensure!(
        HAS_CLIENT_LEFT.load(SeqCst),
        "the broker closed the connection to the tool server {server:?}; start it again"
    );
    Ok(())
}
