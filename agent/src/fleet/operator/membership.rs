//! Enrolling hosts and readers, and shutting them out.

use anyhow::{Context, Result, ensure};
use beadle_authority::fleet::{Change, Member, PublicKey, Role, RosterEntry, Standing, members};
use serde::Serialize;
use serde_json::Value;

use super::accounts::Account;
use super::settings::Settings;
use super::{Operator, login_name, now_ms};
use crate::fleet::bus::Access;
use crate::fleet::file::{self, Secret};
use crate::fleet::host::Enrolment;
use crate::sys::clock;

/// The largest number that canonical JSON keeps whole.
const NO_END: u64 = 1 << 53;
const MAX_NAME_BYTES: usize = 253;

impl Operator {
    /// `check` sees the members as they are just before the change.
    pub(super) async fn change_roster(
        &mut self,
        change: Change,
        check: impl Fn(Vec<Member>) -> Result<()>,
    ) -> Result<()> {
        let appended = self.roster.append(&self.bus, &self.settings.keys()?.orders, |roster| {
            check(members(roster.entries.iter().map(|kept| &kept.value)))?;
            let number = roster.end.next_number();
            Ok(RosterEntry { number, time_ms: now_ms(), by: login_name(), change: change.clone() })
        });
        appended.await.map(drop)
    }

    async fn admit(
        &mut self,
        name: &str,
        role: Role,
        heartbeat_ms: u64,
    ) -> Result<(Secret, Access)> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        ensure!(
            (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain),
            "cannot enrol {name:.300?}: a name has 1 to {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores"
        );
        let secret = Secret::random();
        let (key, order) = (PublicKey::of(&secret.key()), self.orders.end.number);
        let token = self.settings.accounts()?.token(Account::Of(role), key.id(), name)?;
        let change = Change::Enroll { name: name.into(), role, key, heartbeat_ms, order };
        self.change_roster(change, |all| {
            let is_taken = all.iter().any(|one| one.name == name && one.removed_at.is_none());
            ensure!(
                !is_taken,
                "{name} is enrolled already; to give it a new key, `remove` it first"
            );
            Ok(())
        })
        .await?;
        Ok((secret, Access { member: key.id(), token, ..self.settings.bus.clone() }))
    }

    /// A new host starts under what the whole fleet has been ordered so far.
    pub async fn enroll(
        &mut self,
        name: &str,
        heartbeat_ms: u64,
        halt_after_ms: Option<u64>,
    ) -> Result<Enrolment> {
        let (key, bus) = self.admit(name, Role::Host, heartbeat_ms).await?;
        let mut standing =
            Standing { orders: self.orders.end, halt: None, ceiling: None, halt_after_ms: None };
        let to_all = self.orders.entries.iter().filter(|kept| kept.value.host.is_none());
        to_all.for_each(|kept| standing.note(&kept.value));
        standing.halt_after_ms = halt_after_ms.or(standing.halt_after_ms);
        Ok(Enrolment {
            version: file::VERSION,
            host: name.into(),
            key,
            bus,
            heartbeat_ms,
            standing,
            receipts: Vec::new(),
            is_logged: false,
        })
    }

    pub async fn add_reader(&mut self, name: &str) -> Result<impl Serialize + use<>> {
        let (_, bus) = self.admit(name, Role::Reader, 0).await?;
        let (version, first_key) = (file::VERSION, self.settings.first_key);
        Ok(Settings {
            version,
            bus,
            first_key,
            roster: self.roster.end.number,
            keys: None,
            path: Default::default(),
        })
    }

    /// Gives whether the servers have accounts, and so now refuse it. It can be repeated.
    pub async fn remove(&mut self, name: &str) -> Result<bool> {
        let member = self.member(name)?;
        if member.removed_at.is_none() {
            // Where the servers shut it out, all that they took from it counts.
            let log_end =
                if self.bus.server().auth_required { NO_END } else { self.log_end().await? };
            let statuses = self.statuses(std::slice::from_ref(&member)).await.unwrap_or_default();
            let shipped =
                statuses.into_iter().flatten().map(|status| status.shipped.min(NO_END)).sum();
            let change = Change::Remove { id: member.id, log_end, shipped };
            self.change_roster(change, |_| Ok(())).await?;
        }
        self.update_accounts().await.with_context(|| {
            format!(
                "{name} is off the roster, but the servers may still let it in; `remove` it again"
            )
        })
    }

    /// Tells the servers who has been removed. Gives false if they have no accounts.
    pub(super) async fn update_accounts(&self) -> Result<bool> {
        let (accounts, members) = (self.settings.accounts()?, self.members());
        let has_accounts = self.bus.server().auth_required;
        if has_accounts {
            let member = clock::random_id();
            let token = accounts.token(Account::System, member, "operator")?;
            let system = Access { member, token, ..self.settings.bus.clone() }.connect(1).await?;
            for role in [Role::Host, Role::Reader] {
                let jwt = accounts.account_jwt(Account::Of(role), &members)?;
                let answer = system.ask("$SYS.REQ.CLAIMS.UPDATE".into(), jwt.into()).await;
                let answer =
                    answer.context("each server needs `resolver { type: full, dir: DIR }`")?;
                let answer: Value = serde_json::from_slice(&answer.payload).unwrap_or_default();
                ensure!(
                    answer["data"]["code"] == 200,
                    "a server refuses the accounts: {}",
                    answer["error"]
                );
            }
        }
        self.settings.write_server_file(&members).map(|()| has_accounts)
    }
}
