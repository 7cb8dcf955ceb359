//! What advice needs to know of a run: its surroundings, its denies, and the profiles that it lacks.

use std::cell::OnceCell;
use std::path::Path;

use beadle_authority::capability::Restriction;
use beadle_authority::operation;
use beadle_authority::pattern::{Pattern, Subject, path};
use beadle_authority::policy::{Context, Finder, PROFILES, WORKSPACE_NAME};
use beadle_common::rights::{self, Rights};

use super::ceiling::Ceilings;
use crate::events::row::Row;
use crate::events::run::{RunSpec, Surroundings};
use crate::sys::credentials::{User, looking_as};

/// A path as a policy that moves with the project would write it.
pub fn portable(target: &str, around: &Surroundings) -> String {
    let roots = [
        (Some(&around.tmpdir), "${TMPDIR}"),
        (Some(&around.cwd), "${CWD}"),
        (around.home.as_ref(), "~"),
    ];
    let within = |(root, name): (Option<&String>, &str)| {
        let rest = target
            .strip_prefix(root.filter(|root| *root != "/")?.as_str())
            .filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
        Some(format!("{name}{}", path::escape(rest)))
    };
    roots.into_iter().find_map(within).unwrap_or_else(|| path::escape(target))
}

#[derive(Default)]
pub struct Advisor {
    pub around: Surroundings,
    /// The command line, if it is known.
    pub command: Vec<String>,
    user: User,
    /// Where the policy came from.
    file: String,
    /// The files that it extends.
    sources: Vec<String>,
    pub ceilings: Ceilings,
    profiles: Vec<String>,
    restrictions: Vec<Restriction>,
    /// Most runs end with no need for either of these.
    denies: OnceCell<Finder>,
    offers: OnceCell<Finder>,
}

/// What rules are matched against for `row`. Looking up a name stands for HTTPS to it.
fn request(row: &Row) -> Option<(Subject, Rights)> {
    let (right, target) = (operation::right(row.op()).ok()?, row.target());
    let subject = match right {
        rights::DNS => Subject::host(target, Some(443)),
        rights::CONNECT | rights::LISTEN => match (row.name(), target.parse()) {
            (None, Ok(address)) => Subject::address(address),
            (name, _) => {
                let (host, port) = target.rsplit_once(':')?;
                Subject::host(name.unwrap_or(host), Some(port.parse().ok()?))
            }
        },
        rights::TOOL => target.split_once('/').map(|(server, tool)| Subject::tool(server, tool))?,
        _ if right.intersects(rights::CONTENT) => Subject::path(&row.exact_target()),
        _ => return None,
    };
    Some((subject, right))
}

impl Advisor {
    pub fn new(spec: &RunSpec) -> Self {
        let granted = spec.policy.grants.iter().filter(|grant| grant.is_profile());
        let names = granted.filter_map(|grant| grant.resource.strip_prefix("profile:"));
        Self {
            around: spec.surroundings.clone(),
            user: spec.user.clone(),
            file: spec.policy.file.clone(),
            sources: spec.policy.sources.clone(),
            ceilings: Ceilings::of(&spec.policy),
            profiles: names.map(String::from).collect(),
            restrictions: spec.policy.restrictions.clone(),
            ..Self::default()
        }
    }

    /// `None` if a policy could allow what `row` asked for.
    pub fn blame_ceiling(&self, row: &Row) -> Option<String> {
        self.ceilings.explain(row, request(row))
    }

    pub fn has_profile(&self, name: &str) -> bool {
        self.profiles.iter().any(|held| held == name)
    }

    /// As the run's user sees it.
    pub fn is_folder(&self, path: &str) -> bool {
        looking_as(&self.user, || Path::new(path).symlink_metadata().is_ok_and(|it| it.is_dir()))
            .unwrap_or(false)
    }

    /// The top of the run's work tree, if that lies above its directory.
    pub fn work_tree_above(&self) -> Option<&str> {
        let has_git = |above: &&Path| above.join(".git").symlink_metadata().is_ok();
        let cwd = Path::new(&self.around.cwd);
        let top = looking_as(&self.user, || cwd.ancestors().find(has_git)).ok()??;
        top.to_str().filter(|_| top != cwd)
    }

    /// A built-in profile that the run lacks, and that allows what `row` asked for.
    pub fn profile_allowing(&self, row: &Row) -> Option<&str> {
        let (subject, right) = request(row)?;
        let offers = self.offers.get_or_init(|| {
            let Surroundings { cwd, home, tmpdir, .. } = self.around.clone();
            let context = Context { cwd, home, tmpdir, ..Context::default() };
            Finder::of_profiles(&context, |name| !self.has_profile(name))
        });
        offers.find(&subject, right).map(|(name, _)| name)
    }

    /// A built-in profile that the run lacks, and that is named after `program`.
    pub fn profile_named(&self, program: &str) -> Option<&'static str> {
        let name = program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let mut known = PROFILES.iter().map(|(known, _)| *known);
        known.find(|known| *known == name && !self.has_profile(known))
    }

    /// The deny that covers `row`, where it came from, and how to do without it.
    pub fn deny_covering(&self, row: &Row) -> Option<String> {
        let (subject, right) = request(row)?;
        let denies = self.denies.get_or_init(|| {
            let mut finder = Finder::default();
            for (at, one) in self.restrictions.iter().enumerate() {
                finder.add(&at.to_string(), &one.rule);
            }
            finder
        });
        let (at, pattern) = denies.find(&subject, right)?;
        let Restriction { key, origin, .. } = self.restrictions.get(at.parse::<usize>().ok()?)?;
        let file =
            origin.and_then(|it| self.sources.get(it.source.checked_sub(1)?)).unwrap_or(&self.file);
        let rule = serde_json::json!(match pattern {
            Pattern::Path(glob) if glob.starts_with('/') => {
                let (fixed, rest) = path::split_fixed(glob);
                portable(&fixed, &self.around) + rest
            }
            other => other.written(),
        });
        let of_profile = key.strip_prefix("profile ").and_then(|rest| rest.split_once(": "));
        Some(match of_profile {
            Some(("git", list)) => format!(
                "{list} {rule} of the profile git covers it, since git obeys it outside any run; \
                 run that step outside"
            ),
            Some((name, list)) => format!(
                "{list} {rule} of the profile {name} covers it; run that step outside, or use a \
                 policy without that profile"
            ),
            None if !key.ends_with(".deny") && key != "fs.readonly" => {
                format!(
                    "Beadle protects {rule} ({key}), and no rule lifts that; run that step outside"
                )
            }
            None if self.file == WORKSPACE_NAME => format!(
                "{key} {rule} of the built-in policy covers it; to drop it, run `beadle policy \
                 init`, remove it from beadle.json, and give `--policy beadle.json`"
            ),
            None => format!("{key} {rule} in {file} covers it; to drop it, remove it there"),
        })
    }
}
