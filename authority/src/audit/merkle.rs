//! The Merkle tree of RFC 6962, built as the leaves stream past.

use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::canonical::Hash;

pub fn leaf_hash(data: &[u8]) -> Hash {
    Sha256::new().chain_update([0]).chain_update(data).finalize().into()
}

fn node_hash(left: &Hash, right: &Hash) -> Hash {
    Sha256::new().chain_update([1]).chain_update(left).chain_update(right).finalize().into()
}

/// The roots of a tree's complete subtrees, largest first: all that appending needs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frontier {
    size: u64,
    peaks: Vec<Hash>,
}

impl Frontier {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn push(&mut self, data: &[u8]) {
        let mut hash = leaf_hash(data);
        let kept = self.peaks.len() - self.size.trailing_ones() as usize;
        for peak in self.peaks.drain(kept..).rev() {
            hash = node_hash(&peak, &hash);
        }
        self.peaks.push(hash);
        self.size += 1;
    }

    pub fn root(&self) -> Hash {
        let root = self.peaks.iter().rev().copied().reduce(|right, left| node_hash(&left, &right));
        root.unwrap_or_else(|| Sha256::digest([]).into())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.peaks.concat()
    }

    pub fn from_bytes(size: u64, bytes: &[u8]) -> Option<Self> {
        let (peaks, rest) = bytes.as_chunks();
        (rest.is_empty() && peaks.len() == size.count_ones() as usize)
            .then(|| Self { size, peaks: peaks.to_vec() })
    }
}

/// The leaves under each sibling on the way from leaf `index` up to the root.
fn siblings(index: u64, size: u64) -> Vec<Range<u64>> {
    let (mut span, mut siblings) = (0..size, Vec::new());
    while span.end - span.start > 1 {
        let middle = span.start + (1 << (span.end - span.start - 1).ilog2());
        if index < middle {
            siblings.push(middle..span.end);
            span.end = middle;
        } else {
            siblings.push(span.start..middle);
            span.start = middle;
        }
    }
    siblings.reverse();
    siblings
}

/// Does `proof` show that `leaf_hash` is leaf `index` of the tree of `size` leaves with `root`?
pub fn verify_inclusion(
    leaf_hash: &Hash,
    index: u64,
    size: u64,
    proof: &[Hash],
    root: &Hash,
) -> bool {
    let siblings = siblings(index, size);
    let climb = |hash: Hash, (span, sibling): (&Range<u64>, &Hash)| {
        if span.start > index { node_hash(&hash, sibling) } else { node_hash(sibling, &hash) }
    };
    index < size
        && siblings.len() == proof.len()
        && siblings.iter().zip(proof).fold(*leaf_hash, climb) == *root
}

/// Builds one inclusion proof in a single pass over the leaves.
pub struct Prover(Vec<(Range<u64>, Frontier)>);

impl Prover {
    pub fn new(index: u64, size: u64) -> Self {
        Self(siblings(index, size).into_iter().map(|span| (span, Frontier::default())).collect())
    }

    pub fn push(&mut self, index: u64, data: &[u8]) {
        if let Some((_, subtree)) = self.0.iter_mut().find(|(span, _)| span.contains(&index)) {
            subtree.push(data);
        }
    }

    /// Takes the first leaves as their tree. They must all lie before the one to prove.
    pub fn skip(&mut self, first: &Frontier) {
        let sizes = (0..64).rev().map(|bit| 1 << bit).filter(|size| first.size & size != 0);
        let mut start = 0;
        for (peak, size) in first.peaks.iter().zip(sizes) {
            if let Some((_, subtree)) = self.0.iter_mut().find(|(span, _)| span.contains(&start)) {
                subtree.peaks.push(*peak);
                subtree.size += size;
            }
            start += size;
        }
    }

    pub fn finish(self) -> Vec<Hash> {
        self.0.iter().map(|(_, subtree)| subtree.root()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The definition in section 2.1 of the RFC.
    fn tree_hash(leaves: &[[u8; 1]]) -> Hash {
        if let [leaf] = leaves {
            return leaf_hash(leaf);
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        node_hash(&tree_hash(left), &tree_hash(right))
    }

    #[test]
    fn every_leaf_of_every_small_tree_has_a_proof_that_fits_only_there() {
        let leaves: Vec<[u8; 1]> = (0..34).map(|byte| [byte]).collect();
        let mut frontier = Frontier::default();
        for size in 1..=leaves.len() as u64 {
            frontier.push(&leaves[size as usize - 1]);
            frontier = Frontier::from_bytes(size, &frontier.to_bytes()).unwrap();
            let root = frontier.root();
            assert_eq!(root, tree_hash(&leaves[..size as usize]));
            for index in 0..size {
                let mut prover = Prover::new(index, size);
                let mut skipped = Frontier::default();
                leaves[..index as usize * 2 / 3].iter().for_each(|leaf| skipped.push(leaf));
                prover.skip(&skipped);
                (skipped.size()..size).for_each(|at| prover.push(at, &leaves[at as usize]));
                let (proof, leaf) = (prover.finish(), leaf_hash(&leaves[index as usize]));
                assert!(verify_inclusion(&leaf, index, size, &proof, &root));
                assert!(!verify_inclusion(&leaf, index + 1, size, &proof, &root));
            }
        }
    }
}
