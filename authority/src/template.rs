//! An automaton that serves many runs. Those under one policy differ only in the random names of
//! their `TMPDIR` and their socket, so these are left blank, and filled in for each.

use std::borrow::Cow;

use beadle_common::lease::{START, step};

use crate::automaton::{Automaton, BLANK, DIGITS, Group};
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
    groups: &'a [Group],
    /// Each name's fixed start, and its digits.
    names: Vec<(&'a str, &'a str)>,
    /// The same for any groups that compile to the same automaton with blanks.
    pub text: Vec<u8>,
}

fn blanked<'a>(glob: &'a str, names: &[(&str, &str)]) -> Cow<'a, str> {
    let mut glob = Cow::from(glob);
    for (stem, digits) in names {
        if glob.strip_prefix(stem).is_some_and(|rest| rest.starts_with(digits)) {
            let blanks = String::from(char::from(BLANK)).repeat(digits.len());
            glob.to_mut().replace_range(stem.len()..stem.len() + digits.len(), &blanks);
        }
    }
    glob
}

impl Automaton {
    /// For this same build to read.
    pub fn to_bytes(&self) -> Vec<u8> {
        let edges = Vec::from_iter(self.edges.iter().copied().flat_map(<[u32; 2]>::from));
        let lists = [&self.cells[..], &self.rows, &edges];
        (lists.into_iter().chain(self.sets.iter().map(Vec::as_slice)))
            .flat_map(|list| [list.len() as u32].into_iter().chain(list.iter().copied()))
            .flat_map(u32::to_ne_bytes)
            .collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut words = bytes.as_chunks().0;
        let mut lists = std::iter::from_fn(|| {
            let (length, rest) = words.split_first()?;
            let (list, rest) = rest.split_at_checked(u32::from_ne_bytes(*length) as usize)?;
            words = rest;
            Some(Vec::from_iter(list.iter().copied().map(u32::from_ne_bytes)))
        });
        let (cells, rows) = (lists.next()?, lists.next()?.into());
        let edges = lists.next()?.as_chunks().0.iter().map(|&[to, from]| (to, from)).collect();
        Some(Self { cells, rows, edges, sets: lists.collect() })
    }
}

impl<'a> Template<'a> {
    /// `None` if the groups do not lend themselves to it.
    pub fn new(groups: &'a [Group], names: &'a [Name]) -> Option<Self> {
        let names: Vec<_> = names.iter().map(Name::parts).collect::<Option<_>>()?;
        let mut text = Vec::new();
        for (rights, patterns) in groups {
            text.extend([0].into_iter().chain(rights.bits().to_be_bytes()));
            for pattern in patterns {
                match pattern {
                    Pattern::Path(glob) if glob.as_bytes().contains(&BLANK) => return None,
                    Pattern::Path(glob) => text.extend(blanked(glob, &names).as_bytes()),
                    other => text.extend(other.to_string().as_bytes()),
                }
                text.push(0);
            }
        }
        Some(Self { groups, names, text })
    }

    /// The automaton with blanks.
    pub fn compile(&self) -> Result<Automaton, Refusal> {
        let mut groups = self.groups.to_vec();
        for pattern in groups.iter_mut().flat_map(|(_, patterns)| patterns) {
            if let Pattern::Path(glob) = pattern {
                *glob = blanked(glob, &self.names).into_owned();
            }
        }
        Automaton::of(&groups)
    }

    /// Fills in what [`Self::compile`] gave. `None` if another pattern has something to say about
    /// one of the digits.
    pub fn fill(&self, mut compiled: Automaton) -> Option<Automaton> {
        let cells = &mut compiled.cells;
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
        Some(compiled)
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
        let of = |at: usize, other: &str| groups(&names[at][0].path[4..], &[other.into()]);
        let text = |at, other| Template::new(&of(at, other), &names[at]).unwrap().text;
        assert_eq!(text(0, "/t/*"), text(1, "/t/*"));
        assert_ne!(text(0, "/t/*"), text(0, "/t/?"));
        let filled = |at, other| {
            let compiled = Template::new(&of(0, other), &names[0]).unwrap().compile().unwrap();
            Template::new(&of(at, other), &names[at]).unwrap().fill(compiled).is_some()
        };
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
    if let Some(filled) = template.fill(Automaton::from_bytes(&template.compile().unwrap().to_bytes()).unwrap()) {
    let direct = Automaton::of(&groups).unwrap();
    let sorted = |automaton: &Automaton, path: &String| std::collections::BTreeSet::from_iter(automaton.matches(path.as_bytes()).to_vec());
    for path in &paths {
    prop_assert_eq!(sorted(&filled, path), sorted(&direct, path), "{:?}", path);
    }
    }
    }
    }
}
