//! From a policy as written to the rules of one run: profiles, variables and links.

use beadle_common::rights::{self, Rights};

use super::context::Context;
use super::effective::{Effective, State};
use super::fault::Fault;
use super::links::{Remembered, follow};
use super::written::{List, Policy, Written};
use crate::capability::{Fallback, Grant, Limits, Origin, Restriction, Rule};

use crate::pattern::{Pattern, Subject, path};

/// Run as a program, the loader would run any file that is readable.
const LOADERS: &str = "{,/usr}/lib*/{,*/}{ld-linux*.so*,ld-musl*.so*,ld-[0-9]*.so,ld.so*,libc.so}";

fn join(fixed: &str, rest: &str) -> Pattern {
    Pattern::Path(if fixed.is_empty() && rest.is_empty() {
        "/".into()
    } else {
        path::escape(fixed) + rest
    })
}

struct Resolver<'a> {
    context: &'a Context<'a>,
    exec_listed: bool,
    /// Everything that a write rule could reach, with each rule's fixed prefix.
    writable: Vec<(String, Rule)>,
    claims: bool,
}

impl Resolver<'_> {
    fn is_writable(&self, path: &str) -> bool {
        let subject = Subject::path(path.as_bytes());
        self.writable
            .iter()
            .any(|(fixed, rule)| path.starts_with(fixed) && rule.matching(&subject).is_some())
    }

    /// An allow follows links up to one that a run could have planted. A deny covers every step.
    fn follow(&self, pattern: Pattern, every_step: bool) -> Vec<Pattern> {
        let Pattern::Path(glob) = &pattern else { return vec![pattern] };
        if glob.starts_with('@') {
            return vec![pattern];
        }
        let (fixed, rest) = path::split_fixed(glob);
        let files = self.context.files.filter(|_| every_step || !self.context.is_image);
        let followed = follow(files, &fixed);
        if followed.links.is_empty()
            && followed.target == fixed
            && !glob.contains('\\')
            && !fixed.contains(']')
        {
            return vec![pattern];
        }
        let plantable = |link: &str| {
            self.claims && self.context.is_claimable(link)
                || self.context.is_in_state(link)
                || self.is_writable(link)
        };
        if every_step {
            return followed
                .links
                .iter()
                .map(|(_, whole)| whole)
                .chain([&followed.target])
                .map(|path| join(path, rest))
                .collect();
        }
        vec![join(
            followed
                .links
                .iter()
                .find(|(link, _)| plantable(link))
                .map_or(&followed.target, |(_, whole)| whole),
            rest,
        )]
    }

    /// `None` if the rule names nothing here.
    fn rule(&self, written: &Written) -> Result<Option<Rule>, String> {
        let patterns = written.patterns(self.context)?;
        let Some(rights) = patterns.first().map(|first| written.rights(first, self.exec_listed))
        else {
            return Ok(None);
        };
        let mut patterns: Vec<Pattern> =
            patterns.into_iter().flat_map(|one| self.follow(one, written.list.denies())).collect();
        patterns.dedup();
        Ok(Some(Rule { rights, patterns, own: written.list == List::Own }))
    }

    fn add_writable(&mut self, written: &Written) {
        for pattern in written
            .patterns(self.context)
            .into_iter()
            .flatten()
            .flat_map(|one| self.follow(one, true))
            .collect::<Vec<_>>()
        {
            if let Pattern::Path(glob) = &pattern {
                self.writable.push((
                    path::split_fixed(glob).0,
                    Rule { rights: rights::WRITE, patterns: vec![pattern.clone()], own: false },
                ));
            }
        }
    }
}

fn grant(key: &str, resource: String, written: &Written) -> Grant {
    Grant {
        key: key.into(),
        resource,
        rules: Vec::new(),
        limits: written.limits,
        base: false,
        broad: false,
        origin: None,
        fallback: (written.list == List::Ask).then_some(Fallback::Ask),
    }
}

