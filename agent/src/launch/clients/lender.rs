//! Lends the broker the user's key or login, for one request at a time. Nothing is stored, so logging
//! in again or out takes effect at once, in every project.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use beadle_authority::id::Id;
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::{Api, Context, Effective, Lent};

use super::credential::{self, Found};
use super::renewal::Renewal;
use super::{Client, Source, clients_of, places, variable};
use crate::events::credential::{Credential, LEND, Lending};
use crate::events::params::Empty;
use crate::ipc::client::Client as Connection;
use crate::launch::Account;
use crate::launch::broker::{connect_or_start, may_start_broker, own_socket};
use crate::store::secrets::Vault;
use crate::sys::places::Places;
use crate::sys::{clock, text};

/// The clients renew a token in its last five minutes, and no sooner.
const MARGIN_MS: u64 = 120_000;
const RETRY: Duration = Duration::from_millis(100);

struct Loan {
    client: &'static Client,
    kind: Lent,
    origin: Origin,
}

enum Origin {
    Variable(Credential),
    /// With no renewal if the `PATH` has no client that can be trusted.
    File(PathBuf, Option<Box<Renewal>>),
}

#[derive(Default)]
pub struct Loans(Vec<Loan>);

fn now_ms() -> u64 {
    clock::unix_ns() / 1_000_000
}

/// A policy that names other providers has the client's too.
pub fn add_providers(policy: &mut Effective) {
    for client in clients_of(policy) {
        let providers = &mut policy.services.infer.providers;
        if !providers.is_empty() && own_socket().is_none() {
            providers.entry(client.api).or_insert(client.api.usual_provider());
        }
    }
}

fn stored_secrets(state: &Path, account: &Account) -> Result<Vec<String>> {
    if may_start_broker(state) {
        return Ok(Vault::of(&Places::create(state)?, account.uid.as_raw()).names());
    }
    connect_or_start(state, None)?.call("secret.list", Empty {})
}

/// The first credential that the user has, with the name of its variable or file.
fn find(client: &Client, account: &Account) -> Result<Option<(Found, Source, String)>> {
    for &source in client.sources {
        let in_variable = |kind, name: &str| {
            let found = variable(name).map(|value| Found::new(kind, &value)).transpose();
            anyhow::Ok((found.with_context(|| format!("cannot use {name}"))?, name.to_owned()))
        };
        let (found, place) = match (source, client.login_path(account.home.as_deref())) {
            (Source::KeyVariable(name), _) => in_variable(Lent::Key, name)?,
            (Source::LoginVariable(name), _) => in_variable(Lent::Login, name)?,
            (Source::File, Some(file)) => (
                account.acting(|| credential::read(client.api, &file))?,
                file.to_string_lossy().into_owned(),
            ),
            (Source::File, None) => continue,
        };
        if let Some(found) = found {
            return Ok(Some((found, source, place)));
        }
    }
    Ok(None)
}

impl Loan {
    /// Also says what it is, for the user.
    fn arrange(
        client: &'static Client,
        policy: &mut Effective,
        context: &Context,
        account: &Account,
    ) -> Result<(Self, String)> {
        let (api, log_in) = (client.api.name(), client.log_in);
        let remedy =
            format!("log in with `{log_in}` outside any run, or run `beadle secret set {api}`");
        let found = find(client, account).map_err(|error| anyhow!("{error:#}; {remedy}"))?;
        let (found, source, place) =
            found.with_context(|| format!("there is no login and no key; {remedy}"))?;
        // A key that is meant for a company's gateway must not go to the provider.
        let usual = client.api.usual_provider().url;
        let is_usual = |url: String| url == usual || url.starts_with(&format!("{usual}/"));
        ensure!(
            variable(client.address_variable).is_none_or(is_usual),
            "{} names another server, so {place} is not used; unset it, or put that server and \
             a secret in infer.providers.{api}",
            client.address_variable
        );
        let origin = match source {
            Source::File => {
                let program = places::trusted_program(client, policy, context);
                let renewal = program.map(|it| Renewal::new(client, it, account)).transpose()?;
                Origin::File(place.clone().into(), renewal.map(Box::new))
            }
            _ => Origin::Variable(found.credential),
        };
        policy.services.infer.lent.insert(client.api, found.kind);
        if let Some(plan) = found.plan {
            policy.environment.set.insert("CLAUDE_CODE_SUBSCRIPTION_TYPE".into(), plan);
        }
        let what = if found.kind == Lent::Key { "key" } else { "login" };
        Ok((Self { client, kind: found.kind, origin }, format!("using the {what} in {place}")))
    }

