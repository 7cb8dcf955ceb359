//! Compiles groups of patterns into one DFA, packed as the kernel reads it.

mod determinise;

use std::collections::BTreeMap;
use std::sync::Arc;

use beadle_common::lease::{self, CLASS_CELL, ROW_CELLS, START};
use beadle_common::rights::Rights;
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::syntax;

use self::determinise::{Builder, Dfa, MAX_CELLS, MAX_STATES, MEMORY_LIMIT, Row, TooComplex};
use crate::operation::{Reason, Refusal};
use crate::pattern::{Expression, Pattern, expressions};

/// In a template's pattern, stands for one of `DIGITS`.
pub(crate) const BLANK: u8 = 1;
pub(crate) const DIGITS: &[u8; 16] = b"0123456789abcdef";

/// Patterns that are not told apart, and the rights that they are read for.
pub type Group = (Rights, Vec<Pattern>);

/// All but the cells can be shared by the runs of one template.
#[derive(Clone)]
pub struct Automaton {
    /// Each row's `CLASS_CELL` holds an index into `sets`.
    pub(crate) cells: Vec<u32>,
    /// Where each state's row starts.
    pub(crate) rows: Arc<[u32]>,
    /// Every transition, once, as (to, from) indexes into `rows`, sorted.
    pub(crate) edges: Arc<[(u32, u32)]>,
    /// The distinct sets of groups that some subject matches.
    pub(crate) sets: Arc<[Vec<u32>]>,
}

fn regex(group: &[Expression]) -> String {
    let either = |below: bool| {
        let mut by_head: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for expression in group.iter().filter(|expression| expression.and_below == below) {
            by_head.entry(&expression.head).or_default().push(&expression.body);
        }
        Vec::from_iter(
            by_head.iter().map(|(head, bodies)| format!("{head}(?:{})", bodies.join("|"))),
        )
    };
    let (trees, mut branches) = (either(true), either(false));
    branches.extend((!trees.is_empty()).then(|| format!("(?:{})(?:/.*)?", trees.join("|"))));
    branches.join("|")
}

fn too_complex() -> Refusal {
    Reason::Limit.because(format!(
        "the policy needs more than {MAX_STATES} automaton states or {} MiB to compile; use fewer rules, or join \
         those like /**/name/** into one with {{a,b}}",
        MEMORY_LIMIT >> 20
    ))
}

fn determinise(groups: &[Vec<Expression>]) -> Result<Dfa, Refusal> {
    let config = thompson::Config::new()
        .utf8(false)
        .which_captures(WhichCaptures::None)
        .nfa_size_limit(Some(MEMORY_LIMIT));
    let nfa = NFA::compiler()
        .configure(config)
        .syntax(syntax::Config::new().unicode(false).utf8(false).dot_matches_new_line(true))
        .build_many(&Vec::from_iter(groups.iter().map(|group| regex(group))))
        .map_err(|_| too_complex())?;
    Builder::new(&nfa).build().map_err(|TooComplex| too_complex())
}

/// Lays the rows over each other, each at the first place where its cells are free.
fn place(rows: &[Row]) -> Vec<u32> {
    /// Gaps further back than this are left, which keeps the search short.
    const LOOK_BACK: usize = 64;
    let (mut taken, mut last) = (Vec::<bool>::new(), 0_usize);
    let place_one = |row: &Row| {
        // A blank leaves room for whichever digit fills it.
        let spare =
            if row.exceptions.iter().any(|(byte, _)| *byte == BLANK) { &DIGITS[..] } else { &[] };
        let offsets = || {
            [0].into_iter()
                .chain(CLASS_CELL..ROW_CELLS)
                .chain(spare.iter().map(|&digit| digit.into()))
                .chain(row.exceptions.iter().map(|(byte, _)| u32::from(*byte)))
        };
        let mut base = last.saturating_sub(LOOK_BACK);
        while offsets().any(|offset| taken.get(base + offset as usize) == Some(&true)) {
            base += 1;
        }
        taken.resize(taken.len().max(base + ROW_CELLS as usize), false);
        offsets().for_each(|offset| taken[base + offset as usize] = true);
        last = last.max(base);
        base as u32
    };
    rows.iter().map(place_one).collect()
}

impl Automaton {
    pub fn of(groups: &[Group]) -> Result<Self, Refusal> {
        Self::new(
            &groups
                .iter()
                .map(|(rights, patterns)| expressions(patterns, *rights))
                .collect::<Result<Vec<_>, _>>()?,
        )
    }

    /// Each group must have at least one expression.
    pub fn new(groups: &[Vec<Expression>]) -> Result<Self, Refusal> {
        let Dfa { rows, sets } = determinise(groups)?;
        let bases = place(&rows);
        let length = bases.iter().max().map_or(0, |last| last + ROW_CELLS) as usize;
        if length > MAX_CELLS {
            return Err(too_complex());
        }
        let (mut cells, mut edges) = (vec![0; length], Vec::new());
        for (from, (row, &base)) in rows.iter().zip(&bases).enumerate() {
            cells[(base + CLASS_CELL) as usize] = row.set << 8;
            for &(byte, to) in [(0, row.default)].iter().chain(&row.exceptions) {
                cells[base as usize + usize::from(byte)] =
                    bases[to as usize] << 8 | u32::from(byte);
                edges.push((to, from as u32));
            }
        }
        edges.sort_unstable();
        edges.dedup();
        Ok(Self { cells, rows: bases.into(), edges: edges.into(), sets: sets.into() })
    }

