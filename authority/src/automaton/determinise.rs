//! From an NFA to a DFA, by the subset construction.
//!
//! The builder in `regex-automata` has no limit on states, and tries in each state every byte that
//! any pattern tells apart. This one stops at the first state too many, and tries only the bytes
//! that the state itself tells apart, which are usually one or two.

use std::collections::HashMap;
use std::mem;
use std::rc::Rc;

use beadle_common::lease::ARENA_CELLS;
use regex_automata::nfa::thompson::{NFA, State, Transition};
use regex_automata::util::primitives::StateID;

/// Far above real use: 2,000 distinct paths take about 50,000.
pub const MAX_STATES: usize = 200_000;
/// One automaton may take a quarter of the kernel's table.
pub const MAX_CELLS: usize = ARENA_CELLS / 4;
/// For the NFA, and again for the sets of its states.
pub const MEMORY_LIMIT: usize = 128 << 20;

/// The automaton would pass one of the limits above.
#[derive(Debug)]
pub struct TooComplex;

/// A state of the DFA.
pub struct Row {
    /// Where any byte leads that is not among the `exceptions`.
    pub default: u32,
    pub exceptions: Vec<(u8, u32)>,
    /// Which of [`Dfa::sets`] a subject matches if it ends here.
    pub set: u32,
}

pub struct Dfa {
    /// The first is the start.
    pub rows: Vec<Row>,
    /// The distinct sets of patterns that some subject matches.
    pub sets: Vec<Vec<u32>>,
}

/// Writes ascending numbers as the gaps between them, seven bits to a byte, so most take one byte.
fn compress(ascending: &[StateID], bytes: &mut Vec<u8>) {
    let mut last = 0;
    for id in ascending {
        let mut gap = id.as_u32() - mem::replace(&mut last, id.as_u32());
        while gap >= 0x80 {
            bytes.push(gap as u8 | 0x80);
            gap >>= 7;
        }
        bytes.push(gap as u8);
    }
}

fn expand(bytes: &[u8]) -> impl Iterator<Item = StateID> {
    bytes.split_inclusive(|byte| *byte < 0x80).scan(0, |last, gap| {
        *last += gap.iter().rfold(0, |high, byte| high << 7 | usize::from(byte & 0x7f));
        Some(StateID::must(*last))
    })
}

pub struct Builder<'a> {
    nfa: &'a NFA,
    /// For each state of the DFA, the NFA states that it stands for, compressed.
    subsets: Vec<Rc<[u8]>>,
    numbers: HashMap<Rc<[u8]>, u32>,
    sets: HashMap<Vec<u32>, u32>,
    /// The size of `subsets` and `sets`.
    bytes: usize,
    /// How often `state_of` was called, which is most of the work.
    lookups: u32,
    /// For each NFA state, the last lookup that came to it.
    visited: Vec<u32>,
    // Buffers, kept to save allocations.
    stack: Vec<StateID>,
    members: Vec<StateID>,
    subset: Vec<u8>,
}

impl<'a> Builder<'a> {
    /// `nfa` must have no assertions. A pattern matches only a whole subject.
    pub fn new(nfa: &'a NFA) -> Self {
        Self {
            nfa,
            subsets: Vec::new(),
            numbers: HashMap::new(),
            sets: HashMap::new(),
            bytes: 0,
            lookups: 0,
            visited: vec![0; nfa.states().len()],
            stack: Vec::new(),
            members: Vec::new(),
            subset: Vec::new(),
        }
    }

    /// The DFA state for `targets` and all that they lead to without reading a byte.
    fn state_of(&mut self, targets: &[StateID]) -> Result<u32, TooComplex> {
        self.lookups += 1;
        self.members.clear();
        self.stack.extend(targets.iter().rev());
        while let Some(id) = self.stack.pop() {
            if mem::replace(&mut self.visited[id], self.lookups) == self.lookups {
                continue;
            }
            match self.nfa.state(id) {
                State::Union { alternates } => self.stack.extend(alternates.iter().rev()),
                State::BinaryUnion { alt1, alt2 } => self.stack.extend([alt2, alt1]),
                State::Capture { next, .. } => self.stack.push(*next),
                State::Fail | State::Look { .. } => {}
                _ => self.members.push(id),
            }
        }
        self.members.sort_unstable();
        self.subset.clear();
        compress(&self.members, &mut self.subset);
        if let Some(&known) = self.numbers.get(&self.subset[..]) {
            return Ok(known);
        }
        self.bytes += self.subset.len();
        if self.subsets.len() == MAX_STATES || self.bytes > MEMORY_LIMIT {
            return Err(TooComplex);
        }
        let (number, subset) = (self.subsets.len() as u32, Rc::<[u8]>::from(&self.subset[..]));
        self.subsets.push(subset.clone());
        self.numbers.insert(subset, number);
        Ok(number)
    }

    /// Lists the transitions of a state's members, and gives the set of patterns that end in it.
    fn read(&mut self, state: usize, transitions: &mut Vec<Transition>) -> u32 {
        let mut matched = Vec::new();
        transitions.clear();
        for id in expand(&self.subsets[state]) {
            match self.nfa.state(id) {
                State::ByteRange { trans } => transitions.push(*trans),
                State::Sparse(sparse) => transitions.extend(&sparse.transitions),
                State::Dense(dense) => transitions.extend((0..=255).filter_map(|byte| {
                    dense.matches_byte(byte).map(|next| Transition { start: byte, end: byte, next })
                })),
                State::Match { pattern_id } => matched.push(pattern_id.as_u32()),
                _ => {}
            }
        }
        let new = self.sets.len() as u32;
        *self.sets.entry(matched).or_insert_with_key(|matched| {
            self.bytes += size_of_val(&matched[..]);
            new
        })
    }

