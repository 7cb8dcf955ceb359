//! The flags that say which policy a run gets. `policy show` takes them too.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::{Context, Effective, List, Policy};
use beadle_common::rights::READ;

use super::Fallbacks;

#[derive(Clone, Default, clap::Args)]
pub struct PolicyFlags {
    /// The policy [default: the current directory, the usual toolchains, no network]
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// Add a built-in profile to the policy, such as npm or ssh-agent. It can be repeated
    #[arg(long, value_name = "NAME")]
    pub profile: Vec<String>,
    /// Also allow reading a file, or all below a directory. It can be repeated
    #[arg(long, value_name = "PATH")]
    pub read: Vec<PathBuf>,
    /// Also allow reading and changing a file, or all below a directory. It can be repeated
    #[arg(long, value_name = "PATH")]
    pub write: Vec<PathBuf>,
    /// Also allow connections to a host or an address. It can be repeated
    #[arg(long, value_name = "HOST:PORT")]
    pub connect: Vec<String>,
    /// Run as this user [default: the one who called, or who called sudo]
    #[arg(long, value_name = "USER")]
    pub user: Option<String>,
    /// Pass a variable on, or set it
    #[arg(long, value_name = "NAME[=VALUE]")]
    pub env: Vec<OsString>,
    /// Have each file access outside `base` on disk before the call returns
    #[arg(long)]
    pub strict: bool,
    #[command(flatten)]
    pub fallbacks: Fallbacks,
}

/// A shell leaves the `~` of `--read=~/x` alone.
fn absolute(path: &Path, context: &Context) -> Result<String> {
    let whole = match (path.strip_prefix("~"), &context.home) {
        (Ok(rest), Some(home)) => Path::new(home).join(rest),
        _ => Path::new(&context.cwd).join(path),
    };
    let whole = whole.into_os_string().into_string().ok().context("it is not UTF-8; rename it")?;
    ensure!(
        !path.as_os_str().as_encoded_bytes().contains(&b'*') || Path::new(&whole).exists(),
        "this takes a path, and a directory means all below it; put a pattern in a policy"
    );
    Ok(whole)
}

impl PolicyFlags {
    fn paths(&self) -> impl Iterator<Item = (&'static str, List, &PathBuf)> {
        let read = self.read.iter().map(|path| ("--read", List::Read, path));
        read.chain(self.write.iter().map(|path| ("--write", List::Write, path)))
    }

    pub(super) fn add_to(&self, policy: &mut Policy, context: &Context) -> Result<()> {
        for name in &self.profile {
            policy.add_profile_flag(name).map_err(|cause| anyhow!("--profile: {cause}"))?;
        }
        for (flag, list, path) in self.paths() {
            let added = absolute(path, context).and_then(|whole| {
                // What is not there yet may become a directory.
                let and_below = Path::new(&whole).metadata().map_or(true, |about| about.is_dir());
                policy.add_path(list, &whole, and_below).map_err(anyhow::Error::msg)
            });
            added.with_context(|| format!("{flag} {}", path.display()))?;
        }
        for endpoint in &self.connect {
            policy
                .add_endpoint(endpoint)
                .map_err(|cause| anyhow!("--connect {endpoint}: {cause}"))?;
        }
        Ok(())
    }

    /// A link that an earlier run could have planted is not followed, and its flag would open nothing.
    pub(super) fn require_effect(&self, policy: &Effective, context: &Context) -> Result<()> {
        for (flag, _, path) in self.paths() {
            let (whole, plain) =
                (absolute(path, context)?, Context { files: None, ..context.clone() });
            let target = context.locate(&whole);
            let is_flags = |source| policy.source(source) == flag;
            let of_flag =
                policy.grants.iter().filter(|one| one.origin.is_some_and(|it| is_flags(it.source)));
            let mut rules =
                of_flag.flat_map(|grant| &grant.rules).filter(|rule| rule.rights.contains(READ));
            ensure!(
                target == plain.locate(&whole)
                    || rules.any(|rule| rule.matching(&Subject::path(target.as_bytes())).is_some()),
                "{flag} {}: it leads through a link that a run could have made; if you mean \
                 {target}, give that",
                path.display()
            );
        }
        Ok(())
    }
}
