//! What `--profile`, `--read`, `--write` and `--connect` add to a policy.

use super::context::Context;
use super::effective::Effective;
use super::links::follow;
use super::written::{Input, List, Policy, Written};
use crate::capability::Limits;
use crate::pattern::path;

impl Policy {
    fn source_for(&mut self, flag: &str) -> usize {
        if self.inputs.is_empty() {
            self.inputs.push(Input { name: self.file.clone(), ..Input::default() });
        }
        if self.inputs.last().is_none_or(|last| last.name != flag) {
            self.inputs.push(Input { name: flag.into(), ..Input::default() });
        }
        self.inputs.len() - 1
    }

    pub fn add_profile_flag(&mut self, name: &str) -> Result<(), String> {
        let (known, source) = (self.profiles.len(), self.source_for("--profile"));
        self.add_profile(name)?;
        self.named_by.extend(self.profiles[known..].iter().map(|name| (*name, source)));
        Ok(())
    }

    /// Only for the listing, which leaves a value out: `--env` acts on the command's environment.
    pub fn list_variable_flag(&mut self, option: &str, policy: &mut Effective) {
        let setting = match option.split_once('=') {
            Some((name, _)) => {
                policy.environment.set.insert(name.into(), "…".into());
                (format!("env.set.{name}"), "…".into())
            }
            None => {
                policy.environment.pass.push(option.into());
                ("env.pass".into(), option.into())
            }
        };
        let source = self.source_for("--env");
        self.settings.push((setting, source));
    }

    fn add_rule(&mut self, flag: &str, list: List, text: &str) -> Result<(), String> {
        let (source, limits) = (self.source_for(flag), Limits::default());
        let written = Written { list, text: text.into(), limits, source, line: 0 };
        written.patterns(&Context::example())?;
        self.rules.push(written);
        Ok(())
    }

    /// `absolute` is a path, not a pattern. `and_below` unless it is known to be no directory.
    pub fn add_path(&mut self, list: List, absolute: &str, and_below: bool) -> Result<(), String> {
        let path =
            if absolute.contains("/..") { absolute.into() } else { follow(None, absolute).target };
        let and_below = and_below || path.ends_with(char::is_whitespace);
        let glob = path::escape(&path) + if and_below { "/**" } else { "" };
        let flag = if list == List::Write { "--write" } else { "--read" };
        self.add_rule(flag, List::Read, &glob)?;
        if list == List::Write {
            self.add_rule(flag, list, &glob)?;
        }
        Ok(())
    }

    /// `HOST:PORT` or `ADDRESS:PORT`, or a rule as `net.connect` has it.
    pub fn add_endpoint(&mut self, text: &str) -> Result<(), String> {
        const REMEDY: &str = "write HOST:PORT, such as api.example.com:443";
        let (host, _) = text.rsplit_once(':').filter(|_| !text.contains("://")).ok_or(REMEDY)?;
        let is_address = host.contains(['[', ':', '/']) || host.parse::<std::net::IpAddr>().is_ok();
        let prefix = match host.split_once(':') {
            Some(("dns" | "ip", _)) => "",
            _ if is_address => "ip:",
            _ => "dns:",
        };
        self.add_rule("--connect", List::Connect, &format!("{prefix}{text}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_gets_its_prefix_and_needs_a_port() {
        let rule = |text| {
            let mut policy = Policy::default();
            policy.add_endpoint(text).ok().map(|()| policy.rules.remove(0).text)
        };
        for (text, prefix) in [
            ("a.test:443", "dns:"),
            ("*.a.test:*", "dns:"),
            ("10.0.0.1:80", "ip:"),
            ("10.0.0.0/8:80", "ip:"),
            ("[::1]:80", "ip:"),
            ("dns:a.test:1", ""),
            ("ip:*:1", ""),
        ] {
            assert_eq!(rule(text), Some(format!("{prefix}{text}")));
        }
        for text in ["a.test", "dns:a.test", "https://a.test", "a.test:", "a.test:70000", ":1", ""]
        {
            assert_eq!(rule(text), None, "{text}");
        }
    }

    #[test]
    fn a_path_is_no_pattern() {
        let mut policy = Policy::default();
        policy.add_path(List::Write, "/a/./[b] ${HOME}/", true).unwrap();
        let grants = policy.resolve(&crate::testing::context()).unwrap().grants;
        let found = Vec::from_iter(grants.iter().map(|one| (&*one.key, &*one.resource)));
        let glob = r"/a/\[b\] $\{HOME\}/**";
        assert_eq!(found, [("fs.read", glob), ("fs.write", glob)]);
    }
}
