//! Makes system calls for the tests, and prints what came of each: `ok`, or the error's name.
//!
//! `probe 'read /a' 'rename /a /b'` runs its arguments; with none it reads a command a line.

mod files;
mod mcp;
mod sockets;

use std::collections::HashMap;
use std::io::{self, BufRead};
use std::os::fd::OwnedFd;
use std::process::Command;

use rustix::io::Errno;

/// Descriptors that commands keep for later ones, by name.
pub type Held = HashMap<String, OwnedFd>;
/// What to print after `ok`.
pub type Outcome = io::Result<String>;

pub fn done<T>(_: T) -> String {
    String::new()
}

fn name(error: &io::Error) -> String {
    let known = [
        (Errno::PERM, "EPERM"),
        (Errno::NOENT, "ENOENT"),
        (Errno::ACCESS, "EACCES"),
        (Errno::XDEV, "EXDEV"),
        (Errno::NOSPC, "ENOSPC"),
        (Errno::AGAIN, "EAGAIN"),
        (Errno::PIPE, "EPIPE"),
        (Errno::OPNOTSUPP, "EOPNOTSUPP"),
        (Errno::CONNREFUSED, "ECONNREFUSED"),
        (Errno::CONNRESET, "ECONNRESET"),
    ];
    let found =
        known.into_iter().find(|(errno, _)| Some(errno.raw_os_error()) == error.raw_os_error());
    found.map_or_else(|| error.to_string(), |(_, name)| name.into())
}

fn execute(held: &mut Held, words: &[&str]) -> Outcome {
    match words {
        ["exec", program, arguments @ ..] => {
            let output = Command::new(program).args(arguments).output()?;
            let text = String::from_utf8_lossy(&output.stdout).trim().replace('\n', ",");
            if output.status.success() {
                Ok(text)
            } else {
                Err(io::Error::other(output.status.to_string()))
            }
        }
        // How many of so many attempts succeed. `#` stands for the attempt's number.
        ["times", count, command @ ..] if !command.is_empty() => {
            let attempt = |number: &u32| {
                let words = Vec::from_iter(
                    command.iter().map(|word| word.replace('#', &number.to_string())),
                );
                execute(held, &Vec::from_iter(words.iter().map(String::as_str))).is_ok()
            };
            Ok((0..count.parse().unwrap()).filter(attempt).count().to_string())
        }
        ["mcp"] => mcp::serve(),
        ["ready"] => Ok(String::new()),
        ["env", name] => std::env::var(name).map_err(io::Error::other),
        ["close", name] => Ok(done(held.remove(*name))),
        _ => files::execute(held, words)
            .or_else(|| sockets::execute(held, words))
            .expect("unknown command"),
    }
}

fn main() {
    let mut held = Held::new();
    let mut run = |line: String| match execute(&mut held, &Vec::from_iter(line.split(' '))) {
        Ok(text) => println!("{}", format!("ok {text}").trim_end()),
        Err(error) => println!("{}", name(&error)),
    };
    if std::env::args().len() > 1 {
        std::env::args().skip(1).for_each(run);
    } else {
        io::stdin().lock().lines().map_while(Result::ok).for_each(&mut run);
    }
}
