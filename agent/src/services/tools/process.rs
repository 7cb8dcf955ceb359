//! A tool server's process, which a helper of ours starts in a run of its own.

use std::collections::VecDeque;
use std::process::Stdio;
use std::time::Duration;

use beadle_authority::operation::Refusal;
use tokio::io::{AsyncReadExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::task::JoinHandle;
use zeroize::Zeroizing;

use crate::decide::{Permission, Run};
use crate::events::error::failed;
use crate::services::secrets::scrub;
use crate::store::secrets::Vault;
use crate::sys::places::Places;

/// How much of a server's standard error goes into a message about it.
const TAIL_BYTES: usize = 1500;
/// For a server to leave by itself once its input has closed.
const PARTING: Duration = Duration::from_secs(5);
/// For the run of a server that has closed its output to end, so that its last words can be passed
/// on.
const CLOSING: Duration = Duration::from_secs(20);

pub struct Process {
    /// When it dies, the broker ends the server's run.
    helper: Child,
    complaints: JoinHandle<String>,
    /// The values in its environment, which must not come back out.
    pub secrets: Vec<Zeroizing<String>>,
}

impl Process {
    pub fn start(
        places: &Places,
        run: &Run,
        name: &str,
        _: &Permission,
    ) -> Result<(Self, ChildStdin, BufReader<ChildStdout>), Refusal> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0("beadle").arg("--state-dir").arg(&places.state).args([
            "tool-server",
            &run.id.to_string(),
            "--",
            name,
        ]);
        command
            .env_clear()
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        let mut helper = command.kill_on_drop(true).spawn().map_err(failed)?;
        let (Some(input), Some(output), Some(mut errors)) =
            (helper.stdin.take(), helper.stdout.take(), helper.stderr.take())
        else {
            return Err(failed(anyhow::anyhow!("the server has no streams")));
        };

        let vault = Vault::of(places, run.spec.user.uid);
        let named = super::server(run, name)?
            .resolved
            .iter()
            .flat_map(|resolved| resolved.1.services.secrets.keys());
        let secrets = Vec::from_iter(named.filter_map(|secret| vault.get(secret).ok()));
        let (hidden, kept) = (
            secrets.clone(),
            TAIL_BYTES + secrets.iter().map(|secret| secret.len()).max().unwrap_or(0),
        );
        let complaints = tokio::task::spawn_local(async move {
            let (mut tail, mut chunk) = (VecDeque::new(), [0; 4096]);
            while let Ok(count @ 1..) = errors.read(&mut chunk).await {
                tail.extend(&chunk[..count]);
                tail.drain(..tail.len().saturating_sub(kept));
            }
            // The part that is dropped only now may hold the end of a value that was cut.
            let was_cut = tail.len() == kept;
            let text = scrub(&String::from_utf8_lossy(tail.make_contiguous()), &hidden);
            text[text.ceil_char_boundary(if was_cut { kept - TAIL_BYTES } else { 0 })..]
                .trim()
                .to_owned()
        });
        Ok((Self { helper, complaints, secrets }, input, BufReader::new(output)))
    }

    /// Waits a little for it to end, and says how it did. `is_awaited` if a client wants to know.
    pub async fn ending(mut self, is_awaited: bool) -> String {
        let patience = if is_awaited { CLOSING } else { PARTING };
        let ended = tokio::time::timeout(patience, async {
            (self.helper.wait().await, (&mut self.complaints).await)
        });
        match ended.await {
            Ok((Ok(status), Ok(complaints))) if !complaints.is_empty() => {
                format!("ended ({status}): {complaints}")
            }
            Ok((Ok(status), _)) => format!("ended ({status})"),
            _ => "closed its output".into(),
        }
    }
}