    fn credential(&mut self, account: &Account) -> Result<Credential> {
        let (file, renewal) = match &mut self.origin {
            Origin::Variable(credential) => return Ok(credential.clone()),
            Origin::File(file, renewal) => (&*file, renewal),
        };
        let (api, name, kind, shown) =
            (self.client.api, self.client.name, self.kind, file.display());
        let read = || {
            let once = || account.acting(|| credential::read(api, file));
            // The client may be writing it just now.
            let found = once().or_else(|_| {
                thread::sleep(RETRY);
                once()
            })?;
            found
                .filter(|found| found.kind == kind)
                .with_context(|| format!("{shown} no longer holds what this run was started with"))
        };
        let found = read()?;
        let is_due = |expires_ms: &u64| *expires_ms < now_ms() + MARGIN_MS;
        let Some(expires_ms) = found.expires_ms.filter(is_due) else { return Ok(found.credential) };
        let cause = match renewal.as_mut().map(|renewal| renewal.renew(expires_ms)) {
            Some(Ok(())) => format!("{name} did not renew it"),
            Some(Err(error)) => format!("{name} did not renew it: {error:#}"),
            None => format!("the PATH has no {name} that is out of the run's reach, to renew it"),
        };
        match read()? {
            Found { expires_ms: Some(at), .. } if at <= now_ms() => {
                bail!("the login in {shown} has expired, and {cause}")
            }
            found => Ok(found.credential),
        }
    }
}

impl Loans {
    /// Finds a credential for each client whose provider is the usual one and has no stored secret,
    /// and notes it in the policy. A run starts without one too, since it may call no model.
    pub fn arrange(
        policy: &mut Effective,
        context: impl Fn() -> Context<'static>,
        (state, account): (&Path, &Account),
        quiet: bool,
    ) -> Result<Self> {
        let mut clients = clients_of(policy);
        let infer = &policy.services.infer;
        clients.retain(|client| infer.provider(client.api) == Some(client.api.usual_provider()));
        // A sub-run has its parent's.
        if clients.is_empty() || own_socket().is_some() {
            return Ok(Self::default());
        }
        let (stored, mut loans) = (stored_secrets(state, account)?, Vec::new());
        clients.retain(|client| !stored.iter().any(|name| name == client.api.name()));
        for client in clients {
            let say = |level, line: &str| {
                eprintln!("beadle: {level}profile {}: {}", client.name, text::safe(line))
            };
            match Loan::arrange(client, policy, &context(), account) {
                Ok((loan, line)) => {
                    loans.push(loan);
                    if !quiet {
                        say("", &line);
                    }
                }
                Err(error) => say("warning: ", &format!("{error:#}")),
            }
        }
        Ok(Self(loans))
    }

    fn answer(&mut self, api: Api, account: &Account) -> Result<Credential, String> {
        let loan = self.0.iter_mut().find(|loan| loan.client.api == api);
        let loan = loan.ok_or("the run was started with no such login")?;
        loan.credential(account).map_err(|error| {
            format!("{error:#}; log in with `{}` outside any run", loan.client.log_in)
        })
    }

    /// Answers one broker, until it or the run has gone.
    fn serve(&mut self, state: &Path, run_id: Id, account: &Account) -> Result<()> {
        let Some(mut broker) = Connection::running(state)? else { return Ok(()) };
        let mut answer = None;
        while let Some(api) = broker.call(LEND, Lending { run_id, answer })? {
            answer = Some(self.answer(api, account));
        }
        Ok(())
    }

    /// Keeps answering, for as long as this process lives.
    pub fn start(mut self, state: &Path, run: Id, account: &Account) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        let (state, account) = (state.to_owned(), account.clone());
        let is_too_old = |error: anyhow::Error| {
            error.downcast_ref::<Refusal>().is_some_and(|it| it.reason == Reason::UnknownMethod)
        };
        let serve = move || {
            while !self.serve(&state, run, &account).is_err_and(is_too_old) {
                thread::sleep(RETRY);
            }
            eprintln!(
                "beadle: the broker is of an earlier version, and takes no login; restart it"
            );
        };
        let started = thread::Builder::new().name("lender".into()).spawn(serve);
        started.map(drop).context("cannot start the thread that lends the login")
    }
}
