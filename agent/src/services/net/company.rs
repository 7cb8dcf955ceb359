//! Each run's upstream proxies and company authorities, kept for the next broker too.

use std::cell::OnceCell;
use std::fs;
use std::io::ErrorKind;
use std::rc::Rc;

use anyhow::{Context, Result};
use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::proxy::{NoProxy, Proxy};
use beadle_common::rights::{CONNECT, INFER};
use zeroize::Zeroizing;

use crate::decide::{PerRun, Run};
use crate::events::company::{Company, ProxySetting};
use crate::events::error::failed;
use crate::store;
use crate::sys::os;
use crate::sys::places::Places;

pub const HTTP_PORT: u16 = 80;

/// A proxy, or why its setting is of no use.
pub type Chosen = Result<Proxy, Refusal>;

#[derive(Default)]
pub struct CompanyNetwork {
    proxy: Option<Chosen>,
    plain_proxy: Option<Chosen>,
    no_proxy: NoProxy,
    /// In PEM.
    pub authorities: String,
}

impl CompanyNetwork {
    fn new(company: Company) -> Result<Self, Refusal> {
        let parse = |ProxySetting { source, url }| {
            url.parse().map_err(|cause| {
                Reason::Malformed.because(format!("{source}: {cause}, or unset it"))
            })
        };
        Ok(Self {
            proxy: company.proxy.map(parse),
            plain_proxy: company.plain_proxy.map(parse),
            no_proxy: NoProxy::parse(&company.no_proxy)
                .map_err(|cause| Reason::Malformed.because(cause))?,
            authorities: company.authorities,
        })
    }

    pub fn proxies(&self) -> impl Iterator<Item = &Chosen> {
        self.proxy.iter().chain(&self.plain_proxy)
    }

    /// The proxy for a server that goes by these names and addresses, unless `no_proxy` has one of
    /// them.
    pub fn proxy_for(&self, hosts: &[&str], port: Option<u16>) -> Option<&Chosen> {
        let plain = self.plain_proxy.as_ref().filter(|_| port == Some(HTTP_PORT));
        let is_exempt = || hosts.iter().any(|host| self.no_proxy.covers(host, port));
        plain.or(self.proxy.as_ref()).filter(|_| !is_exempt())
    }
}

pub struct Companies {
    places: Places,
    /// From `daemon --proxy`.
    of_broker: Option<Company>,
    by_run: PerRun<OnceCell<Rc<CompanyNetwork>>>,
}

/// Sub-runs and tool servers have the settings of the run that a person started.
fn first(run: &Run) -> &Run {
    run.lineage().last().unwrap_or(run)
}

impl Companies {
    pub fn new(places: Places, of_broker: Option<Company>) -> Self {
        Self { places, of_broker, by_run: PerRun::default() }
    }

    pub fn of(&self, run: &Run) -> Rc<CompanyNetwork> {
        self.by_run.of(first(run)).get().cloned().unwrap_or_default()
    }

    /// Did root choose every run's proxy?
    pub fn is_roots(&self) -> bool {
        self.of_broker.is_some() && os::is_root()
    }

    fn under_broker(&self, company: Company) -> Company {
        match self.of_broker.clone() {
            Some(ours) => Company { authorities: company.authorities, ..ours },
            None => company,
        }
    }

    /// Takes the settings of a run that starts.
    pub fn begin(&self, run: &Run) -> Result<(), Refusal> {
        if let (Some(own), Some(_)) = (&run.spec.policy.proxy, &run.parent)
            && !first(run).spec.policy.proxy.as_ref().is_some_and(|above| above.is_at(own))
        {
            return Err(Reason::Scope
                .because("net.proxy: a sub-run or a tool server inherits its proxy; remove this"));
        }
        let company = self.under_broker(run.spec.company.clone());
        if run.parent.is_some() || company.is_empty() {
            return Ok(());
        }
        let kept = Zeroizing::new(serde_json::to_vec(&company).map_err(failed)?);
        store::replace_file(&self.places.company(run.id), &kept, 0o600).map_err(failed)?;
        let network = CompanyNetwork::new(company)?;
        // A bad variable need not stop a command that has no use for a network.
        if run.spec.policy.grants.iter().any(|grant| grant.rights().intersects(CONNECT | INFER)) {
            network.proxies().try_for_each(|chosen| chosen.clone().map(drop))?;
        }
        let _ = self.by_run.of(run).set(network.into());
        Ok(())
    }

    /// Reads back those of an adopted run. This broker's own proxy still comes first.
    pub fn restore(&self, run: &Run) -> Result<()> {
        let lost = "its proxy settings are lost";
        let company = match fs::read(self.places.company(run.id)).map(Zeroizing::new) {
            _ if run.parent.is_some() => return Ok(()),
            Err(error) if error.kind() == ErrorKind::NotFound && !run.spec.has_proxy => {
                Company::default()
            }
            // The parser's message could quote the password.
            kept => serde_json::from_slice(&kept.context(lost)?).ok().context(lost)?,
        };
        let _ = self.by_run.of(run).set(CompanyNetwork::new(self.under_broker(company))?.into());
        Ok(())
    }
}