impl Written {
    /// The grant of a rule that is added to a live run, or delegated.
    pub fn to_grant(&self, context: &Context, exec_listed: bool) -> Result<Grant, String> {
        let policy = Policy { rules: vec![self.clone()], exec_listed, ..Policy::default() };
        let mut grants = policy.resolve(context).map_err(|fault| fault.cause)?.grants;
        grants.pop().ok_or_else(|| "it names nothing".into())
    }
}

impl Policy {
    pub fn resolve(&self, context: &Context) -> Result<Effective, Fault> {
        if let Some((_, line)) = self.extends.first() {
            let cause = "only a policy that is read from a file can extend others".into();
            return Err(Fault {
                file: self.file.clone(),
                line: *line,
                key: "extends".into(),
                cause,
            });
        }
        let profiles: Vec<Policy> =
            self.profiles.iter().map(|name| Policy::of_profile(name)).collect::<Result<_, _>>()?;
        let remembered = context.files.map(Remembered::new);
        let context =
            &Context { files: remembered.as_ref().map(|files| files as _), ..context.clone() };
        let mut resolver = Resolver {
            context,
            exec_listed: self.exec_listed,
            writable: Vec::new(),
            claims: self.profiles.contains(&"base"),
        };
        self.rules
            .iter()
            .filter(|rule| rule.list == List::Write)
            .for_each(|rule| resolver.add_writable(rule));
        // A linked work tree's repository is writable if its `.git` is, with no strings attached.
        let dot_git = format!("{}/.git", context.project());
        let is_linked = context.repository.as_ref().is_some_and(|found| found.pointer.is_some());
        let hinders = |written: &Written| {
            (written.list.denies() && is_linked || written.limits != Limits::default())
                && resolver.rule(written).ok().flatten().is_some_and(|rule| {
                    rule.rights.intersects(rights::WRITE)
                        && rule.matching(&Subject::path(dot_git.as_bytes())).is_some()
                })
        };
        let writes_repository = resolver.is_writable(&dot_git) && !self.rules.iter().any(hinders);
        // From below the top of its work tree, a policy gets the repository only if it reads `.git`.
        let reads_dot_git = |written: &Written| {
            written.list == List::Read
                && written.limits == Limits::default()
                && (resolver.rule(written).ok().flatten())
                    .is_some_and(|rule| rule.matching(&Subject::path(dot_git.as_bytes())).is_some())
        };
        let reads_repository =
            context.project() == context.cwd || self.rules.iter().any(reads_dot_git);
        let applies = |rule: &&Written| match rule.list {
            List::Read if rule.text.starts_with("${GIT_") => reads_repository,
            List::Write if rule.text.starts_with("${GIT_") => writes_repository,
            _ => true,
        };
        let of_profiles = profiles.iter().flat_map(|profile| &profile.rules).filter(applies);
        of_profiles
            .filter(|rule| rule.list == List::Write)
            .for_each(|rule| resolver.add_writable(rule));

        let mut effective = Effective {
            file: self.file.clone(),
            description: self.description.clone(),
            exec_listed: self.exec_listed,
            services: self.services.clone(),
            budgets: self.budgets.clone(),
            needs_ebpf: self.needs_ebpf,
            forbids_audit: self.forbids_audit,
            proxy: self.proxy.clone(),
            state: State::named_by(profiles.iter().chain([self]), context),
            sources: self.inputs.iter().skip(1).map(|input| input.name.clone()).collect(),
            paths: self.inputs.iter().flat_map(|input| input.paths.clone()).collect(),
            ..Effective::default()
        };
        for (source, name) in
            profiles.iter().zip(self.profiles.iter().map(Some)).chain([(self, None)])
        {
            let mut of_profile = None;
            for written in source.rules.iter().filter(|rule| name.is_none() || applies(rule)) {
                let fault = |cause| source.fault_in(written, cause);
                let origin =
                    name.is_none().then_some(Origin { source: written.source, line: written.line });
                let Some(rule) = resolver.rule(written).map_err(fault)? else {
                    if name.is_none()
                        && context.home.is_none()
                        && (written.text.starts_with('~') || written.text.contains("${HOME}"))
                    {
                        return Err(fault(
                            "the run's user has no home directory; set HOME, or write the path out"
                                .into(),
                        ));
                    }
                    continue;
                };
                let key = written.list.key();
                if written.list.denies() {
                    let key = name.map_or(key.into(), |name| format!("profile {name}: {key}"));
                    effective.restrictions.push(Restriction { key, rule, except: None, origin });
                    continue;
                }
                let resource =
                    || Vec::from_iter(rule.patterns.iter().map(Pattern::written)).join(", ");
                let mut own_grant = None;
                let grant = match name {
                    Some(name) => of_profile.get_or_insert_with(|| Grant {
                        base: *name == "base",
                        ..grant("profile", format!("profile:{name}"), written)
                    }),
                    None => own_grant.insert(Grant { origin, ..grant(key, resource(), written) }),
                };
                grant.broad |= !grant.base && rule.patterns.iter().any(Pattern::is_broad);
                grant.add(rule);
                effective.grants.extend(own_grant);
            }
            effective.grants.extend(of_profile);
            effective.environment.pass.extend_from_slice(&source.environment.pass);
            for (variable, text) in &source.environment.set {
                effective.environment.set.extend(
                    context
                        .expand(text, str::to_owned)
                        .ok()
                        .flatten()
                        .map(|value| (variable.clone(), value)),
                );
            }
        }

        effective.resolve_http(profiles.iter().chain([self]), context)?;
        effective.paths.dedup();
        for path in effective.paths.clone() {
            effective.protect("the run's own policy", &path, false, context);
        }
        for input in self.inputs.iter().filter(|input| input.has_password) {
            if let Some(path) = input.paths.get(1) {
                let file = join(path, "");
                let draft = join(&format!("{path}.{DRAFT}"), "");
                effective.restrict(HOLDS_PASSWORD, rights::READ, vec![file, draft]);
            }
        }
        if self.exec_listed {
            effective.restrict_loaders();
        }
        Ok(effective)
    }
}

