//! The HTTP rules for the requests that a run made.

use std::collections::{BTreeMap, BTreeSet};

use beadle_authority::http::{self, Rule, target};

use crate::events::row::Row;

/// Paths for one host and method. Past this, they are cut to the folders that they lie in.
const MOST: usize = 32;

#[derive(Default)]
pub(super) struct Requests(BTreeMap<(String, String), BTreeSet<String>>);

fn shorten(paths: &BTreeSet<String>) -> Vec<String> {
    // Only `/**` itself matches one of these.
    let has_separator = |rest: &str| {
        ["%2f", "%3f", "%23"].iter().any(|escape| rest.to_ascii_lowercase().contains(escape))
    };
    let cut_to = |depth: usize| {
        BTreeSet::from_iter(paths.iter().map(|path| match path.match_indices('/').nth(depth) {
            Some((at, _)) if at == 0 || !has_separator(&path[at..]) => {
                format!("{}/**", &path[..at])
            }
            _ => path.clone(),
        }))
    };
    let fits = |paths: &BTreeSet<String>| {
        paths.len() <= MOST && paths.iter().all(|path| path.len() <= http::MAX_PART_BYTES)
    };
    let deepest = paths.iter().map(|path| path.matches('/').count()).max().unwrap_or(0);
    Vec::from_iter((0..=deepest).rev().map(cut_to).find(fits).unwrap_or_default())
}

impl Requests {
    pub fn note(&mut self, row: &Row) {
        let Some((method, url)) = row.target().split_once(' ') else { return };
        let (host, path) = url.split_at(url.find('/').unwrap_or(url.len()));
        self.0.entry((host.into(), method.into())).or_default().insert(target::escape(path));
    }

    pub fn rules(&self) -> Vec<Rule> {
        let rule = |((host, method), paths): (&(String, String), _)| Rule {
            host: host.clone(),
            methods: vec![method.clone()],
            paths: shorten(paths),
            ..Rule::default()
        };
        self.0.iter().map(rule).collect()
    }
}

#[test]
fn many_paths_become_their_folder() {
    let paths = |count| (0..count).map(|n| format!("/a/b/{n}/c")).chain(["/z".into()]).collect();
    assert_eq!(shorten(&paths(1)), ["/a/b/0/c", "/z"]);
    assert_eq!(shorten(&paths(MOST)), ["/a/b/**", "/z"]);
    let mut mixed: BTreeSet<String> = paths(MOST);
    mixed.insert("/a/b/x%2Fy".into());
    assert_eq!(shorten(&mixed), ["/a/b/**", "/a/b/x%2Fy", "/z"]);
}
