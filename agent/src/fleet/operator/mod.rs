//! What `beadle fleet` does on the operator's machine. It needs no broker.

mod accounts;
mod init;
mod ledger;
mod membership;
mod orders;
mod settings;
mod survey;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use beadle_authority::fleet::{Member, Order, Role, RosterEntry, members};

pub use self::init::{Setup, init};
use self::ledger::Ledger;
pub use self::orders::Answer;
use self::settings::Settings;
pub use self::survey::silence;
use super::bus::{Bus, Stream};
use crate::sys::clock;

/// Room for a whole fleet to answer at once.
const BACKLOG: usize = 1 << 16;

pub struct Operator {
    settings: Settings,
    bus: Bus,
    roster: Ledger<RosterEntry>,
    orders: Ledger<Order>,
}

pub fn now_ms() -> u64 {
    clock::unix_ns() / 1_000_000
}

/// For the record only. It is the key that gives the right.
fn login_name() -> String {
    let uid = nix::unistd::getuid();
    let own = || Some(nix::unistd::User::from_uid(uid).ok()??.name);
    let name = std::env::var("SUDO_USER").ok().or_else(own);
    format!("{:.64}", name.unwrap_or_else(|| format!("user {uid}")))
}

impl Operator {
    /// `path` is an operator's file, or a reader's.
    pub async fn open(path: &Path) -> Result<Self> {
        let settings = Settings::read(path)?;
        let bus = settings.bus.connect(BACKLOG).await?;
        Self::with(settings, bus).await
    }

    async fn with(settings: Settings, bus: Bus) -> Result<Self> {
        let (folder, key) = (settings.folder(), settings.first_key);
        let (roster, orders) = tokio::try_join!(
            Ledger::read(&bus, Stream::Roster, folder, key),
            Ledger::read(&bus, Stream::Orders, folder, key),
        )?;
        ensure!(
            roster.end.number >= settings.roster,
            "the bus lacks part of the roster; `beadle fleet init` puts it back"
        );
        Ok(Self { settings, bus, roster, orders })
    }

    /// Those that were removed too.
    pub fn members(&self) -> Vec<Member> {
        members(self.roster.entries.iter().map(|kept| &kept.value))
    }

    /// The latest member of that name, or the one with that id.
    pub fn member(&self, name: &str) -> Result<Member> {
        let found =
            self.members().into_iter().rfind(|one| one.name == name || one.id.to_string() == name);
        found.with_context(|| {
            format!("the fleet has no host {name:?}; `beadle fleet hosts` lists them")
        })
    }

    /// The one that is named, or else all that are enrolled, by name.
    pub fn hosts(&self, only: Option<&str>) -> Result<Vec<Member>> {
        if let Some(name) = only {
            let host = Some(self.member(name)?).filter(|one| one.role == Role::Host);
            return Ok(vec![host.with_context(|| format!("{name} is a reader, not a host"))?]);
        }
        let mut all = self.members();
        all.retain(|one| one.role == Role::Host && one.removed_at.is_none());
        all.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(all)
    }
}
