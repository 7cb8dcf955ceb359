//! `beadle policy`.

use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow};
use beadle_authority::capability::{Fallback, Origin};
use beadle_authority::http;
use beadle_authority::operation::{self, CEILING, Reason, Refusal};
use beadle_authority::pattern::{Subject, host};
use beadle_authority::policy::{self, Context, Effective, List, Policy};
use beadle_authority::scope::{CheckContext, Scope};
use beadle_common::rights::{self, Rights};
use serde_json::json;

use super::output::{self, Format, say};
use crate::enforce::guards;
use crate::launch::{self, Account, Fallbacks, PolicyFlags, Setting};
use crate::runs::ceiling;
use crate::services::net::http::endpoint;
use crate::sys::places::{CEILING_FILE, FLEET_CEILING, TMPDIR_PREFIX};
use crate::sys::{policy_file, users};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a starter policy for the project in the current directory
    Init {
        /// Or - for standard output
        #[arg(default_value = "beadle.json")]
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Print the JSON Schema of a policy, for editors
    Schema,
    /// Check a policy, and point out what is probably not meant
    Check {
        file: PathBuf,
        /// Check it as a draft of /etc/beadle/ceiling.json
        #[arg(long)]
        ceiling: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Print the policy that `run` would apply with these flags, each rule with where it came from
    Show {
        /// The same as --policy
        #[arg(conflicts_with = "policy")]
        file: Option<PathBuf>,
        #[command(flatten)]
        flags: PolicyFlags,
        #[command(flatten)]
        format: Format,
    },
    /// Say whether a policy allows an operation, and by which rule. Exits 0 for allow, 1 for deny or ask
    Explain {
        /// A policy file, or `workspace` for the built-in policy
        file: PathBuf,
        /// Such as fs.read or net.connect
        op: String,
        /// A path, HOST:PORT, ADDRESS:PORT, "METHOD URL", SERVER/TOOL, a model, a provider's tool or a secret
        target: String,
        #[command(flatten)]
        fallbacks: Fallbacks,
        #[command(flatten)]
        format: Format,
    },
}

/// The policy as a run started here would get it.
struct Loaded {
    written: Policy,
    policy: Effective,
    setting: Setting,
    account: Account,
}

impl Loaded {
    fn new(state: &Path, flags: &PolicyFlags) -> Result<Self> {
        let file = flags
            .policy
            .as_deref()
            .filter(|file| *file != Path::new("workspace") || file.is_file());
        let account = Account::choose(flags.user.as_deref())?;
        let setting = Setting::new(&account, &format!("{TMPDIR_PREFIX}0"), file)?;
        let (written, mut policy) = launch::preview(&setting, &account, flags)?;
        policy.restrictions.extend(guards::restrictions(
            &std::path::absolute(state)?,
            setting.surroundings.home.as_deref(),
            &setting.surroundings.tmpdir,
            policy.state.as_ref(),
            std::process::id(),
        )?);
        Ok(Self { written, policy, setting, account })
    }

    fn of_file(state: &Path, file: &Path) -> Result<Self> {
        Self::new(state, &PolicyFlags { policy: Some(file.into()), ..PolicyFlags::default() })
    }

    /// Does as the broker would. Gives the ceilings as written.
    fn put_under_ceiling(&mut self, state: &Path) -> Result<Vec<Policy>> {
        let mut all = Vec::new();
        match unseen_ceiling() {
            Some(warning) => eprintln!("beadle: warning: {warning}"),
            None => all.extend(ceiling::read()?),
        }
        // A run may not look there.
        let fleets = state.join(FLEET_CEILING);
        if std::fs::File::open(&fleets).is_ok() {
            all.extend(ceiling::read_fleets(&fleets)?);
        }
        let (uid, tmpdir) = (self.account.uid.as_raw(), &self.setting.surroundings.tmpdir);
        let resolve = |written: &Policy| {
            ceiling::resolve(
                written.clone(),
                users::home_now(uid),
                tmpdir,
                self.policy.state.as_ref(),
            )
        };
        let resolved = all.iter().map(resolve).collect::<Result<_>>()?;
        self.policy.put_under(resolved, &[]);
        Ok(all)
    }
}

/// Inside a run, or where only root's broker may read the ceiling.
fn unseen_ceiling() -> Option<String> {
    let error =
        ceiling::exists().then(|| policy_file::read_regular(Path::new(CEILING_FILE)))?.err()?;
    (error.kind() == std::io::ErrorKind::PermissionDenied)
        .then(|| format!("{CEILING} may narrow this, but {CEILING_FILE} cannot be read from here"))
}

fn show(state: &Path, flags: &PolicyFlags, format: Format) -> Result<()> {
    let mut loaded = Loaded::new(state, flags)?;
    loaded.setting.resolve_servers(&mut loaded.policy)?;
    let above = loaded.put_under_ceiling(state)?;
    let Loaded { mut written, mut policy, .. } = loaded;
    policy.require_audit_allowed(&[])?;
    for option in &flags.env {
        written.list_variable_flag(&option.to_string_lossy(), &mut policy);
    }
    super::show::print(&policy.listing(&written, &above)?, format)
}

fn check(state: &Path, file: &Path, as_ceiling: bool, format: Format) -> Result<u8> {
    let mut loaded = Loaded::of_file(state, file)?;
    let mut refusals = Vec::new();
    if file
        .canonicalize()
        .is_ok_and(|real| Path::new(CEILING_FILE).canonicalize().is_ok_and(|it| it == real))
    {
        ceiling::read()?;
    } else if as_ceiling {
        loaded.written.require_fit_for_ceiling()?;
    } else {
        refusals.extend(loaded.put_under_ceiling(state).err());
    }
    let Loaded { mut policy, setting, .. } = loaded;
    let warnings = policy::warnings(&policy, &setting.context());
    let mut warnings =
        warnings.map_err(|refusal| anyhow!("{}: {}", file.display(), refusal.detail))?;
    refusals.extend(setting.resolve_servers(&mut policy).err());
    warnings
        .extend(refusals.iter().map(|error| format!("`beadle run` will refuse this: {error:#}")));
    if format.json {
        return output::json(
            &json!({"file": file.to_string_lossy(), "valid": true, "warnings": warnings}),
        )
        .map(|()| 0);
    }
    warnings.iter().try_for_each(|warning| say(format!("warning: {warning}")))?;
    say(format!(
        "{}: ok; capabilities: {}, budgets: {}",
        file.display(),
        policy.grants.len(),
        policy.budgets.len()
    ))
    .map(|()| 0)
}

/// The target as the rules see it.
fn subject(right: Rights, target: &str, context: &Context) -> Result<(Subject, String)> {
    let bare = target.strip_prefix("dns:").or(target.strip_prefix("ip:")).unwrap_or(target);
    let name =
        |name: &str| host::normalise(name).with_context(|| format!("{name:?} is not a host name"));
    Ok(match right {
        rights::DNS => (Subject::host(&name(bare)?, None), name(bare)?),
        rights::CONNECT | rights::LISTEN => {
            match (bare.parse::<SocketAddr>(), bare.rsplit_once(':')) {
                (Ok(address), _) if right == rights::LISTEN => {
                    (Subject::address(address), bare.into())
                }
                (Ok(address), _) => {
                    let dialled =
                        SocketAddr::from(beadle_common::net::Endpoint::from(address).as_dialled());
                    (Subject::address(dialled), dialled.to_string())
                }
                (_, Some((host, port))) => (
                    Subject::host(
                        &name(host)?,
                        Some(port.parse().with_context(|| format!("bad port {port:?}"))?),
                    ),
                    bare.into(),
                ),
                _ => anyhow::bail!("{target:?} has no port; write HOST:PORT or ADDRESS:PORT"),
            }
        }
        rights::TOOL => (
            target.split_once('/').map_or_else(
                || Subject::tool("", target),
                |(server, tool)| Subject::tool(server, tool),
            ),
            target.into(),
        ),
        rights::INFER => (Subject::model(target), target.into()),
        rights::SECRET => (Subject::secret(target), target.into()),
        rights::UNIX if target.starts_with('@') => {
            (Subject::path(target.as_bytes()), target.into())
        }
        _ => (Subject::path(context.locate(target).as_bytes()), context.locate(target)),
    })
}

/// Where a rule stands, if that is not in the file that was named.
fn extended(policy: &Effective, origin: Option<Origin>) -> String {
    let origin = origin.filter(|origin| origin.source > 0);
    origin.map_or(String::new(), |it| format!(", from {}:{}", policy.source(it.source), it.line))
}

/// The reason if it is denied, and the rule that decides.
fn judge(
    policy: &Effective,
    scope: &Scope,
    context: &CheckContext,
    subject: &Subject,
    right: Rights,
    path: &Path,
) -> (Option<Reason>, String) {
    let owned = scope.owned(subject);
    let headroom = scope.headroom(subject);
    // With no such rule of its own, a run may still need to own the file for the ceiling's sake.
    let claims = if owned.is_empty() { headroom.owned } else { owned };
    let would_be_own = claims.intersects(rights::CLAIM) && right == rights::WRITE && !path.exists();
    let kind = path
        .metadata()
        .ok()
        .filter(|_| right.intersects(rights::READ | rights::WRITE))
        .map(|about| about.file_type());
    match scope.check(context, subject, right, would_be_own) {
        Ok(_) if kind.is_some_and(|kind| kind.is_block_device()) => {
            (Some(Reason::Denied), "no policy can open a block device".into())
        }
        Ok(authorised) if authorised.broad && kind.is_some_and(|kind| kind.is_char_device()) => {
            (Some(Reason::Missing), "a device needs a rule that starts with /dev/".into())
        }
        Ok(_)
            if !headroom.named.contains(right)
                && kind.is_some_and(|kind| kind.is_char_device()) =>
        {
            (Some(Reason::Missing), format!("{CEILING} has no rule for it that starts with /dev/"))
        }
        Ok(authorised) => {
            let grant = &authorised.capability.grant;
            let rule = grant
                .rules
                .iter()
                .filter(|rule| rule.rights.intersects(right))
                .find_map(|rule| rule.matching(subject).zip(Some(rule.own)));
            let source = if grant.is_profile() { &grant.resource } else { &grant.key };
            let elsewhere = extended(policy, grant.origin);
            let notes = [
                (rule.is_some_and(|(_, own)| own), ", as a new file of the run's own"),
                (authorised.fallback == Some(Fallback::Ask), ", once a person allows it"),
                (authorised.fallback == Some(Fallback::Audit), ", logged as would_deny"),
                (authorised.approve, ", after approval"),
                (scope.mediated(subject).intersects(right), ", mediated"),
                (!authorised.metered.is_empty(), ", at a limited rate"),
                (grant.limits.ttl_ms.is_some(), ", until it expires"),
                (!elsewhere.is_empty(), &elsewhere),
            ];
            let notes: String =
                notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note).collect();
            (
                None,
                format!(
                    "{source} \"{}\"{notes}",
                    rule.map_or(String::new(), |(pattern, _)| pattern.written())
                ),
            )
        }
        Err(refusal) if refusal.detail.contains(CEILING) => {
            let only_own = if headroom.require(right, true).is_ok() {
                ", unless the run creates it"
            } else {
                ""
            };
            (Some(refusal.reason), format!("{}{only_own} ({CEILING_FILE})", refusal.detail))
        }
        Err(refusal) => {
            let mut denies = scope.restrictions.iter().filter(|one| {
                one.rule.rights.intersects(right) && refusal.reason == Reason::Denied
            });
            let deny = denies.find_map(|one| {
                let pattern = one.rule.matching(subject)?.written();
                Some(format!("{} \"{pattern}\"{}", one.key, extended(policy, one.origin)))
            });
            let only_own = if owned.intersects(right) { ", unless the run creates it" } else { "" };
            (
                Some(refusal.reason),
                deny.unwrap_or(format!(
                    "no rule in {} allows it{only_own}",
                    List::allowing(right).map_or("", List::key)
                )),
            )
        }
    }
}

