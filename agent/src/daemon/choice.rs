//! Which enforcer a broker uses.

use std::rc::Rc;

use anyhow::{Result, bail};

use crate::enforce::landlock::{self, Landlock};
use crate::enforce::{self, Ebpf, Enforcer, guards, host};
use crate::events::enforcer::Kind;
use crate::sys::places::Places;

pub struct Chosen {
    pub kind: Kind,
    /// Whether Landlock may stand in if the hooks do not load.
    may_fall_back: bool,
    /// Why it is not eBPF, if it was free to be.
    pub fallback: Option<String>,
}

/// An error's cause, without the remedy that follows it.
fn cause_of(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    let cause = text.trim_start_matches("this host cannot enforce: ");
    cause.split([';', '\n']).next().unwrap_or_default().into()
}

impl Chosen {
    /// By what shows without loading anything. The caller holds the instance's lock.
    pub fn of(asked: Option<Kind>, places: &Places) -> Result<Self> {
        let holder = enforce::holder_of_runs(places)?;
        if let Some(holder) = holder.filter(|holder| asked.is_some_and(|asked| asked != *holder)) {
            bail!(
                "runs of the {0} enforcer are left in {1}; end them with `beadle --enforcer {0} ps` and \
                 `kill`, or use another --state-dir",
                holder.name(),
                places.state.display()
            );
        }
        let chosen = |kind, may_fall_back| Self { kind, may_fall_back, fallback: None };
        match (asked.or(holder), host::require()) {
            (Some(Kind::Ebpf), ebpf) => ebpf.map(|()| chosen(Kind::Ebpf, false)),
            (Some(Kind::Landlock), _) => {
                landlock::host::require().map(|()| chosen(Kind::Landlock, false))
            }
            (None, Ok(())) => Ok(chosen(Kind::Ebpf, true)),
            (None, Err(error)) => Self::falling_back(error),
        }
    }

    fn falling_back(error: anyhow::Error) -> Result<Self> {
        if let Err(second) = landlock::host::require() {
            bail!("{error:#}\n{second:#}");
        }
        let cause = cause_of(&error);
        tracing::warn!("{}", landlock::notice(Some(&cause)));
        Ok(Self { kind: Kind::Landlock, may_fall_back: false, fallback: Some(cause) })
    }

    /// It must come before the broker gives up its capabilities.
    pub fn mount(&mut self) -> Result<()> {
        let mounted = if self.kind == Kind::Ebpf { enforce::mount_bpffs() } else { Ok(()) };
        mounted.or_else(|error| self.recover(error))
    }

    fn recover(&mut self, error: anyhow::Error) -> Result<()> {
        *self = if self.may_fall_back { Self::falling_back(error)? } else { return Err(error) };
        Ok(())
    }

    pub fn open(
        &mut self,
        places: &Places,
        guards: &guards::Tree,
        debug: bool,
    ) -> Result<Rc<dyn Enforcer>> {
        if self.kind == Kind::Ebpf {
            match Ebpf::open(&places.instance, guards, debug) {
                Ok(ebpf) => return Ok(Rc::new(ebpf)),
                Err(error) => self.recover(error)?,
            }
        }
        Ok(Rc::new(Landlock::open(places)?))
    }
}
