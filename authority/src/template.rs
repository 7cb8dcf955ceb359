//! An automaton that serves many runs. Those under one policy differ only in the random names of
//! their `TMPDIR` and their socket, so these are left blank, and filled in for each.

use beadle_common::lease::{START, step};
use sha2::{Digest, Sha256};

use crate::automaton::{Automaton, BLANK, DIGITS, Group};
use crate::canonical::Hash;
use crate::operation::Refusal;
use crate::pattern::Pattern;

/// The start of a path, whose last `digits` bytes are random hex digits.
pub struct Name<'a> {
    pub path: &'a str,
    pub digits: usize,
}

impl Name<'_> {
    fn parts(&self) -> Option<(&str, &str)> {
        let (stem, digits) =
            self.path.split_at_checked(self.path.len().checked_sub(self.digits)?)?;
        let is_literal = crate::pattern::path::escape(stem) == stem;
        (is_literal && digits.bytes().all(|byte| DIGITS.contains(&byte))).then_some((stem, digits))
    }
}

/// Groups with some names blanked.
pub struct Template<'a> {
    groups: Vec<Group>,
    /// Each name's fixed start, and its digits.
    names: Vec<(&'a str, &'a str)>,
    /// The same for any groups that compile to the same automaton with blanks.
    pub digest: Hash,
}

impl<'a> Template<'a> {
    /// `None` if the groups do not lend themselves to it.
    pub fn new(groups: &[Group], names: &'a [Name]) -> Option<Self> {
        let names: Vec<_> = names.iter().map(Name::parts).collect::<Option<_>>()?;
        let (mut groups, mut text) = (groups.to_vec(), Vec::new());
        for (rights, patterns) in &mut groups {
            text.extend([0].into_iter().chain(rights.bits().to_be_bytes()));
            for pattern in patterns {
                let Pattern::Path(glob) = pattern else {
                    text.extend(pattern.to_string().bytes().chain([0]));
                    continue;
                };
                if glob.as_bytes().contains(&BLANK) {
                    return None;
                }
                for (stem, digits) in &names {
                    if glob.strip_prefix(stem).is_some_and(|rest| rest.starts_with(digits)) {
                        glob.replace_range(
                            stem.len()..stem.len() + digits.len(),
                            &String::from(char::from(BLANK)).repeat(digits.len()),
                        );
                    }
                }
                text.extend_from_slice(glob.as_bytes());
                text.push(0);
            }
        }
        Some(Self { groups, names, digest: Sha256::digest(text).into() })
    }

    /// The automaton with blanks, as bytes for this same build to read.
    pub fn compile(&self) -> Result<Vec<u8>, Refusal> {
        let Automaton { cells, rows, edges, sets } = Automaton::of(&self.groups)?;
        let edges = edges.into_iter().flat_map(<[u32; 2]>::from).collect();
        let lists = [cells, rows, edges].into_iter().chain(sets);
        Ok(lists
            .flat_map(|list| [list.len() as u32].into_iter().chain(list))
            .flat_map(u32::to_ne_bytes)
            .collect())
    }

    /// Fills in what [`Self::compile`] gave. `None` if another pattern has something to say about
    /// one of the digits.
    pub fn fill(&self, compiled: &[u8]) -> Option<Automaton> {
        let mut words = compiled.as_chunks().0;
        let mut lists = std::iter::from_fn(|| {
            let (length, rest) = words.split_first()?;
            let (list, rest) = rest.split_at_checked(u32::from_ne_bytes(*length) as usize)?;
            words = rest;
            Some(Vec::from_iter(list.iter().copied().map(u32::from_ne_bytes)))
        });
        let (mut cells, rows) = (lists.next()?, lists.next()?);
        let edges = lists.next()?.as_chunks().0.iter().map(|&[to, from]| (to, from)).collect();
        for (stem, digits) in &self.names {
            let mut state =
                stem.bytes().fold(START, |state, byte| step(|at| cells[at as usize], state, byte))
                    as usize;
            for digit in digits.bytes() {
                let (blank, filled) = (state + usize::from(BLANK), state + usize::from(digit));
                if cells[blank] as u8 != BLANK || cells[filled] != 0 {
                    return None;
                }
                cells[filled] = std::mem::take(&mut cells[blank]) & !0xff | u32::from(digit);
                state = (cells[filled] >> 8) as usize;
            }
        }
        Some(Automaton { cells, rows, edges, sets: lists.collect() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn groups(digits: &str, others: &[String]) -> Vec<Group> {
        let own = [format!("/t/r{digits}/**"), format!("/t/r{digits}/a")];
        own.iter()
            .chain(others)
            .map(|glob| (beadle_common::rights::READ, vec![Pattern::Path(glob.clone())]))
            .collect()
    }

    #[test]
    fn two_runs_share_a_template_unless_a_pattern_names_a_digit() {
        let names = ["/t/r0a", "/t/r1b"].map(|path| [Name { path, digits: 2 }]);
        let template = |at: usize, other: &str| {
            Template::new(&groups(&names[at][0].path[4..], &[other.into()]), &names[at]).unwrap()
        };
        assert_eq!(template(0, "/t/*").digest, template(1, "/t/*").digest);
        assert_ne!(template(0, "/t/*").digest, template(0, "/t/?").digest);
        let filled =
            |at, other| template(at, other).fill(&template(0, other).compile().unwrap()).is_some();
        assert_eq!(
            [filled(1, "/t/*"), filled(0, "/t/*b"), filled(1, "/t/*b")],
            [true, true, false]
        );
    }

    proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_filled_template_matches_what_its_groups_do(
    digits in "[0a]{2}",
    others in vec("(/t|/\\*\\*)/(r|\\*)([0ax?]|\\[!a\\]){0,2}(/a|/\\*\\*)?", 0..3),
    paths in vec("/t/r[0ax\\x01]{1,3}(/a|/r0a)?", 40),
    ) {
    let (path, groups) = (format!("/t/r{digits}"), groups(&digits, &others));
    let names = [Name { path: &path, digits: 2 }];
    let template = Template::new(&groups, &names).unwrap();
    if let Some(filled) = template.fill(&template.compile().unwrap()) {
    let direct = Automaton::of(&groups).unwrap();
    let sorted = |automaton: &Automaton, path: &String| std::collections::BTreeSet::from_iter(automaton.matches(path.as_bytes()).to_vec());
    for path in &paths {
    prop_assert_eq!(sorted(&filled, path), sorted(&direct, path), "{:?}", path);
    }
    }
    }
    }
}