/// Added to a policy file's name while its next version is written.
pub const DRAFT: &str = "beadle-draft";
const HOLDS_PASSWORD: &str = "net.proxy holds a password";

impl Effective {
    /// Closes the files that hold the proxy's password for `other`.
    pub fn hide_passwords_of(&mut self, other: &Self) {
        let closed = other.restrictions.iter().filter(|one| one.key == HOLDS_PASSWORD);
        self.restrictions.extend(closed.cloned());
    }

    /// Keeps a run from changing a file, or a directory's content, that says what it may do.
    pub fn protect(&mut self, key: &str, path: &str, and_below: bool, context: &Context) {
        let followed = follow(context.files, path);
        let paths = followed.links.iter().map(|(_, whole)| whole).chain([&followed.target]);
        let named = paths.map(|path| join(path, if and_below { "/**" } else { "" }));
        let links = followed.links.iter().map(|(link, _)| join(link, ""));
        // No file has such a name, but a directory that holds a protected one cannot be swapped.
        let left = followed.left.iter().map(|directory| join(directory, "/.."));
        let mut patterns = Vec::from_iter(named.chain(links).chain(left));
        patterns.dedup();
        self.restrict(key, rights::WRITE | rights::LINK, patterns);
    }

    fn restrict(&mut self, key: &str, rights: Rights, patterns: Vec<Pattern>) {
        self.restrictions.push(Restriction {
            key: key.into(),
            rule: Rule { rights, patterns, own: false },
            except: None,
            origin: None,
        });
    }

    fn restrict_loaders(&mut self) {
        let loaders =
            path::alternatives(LOADERS).into_iter().flatten().map(Pattern::Path).collect();
        self.restrict("fs.exec: the loader is no program", rights::EXEC, loaders);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Files, Found};
    use crate::testing::context;

