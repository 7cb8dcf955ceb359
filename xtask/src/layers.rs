//! Checks that imports run only downward in the binary, and in no circle in any crate.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use syn::visit::{self, Visit};

/// The modules of `agent/src`, from the bottom. Each may import only from the rows before its own.
const LAYERS: [&[&str]; 9] = [
    &["sys"],
    &["ipc", "events"],
    &["enforce", "store"],
    &["decide"],
    &["services"],
    &["runs", "inspect", "fleet"],
    &["daemon", "launch"],
    &["oci", "node"],
    &["cli"],
];

/// The hooks are left out: they are one program, and all of its parts share the scratch buffer's
/// type.
const CRATES: [&str; 5] = ["agent/src", "authority/src", "common/src", "fuzz/src", "xtask/src"];

/// A module, or an item in one, by the names from the crate's root.
type Names = Vec<String>;
/// For each module, the paths that it names.
type Imports = BTreeMap<Names, Vec<Names>>;

struct Collector<'a> {
    module: &'a [String],
    found: Vec<Names>,
}

impl Collector<'_> {
    fn note(&mut self, path: &[String]) {
        let up = path.iter().take_while(|name| *name == "super").count();
        match path.first().map(String::as_str) {
            Some("crate") => self.found.push(path[1..].to_vec()),
            Some("super") => self
                .found
                .push([&self.module[..self.module.len().saturating_sub(up)], &path[up..]].concat()),
            _ => {}
        }
    }

    fn note_tree(&mut self, before: &[String], tree: &syn::UseTree) {
        let with = |name: &syn::Ident| [before, &[name.to_string()]].concat();
        match tree {
            syn::UseTree::Path(path) => self.note_tree(&with(&path.ident), &path.tree),
            syn::UseTree::Name(name) => self.note(&with(&name.ident)),
            syn::UseTree::Rename(name) => self.note(&with(&name.ident)),
            syn::UseTree::Glob(_) => self.note(before),
            syn::UseTree::Group(group) => {
                group.items.iter().for_each(|tree| self.note_tree(before, tree))
            }
        }
    }
}

impl Visit<'_> for Collector<'_> {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.note_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.note(&Vec::from_iter(path.segments.iter().map(|part| part.ident.to_string())));
        visit::visit_path(self, path);
    }

    /// A module within a file holds its tests, which may use anything.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}

fn imports_of(module: &[String], source: &str) -> Result<Vec<Names>> {
    let mut collector = Collector { module, found: Vec::new() };
    collector.visit_file(&syn::parse_file(source)?);
    Ok(collector.found)
}

fn read(folder: &Path, module: &[String], imports: &mut Imports) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let is_its_folder = matches!(name.as_str(), "mod" | "main" | "lib");
        let module = if is_its_folder {
            module.to_vec()
        } else {
            [module, std::slice::from_ref(&name)].concat()
        };
        if path.is_dir() {
            read(&path, &module, imports)?;
        } else if path.extension().is_some_and(|kind| kind == "rs")
            && !matches!(name.as_str(), "tests" | "testing")
        {
            let found = imports_of(&module, &fs::read_to_string(&path)?);
            imports
                .insert(module, found.with_context(|| format!("cannot parse {}", path.display()))?);
        }
    }
    Ok(())
}

fn upward(imports: &Imports) -> Vec<String> {
    let row = |names: &Names| LAYERS.iter().position(|row| row.contains(&names[0].as_str()));
    let mut faults = Vec::new();
    for (module, targets) in imports.iter().filter(|(module, _)| !module.is_empty()) {
        let Some(own) = row(module) else {
            faults.push(format!("{} is in no layer", module.join("::")));
            continue;
        };
        let outside =
            targets.iter().filter(|target| target.first().is_some_and(|top| *top != module[0]));
        for target in outside.filter(|target| row(target).is_none_or(|theirs| theirs >= own)) {
            faults.push(format!(
                "{} imports {}, which is not below it",
                module.join("::"),
                target.join("::")
            ));
        }
    }
    faults
}

/// Among modules that have the same parent. A module and its own children may use each other.
fn circles(imports: &Imports) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for (module, targets) in imports {
        for target in targets {
            let shared =
                module.iter().zip(target).take_while(|(ours, theirs)| ours == theirs).count();
            if let (Some(from), Some(to)) = (module.get(..=shared), target.get(..=shared)) {
                edges.insert((from, to));
            }
        }
    }
    // What is left once no edge leads to an end, or comes from a start, lies on a circle or between
    // two.
    loop {
        let (sources, sinks): (BTreeSet<_>, BTreeSet<_>) = edges.iter().copied().unzip();
        let before = edges.len();
        edges.retain(|(from, to)| sources.contains(to) && sinks.contains(from));
        if edges.len() == before {
            break;
        }
    }
    edges
        .iter()
        .map(|(from, to)| format!("{} imports {}, in a circle", from.join("::"), to.join("::")))
        .collect()
}

pub fn check(root: &Path) -> Result<()> {
    let mut faults = Vec::new();
    for folder in CRATES {
        let mut imports = Imports::new();
        read(&root.join(folder), &[], &mut imports)?;
        let upward = if folder == CRATES[0] { upward(&imports) } else { Vec::new() };
        faults.extend(
            upward.into_iter().chain(circles(&imports)).map(|fault| format!("{folder}: {fault}")),
        );
    }
    ensure!(
        faults.is_empty(),
        "{}\nmove what is shared to a lower module; see docs/architecture.md",
        faults.join("\n")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn imports(files: &[(&str, &str)]) -> Imports {
        let one = |(module, source): &(&str, &str)| {
            let module = Vec::from_iter(module.split("::").map(String::from));
            (module.clone(), imports_of(&module, source).unwrap())
        };
        files.iter().map(one).collect()
    }

    #[test]
    fn an_import_from_above_or_from_the_same_row_is_a_fault() {
        let faults = |module, source| upward(&imports(&[(module, source)])).len();
        assert_eq!(
            faults("decide::run", "use crate::{store::Log, sys}; use super::request::Actor;"),
            0
        );
        assert_eq!(faults("decide::run", "use crate::{runs, sys};"), 1);
        assert_eq!(faults("store::rows", "fn f() { crate::enforce::unload() }"), 1);
        assert_eq!(faults("store::rows", "use super::super::cli::*;"), 1);
        assert_eq!(faults("unlisted", ""), 1);
    }

    #[test]
    fn a_circle_is_found_through_any_number_of_modules() {
        let chain = [
            ("p::a", "use super::b::B;"),
            ("p::b::inner", "use crate::p::c;"),
            ("p", "use crate::p::a;"),
        ];
        assert_eq!(
            circles(&imports(&[&chain[..], &[("p::c", "use super::Item;")]].concat())).len(),
            0
        );
        assert_eq!(
            circles(&imports(&[&chain[..], &[("p::c", "use super::a::A;")]].concat())).len(),
            3
        );
    }
}