    /// The groups that match `subject`.
    pub fn matches(&self, subject: &[u8]) -> &[u32] {
        let cell = |index: u32| self.cells[index as usize];
        &self.sets
            [self.set_of(subject.iter().fold(START, |state, &byte| lease::step(cell, state, byte)))]
    }

    /// Every set of groups that some subject matches.
    pub fn sets(&self) -> &[Vec<u32>] {
        &self.sets
    }

    pub(crate) fn set_of(&self, row: u32) -> usize {
        (self.cells[(row + CLASS_CELL) as usize] >> 8) as usize
    }

    pub fn cells(&self) -> &[u32] {
        &self.cells
    }

    pub(crate) fn rows(&self) -> &[u32] {
        &self.rows
    }

    /// For each state the transitions that lead to it, as `(to, from)`. States are indexes into
    /// [`Self::rows`].
    pub(crate) fn incoming(&self) -> Vec<&[(u32, u32)]> {
        let mut incoming = vec![&[][..]; self.rows.len()];
        for edges in self.edges.chunk_by(|one, next| one.0 == next.0) {
            incoming[edges[0].0 as usize] = edges;
        }
        incoming
    }
}

#[cfg(test)]
mod tests {
    use beadle_common::rights::CONNECT;
    use globset::GlobBuilder;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::pattern::address::is_local;
    use crate::pattern::{Pattern, Subject, path};
    use crate::testing::{globs, paths, seeded};

    fn matches(pattern: &str, subject: &Subject) -> bool {
        let expression = pattern.parse::<Pattern>().unwrap().expression(CONNECT).unwrap();
        !Automaton::new(&[vec![expression]]).unwrap().matches(&subject.0).is_empty()
    }

    /// globset, with our one addition: `/app/**` includes `/app`.
    fn reference(glob: &str) -> impl Fn(&[u8]) -> bool + use<> {
        let compile = |glob| {
            GlobBuilder::new(glob).literal_separator(true).build().unwrap().compile_matcher()
        };
        let (whole, head) = (compile(glob), compile(glob.trim_end_matches("/**")));
        move |path| {
            let path: &std::ffi::OsStr = std::os::unix::ffi::OsStrExt::from_bytes(path);
            whole.is_match(path) || head.is_match(path)
        }
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn the_automaton_agrees_with_globset(globs in vec(globs(), 1..5), paths in vec(paths(), 60)) {
            let group = |glob: &String| path::alternatives(glob).unwrap().iter().map(|one| path::expression(one).unwrap()).collect();
            let automaton = Automaton::new(&Vec::from_iter(globs.iter().map(group))).unwrap();
            for (index, glob) in globs.iter().enumerate() {
                let reference = reference(glob);
                for path in &paths {
                    let matched = automaton.matches(path).contains(&(index as u32));
                    prop_assert_eq!(matched, reference(path), "{} on {}", glob, path.escape_ascii());
                }
            }
        }

        #[test]
        fn a_cidr_matches_what_it_contains(base: u128, length in 1..=128_u8, flipped in 0..128_u32, v4: bool) {
            let address = |bits: u128| if v4 { std::net::IpAddr::from(((bits >> 96) as u32).to_be_bytes()) } else { bits.to_be_bytes().into() };
            let net = ipnet::IpNet::new(address(base), if v4 { length.div_ceil(4) } else { length }).unwrap().trunc();
            let (other, pattern) = (address(base ^ 1 << flipped), format!("ip:[{net}]:80"));
            prop_assert_eq!(matches(&pattern, &Subject::address((other, 80).into())), net.contains(&other));
            prop_assert!(!matches(&pattern, &Subject::address((other, 81).into())));
        }
    }

    #[test]
    fn any_address_leaves_out_the_local_ones() {
        for text in [
            "127.0.0.1",
            "126.255.255.255",
            "128.0.0.0",
            "169.254.0.1",
            "169.255.0.1",
            "10.0.0.1",
            "::1",
            "::2",
            "fe80::1",
            "fec0::1",
        ] {
            let address: std::net::IpAddr = text.parse().unwrap();
            let subject = Subject::address((address, 443).into());
            assert_eq!(matches("ip:*:443", &subject), !is_local(address), "{text}");
            assert_eq!(
                matches("ip:0.0.0.0/0:*", &subject),
                !is_local(address) && address.is_ipv4(),
                "{text}"
            );
            assert_eq!(
                matches("ip:[::]/0:*", &subject),
                !is_local(address) && address.is_ipv6(),
                "{text}"
            );
        }
    }

    #[test]
    fn a_wildcard_name_is_any_depth_below_and_nothing_else() {
        let allowed = |name| matches("dns:*.Example.com.:443", &Subject::host(name, Some(443)));
        assert_eq!(
            ["a.example.com", "a.b.example.com", "example.com", "badexample.com"].map(allowed),
            [true, true, false, false]
        );
    }

    #[test]
    fn a_negated_class_stays_within_its_component() {
        assert!(matches("/a[!x]b", &Subject::path(b"/a-b")));
        assert!(!matches("/a[!x]b", &Subject::path(b"/a/b")));
    }

    #[test]
    fn floating_patterns_of_one_group_do_not_multiply() {
        let states = |count| {
            let group = (0..count)
                .map(|n| path::expression(&format!("/w/**/secret{n}/**")).unwrap())
                .collect();
            Automaton::new(&[group]).unwrap().rows.len()
        };
        assert!(states(80) < 3 * states(40), "{} and {}", states(40), states(80));
    }
}
