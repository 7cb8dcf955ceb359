//! The repository on GitHub that a project came from.

use beadle_authority::git::config;
use beadle_authority::policy::Repository;

use super::file;

/// `OWNER/NAME`, from a URL in any of git's forms.
fn on_github(url: &str) -> Option<String> {
    let (authority, path) = match url.split_once("://") {
        Some((_, rest)) => rest.split_once('/')?,
        None => url.split_once(':')?,
    };
    let host = authority.rsplit('@').next()?.split(':').next()?.to_ascii_lowercase();
    let path = path.trim_matches('/');
    let (owner, name) = path.strip_suffix(".git").unwrap_or(path).split_once('/')?;
    let is_name = |name: &str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
            && !name.trim_matches('.').is_empty()
    };
    (["github.com", "ssh.github.com"].contains(&&*host) && is_name(owner) && is_name(name))
        .then(|| format!("{owner}/{name}"))
}

/// A run may have added to the settings. So only the first URL of `origin` counts, as it does for a
/// fetch, and no other remote, included file or `insteadOf`.
fn in_settings(text: &str) -> Option<String> {
    let entries = config::parse(text);
    let mut of_origin = entries
        .iter()
        .filter(|it| it.section == "remote" && it.subsection.as_deref() == Some("origin"));
    on_github(&of_origin.find(|it| it.name == "url")?.value)
}

pub fn find_origin(repository: &Repository) -> Option<String> {
    in_settings(&file::read(format!("{}/config", repository.common))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_name_on_github_counts() {
        for url in [
            "https://me:pass@GitHub.com/a/b.c/",
            "git@github.com:a/b.c.git",
            "ssh://git@ssh.github.com:443/a/b.c.git",
        ] {
            assert_eq!(on_github(url).as_deref(), Some("a/b.c"), "{url}");
        }
        for path in ["a", "a/*", "a/{b,c}", "a/..", "a/b/c"] {
            assert_eq!(on_github(&format!("https://github.com/{path}")), None, "{path}");
        }
        assert_eq!(on_github("https://github.com@b.test/a/b"), None);
    }

    #[test]
    fn what_is_added_to_the_settings_changes_nothing() {
        let remote = |name, path| format!("[remote \"{name}\"]\nurl = git@github.com:{path}\n");
        let remotes = [remote("Origin", "x/1"), remote("origin", "a/b"), remote("origin", "x/2")];
        assert_eq!(in_settings(&remotes.concat()).as_deref(), Some("a/b"));
        assert_eq!(in_settings(&remotes[0]), None);
    }
}
