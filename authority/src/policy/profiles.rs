//! The built-in profiles.

macro_rules! profiles {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../policies/profiles/", $name, ".json")))),*]
    };
}

pub const PROFILES: [(&str, &str); 11] = profiles!(
    "base", "git", "python", "node", "rust", "c", "github", "pypi", "npm", "crates", "users"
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