    struct Links(&'static [(&'static str, &'static str)]);

    impl Files for Links {
        fn look_at(&self, path: &str) -> Found {
            let link = self.0.iter().find(|(at, _)| *at == path);
            link.map_or(Found::Other, |(_, target)| Found::Link((*target).into()))
        }

        fn is_directory(&self, _: &str) -> bool {
            false
        }
    }

    const LINKS: Links = Links(&[
        ("/data", "mnt/../disk"),
        ("/w/out", "/home/u/.ssh"),
        ("/tmp/in", "/etc"),
        ("/loop", "/loop"),
        ("/proc/self", "42"),
    ]);

    fn resolve(fs: &str, context: &Context) -> Effective {
        Policy::parse("p", format!(r#"{{"fs": {{{fs}}}}}"#).as_bytes())
            .unwrap()
            .resolve(context)
            .unwrap()
    }

    fn resources(fs: &str) -> Vec<String> {
        let effective = resolve(fs, &Context { files: Some(&LINKS), ..context() });
        effective
            .grants
            .into_iter()
            .filter(|grant| !grant.base)
            .map(|grant| grant.resource)
            .collect()
    }

    #[test]
    fn links_are_followed_unless_a_run_could_have_planted_them() {
        assert_eq!(
            resources(r#""read": ["/data/**", "/w/out/**", "/loop", "/proc/self/fd"]"#),
            ["/disk/**", "/home/u/.ssh/**", "/loop", "/proc/self/fd"]
        );
        assert_eq!(
            resources(r#""read": ["/w/out/**", "/tmp/in/**"], "write": ["/w/**"]"#),
            ["/w/out/**", "/tmp/in/**", "/w/**"]
        );
    }

    #[test]
    fn a_deny_covers_a_link_and_its_target() {
        let effective = resolve(
            r#""write": ["/w/**"], "deny": ["/w/{out,x}/**"]"#,
            &Context { files: Some(&LINKS), ..context() },
        );
        let patterns = Vec::from_iter(
            effective.restrictions.last().unwrap().rule.patterns.iter().map(Pattern::written),
        );
        assert_eq!(patterns, ["/w/out/**", "/home/u/.ssh/**", "/w/x/**"]);
    }

    #[test]
    fn a_linked_repository_is_writable_only_if_its_pointer_plainly_is() {
        let (own, common, pointer) =
            ("/repo/.git/worktrees/w".into(), "/repo/.git".into(), Some("/w/.git".into()));
        let context = Context {
            repository: Some(crate::policy::Repository {
                work_tree: "/w".into(),
                own,
                common,
                pointer,
            }),
            ..context()
        };
        let is_writable = |rules: &str| {
            let text = format!(r#"{{"profiles": ["git"], "fs": {{{rules}}}}}"#);
            let effective = Policy::parse("p", text.as_bytes()).unwrap().resolve(&context).unwrap();
            effective
                .grants
                .iter()
                .any(|grant| grant.is_profile() && grant.rights().intersects(rights::WRITE))
        };
        let cases = [
            r#""write": ["/w/**"], "deny": ["/w/**/.env"]"#,
            r#""write": ["/w/**"], "readonly": ["/w/.git/**"]"#,
            r#""write": [{"pattern": "/w/**", "approve": true}]"#,
            r#""write": ["/w/src/**"]"#,
        ];
        assert_eq!(cases.map(is_writable), [true, false, false, false]);
    }

    #[test]
    fn variables_expand_as_literal_text() {
        let effective = resolve(
            r#""read": ["${CWD}/*"]"#,
            &Context { cwd: "/a [b]/{c,*}é".into(), ..context() },
        );
        let rule = &effective.grants.last().unwrap().rules[0];
        assert!(rule.matching(&Subject::path("/a [b]/{c,*}é/f".as_bytes())).is_some());
        assert!(rule.matching(&Subject::path("/a b/cé/f".as_bytes())).is_none());
    }
}
