//! `daemon --proxy`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, anyhow};
use beadle_authority::policy::proxy::{NoProxy, Proxy};
use procfs_core::FromRead;
use procfs_core::process::Stat;

use crate::events::company::{Company, PROXY_VARIABLE, ProxySetting};

/// Anyone may read a process's arguments, and so may a run that is granted `/proc`.
fn blank_in_arguments(login: &str) -> Result<()> {
    let arguments = fs::read("/proc/self/cmdline")?;
    let places = arguments.windows(login.len()).enumerate();
    for (at, _) in places.filter(|(_, part)| *part == login.as_bytes()) {
        let start = Stat::from_file("/proc/self/stat")?.arg_start.context("no address is given")?;
        let memory = File::options().write(true).open("/proc/self/mem")?;
        memory.write_all_at(&vec![b'*'; login.len()], start + at as u64)?;
    }
    Ok(())
}

/// The proxy for every run. Its exceptions are the broker's own `no_proxy`, not a caller's.
pub fn setting(url: &str) -> Result<Company> {
    let proxy: Proxy = url.parse().map_err(|cause| anyhow!("--proxy: {cause}"))?;
    if let Some(login) = &proxy.login {
        blank_in_arguments(&format!("{login}@")).with_context(|| {
            format!("--proxy: cannot hide the password from `ps`; give the URL in {PROXY_VARIABLE}")
        })?;
    }
    let lists = ["no_proxy", "NO_PROXY"].into_iter().filter_map(|name| std::env::var(name).ok());
    let no_proxy = lists.into_iter().find(|list| !list.is_empty()).unwrap_or_default();
    NoProxy::parse(&no_proxy).map_err(|cause| anyhow!(cause))?;
    let proxy = Some(ProxySetting { source: "daemon --proxy".into(), url: url.into() });
    Ok(Company { proxy, no_proxy, ..Company::default() })
}