/// The target as the rules see it, and what they say of it.
struct Finding {
    reason: Option<Reason>,
    rule: String,
    /// Unless it is denied, it waits for a person.
    asks: bool,
}

impl Finding {
    fn of(rule: Result<String, Refusal>) -> Self {
        match rule {
            Ok(rule) => Self { reason: None, rule, asks: false },
            Err(Refusal { reason, detail }) => {
                Self { reason: Some(reason), rule: detail, asks: false }
            }
        }
    }
}

fn judge_target(
    policy: &Effective,
    right: Rights,
    target: &str,
    context: &Context,
) -> Result<(String, Finding)> {
    let (subject, target) = subject(right, target, context)?;
    let found = policy.rehearse(|scope, now| {
        let (reason, rule) = judge(policy, scope, now, &subject, right, Path::new(&target));
        Finding {
            reason,
            rule,
            asks: scope.fallback(&subject, right, false) == Some(Fallback::Ask),
        }
    })?;
    let needs_price = right == rights::INFER && found.reason.is_none();
    match needs_price.then(|| policy.rates_of(&target)) {
        Some(Err(refusal)) => Ok((target, Finding::of(Err(refusal)))),
        _ => Ok((target, found)),
    }
}

/// A request needs its connection too.
fn judge_request(policy: &Effective, request: &str, context: &Context) -> Result<Finding> {
    let (method, url) = request.split_once(' ').unwrap_or(("GET", request));
    let whole = if url.contains("://") { url.into() } else { format!("https://{url}") };
    let url: hyper::Uri = whole.parse().with_context(|| {
        format!("bad request {request:.200?}; write it like \"GET https://example.com/path\"")
    })?;
    let ((host, port), path) = (endpoint(&url), url.path_and_query().map_or("/", |it| it.as_str()));
    let server = policy::proxy::join_port(&host, port);
    let (_, connection) = judge_target(policy, rights::CONNECT, &server, context)?;
    let (reason, rule) = match policy.http.judge(&host, &method.to_ascii_uppercase(), path) {
        _ if connection.reason.is_some() => return Ok(connection),
        Err(refusal) => (Some(refusal.reason), refusal.detail),
        Ok(rules) => match rules.last() {
            Some(rule) => (None, format!("{} {rule} of {}", http::OP, rule.source)),
            None => (None, format!("{}, and no rule in {} is for it", connection.rule, http::OP)),
        },
    };
    Ok(Finding { reason, rule, ..connection })
}

