//! The caller's proxy settings: they go to the broker, and their passwords stay out of the run.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use beadle_authority::policy::proxy::Proxy;

use crate::events::company::{Company, PROXY_VARIABLE, ProxySetting};

type Variables = std::collections::BTreeMap<OsString, OsString>;

/// In each list the first that is set wins.
const SECURE: [&str; 2] = ["https_proxy", "HTTPS_PROXY"];
const PLAIN: [&str; 2] = ["http_proxy", "HTTP_PROXY"];
const ALL: [&str; 2] = ["all_proxy", "ALL_PROXY"];
const EXEMPT: [&str; 2] = ["no_proxy", "NO_PROXY"];

fn first_of(outer: &Variables, names: &[&str]) -> Option<ProxySetting> {
    names.iter().find_map(|name| {
        let url = outer.get(OsStr::new(name))?.to_string_lossy().into_owned();
        (!url.trim().is_empty()).then(|| ProxySetting { source: (*name).into(), url })
    })
}

fn no_proxy(outer: &Variables) -> String {
    first_of(outer, &EXEMPT).map(|setting| setting.url).unwrap_or_default()
}

/// The policy's proxy, else the caller's.
pub fn choose(outer: &Variables, of_policy: Option<&Proxy>) -> Company {
    let [secure, plain, all] = [SECURE, PLAIN, ALL].map(|names| first_of(outer, &names));
    let parsed = |setting: &ProxySetting| setting.url.parse::<Proxy>().ok();
    let (proxy, plain_proxy) = match of_policy {
        Some(named) => {
            // So a policy can name the proxy, and leave the password to each user.
            let callers = [secure, plain, all].into_iter().flatten();
            let login = callers
                .filter_map(|setting| parsed(&setting))
                .filter(|theirs| theirs.is_at(named))
                .find_map(|theirs| theirs.login);
            let url = Proxy { login: named.login.clone().or(login), ..named.clone() }.secret_url();
            (Some(ProxySetting { source: "net.proxy".into(), url }), None)
        }
        None => {
            // `all_proxy` often names a SOCKS port beside the others.
            let usable = all.clone().filter(|setting| parsed(setting).is_some());
            (secure.or(usable.clone()).or(plain.clone()).or(all), plain.or(usable))
        }
    };
    Company { proxy, plain_proxy, no_proxy: no_proxy(outer), authorities: String::new() }
}

/// Does a program take this variable for its proxy?
pub fn names_a_proxy(variable: &str) -> bool {
    [SECURE, PLAIN, ALL].as_flattened().contains(&variable)
}

fn remove_all(value: &mut OsString, part: &[u8]) {
    let (mut kept, mut rest) = (Vec::new(), value.as_bytes());
    while let Some((first, after)) = rest.split_first() {
        rest = rest.strip_prefix(part).unwrap_or_else(|| {
            kept.push(*first);
            after
        });
    }
    *value = OsString::from_vec(kept);
}

/// Takes the logins of the caller's proxies out of every value, since tools have variables of
/// their own for the same URL.
pub fn hide_logins(outer: &Variables, variables: &mut Variables) {
    let urls = outer.iter().filter(|(name, _)| {
        *name == PROXY_VARIABLE || name.as_bytes().to_ascii_lowercase().ends_with(b"_proxy")
    });
    for (source, url) in urls {
        let text = url.to_string_lossy();
        let Some(login) = Proxy::login_in(&text) else { continue };
        if url.to_str().is_none() {
            variables.retain(|_, value| value != url);
        }
        // A bare user name could be part of anything.
        let carriers =
            variables.iter_mut().filter(|(name, _)| login.contains(':') || *name == source);
        carriers.for_each(|(_, value)| remove_all(value, format!("{login}@").as_bytes()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(pairs: &[(&str, &str)]) -> Variables {
        pairs.iter().map(|(name, value)| (name.into(), value.into())).collect()
    }

    fn chosen(pairs: &[(&str, &str)], of_policy: Option<&str>) -> [String; 2] {
        let named = of_policy.map(|url| url.parse().unwrap());
        let company = choose(&variables(pairs), named.as_ref());
        [company.proxy, company.plain_proxy].map(|one| one.map(|one| one.url).unwrap_or_default())
    }

    #[test]
    fn the_policy_comes_first_and_then_the_nearest_variable() {
        let both = [("HTTPS_PROXY", "u:p@s:1"), ("https_proxy", ""), ("http_proxy", "p:1")];
        assert_eq!(chosen(&both, None), ["u:p@s:1", "p:1"]);
        assert_eq!(chosen(&both, Some("s:1")), ["http://u:p@s:1", ""]);
        assert_eq!(chosen(&both, Some("s:2")), ["http://s:2", ""]);
        assert_eq!(chosen(&[("all_proxy", "a:1"), ("http_proxy", "p:1")], None), ["a:1", "p:1"]);
        assert_eq!(chosen(&[("all_proxy", "socks5://a"), ("http_proxy", "p:1")], None), ["p:1"; 2]);
    }

    #[test]
    fn a_login_goes_from_every_value() {
        let outer = variables(&[("ftp_proxy", "http://u:p@s:1"), ("all_proxy", "socks5://me@s")]);
        let mut passed = outer.clone();
        passed.extend(variables(&[("OPTS", "-x http://u:p@s:1 -y u:p@s"), ("MAIL", "me@s")]));
        hide_logins(&outer, &mut passed);
        assert_eq!(
            Vec::from_iter(passed.values()),
            ["me@s", "-x http://s:1 -y s", "socks5://s", "http://s:1"]
        );
    }
}
