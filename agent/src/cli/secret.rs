//! `beadle secret`.

use std::io::{self, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result};

use serde_json::json;
use zeroize::Zeroizing;

use super::output::{self, Format, say};
use crate::launch::may_start_broker;
use crate::launch::{Account, connect_to_broker, own_socket};
use crate::services::secrets::Change;
use crate::store::secrets::{MAX_BYTES, Vault};

use crate::sys::places::Places;

#[derive(clap::Args)]
pub struct Options {
    /// Whose secrets [default: the one who called, or who called sudo]
    #[arg(long, global = true)]
    user: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Store a secret, whose value is on standard input
    Set { name: String },
    /// List the names of the secrets
    List(Format),
    /// Delete a secret
    Remove { name: String },
}

/// Asks at standard input's terminal, and shows nothing of what is typed.
fn prompt() -> io::Result<Zeroizing<String>> {
    // After `su` the terminal is another user's, and opens only as `/dev/tty`.
    let is_controlling = rustix::termios::tcgetsid(io::stdin()).is_ok();
    let config = rpassword::ConfigBuilder::new()
        .input_file_path(if is_controlling { "/dev/tty" } else { "/dev/stdin" })
        .output_writer(io::stderr());
    match rpassword::prompt_password_with_config("value: ", config.build()) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(Zeroizing::default()),
        typed => typed.map(Zeroizing::new),
    }
}

/// Without the line end that `echo` or the Enter key adds.
fn read_value() -> Result<String> {
    let (most, mut text) = (MAX_BYTES as u64 + 3, Zeroizing::new(String::new()));
    let read = if io::stdin().is_terminal() {
        prompt().and_then(|typed| typed.as_bytes().take(most).read_to_string(&mut text))
    } else {
        io::stdin().lock().take(most).read_to_string(&mut text)
    };
    read.context("cannot read the value from standard input; it must be UTF-8 text")?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\n', '\r']).to_owned())
}

pub fn run(state: &Path, options: Options) -> Result<()> {
    let owner = Account::choose(options.user.as_deref())?.uid.as_raw();
    let (method, change) = match &options.command {
        Command::Set { name } => {
            ("secret.set", Change { name: name.clone(), value: read_value()? })
        }
        Command::List(_) => ("secret.list", Change::default()),
        Command::Remove { name } => {
            ("secret.remove", Change { name: name.clone(), value: String::new() })
        }
    };
    // The state's owner needs no broker, and so no host that can enforce.
    let names: Vec<String> = if may_start_broker(state) && own_socket().is_none() {
        change.apply(method, &Vault::of(&Places::create(state)?, owner))?
    } else {
        connect_to_broker(state)?.call(method, change)?
    };
    match options.command {
        Command::List(Format { json: true }) => {
            names.iter().try_for_each(|name| output::json(&json!({"name": name})))
        }
        Command::List(_) => names.iter().try_for_each(say),
        _ => Ok(()),
    }
}
