//! The servers' accounts and the members' tokens, as NATS JWTs.
//!
//! Only the operator is in the account that holds the streams. Hosts and readers have accounts of
//! their own, which import single subjects of it. A client may name any subject for its answer, so
//! in one account a host could have the server write to the stream of orders for it.

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use beadle_authority::fleet::{Digest, Member, Role};
use beadle_authority::id::Id;
use nkeys::{KeyPair, KeyPairType};
use serde_json::{Map, Value, json};

use crate::fleet::bus::{Names, Stream, inbox};
use crate::fleet::file::Secret;

/// A server keeps the later of two JWTs of an account. We count removals in place of seconds, so
/// that no clock matters.
const FIRST_ISSUE: usize = 1;
/// An account that does not import this gets all of JetStream's subjects from the system account.
const ACCOUNT_INFO: &str = "$JS.API.INFO";
const ALL_STREAMS: [Stream; 4] = [Stream::Log, Stream::Status, Stream::Orders, Stream::Roster];

#[derive(Clone, Copy)]
pub enum Account {
    /// Can change the other accounts' JWTs.
    System,
    Streams,
    Of(Role),
}

impl Account {
    fn name(self) -> &'static str {
        match self {
            Self::System => "system",
            Self::Streams => "streams",
            Self::Of(Role::Host) => "hosts",
            Self::Of(Role::Reader) => "readers",
        }
    }
}

pub struct Accounts<'a> {
    /// All of their keys come from this.
    pub seed: &'a Secret,
    pub names: Names,
}

fn jwt(
    issuer: &KeyPair,
    of: &KeyPair,
    name: &str,
    issue: usize,
    mut nats: Value,
) -> Result<String> {
    nats["version"] = 2.into();
    let mut claims = json!({
        "iss": issuer.public_key(), "sub": of.public_key(), "name": name, "iat": issue, "nats": nats,
    });
    claims["jti"] = Digest::of(claims.to_string()).to_string().into();
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let text = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    Ok(format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(text.as_bytes())?)))
}

impl Accounts<'_> {
    fn key(&self, kind: KeyPairType, name: &str) -> Result<KeyPair> {
        let seed = Digest::of([&self.seed.0, name.as_bytes()].concat());
        Ok(KeyPair::new_from_raw(kind, seed.0)?)
    }

    fn operator(&self) -> Result<KeyPair> {
        self.key(KeyPairType::Operator, "operator")
    }

    fn account(&self, account: Account) -> Result<KeyPair> {
        self.key(KeyPairType::Account, account.name())
    }

    fn user(&self, member: Id) -> Result<KeyPair> {
        self.key(KeyPairType::User, &member.to_string())
    }

    /// What a member may send requests to. `host` is its id, or `*` for all.
    fn services(&self, role: Role, host: &str) -> Vec<String> {
        let names = self.names;
        match role {
            Role::Host => vec![
                names.subject(Stream::Log, host),
                names.subject(Stream::Status, host),
                names.last_shipment(host),
                names.api("MSG.GET", Stream::Orders),
            ],
            Role::Reader => {
                let messages = ALL_STREAMS.map(|stream| names.api("MSG.GET", stream));
                [&messages[..], &[names.api("INFO", Stream::Log)]].concat()
            }
        }
    }

    /// What `roles` use of the streams' account, as imports or as exports.
    fn shared(&self, roles: &[Role], from: Option<String>) -> Vec<Value> {
        let mut all = vec![(ACCOUNT_INFO.to_owned(), "service")];
        let services = roles.iter().flat_map(|role| self.services(*role, "*"));
        all.extend(services.map(|subject| (subject, "service")));
        all.extend(roles.contains(&Role::Host).then(|| (self.names.news("*"), "stream")));
        all.sort();
        all.dedup();
        let describe = |(subject, kind)| json!({"subject": subject, "type": kind, "account": from});
        all.into_iter().map(describe).collect()
    }

    pub fn account_jwt(&self, account: Account, members: &[Member]) -> Result<String> {
        let limits = json!({
            "subs": -1, "data": -1, "payload": -1, "imports": -1, "exports": -1, "conn": -1, "wildcards": true,
        });
        let (mut nats, mut issue) = (json!({"type": "account", "limits": limits}), FIRST_ISSUE);
        match account {
            Account::System => {}
            Account::Streams => {
                for limit in ["disk_storage", "streams", "consumer"] {
                    nats["limits"][limit] = json!(-1);
                }
                nats["exports"] = self.shared(&[Role::Host, Role::Reader], None).into();
            }
            Account::Of(role) => {
                let streams = self.account(Account::Streams)?.public_key();
                nats["imports"] = self.shared(&[role], Some(streams)).into();
                let mut revoked = Map::new();
                for one in members.iter().filter(|one| one.role == role && one.removed_at.is_some())
                {
                    revoked.insert(self.user(one.id)?.public_key(), (FIRST_ISSUE + 1).into());
                }
                issue += revoked.len();
                nats["revocations"] = revoked.into();
            }
        }
        let name = format!("beadle {}", account.name());
        jwt(&self.operator()?, &self.account(account)?, &name, issue, nats)
    }

    /// It is a bearer token, which only TLS hides. Whoever has it still cannot sign as the member.
    pub fn token(&self, account: Account, member: Id, name: &str) -> Result<String> {
        let mut nats =
            json!({"type": "user", "bearer_token": true, "subs": 64, "data": -1, "payload": -1});
        if let Account::Of(role) = account {
            let mut heard = vec![format!("{}.>", inbox(member))];
            heard.extend((role == Role::Host).then(|| self.names.news(member)));
            nats["pub"] = json!({"allow": self.services(role, &member.to_string())});
            nats["sub"] = json!({"allow": heard});
        }
        jwt(&self.account(account)?, &self.user(member)?, name, FIRST_ISSUE, nats)
    }

    /// For each server's configuration to include. It holds no secret.
    pub fn server_settings(&self, members: &[Member]) -> Result<String> {
        let (operator, system) = (self.operator()?, self.account(Account::System)?.public_key());
        let claims = json!({"type": "operator", "system_account": system});
        let mut text = format!(
            "# The accounts of Beadle's fleet {}. `beadle fleet` writes this file.\n\
             # The file that includes it needs `jetstream`, `tls` and `resolver {{ type: full, dir: DIR }}`.\n\
             operator: \"{}\"\nsystem_account: {system}\nresolver_preload {{\n",
            self.names.0.short(),
            jwt(&operator, &operator, "beadle", FIRST_ISSUE, claims)?,
        );
        let others = [Role::Host, Role::Reader].map(Account::Of);
        for account in [Account::System, Account::Streams].into_iter().chain(others) {
            let (key, jwt) = (self.account(account)?, self.account_jwt(account, members)?);
            text += &format!("  {}: \"{jwt}\"\n", key.public_key());
        }
        Ok(text + "}\n")
    }
}
