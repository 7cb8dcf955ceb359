//! Swaps placeholders for secrets in the headers of requests to those secrets' hosts.

use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use beadle_authority::http::RuleSet;
use beadle_authority::operation::{Reason, Refusal};
use hyper::header::HeaderValue;
use hyper::http::request::Parts;

use super::{Secrets, placeholder};
use crate::decide::{Actor, Run};
use crate::enforce::Pending;
use crate::services::net::intercept::{Interceptor, check_headers, target_of};

/// A header's text with Basic credentials decoded, and whether they were.
fn opened(value: &HeaderValue) -> Option<(String, bool)> {
    let text = value.to_str().ok()?;
    let basic = text.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let decoded = basic.and_then(|(_, encoded)| {
        String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()
    });
    Some(decoded.map_or((text.into(), false), |credentials| (credentials, true)))
}

/// May a secret that is tied to `rules` go with this request?
fn judge(rules: &RuleSet, host: &str, head: &Parts) -> Result<(), Refusal> {
    match rules.judge(host, head.method.as_str(), target_of(head))? {
        Some(_) => check_headers(head),
        None => Ok(()),
    }
}

impl Secrets {
    async fn swap(
        &self,
        run: &Rc<Run>,
        actor: &Actor,
        host: &str,
        head: &mut Parts,
    ) -> Result<(), Refusal> {
        let secrets = &run.spec.policy.services.secrets;
        for (name, secret) in secrets.iter().filter(|(_, secret)| secret.goes_to(host)) {
            let stand_in = placeholder(run, name);
            let carried = |value: &HeaderValue| opened(value).filter(|it| it.0.contains(&stand_in));
            if !head.headers.values().any(|value| carried(value).is_some()) {
                continue;
            }
            let of_ceilings = run.spec.policy.ceilings.iter().filter_map(|one| one.ties_of(name));
            let veto =
                of_ceilings.chain(&secret.http).find_map(|rules| judge(rules, host, head).err());
            let secret = self.use_secret(run, actor, name, ("header", host), veto).await?;
            for value in head.headers.values_mut() {
                let Some((text, is_basic)) = carried(value) else { continue };
                let text = text.replace(&stand_in, &secret);
                let text =
                    if is_basic { format!("Basic {}", BASE64_STANDARD.encode(text)) } else { text };
                *value = text.try_into().map_err(|_| {
                    Reason::Malformed
                        .because(format!("the secret {name:?} cannot stand in a header"))
                })?;
                // Else HTTP/2 would compress a right guess at it, and the run can count bytes.
                value.set_sensitive(true);
            }
        }
        Ok(())
    }
}

impl Interceptor for Secrets {
    fn wants(&self, run: &Run, host: &str) -> bool {
        run.spec.policy.services.secrets.values().any(|secret| secret.goes_to(host))
    }

    fn rewrite<'a>(
        &'a self,
        run: &'a Rc<Run>,
        actor: &'a Actor,
        host: &'a str,
        head: &'a mut Parts,
    ) -> Pending<'a, Result<(), Refusal>> {
        Box::pin(self.swap(run, actor, host, head))
    }
}
