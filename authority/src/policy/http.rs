//! The HTTP rules of a policy: reading them, and resolving their variable.

use super::context::Context;
use super::effective::Effective;
use super::fault::Fault;
use super::json::Node;
use super::profiles;
use super::written::Policy;
use crate::http::target::PathPattern;
use crate::http::{self, Rule, RuleSet};
use crate::pattern::host::Hosts;
use crate::pattern::path;

/// The one variable that a path may have.
const REPOSITORY: &str = "${GITHUB_REPOSITORY}";

/// With its variable expanded and its braces spelled out.
fn patterns(text: &str, repository: Option<&str>) -> Result<Vec<String>, String> {
    if text.contains(REPOSITORY) && repository.is_none() {
        return Err(format!(
            "{REPOSITORY} has no value, since the remote `origin` here is not one repository on \
             github.com; start in a clone of it, or write its name out in a rule of your own"
        ));
    }
    let text = text.replace(REPOSITORY, repository.unwrap_or_default());
    if text.contains("${") {
        return Err(format!("the only variable in a path is {REPOSITORY}"));
    }
    let all = path::alternatives(&text)?;
    all.iter().try_for_each(|one| PathPattern::parse(one).map(drop))?;
    Ok(all)
}

fn read_method(node: Node) -> Result<String, Fault> {
    let method = node.text()?.to_ascii_uppercase();
    if method != "*" && !http::is_method(&method) {
        return Err(node.fault(format!("{method:.40?} is no method; write one like GET, or *")));
    }
    Ok(method)
}

fn read_path(node: Node) -> Result<String, Fault> {
    let text = node.text()?;
    if text.len() > http::MAX_PART_BYTES {
        return Err(node.fault(format!("a path has up to {} bytes", http::MAX_PART_BYTES)));
    }
    patterns(text, Some("a/b")).map_err(|cause| node.fault(format!("{text:.200?}: {cause}")))?;
    Ok(text.into())
}

fn read_rule(node: &Node, source: &str) -> Result<Rule, Fault> {
    let (methods, paths) = (vec!["*".into()], vec!["/**".into()]);
    let mut rule = Rule { methods, paths, source: source.into(), ..Rule::default() };
    for (key, value) in node.members(&["host", "methods", "paths", "query"])? {
        match key {
            "host" => {
                let hosts = value.text()?.parse::<Hosts>().map_err(|cause| {
                    let is_address = cause.contains("is an address");
                    value.fault(if is_address { "HTTP rules need the host's name" } else { &cause })
                });
                rule.host = hosts?.to_string();
            }
            "methods" => {
                rule.methods = value.items()?.map(read_method).collect::<Result<_, _>>()?
            }
            "paths" => rule.paths = value.items()?.map(read_path).collect::<Result<_, _>>()?,
            _ => {
                for (name, values) in value.named()? {
                    let values = if values.is_list() {
                        values.texts()?
                    } else {
                        vec![values.text()?.into()]
                    };
                    rule.query.insert(name.into(), values);
                }
            }
        }
    }
    if rule.host.is_empty() {
        return Err(node.fault("the rule has no \"host\""));
    }
    Ok(rule)
}

/// `None` for an empty list.
pub(super) fn read(node: &Node, source: &str) -> Result<Option<RuleSet>, Fault> {
    let rules = node.items()?.map(|item| read_rule(&item, source)).collect::<Result<_, _>>()?;
    let set = RuleSet { key: node.key.clone(), rules };
    set.check_size().map_err(|cause| node.fault(cause))?;
    Ok(Some(set).filter(|set| !set.rules.is_empty()))
}

/// `file` is for messages about a rule that does not know its own.
fn resolve(set: &mut RuleSet, file: &str, context: &Context) -> Result<(), Fault> {
    let key = set.key.clone();
    let fault = |file: &str, cause| Fault { file: file.into(), line: 0, key: key.clone(), cause };
    let mut count = 0;
    // Braces multiply, so stop as soon as there are too many.
    for rule in &mut set.rules {
        let file = if rule.source.is_empty() { file } else { &rule.source };
        for text in std::mem::take(&mut rule.paths) {
            if count <= http::MAX_PARTS {
                let paths = patterns(&text, context.origin.as_deref());
                let paths = paths.map_err(|cause| fault(file, cause))?;
                count += paths.len();
                rule.paths.extend(paths);
            }
        }
    }
    set.check_size().map_err(|cause| fault(file, cause))
}

impl Effective {
    /// The rules of a policy and of its profiles add up to one set.
    pub(super) fn resolve_http<'a>(
        &mut self,
        sources: impl Iterator<Item = &'a Policy>,
        context: &Context,
    ) -> Result<(), Fault> {
        let rules = Vec::from_iter(sources.flat_map(|source| source.http.clone()));
        self.http.0.extend((!rules.is_empty()).then(|| RuleSet { key: http::OP.into(), rules }));
        let of_secrets = self.services.secrets.values_mut().flat_map(|secret| &mut secret.http);
        self.http.0.iter_mut().chain(of_secrets).try_for_each(|it| resolve(it, &self.file, context))
    }
}

impl Policy {
    /// Does it need [`Context::origin`]?
    pub fn names_origin(&self) -> bool {
        let of_secrets = self.services.secrets.values().flat_map(|secret| &secret.http);
        let rules = self.http.iter().chain(of_secrets.flat_map(|set| &set.rules));
        let of_profiles = self.profiles.iter().map(|name| profiles::text(name));
        let paths = rules.flat_map(|rule| &rule.paths).map(String::as_str);
        paths.chain(of_profiles).any(|text| text.contains(REPOSITORY))
    }
}