pub fn run(state: &Path, command: Command) -> Result<u8> {
    let (file, op, target, fallbacks, format) = match command {
        Command::Init { file, force } => return super::learn::init(&file, force).map(|()| 0),
        Command::Schema => {
            return include_str!("../../../policies/schema.json")
                .lines()
                .try_for_each(say)
                .map(|()| 0);
        }
        Command::Check { file, ceiling, format } => return check(state, &file, ceiling, format),
        Command::Show { file, flags, format } => {
            let flags = PolicyFlags { policy: file.or(flags.policy), ..flags };
            return show(state, &flags, format).map(|()| 0);
        }
        Command::Explain { file, op, target, fallbacks, format } => {
            (file, op, target, fallbacks, format)
        }
    };
    let mut loaded = Loaded::new(
        state,
        &PolicyFlags { policy: Some(file), fallbacks, ..PolicyFlags::default() },
    )?;
    loaded.put_under_ceiling(state)?;
    loaded.policy.require_audit_allowed(&[])?;
    let Loaded { policy, setting, .. } = loaded;
    let (target, Finding { reason, rule, asks }) = if [http::OP, "http"].contains(&&*op) {
        judge_request(&policy, &target, &setting.context()).map(|found| (target, found))?
    } else if ["infer.provider_tools", "provider_tools"].contains(&&*op) {
        let found = Finding::of(policy.require_provider_tool(&target));
        (target, found)
    } else {
        judge_target(
            &policy,
            operation::right(&op).map_err(anyhow::Error::msg)?,
            &target,
            &setting.context(),
        )?
    };
    let verdict = if reason.is_some() {
        "deny"
    } else if asks {
        "ask"
    } else {
        "allow"
    };
    if format.json {
        output::json(
            &json!({"op": op, "target": target, "verdict": verdict, "reason": reason, "rule": rule}),
        )?;
    } else {
        say(format!(
            "{verdict} {op} {target}: {}{rule}",
            reason.map_or(String::new(), |reason| format!("{}, ", reason.code()))
        ))?;
    }
    Ok((verdict != "allow").into())
}
