//! A hook can load and attach and yet never be called. So each group must be seen at work in a real
//! run.

use std::fs::File;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::{fchown, lchown};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::{Value, json};

use super::probe::Step;
use super::sandbox::{Folders, Sandbox};
use crate::enforce::Check;
use crate::events::enforcer::Kind;
use crate::runs::ceiling;

pub const ENFORCEMENT: &str = "enforcement";
/// The one trial whose failure only makes budgets stricter.
pub const COPIES: &str = "copies";
const REMEDY: &str =
    "the enforcer does not work on this kernel: boot another, and report this one's version";

const FILES: [&str; 5] = ["readable", "writable", "closed", "counted", "revoked"];
const FILE_SIZE: usize = 1000;
const LARGE: &str = "large";
const SOCKET: &str = "socket";
const BUDGET: usize = 10_000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);

const REFUSED: Result<usize, i32> = Err(libc::EACCES);
const OVER_BUDGET: Result<usize, i32> = Err(libc::ENOSPC);

struct Trial {
    sandbox: Sandbox,
    /// At [`SOCKET`], outside the run.
    server: UnixListener,
}

fn prepare(work: &Path, uid: u32) -> io::Result<UnixListener> {
    for name in FILES {
        let mut file = File::create_new(work.join(name))?;
        file.write_all(&[0; FILE_SIZE])?;
        fchown(&file, Some(uid), None)?;
    }
    File::create_new(work.join(LARGE))?.set_len(2 * BUDGET as u64)?;
    lchown(work.join(LARGE), Some(uid), None)?;
    let server = UnixListener::bind(work.join(SOCKET))?;
    server.set_nonblocking(true)?;
    lchown(work.join(SOCKET), Some(uid), None)?;
    lchown(work, Some(uid), None)?;
    Ok(server)
}

fn policy(enforcer: Kind) -> Value {
    json!({
        "fs": {
            "read": ["${CWD}/{readable,writable,counted,large}", "${CWD}/revoked"],
            "write": ["${CWD}/{writable,counted}", "${CWD}/revoked"],
        },
        "net": {"unix": [format!("${{CWD}}/{SOCKET}")], "listen": ["ip:127.0.0.1:*"]},
        "budgets": if enforcer == Kind::Ebpf { json!({"file_bytes": BUDGET}) } else { json!({}) },
    })
}

impl Trial {
    fn start(folders: &Folders, policy: fn(Kind) -> Value) -> Result<Self> {
        let server = prepare(&folders.work, folders.uid)
            .with_context(|| format!("cannot make the test files in {}", folders.work.display()))?;
        Ok(Self { sandbox: Sandbox::start(folders, &policy(folders.enforcer))?, server })
    }

    fn expect(&mut self, step: Step, name: &str, expected: Result<usize, i32>) -> Result<()> {
        let show = |outcome: Result<usize, i32>| match outcome {
            Ok(0) => "success".into(),
            Ok(number) => number.to_string(),
            Err(number) => format!("{:?}", nix::errno::Errno::from_raw(number)),
        };
        let outcome = self.sandbox.ask(step, name)?;
        ensure!(
            outcome == expected,
            "{step:?} on `{name}` gave {}, not {}; {REMEDY}",
            show(outcome),
            show(expected)
        );
        Ok(())
    }

    fn denial(&mut self, open: &str) -> Result<()> {
        self.expect(Step::OpenToRead, open, Ok(0))?;
        self.expect(Step::OpenToRead, "closed", REFUSED)
    }

    fn times(&mut self) -> Result<()> {
        self.expect(Step::SetTimes, "writable", Ok(0))?;
        self.expect(Step::SetTimes, "readable", REFUSED)
    }

    fn byte_counts(&mut self) -> Result<()> {
        for (step, outcome, cost) in [
            (Step::OpenToChange, Ok(0), 0),
            (Step::Write(30), Ok(30), 30),
            (Step::Read(100), Ok(100), 100),
            (Step::ReadVector(60), Ok(60), 60),
            (Step::Read(2 * FILE_SIZE), Ok(FILE_SIZE - 190), FILE_SIZE - 190),
            (Step::Write(BUDGET), OVER_BUDGET, 0),
            (Step::Map, Ok(0), FILE_SIZE),
            (Step::Resize(BUDGET as u64), OVER_BUDGET, 0),
        ] {
            let before = self.sandbox.file_bytes_used()?;
            self.expect(step, "counted", outcome)?;
            let charged = self.sandbox.file_bytes_used()?.wrapping_sub(before);
            ensure!(
                charged == cost as u64,
                "{step:?} was charged {charged} bytes, not {cost}; {REMEDY}"
            );
        }
        Ok(())
    }

