//! `--ask` and `--audit`: what becomes of a request that no rule covers.

use std::path::{Path, PathBuf};

use beadle_authority::capability::Fallback;
use beadle_authority::policy::{DRAFT, Effective};

use super::Setting;

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Fallbacks {
    /// Have a connection to a host that no rule covers wait for `beadle approvals --watch`
    #[arg(long)]
    ask: bool,
    /// Allow the files and hosts that no rule covers, and list them. Only for a command that you trust
    #[arg(long)]
    audit: bool,
}

/// Where the next version of a policy file is written, before it takes that file's place.
pub fn draft_of(file: &Path) -> PathBuf {
    file.with_added_extension(DRAFT)
}

impl Fallbacks {
    pub(super) fn add_to(self, policy: &mut Effective, setting: &Setting) {
        let flags = [(self.ask, Fallback::Ask), (self.audit, Fallback::Audit)];
        flags.iter().filter(|(is_set, _)| *is_set).for_each(|(_, kind)| policy.fall_back_on(*kind));
        // Rules may be saved while such a run is live, and often in a folder that it can write.
        if policy.grants.iter().any(|grant| grant.fallback.is_some())
            && let Some(file) = setting.file.as_ref().and_then(|file| file.canonicalize().ok())
        {
            let draft = draft_of(&file).to_string_lossy().into_owned();
            policy.protect("the run's own policy", &draft, false, &setting.context());
            // Its tool servers are kept from these.
            policy.paths.push(draft);
        }
    }
}

/// What the user should know before the command starts.
pub(super) fn announce(policy: &Effective, quiet: bool) {
    if policy.has_fallback(Fallback::Audit) {
        eprintln!(
            "beadle: --audit allows the files and hosts that no rule covers; use it only for a command that you trust"
        );
    }
    if policy.has_fallback(Fallback::Ask) && !quiet {
        eprintln!(
            "beadle: a new host will wait for you; answer in another terminal, with `beadle approvals --watch`"
        );
    }
}