    pub fn build(&mut self) -> Result<Dfa, TooComplex> {
        self.state_of(&[self.nfa.start_anchored()])?;
        let (mut rows, mut cells) = (Vec::new(), 0);
        let (mut transitions, mut cuts, mut others, mut targets) = (vec![], vec![], vec![], vec![]);
        while rows.len() < self.subsets.len() {
            let set = self.read(rows.len(), &mut transitions);
            let follow = |byte: u8, targets: &mut Vec<StateID>| {
                targets.clear();
                targets.extend(
                    transitions.iter().filter(|one| one.matches_byte(byte)).map(|one| one.next),
                );
            };
            // No pattern names the zero byte, so its transition is that of "any other byte".
            follow(0, &mut others);
            let mut row = Row { default: self.state_of(&others)?, exceptions: Vec::new(), set };

            // All bytes from one cut up to the next lead to the same state.
            cuts.clear();
            cuts.push(256);
            cuts.extend(
                transitions.iter().flat_map(|one| [u16::from(one.start), u16::from(one.end) + 1]),
            );
            cuts.sort_unstable();
            cuts.dedup();
            for pair in cuts.windows(2) {
                follow(pair[0] as u8, &mut targets);
                let next = if targets == others { row.default } else { self.state_of(&targets)? };
                if next != row.default {
                    row.exceptions.extend((pair[0]..pair[1]).map(|byte| (byte as u8, next)));
                }
            }
            cells += row.exceptions.len();
            if cells > MAX_CELLS || self.bytes > MEMORY_LIMIT {
                return Err(TooComplex);
            }
            rows.push(row);
        }
        let mut sets = vec![Vec::new(); self.sets.len()];
        self.sets.drain().for_each(|(set, number)| sets[number as usize] = set);
        Ok(Dfa { rows, sets })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, HashSet};

    use proptest::collection::vec;
    use proptest::prelude::*;
    use regex_automata::dfa::{Automaton, StartKind, dense};
    use regex_automata::nfa::thompson::{self, WhichCaptures};
    use regex_automata::util::{start, syntax};
    use regex_automata::{Anchored, MatchKind};

    use super::*;
    use crate::pattern::path;
    use crate::testing::{globs, seeded};

    fn nfa(globs: &[String], end: &str) -> NFA {
        let regex = |one: String| {
            let one = path::expression(&one).unwrap();
            format!("{}{}{}{end}", one.head, one.body, if one.and_below { "(?:/.*)?" } else { "" })
        };
        let regexes = globs.iter().flat_map(|glob| path::alternatives(glob).unwrap()).map(regex);
        NFA::compiler()
            .syntax(syntax::Config::new().unicode(false).utf8(false).dot_matches_new_line(true))
            .configure(thompson::Config::new().utf8(false).which_captures(WhichCaptures::None))
            .build_many(&Vec::from_iter(regexes))
            .unwrap()
    }

    #[test]
    fn an_explosion_stops_at_the_limit_whatever_bytes_other_rules_name() {
        let every_letter = String::from_iter(('a'..='z').chain('A'..='Z').chain('0'..='9'));
        let nfa = nfa(&[format!("/**/*a{}", "?".repeat(30)), format!("/{every_letter}")], "");
        let mut builder = Builder::new(&nfa);
        assert!(builder.build().is_err());
        assert_eq!(builder.subsets.len(), MAX_STATES);
        // Each state tells `a` and `/` from the rest.
        assert!(builder.lookups as usize <= 3 * MAX_STATES, "{} lookups", builder.lookups);
    }

    #[test]
    fn gaps_of_any_size_survive_compression() {
        let (ids, mut bytes) = ([0, 127, 255, 256, 16_640, 1 << 30].map(StateID::must), Vec::new());
        compress(&ids, &mut bytes);
        assert_eq!(Vec::from_iter(expand(&bytes)), ids);
    }

    proptest! {
        #![proptest_config(seeded(200))]

        /// Walks both in step, over every byte of every state.
        #[test]
        fn it_matches_what_regex_automata_does_with_no_more_states(globs in vec(globs(), 1..5)) {
            let ours = Builder::new(&nfa(&globs, "")).build().unwrap();
            let config = dense::Config::new().match_kind(MatchKind::All).start_kind(StartKind::Anchored);
            let theirs = dense::Builder::new().configure(config).build_from_nfa(&nfa(&globs, "$")).unwrap();
            let first = theirs.start_state(&start::Config::new().anchored(Anchored::Yes)).unwrap();
            let (mut waiting, mut seen) = (vec![(0, first)], HashSet::from([(0, first)]));
            while let Some((row, state)) = waiting.pop() {
                let (row, end) = (&ours.rows[row as usize], theirs.next_eoi_state(state));
                let count = if theirs.is_match_state(end) { theirs.match_len(end) } else { 0 };
                let matched = BTreeSet::from_iter((0..count).map(|at| theirs.match_pattern(end, at).as_u32()));
                prop_assert_eq!(&ours.sets[row.set as usize], &Vec::from_iter(matched));
                for byte in 0..=255 {
                    let exception = row.exceptions.iter().find(|(named, _)| *named == byte);
                    let next = (exception.map_or(row.default, |(_, to)| *to), theirs.next_state(state, byte));
                    waiting.extend(seen.insert(next).then_some(next));
                }
            }
            let their_states = BTreeSet::from_iter(seen.iter().map(|(_, state)| state));
            prop_assert!(ours.rows.len() <= their_states.len());
        }
    }
}
