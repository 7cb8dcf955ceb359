//! The built-in profiles.

macro_rules! profiles {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../policies/profiles/", $name, ".json")))),*]
    };
}

pub const PROFILES: [(&str, &str); 33] = profiles!(
    "base",
    "git",
    "python",
    "node",
    "rust",
    "c",
    "github",
    "pypi",
    "npm",
    "crates",
    "go",
    "java",
    "ruby",
    "pnpm",
    "yarn",
    "bun",
    "chromium",
    "goproxy",
    "maven",
    "gradle",
    "rubygems",
    "ssh-agent",
    "gpg-agent",
    "users",
    "github-read",
    "github-repo",
    "pypi-read",
    "npm-read",
    "crates-read",
    "rubygems-read",
    "claude",
    "codex",
    "gemini"
);
/// Starts what stands for a profile's file in messages.
pub(super) const PREFIX: &str = "profile ";

pub(super) fn canonical_name(name: &str) -> Option<&'static str> {
    let name = if matches!(name, "tier1-musl" | "tier2-glibc") { "base" } else { name };
    PROFILES.iter().map(|(known, _)| *known).find(|known| *known == name)
}

pub(super) fn text(name: &str) -> &'static str {
    PROFILES.iter().find(|(known, _)| *known == name).map_or("", |(_, text)| text)
}

/// The part that a policy's own `${STATE}` means. No profile has this name.
const OF_POLICY: &str = "policy";

/// The part that the variable `STATE` or `STATE:PROFILE` stands for.
pub(super) fn part_named(variable: &str) -> Option<&'static str> {
    match variable.strip_prefix("STATE")? {
        "" => Some(OF_POLICY),
        rest => canonical_name(rest.strip_prefix(':')?),
    }
}

/// Makes `${STATE}` in a profile's text mean that profile's part.
pub(super) fn qualify(text: &str, profile: &str) -> String {
    text.replace("${STATE}", &format!("${{STATE:{profile}}}"))
}