    /// The file is larger than the budget, so its end can be copied only if the offset is known.
    fn copy(&mut self) -> Result<()> {
        self.expect(Step::OpenToRead, LARGE, Ok(0))?;
        ensure!(
            self.sandbox.ask(Step::CopyFrom(2 * BUDGET as u64 - 10), LARGE)? == Ok(10),
            "the hooks see no offsets on this kernel, so under a byte budget a copy needs room for \
             twice its whole file; raise the budget, or use a kernel built with GCC"
        );
        Ok(())
    }

    fn revocation(&mut self) -> Result<()> {
        self.expect(Step::OpenToChange, "revoked", Ok(0))?;
        self.expect(Step::Connect, SOCKET, Ok(0))?;
        let mut peer = self.server.accept().context("cannot accept the test run's connection")?.0;
        peer.write_all(&[0; 2])?;
        let uses = [
            (Step::Read(1), "revoked", 1),
            (Step::Write(1), "revoked", 1),
            (Step::Map, "revoked", 0),
            (Step::Send(1), SOCKET, 1),
            (Step::Receive(1), SOCKET, 1),
        ];
        uses.iter().try_for_each(|&(step, name, count)| self.expect(step, name, Ok(count)))?;
        self.sandbox.revoke("revoked")?;
        self.sandbox.revoke(SOCKET)?;
        uses.iter().try_for_each(|&(step, name, _)| self.expect(step, name, REFUSED))
    }

    fn listener(&mut self) -> Result<()> {
        let port =
            self.sandbox.ask(Step::Listen, "listener")?.map_err(io::Error::from_raw_os_error);
        let port = port.context("the test run cannot listen on 127.0.0.1")? as u16;
        let mut client = TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), CONNECT_TIMEOUT)
            .map_err(|error| {
                anyhow!("cannot connect to the test run at 127.0.0.1:{port}: {error}; if `lo` is up and no firewall closes it, {REMEDY}")
            })?;
        client.write_all(&[0; 4])?;
        self.expect(Step::Accept, "listener", Ok(client.local_addr()?.port().into()))?;
        self.expect(Step::Receive(4), "listener", Ok(4))
    }
}

fn check(name: &'static str, outcome: Result<()>, seen: &str) -> Check {
    Check { name, outcome: outcome.map(|()| seen.into()).map_err(|error| format!("{error:#}")) }
}

/// The first check, which says whether there is a run to try the others in.
pub fn enforcement(kind: Kind, outcome: Result<()>) -> Check {
    let start = if kind == Kind::Ebpf { "the hooks load" } else { "a run starts" };
    check(ENFORCEMENT, outcome, &format!("{start}, and a test access was denied"))
}

pub fn run(folders: &Folders) -> Vec<Check> {
    // No run passes a ceiling, not even this one. So it uses only what `base` allows.
    if ceiling::exists() {
        let outcome =
            Trial::start(folders, |_| json!({})).and_then(|mut trial| trial.denial("/dev/null"));
        return vec![enforcement(folders.enforcer, outcome)];
    }
    let mut trial = match Trial::start(folders, policy)
        .and_then(|mut trial| trial.denial("readable").map(|()| trial))
    {
        Ok(trial) => trial,
        Err(error) => return vec![enforcement(folders.enforcer, Err(error))],
    };
    let mut checks = vec![
        enforcement(folders.enforcer, Ok(())),
        check(
            "file times",
            trial.times(),
            "they were set on a writable file, and refused on a read-only one",
        ),
    ];
    if folders.enforcer == Kind::Ebpf {
        checks.extend([
            check(
                "byte counts",
                trial.byte_counts(),
                "reads, writes and a mapping were charged exactly, and refused past the budget",
            ),
            check(COPIES, trial.copy(), "a copy was charged from its offset on"),
            check(
                "revocation",
                trial.revocation(),
                "it closed a file and a unix socket that were already open",
            ),
        ]);
    }
    checks.push(check(
        "listeners",
        trial.listener(),
        "an outside client reached a run's listener through the broker",
    ));
    checks
}
